"""Looking after people: their details, locks, data and removal, and their enrolment codes."""

import dataclasses
import json
from collections.abc import Collection, Iterable, Mapping
from datetime import timedelta, tzinfo
from typing import Any

from authcore.access import credentials, enroll, references
from authcore.access.context import SiteContext, account_of, unknown
from authcore.access.enroll import mode_of, newcomer_warnings
from authcore.admin.area import AdminArea, named
from authcore.admin.audit import entry_to_json
from authcore.admin.doors import unknown_door_warnings
from authcore.errors import Forbidden, InputError, Refused
from authcore.policy.lockout import FAILURES_TO_DISABLE, LockoutState
from authcore.policy.person import (
    DETAILS,
    Person,
    detail_text,
    employee_key,
    normalize_badge,
    normalize_name,
    parse_details,
)
from authcore.policy.schedule import Moment, When, parse_duration, show_time
from authcore.store import audit, people
from authcore.store.kinds import LOCKOUTS, LOST_BADGES, Mode
from authcore.store.people import Account
from authcore.store.records import LEARNED, NOTES, REFERENCES, SKETCHES, TEMPLATES, Template
from authcore.store.store import Transaction
from authcore.text import counted

_AUDITED = (*DETAILS, "lost_badges")
LONGEST_S = 30 * 86400
Lifetime = float | timedelta | str


@dataclasses.dataclass(frozen=True, slots=True)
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
        if person.is_exempt(Moment(self.now)):
            return "exempt"
        return "active" if person.templates else "awaiting enrolment"

    def to_json(self, zone: tzinfo | None) -> dict[str, Any]:
        """The fields of `people list --json`."""
        person = self.person

        def shown(time: float | None) -> str | None:
            return None if time is None else show_time(time, zone)

        times = ("created", "starts", "expires", "exempt_until")
        consent = person.consent
        return {
            "name": person.name,
            "status": self.status,
            "templates": person.templates,
            "consent": consent and {"time": shown(consent.time), "note": consent.note},
            "employee_id": person.employee_id,
            "badge": person.badge,
            "lost_badges": list(person.lost_badges),
            "has_pin": person.pin is not None,
            "groups": None if person.groups is None else list(person.groups),
            "doors": list(person.doors),
            "hours": person.hours or None,
            **{field: shown(getattr(person, field)) for field in times},
            "failures": self.lockout.failures,
            "locked_until": shown(self.now + self.lock_left_s) if self.lock_left_s else None,
            "warnings": list(self.warnings),
        }


