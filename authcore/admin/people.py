"""Looking after people: their details, their locks, their data and their removal."""

from __future__ import annotations

import dataclasses
import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import Any

from authcore.access import codes, learned, logins
from authcore.access.context import SiteContext, account_of, unknown
from authcore.access.ledger import LOCKOUTS
from authcore.admin.audit_log import entry_to_json
from authcore.errors import InputError, Refused
from authcore.site.entry import is_exempt
from authcore.site.lockout import FAILURES_TO_DISABLE, LockoutState
from authcore.site.person import Person, PinHash, normalize_badge, normalize_name, normalize_note
from authcore.site.schedule import Moment, WeeklyHours, parse_time, show_time
from authcore.store import audit, people
from authcore.store.people import Account
from authcore.store.records import LEARNED, NOTES, REFERENCES, SKETCHES, TEMPLATES, Template
from authcore.store.store import Transaction
from authcore.text import counted


@dataclass(frozen=True, slots=True)
class PersonStatus:
    """A person as they stood at the time `now`."""

    person: Person
    lockout: LockoutState
    now: float

    @property
    def lock_left_s(self) -> float:
        """How long their lock still lasts, or 0."""
        return self.lockout.lock_left_s(self.now)

    @property
    def status(self) -> str:
        """One or two words on whether they can get in."""
        person, lockout = self.person, self.lockout
        if person.disabled or lockout.failures >= FAILURES_TO_DISABLE:
            return "disabled"
        if person.expires is not None and self.now > person.expires:
            return "expired"
        if self.lock_left_s:
            return "locked"
        if is_exempt(person, Moment(self.now)):
            return "exempt"
        return "active" if person.templates else "awaiting enrolment"

    def to_json(self, zone: tzinfo | None) -> dict[str, Any]:
        """The fields of `people list --json`."""
        person, lockout = self.person, self.lockout

        def shown(time: float | None) -> str | None:
            return None if time is None else show_time(time, zone)

        consent = person.consent
        return {
            "name": person.name,
            "status": self.status,
            "templates": person.templates,
            "created": shown(person.created),
            "consent": consent and {"time": shown(consent.time), "note": consent.note},
            "badge": person.badge,
            "has_pin": person.pin is not None,
            "doors": list(person.doors),
            "hours": person.hours or None,
            "expires": shown(person.expires),
            "exempt_until": shown(person.exempt_until),
            "failures": lockout.failures,
            "locked_until": shown(self.now + self.lock_left_s if self.lock_left_s else None),
        }


def parse_details(texts: Mapping[str, str], zone: tzinfo | None) -> dict[str, Any]:
    """Fields of a `Person`, from what an operator typed. Empty text clears a field."""
    details: dict[str, Any] = {}
    for name, typed in texts.items():
        text = " ".join(typed.split())
        if name == "name":
            details[name] = normalize_name(typed)
        elif name == "badge":
            details[name] = normalize_badge(text) if text else None
        elif name == "pin":
            details[name] = PinHash.of(text) if text else None
        elif name in ("expires", "exempt_until"):
            details[name] = parse_time(text, zone, end_of_day=True) if text else None
        elif name == "doors":
            doors = re.split("[,;]", normalize_note(text, "The list of doors"))
            details[name] = tuple(door.strip() for door in doors if door.strip())
            if text and not details[name]:  # No door at all would mean every door.
                raise InputError(f"{text!r} names no door; name some, or leave it empty for all.")
        elif name == "hours":
            WeeklyHours.parse(text)
            details[name] = text
        else:
            raise KeyError(name)
    return details


