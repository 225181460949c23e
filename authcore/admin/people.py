"""Looking after people: their details, their locks, their data and their removal."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

from authcore.access import codes, learned, logins, lost_badges
from authcore.access.context import SiteContext, account_of, unknown
from authcore.admin.audit_log import entry_to_json
from authcore.admin.person_changes import add_person, checked, save_person
from authcore.admin.person_data import stored_data
from authcore.errors import InputError, Refused
from authcore.policy.details import parse_detail, parse_details
from authcore.policy.entry import is_exempt
from authcore.policy.lockout import FAILURES_TO_DISABLE, LockoutState
from authcore.policy.person import Person, normalize_badge, normalize_name
from authcore.policy.schedule import Moment, show_time
from authcore.store import audit, people
from authcore.store.kinds import LOCKOUTS
from authcore.store.people import Account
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

    def add(self, name: str, /, **texts: str) -> PersonStatus:
        """Add someone, to await enrolment, with any of the details that `set` takes."""
        self._context.require("people")
        if "exempt_until" in texts:
            self._context.require("rules")
        details = parse_details({**texts, "name": name}, self.zone)
        with self._store.transaction("exclusive") as tx:
            return self._listing(add_person(self._context, tx, details))

    def set(self, name: str, /, *, disabled: bool | None = None, **texts: str) -> PersonStatus:
        """Change details, which are given as text.

        They are `name`, `employee_id`, `badge`, `pin`, `groups`, `doors`, `hours`, `starts`,
        `expires` and `exempt_until`.
        """
        context = self._context
        context.require("people")
        if "exempt_until" in texts:  # It sets the heartbeat aside.
            context.require("rules")
        details = parse_details(texts, self.zone)
        if disabled is not None:
            details["disabled"] = disabled
        if not details:
            raise InputError("There is nothing to change; pass at least one option.")
        with self._store.transaction("exclusive") as tx:
            account = account_of(tx, name)
            person = dataclasses.replace(account.person, **details)
            person = checked(context, tx, person, details, account.id)
            action = "exempt" if "exempt_until" in details else "set"
            save_person(context, tx, account, person, details, action)
        return self._listing(account)

    def lose_badge(self, name: str, *, new: str = "") -> PersonStatus:
        """Take a person's badge from them, and report whoever tries it. `new` is their next one."""
        context = self._context
        context.require("people")
        with self._store.transaction("exclusive") as tx:
            person = (account := account_of(tx, name)).person
            if person.badge is None:
                raise Refused(f"{person.name} has no badge to lose.")
            if (badge := parse_detail("badge", new, None)) == person.badge:
                raise InputError("That is the lost badge's own number; give the new badge's.")
            lost_badges.add(tx, person.badge, account)
            lost = (*person.lost_badges, person.badge)
            person = dataclasses.replace(person, badge=badge, lost_badges=lost)
            person = checked(context, tx, person, ["badge"], account.id)
            save_person(context, tx, account, person, ["badge", "lost_badges"])
        return self._listing(account)

    def find_badge(self, badge: str) -> PersonStatus:
        """Stop reporting a lost badge. Its owner gets it back, unless they have another."""
        context, badge = self._context, normalize_badge(badge)
        context.require("people")
        with self._store.transaction("exclusive") as tx:
            if (account := lost_badges.owner(tx, badge)) is None:
                raise Refused(f"Nobody has lost the badge {badge}; `people show` lists a person's.")
            lost_badges.forget(tx, badge)
            person = account.person
            lost = tuple(other for other in person.lost_badges if other != badge)
            # A device of release 1.0 may have given the number to someone else.
            back = person.badge or (None if people.by_badge(tx, badge) else badge)
            person = dataclasses.replace(person, badge=back, lost_badges=lost)
            save_person(context, tx, account, person, ["badge", "lost_badges"])
        return self._listing(account)

    def unlock(self, name: str) -> PersonStatus:
        """Clear a person's failures, at doors and at log-in, and so any lock that they caused."""
        self._context.require("people")
        with self._store.transaction("exclusive") as tx:
            account = account_of(tx, name)
            changes = {"failures": (account.lockout.failures, 0)}
            people.save_lockout(tx, account, account.lockout.unlocked())
            LOCKOUTS.delete(tx, logins.counter_of(account.id))
            self._context.log(tx, "unlock", account=account, changes=changes)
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

    def remove(self, name: str) -> None:
        """Delete a person and destroy their key. Their audit entries stay, without a name."""
        self._context.require("people")
        name = normalize_name(name)
        with self._store.transaction("exclusive") as tx:
            if (id := people.id_of(tx, name)) is None:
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

    def _listing(self, account: Account) -> PersonStatus:
        return PersonStatus(account.person, account.lockout, self._context.clock())

    def _described(self, tx: Transaction, account: Account, with_features: bool) -> dict[str, Any]:
        stored = stored_data(tx, account, self.zone, with_features)
        return {**self._listing(account).to_json(self.zone), **stored}