class PeopleAdmin(AdminArea):
    """The operator's work on one person at a time."""

    def count(self) -> int:
        """How many people there are, without opening their records."""
        with self._reading() as tx:
            return people.count(tx)

    def everyone(self) -> list[PersonStatus]:
        """Everyone, by name."""
        with self._reading() as tx:
            found = [self._status(account) for account in people.everyone(tx)]
        return sorted(found, key=lambda each: (each.person.name.casefold(), each.person.name))

    def get(self, name: str) -> PersonStatus:
        """One person."""
        with self._reading() as tx:
            return self._status(account_of(tx, name))

    def show(self, name: str) -> dict[str, Any]:
        """One person, with their templates, learned days, latest misses and the steps' notes."""
        with self._reading() as tx:
            return self._described(tx, account_of(tx, name), with_features=False)

    def add(self, name: str, /, **details: object) -> PersonStatus:
        """Add someone, to await enrolment. It takes the details of `set`, and raises as it does."""
        parsed = self._parse({**details, "name": name})
        with self._changing("people") as tx:
            account = add_person(self._context, tx, parsed)
            warnings = unknown_door_warnings(self._context, tx, account.person.doors)
        return self._status(account, warnings)

    def set(self, name: str, /, *, disabled: bool | None = None, **details: object) -> PersonStatus:
        """Change a person's details.

        Args:
            name: Who it is.
            disabled: Turns their access off or on.
            details: Any of `name`, `employee_id`, `badge`, `pin`, `hours`, `groups`, `doors`,
                `starts`, `expires` and `exempt_until`, as text. Groups and doors may be lists, and
                dates may be `date` or `datetime`. None or "" clears a detail.

        Raises:
            Refused: The name, badge or employee ID is someone else's.
        """
        if disabled is not None:
            details["disabled"] = disabled
        parsed = self._parse(details)
        if not parsed:
            raise InputError("There is nothing to change; pass at least one option.")
        with self._changing("people") as tx:
            account = account_of(tx, name)
            change_person(self._context, tx, account, parsed)
            warnings = unknown_door_warnings(self._context, tx, parsed.get("doors", ()))
        return self._status(account, warnings)

    def lose_badge(self, name: str, *, new: str | int | None = None) -> PersonStatus:
        """Stop a person's badge, and report whoever tries it. `new` is their next badge."""
        details = self._parse({"badge": new})
        with self._changing("people") as tx:
            account = account_of(tx, name)
            person = account.person
            if person.badge is None:
                raise Refused(f"{person.name} has no badge to lose.")
            if details["badge"] == person.badge:
                raise InputError("That is the lost badge's own number; give the new badge's.")
            LOST_BADGES.put(tx, credentials.lost_badge_id(tx, person.badge), account.id)
            details["lost_badges"] = (*person.lost_badges, person.badge)
            change_person(self._context, tx, account, details)
        return self._status(account)

    def find_badge(self, badge: str | int) -> PersonStatus:
        """Stop reporting a lost badge. Its owner gets it back, unless they have another."""
        with self._changing("people") as tx:
            badge = normalize_badge(str(badge))
            account = credentials.lost_by(tx, badge)
            if account is None:
                raise Refused(f"Nobody has lost the badge {badge}; `people show` lists a person's.")
            LOST_BADGES.delete(tx, credentials.lost_badge_id(tx, badge))
            lost = tuple(other for other in account.person.lost_badges if other != badge)
            details: dict[str, Any] = {"lost_badges": lost}
            # In an upgraded store, someone else may hold that number.
            if account.person.badge is None and not people.by_badge(tx, badge):
                details["badge"] = badge
            change_person(self._context, tx, account, details)
        return self._status(account)

    def unlock(self, name: str) -> PersonStatus:
        """Clear a person's failures, at doors and at log-in, and so any lock that they caused."""
        with self._changing("people") as tx:
            account = account_of(tx, name)
            changes = {"failures": (account.lockout.failures, 0)}
            people.save_lockout(tx, account, account.lockout.unlocked())
            LOCKOUTS.delete(tx, credentials.login_counter(account.id))
            self._context.log(tx, "unlock", account=account, changes=changes)
        return self._status(account)

    def unlearn(self, name: str, *, only_second_chances: bool = False) -> int:
        """Discard what doors have learned of a person, and count the days.

        With `only_second_chances`, it is those days, and all that were learned through them.
        """
        with self._changing("people") as tx:
            account = account_of(tx, name)
            count = references.discard_learned(tx, account, only_provisional=only_second_chances)
            self._context.log(tx, "unlearn", counted(count, "day"), account=account)
        return count

    def confirm_learned(self, name: str) -> int:
        """Vouch that a person's second chances were their own, and count them."""
        with self._changing("people") as tx:
            account = account_of(tx, name)
            credentials.check_credential_change(self._context, tx, account)
            count = references.confirm_learned(tx, account)
            self._context.log(tx, "learn", f"{counted(count, 'day')} confirmed", account=account)
        return count

    def remove(self, name: str) -> None:
        """Delete a person and destroy their key. Their audit entries stay, without a name."""
        with self._changing("people") as tx:
            name = normalize_name(name)
            id = people.id_of(tx, name)
            if id is None:
                raise unknown(name)
            enroll.revoke_codes(tx, {name}, self._context.clock())
            credentials.forget(tx, id)
            people.destroy(tx, id)
            self._context.log(tx, "remove")
        self._context.store.empty_log(f"{name} is removed")

    def export(self, name: str) -> dict[str, Any]:
        """All that is stored about a person, but for the hash of their PIN."""
        with self._reading("people") as tx:
            account = account_of(tx, name)
            data = self._described(tx, account, with_features=True)
            data["logins"] = credentials.login_accounts(tx, account)
            entries = audit.entries(tx, audit.conditions(account.id, None, None))
            data["audit"] = [entry_to_json(entry, self.zone) for entry in entries]
        with self._context.store.transaction("write") as tx:
            self._context.log(tx, "export", account=account)
        return data

    def _parse(self, details: Mapping[str, object]) -> dict[str, Any]:
        self._context.require("rules" if "exempt_until" in details else "people")
        return parse_details(details, self.zone)

    def _status(self, account: Account, warnings: tuple[str, ...] = ()) -> PersonStatus:
        return PersonStatus(account.person, account.lockout, self._context.clock(), warnings)

    def _described(self, tx: Transaction, account: Account, with_features: bool) -> dict[str, Any]:
        def described(template: Template) -> dict[str, Any]:
            data: dict[str, Any] = {
                "model": template.model,
                "heart_rate_bpm": template.heart_rate_bpm,
                "quality": template.quality,
                "created": show_time(template.created, self.zone),
                "second_chance": template.by_pin,
            }
            if with_features:
                data["features"] = {name: each.tolist() for name, each in template.features.items()}
            return data

        data = self._status(account).to_json(self.zone)
        data["modalities"] = {}
        for modality in account.person.templates:
            stored = data["modalities"][modality] = {
                "templates": [*map(described, TEMPLATES.get(tx, account, modality).values())],
                "learned": [*map(described, LEARNED.get(tx, account, modality).values())],
                "notes": json.loads(NOTES.get(tx, account, modality).get(0, b"{}")),
            }
            if with_features:
                references = REFERENCES.get(tx, account, modality).values()
                fingerprints = SKETCHES.get(tx, account, modality).values()
                stored["references"] = [each.embedding.tolist() for each in references]
                stored["replay_sketches"] = [each.hex() for each in fingerprints]
        misses = account.lockout.misses
        data["misses"] = [vars(each) | {"time": show_time(each.time, self.zone)} for each in misses]
        return data