class PeopleAdmin:
    """The operator's actions on people. Each is audited, and applies at every door at once."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context
        self._store = context.store
        self.zone = context.site.door.zone

    def count(self) -> int:
        """How many people there are, without opening their records."""
        self._context.require("read", "people")
        with self._store.transaction("read") as tx:
            return people.count(tx)

    def everyone(self) -> list[PersonStatus]:
        """Everyone, by name."""
        self._context.require("read", "people")
        now = self._context.clock()
        with self._store.transaction("read") as tx:
            found = [PersonStatus(a.person, a.lockout, now) for a in people.everyone(tx)]
        return sorted(
            found, key=lambda listing: (listing.person.name.casefold(), listing.person.name)
        )

    def get(self, name: str) -> PersonStatus:
        """One person."""
        self._context.require("read", "people")
        with self._store.transaction("read") as tx:
            return self._listing(account_of(tx, name))

    def show(self, name: str) -> dict[str, Any]:
        """One person, with their templates, learned days, latest misses and the steps' notes."""
        self._context.require("read", "people")
        with self._store.transaction("read") as tx:
            return self._described(tx, account_of(tx, name), with_features=False)

    def set(self, name: str, /, *, disabled: bool | None = None, **texts: str) -> PersonStatus:
        """Change `name`, `badge`, `pin`, `expires`, `doors`, `hours` or `exempt_until`, as text."""
        self._context.require("people")
        if "exempt_until" in texts:  # It sets the heartbeat aside.
            self._context.require("rules")
        details = parse_details(texts, self.zone)
        if disabled is not None:
            details["disabled"] = disabled
        if not details:
            raise InputError("There is nothing to change; pass at least one option.")
        with self._store.transaction("exclusive") as tx:
            account = account_of(tx, name)
            person = dataclasses.replace(account.person, **details)
            holder = people.by_badge(tx, person.badge) if person.badge else None
            if holder and holder.id != account.id:
                raise Refused(f"That badge is {holder.person.name}'s; take it from them first.")
            if person.name != account.person.name:
                if people.id_of(tx, person.name):
                    raise Refused(f"Someone is called {person.name} already; choose another name.")
                for either in (account.person.name, person.name):
                    codes.revoke(tx, either, self._context.clock())
            if details.get("exempt_until") is not None:
                self._check_exemption(person)
            changes = [self._change(*change) for change in details.items()]
            if (person.badge, person.pin) != (account.person.badge, account.person.pin):
                # Whoever had the old ones may have got in on a second chance.
                count = learned.discard(tx, account, only_provisional=True)
                changes += [f"{counted(count, 'learned day')} discarded"] if count else []
            before, after = (self._values(each, details) for each in (account.person, person))
            people.save_details(tx, account, person)
            action = "exempt" if "exempt_until" in details else "set"
            values = {field: (before[field], after[field]) for field in details}
            self._context.log(tx, action, ", ".join(changes), account=account, changes=values)
        return self._listing(account)

    def _values(self, person: Person, fields: Iterable[str]) -> dict[str, object]:
        def shown(value: object) -> object:
            if isinstance(value, PinHash):
                return "a PIN"
            return show_time(value, self.zone) if isinstance(value, float) else value

        return {field: shown(getattr(person, field)) for field in fields}

    def _change(self, field: str, value: Any) -> str:
        """For the audit, where it outlives the person: so of all values, only dates are shown."""
        if field == "disabled":
            return "disabled" if value else "enabled"
        if isinstance(value, float):
            return f"{field} {show_time(value, self.zone)}"
        return f"{field} {'set' if value else 'cleared'}"

    def _check_exemption(self, person: Person) -> None:
        if not (person.badge and person.pin):
            raise Refused(
                f"{person.name} needs both a badge and a PIN to be exempt; "
                "give them with `authcore people set`."
            )
        if not is_exempt(person, Moment(self._context.clock())):
            raise InputError("That date has passed; give the last day of the exemption.")

    def unlock(self, name: str) -> PersonStatus:
        """Clear a person's failures, at doors and at log-in, and so any lock that they caused."""
        self._context.require("people")
        with self._store.transaction("exclusive") as tx:
            account = account_of(tx, name)
            people.save_lockout(tx, account, account.lockout.unlocked())
            LOCKOUTS.delete(tx, logins.counter_of(account.id))
            self._context.log(tx, "unlock", account=account)
        return self._listing(account)

    def unlearn(self, name: str, *, only_second_chances: bool = False) -> int:
        """Discard what doors have learned of a person, and count the days.

        With `only_second_chances`, it is those days, and all that were learned through them.
        """
        self._context.require("people")
        with self._store.transaction("exclusive") as tx:
            account = account_of(tx, name)
            count = learned.discard(tx, account, only_provisional=only_second_chances)
            self._context.log(tx, "unlearn", counted(count, "day"), account=account)
        return count

    def confirm_learned(self, name: str) -> int:
        """Vouch that a person's second chances were their own, and count them."""
        self._context.require("people")
        with self._store.transaction("exclusive") as tx:
            account = account_of(tx, name)
            count = learned.confirm(tx, account)
            self._context.log(tx, "learn", f"{counted(count, 'day')} confirmed", account=account)
        return count

    def import_file(self, path: str | os.PathLike[str]) -> tuple[int, list[str]]:
        """Add a spreadsheet's people, all or none. Gives their number, and the ignored columns."""
        self._context.require("people")
        from authcore.admin.importing import import_people

        return import_people(self._context, Path(path))

    def remove(self, name: str) -> None:
        """Delete a person and destroy their key. Their audit entries stay, without a name."""
        self._context.require("people")
        name = normalize_name(name)
        with self._store.transaction("exclusive") as tx:
            if (id := people.id_of(tx, name)) is None:
                raise unknown(name)
            codes.revoke(tx, name, self._context.clock())
            logins.forget(tx, id)
            LOCKOUTS.delete(tx, logins.counter_of(id))
            people.destroy(tx, id)
            self._context.log(tx, "remove")
        self._store.empty_log(f"{name} is removed")

    def export(self, name: str) -> dict[str, Any]:
        """All that is stored about a person, but for the hash of their PIN."""
        self._context.require("people")
        with self._store.transaction("read") as tx:
            account = account_of(tx, name)
            data = self._described(tx, account, with_features=True)
            data["logins"] = logins.accounts_of(tx, account)
            entries = audit.entries(tx, person=account.id)
            data["audit"] = [entry_to_json(entry, self.zone) for entry in entries]
        with self._store.transaction("write") as tx:
            self._context.log(tx, "export", account=account)
        return data

    def _listing(self, account: Account) -> PersonStatus:
        return PersonStatus(account.person, account.lockout, self._context.clock())

    def _described(self, tx: Transaction, account: Account, with_features: bool) -> dict[str, Any]:
        def described(templates: dict[int, Template]) -> list[dict[str, Any]]:
            return [_template_json(each, self.zone, with_features) for each in templates.values()]

        modalities = {}
        for modality in account.person.templates:
            modalities[modality] = {
                "templates": described(TEMPLATES.get(tx, account, modality)),
                "learned": described(LEARNED.get(tx, account, modality)),
                "notes": json.loads(NOTES.get(tx, account, modality).get(0, b"{}")),
            }
            if with_features:
                references = REFERENCES.get(tx, account, modality).values()
                sketches = SKETCHES.get(tx, account, modality).values()
                modalities[modality]["references"] = [r.embedding.tolist() for r in references]
                modalities[modality]["replay_sketches"] = [sketch.hex() for sketch in sketches]
        misses = [
            {**vars(miss), "time": show_time(miss.time, self.zone)}
            for miss in account.lockout.misses
        ]
        shown = self._listing(account).to_json(self.zone)
        return {**shown, "modalities": modalities, "misses": misses}


def _template_json(template: Template, zone: tzinfo | None, with_features: bool) -> dict[str, Any]:
    made = {
        "created": show_time(template.created, zone),
        "model": template.model,
        "heart_rate_bpm": template.heart_rate_bpm,
        "quality": template.quality,
        "second_chance": template.by_pin,
    }
    if not with_features:
        return made
    return {**made, "features": {name: a.tolist() for name, a in template.features.items()}}
