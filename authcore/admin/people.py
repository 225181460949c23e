"""Looking after people: their details, their locks, their data and their removal."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

from authcore.access import codes, grants, learned, logins, lost_badges
from authcore.access.context import SiteContext, account_of, unknown
from authcore.admin.audit_log import entry_to_json
from authcore.admin.doors import unknown_doors
from authcore.admin.person_changes import add_person, change_person
from authcore.errors import InputError, Refused
from authcore.policy.details import parse_details
from authcore.policy.entry import is_exempt
from authcore.policy.lockout import FAILURES_TO_DISABLE, LockoutState
from authcore.policy.person import Person, normalize_badge, normalize_name
from authcore.policy.schedule import Moment, show_time
from authcore.store import audit, people
from authcore.store.kinds import LOCKOUTS
from authcore.store.people import Account
from authcore.store.records import LEARNED, NOTES, REFERENCES, SKETCHES, TEMPLATES, Template
from authcore.store.store import Transaction
from authcore.text import counted


@dataclass(frozen=True, slots=True)
class PersonStatus:
    """A person as they stood at the time `now`, with any `warnings` about a change to them."""

    person: Person
    lockout: LockoutState
    now: float
    warnings: tuple[str, ...] = ()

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
        if person.groups == ():
            return "no group"
        if self.lock_left_s:
            return "locked"
        if person.templates and person.starts is not None and self.now < person.starts:
            return "not started"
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
            "employee_id": person.employee_id,
            "badge": person.badge,
            "lost_badges": list(person.lost_badges),
            "has_pin": person.pin is not None,
            "groups": None if person.groups is None else list(person.groups),
            "doors": list(person.doors),
            "hours": person.hours or None,
            "starts": shown(person.starts),
            "expires": shown(person.expires),
            "exempt_until": shown(person.exempt_until),
            "failures": lockout.failures,
            "locked_until": shown(self.now + self.lock_left_s if self.lock_left_s else None),
            "warnings": list(self.warnings),
        }


class PeopleAdmin:
    """The operator's actions on people. Each is audited, and applies at every door at once."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context
        self._store = context.store
        self.zone = context.zone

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
        return sorted(found, key=lambda each: (each.person.name.casefold(), each.person.name))

    def get(self, name: str) -> PersonStatus:
        """One person."""
        self._context.require("read", "people")
        with self._store.transaction("read") as tx:
            return self._status(account_of(tx, name))

    def show(self, name: str) -> dict[str, Any]:
        """One person, with their templates, learned days, latest misses and the steps' notes."""
        self._context.require("read", "people")
        with self._store.transaction("read") as tx:
            return self._described(tx, account_of(tx, name), with_features=False)

    def add(self, name: str, /, **details: object) -> PersonStatus:
        """Add someone, to await enrolment. It takes the details of `set`, and raises as it does."""
        parsed = self._parse({**details, "name": name})
        with self._store.transaction("exclusive") as tx:
            return self._changed(tx, add_person(self._context, tx, parsed), parsed)

    def set(self, name: str, /, *, disabled: bool | None = None, **details: object) -> PersonStatus:
        """Change a person's details.

        Args:
            name: Who it is.
            disabled: Turns their access off or on.
            details: Any of `name`, `employee_id`, `badge`, `pin`, `hours`, `groups`, `doors`,
                `starts`, `expires` and `exempt_until`, as text. Groups and doors may be lists, and
                dates may be `date` or `datetime`. None or "" clears a detail.

        Raises:
            InputError: A value cannot be read.
            Refused: Nobody has that name, a value is someone else's, or the role may not do it.
        """
        if disabled is not None:
            details["disabled"] = disabled
        parsed = self._parse(details)
        if not parsed:
            raise InputError("There is nothing to change; pass at least one option.")
        with self._store.transaction("exclusive") as tx:
            account = account_of(tx, name)
            change_person(self._context, tx, account, parsed)
            return self._changed(tx, account, parsed)

    def lose_badge(self, name: str, *, new: str | int | None = None) -> PersonStatus:
        """Stop a person's badge, and report whoever tries it. `new` is their next badge."""
        details = self._parse({"badge": new})
        with self._store.transaction("exclusive") as tx:
            account = account_of(tx, name)
            person = account.person
            if person.badge is None:
                raise Refused(f"{person.name} has no badge to lose.")
            if details["badge"] == person.badge:
                raise InputError("That is the lost badge's own number; give the new badge's.")
            lost_badges.add(tx, person.badge, account)
            details["lost_badges"] = (*person.lost_badges, person.badge)
            change_person(self._context, tx, account, details)
        return self._status(account)

    def find_badge(self, badge: str | int) -> PersonStatus:
        """Stop reporting a lost badge. Its owner gets it back, unless they have another."""
        self._context.require("people")
        badge = normalize_badge(str(badge))
        with self._store.transaction("exclusive") as tx:
            account = lost_badges.owner(tx, badge)
            if account is None:
                raise Refused(f"Nobody has lost the badge {badge}; `people show` lists a person's.")
            lost_badges.forget(tx, badge)
            lost = tuple(other for other in account.person.lost_badges if other != badge)
            details: dict[str, Any] = {"lost_badges": lost}
            # In an upgraded store, someone else may hold that number.
            if account.person.badge is None and not people.by_badge(tx, badge):
                details = {"badge": badge, **details}
            change_person(self._context, tx, account, details)
        return self._status(account)

    def unlock(self, name: str) -> PersonStatus:
        """Clear a person's failures, at doors and at log-in, and so any lock that they caused."""
        self._context.require("people")
        with self._store.transaction("exclusive") as tx:
            account = account_of(tx, name)
            changes = {"failures": (account.lockout.failures, 0)}
            people.save_lockout(tx, account, account.lockout.unlocked())
            LOCKOUTS.delete(tx, logins.counter_of(account.id))
            self._context.log(tx, "unlock", account=account, changes=changes)
        return self._status(account)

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
            grants.check_credential_change(self._context, tx, account)
            count = learned.confirm(tx, account)
            self._context.log(tx, "learn", f"{counted(count, 'day')} confirmed", account=account)
        return count

    def remove(self, name: str) -> None:
        """Delete a person and destroy their key. Their audit entries stay, without a name."""
        self._context.require("people")
        name = normalize_name(name)
        with self._store.transaction("exclusive") as tx:
            id = people.id_of(tx, name)
            if id is None:
                raise unknown(name)
            codes.revoke(tx, {name}, self._context.clock())
            lost_badges.forget_all_of(tx, id)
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

    def _parse(self, details: Mapping[str, object]) -> dict[str, Any]:
        self._context.require("people")
        if "exempt_until" in details:
            self._context.require("rules")
        return parse_details(details, self.zone)

    def _status(self, account: Account, warnings: Iterable[str] = ()) -> PersonStatus:
        return PersonStatus(account.person, account.lockout, self._context.clock(), tuple(warnings))

    def _changed(self, tx: Transaction, account: Account, fields: Collection[str]) -> PersonStatus:
        doors = account.person.doors if "doors" in fields else ()
        return self._status(account, unknown_doors(self._context, tx, doors))

    def _described(self, tx: Transaction, account: Account, with_features: bool) -> dict[str, Any]:
        def described(templates: dict[int, Template]) -> list[dict[str, Any]]:
            return [_template_json(each, self.zone, with_features) for each in templates.values()]

        data = self._status(account).to_json(self.zone)
        data["modalities"] = {}
        for modality in account.person.templates:
            stored = data["modalities"][modality] = {
                "templates": described(TEMPLATES.get(tx, account, modality)),
                "learned": described(LEARNED.get(tx, account, modality)),
                "notes": json.loads(NOTES.get(tx, account, modality).get(0, b"{}")),
            }
            if with_features:
                references = REFERENCES.get(tx, account, modality).values()
                fingerprints = SKETCHES.get(tx, account, modality).values()
                stored["references"] = [each.embedding.tolist() for each in references]
                stored["replay_sketches"] = [each.hex() for each in fingerprints]
        data["misses"] = [
            {**vars(miss), "time": show_time(miss.time, self.zone)}
            for miss in account.lockout.misses
        ]
        return data


def _template_json(template: Template, zone: tzinfo | None, with_features: bool) -> dict[str, Any]:
    data: dict[str, Any] = {
        "created": show_time(template.created, zone),
        "model": template.model,
        "heart_rate_bpm": template.heart_rate_bpm,
        "quality": template.quality,
        "second_chance": template.by_pin,
    }
    if with_features:
        data["features"] = {name: array.tolist() for name, array in template.features.items()}
    return data