def add_person(context: SiteContext, tx: Transaction, details: Mapping[str, Any]) -> Account:
    """Check, store and audit someone new, from parsed details."""
    person = _validated(context, tx, Person(created=context.clock(), **details), details, None)
    enroll.revoke_codes(tx, {person.name}, person.created)  # Such a code was someone else's.
    (account,) = people.add(tx, [person])
    log_change(context, tx, account, Person(person.name, person.created), "add")
    return account


def change_person(
    context: SiteContext, tx: Transaction, account: Account, details: Mapping[str, Any]
) -> None:
    """Check, store and audit new values for these parsed details."""
    before = account.person
    person = _validated(context, tx, dataclasses.replace(before, **details), details, account.id)
    check_role(context, tx, account, person)
    if person.name != before.name:
        enroll.revoke_codes(tx, {before.name, person.name}, context.clock())
    if account.lockout.trouble == "far" and person.badge != before.badge:  # As `doctor` advised.
        people.save_lockout(tx, account, dataclasses.replace(account.lockout, outcomes=()))
    people.save_details(tx, account, person)
    log_change(context, tx, account, before, "exempt" if "exempt_until" in details else "set")


def check_role(context: SiteContext, tx: Transaction, account: Account, after: Person) -> None:
    """Raise `Forbidden` if this change takes an admin, and the caller is not one."""
    before = account.person
    # Anyone who looks after people may stop a lost badge, which must not wait for an admin.
    only_lost = after.badge is None and before.badge in after.lost_badges
    new_badge = after.badge != before.badge and not only_lost
    # A log-in is decided by name, so a well-timed swap of names would hand it to someone else.
    if new_badge or after.pin != before.pin or after.name != before.name:
        credentials.check_credential_change(context, tx, account)
    if before.groups is not None and after.groups is None and not credentials.is_admin(context):
        raise Forbidden(f"Freeing {before.name} from groups takes the role admin; ask an admin.")


def _validated(
    context: SiteContext, tx: Transaction, person: Person, fields: Collection[str], id: bytes | None
) -> Person:
    """`person` with their groups spelt as stored, if those `fields` fit the rest of the site."""
    now = context.clock()
    if "name" in fields and people.id_of(tx, person.name) not in (None, id):
        raise Refused(f"Someone is called {person.name} already; change them with `people set`.")
    if "badge" in fields and person.badge:
        holder, loser = people.by_badge(tx, person.badge), credentials.lost_by(tx, person.badge)
        if holder and holder.id != id:
            raise Refused(f"That badge is {holder.person.name}'s; take it from them first.")
        if loser:
            name = loser.person.name
            raise Refused(f"{name} lost that badge; if it has turned up, run `people found-badge`.")
    if "employee_id" in fields and person.employee_id:
        key = employee_key(person.employee_id)
        for other in (account.person for account in people.everyone(tx) if account.id != id):
            if other.employee_id and employee_key(other.employee_id) == key:
                raise Refused(f"That employee ID is {other.name}'s; correct one of the two.")
    if "exempt_until" in fields and person.exempt_until is not None:
        if not (person.badge and person.pin):
            raise Refused(f"{person.name} needs both a badge and a PIN for that; use `people set`.")
        if not person.is_exempt(Moment(now)):
            raise InputError("That date has passed; give the last day of the exemption.")
    if "starts" in fields and person.expires and (person.starts or 0) > max(now, person.expires):
        raise InputError(f"{person.name}'s access would end before it starts; correct a date.")
    if "groups" in fields and person.groups is not None:
        return dataclasses.replace(person, groups=context.rules(tx).spelt(person.groups))
    return person


def differences(before: Person, after: Person, zone: tzinfo | None) -> dict[str, tuple[str, str]]:
    """The old and the new text of each detail that differs."""
    fields = (field for field in _AUDITED if getattr(before, field) != getattr(after, field))
    return {f: (detail_text(before, f, zone), detail_text(after, f, zone)) for f in fields}


def log_change(
    context: SiteContext, tx: Transaction, account: Account, before: Person, action: str
) -> None:
    """Audit a stored change. A new badge or PIN also discards days learned through the old one."""
    after, zone = account.person, context.zone
    changes = differences(before, after, zone)
    # The reason outlives the person, so of all values it shows only dates.
    parts = []
    for field in changes:
        value = getattr(after, field)
        if isinstance(value, bool):
            parts.append("disabled" if value else "enabled")
        elif isinstance(value, float):
            parts.append(f"{field} {show_time(value, zone)}")
        else:
            parts.append(f"{field} {'set' if changes[field][1] else 'cleared'}")
    if (before.badge, before.pin) != (after.badge, after.pin):
        # Whoever had the old ones may have got in on a second chance.
        count = references.discard_learned(tx, account, only_provisional=True)
        if count:
            parts.append(f"{counted(count, 'learned day')} discarded")
    context.log(tx, action, ", ".join(parts), account=account, changes=changes)


@dataclasses.dataclass(frozen=True)
class IssuedCode:
    """A code is shown once: only its keyed hash is stored."""

    person: str
    code: str
    expires: str


class IssuedCodes(list[IssuedCode]):
    """Codes in the order of their people's names, and the warnings about making them."""

    warnings: tuple[str, ...] = ()


@dataclasses.dataclass
class InvitationAdmin(AdminArea):
    """Each code works once, at any kiosk of this modality, and replaces the person's last one.

    A lifetime is in seconds, a `timedelta`, or text such as "8h". One that is under a minute or
    over 30 days raises `InputError`.
    """

    _modality: str

    def for_name(
        self, name: str, valid_s: Lifetime = enroll.CODE_LIFETIME_S, *, add: bool, replace: bool
    ) -> IssuedCodes:
        """One code, for a name that need not be anyone's yet. See `Engine.enroll` for the modes."""
        with self._changing("people") as tx:
            name, mode = normalize_name(name), mode_of(add, replace)
            issued = self._issue(tx, {name: people.by_name(tx, name)}, mode, valid_s)
            issued.warnings = tuple(newcomer_warnings(self._context, tx, name))
        return issued

    def batch(
        self, names: Iterable[str] | None, valid_s: Lifetime, *, group: str = "", mode: Mode = "new"
    ) -> IssuedCodes:
        """A code for each of `names` or, with None, for all who await enrolment, in `group`."""
        with self._changing("people") as tx:
            context, now, skipped = self._context, self._context.clock(), []
            if names is None:
                accounts = self._awaiting(tx, group)
                if not credentials.is_admin(context):
                    skipped = [a.person.name for a in accounts if credentials.grant_of(tx, a, now)]
            else:
                accounts = [account_of(tx, name) for name in names]
            accounts.sort(key=lambda account: account.person.name.casefold())
            invited = {a.person.name: a for a in accounts if a.person.name not in skipped}
            issued = self._issue(tx, invited, mode, valid_s)
        if skipped:
            warning = "Only an admin can invite someone with a log-in or exemption"
            issued.warnings = (f"{warning}: {named(sorted(skipped))}.",)
        return issued

    def visitor(
        self, name: str, /, day: When | None = None, **details: object
    ) -> tuple[PersonStatus, IssuedCode]:
        """Add someone for today or another `day`, with a code that works on that day.

        `details` are as `roster.add` takes them. `expires` makes the stay longer.
        """
        context, now = self._context, self._context.clock()
        context.require("rules" if "exempt_until" in details else "people")
        starts = parse_details({"starts": day}, self.zone)["starts"] or now
        last_day = details.get("expires")
        if not str(last_day or "").strip():
            last_day = show_time(starts, self.zone)[:10]
        parsed = parse_details({**details, "name": name, "expires": last_day}, self.zone)
        if parsed["expires"] < now:
            raise InputError(f"{last_day} has passed; give the day of the visit.")
        if starts > now:
            parsed["starts"] = starts
        with context.store.transaction("exclusive") as tx:
            for factor in context.policy(tx).required_factors:
                if not parsed.get(factor):
                    what = factor.replace("pin", "PIN")
                    raise InputError(f"This site asks for a {what}, so give the visitor one.")
            account = add_person(context, tx, parsed)
            name, begins = account.person.name, max(starts, now)
            ends = min(parsed["expires"], begins + LONGEST_S)
            made = enroll.issue_codes(
                context, tx, {name: account}, self._modality, "new", begins, ends
            )
            warnings = unknown_door_warnings(context, tx, account.person.doors)
        code = IssuedCode(name, made[name], show_time(ends, self.zone))
        return PersonStatus(account.person, account.lockout, now, warnings), code

    def _awaiting(self, tx: Transaction, group: str) -> list[Account]:
        accounts = [a for a in people.everyone(tx) if self._modality not in a.person.templates]
        if group:
            group = self._context.rules(tx).group(group).name
            accounts = [a for a in accounts if group in (a.person.groups or ())]
        now, ended = self._context.clock(), ("disabled", "expired")
        return [a for a in accounts if PersonStatus(a.person, a.lockout, now).status not in ended]

    def _issue(
        self, tx: Transaction, invited: Mapping[str, Account | None], mode: Mode, lifetime: Lifetime
    ) -> IssuedCodes:
        now, valid_s = self._context.clock(), parse_duration(lifetime)
        if not 60 <= valid_s <= LONGEST_S:
            raise InputError("A code works for 1 minute to 30 days; choose a time in that range.")
        made = enroll.issue_codes(
            self._context, tx, invited, self._modality, mode, now, now + valid_s
        )
        expires = show_time(now + valid_s, self.zone)
        return IssuedCodes(IssuedCode(name, code, expires) for name, code in made.items())
