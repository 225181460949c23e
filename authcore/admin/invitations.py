"""Enrolment codes for one person or many, and a visitor's day pass."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta

from authcore.access import codes, grants
from authcore.access.context import account_of
from authcore.access.enroll import mode_of, newcomer_warnings
from authcore.admin.area import AdminArea
from authcore.admin.doors import unknown_door_warnings
from authcore.admin.findings import named
from authcore.admin.people import PersonStatus, add_person
from authcore.errors import InputError
from authcore.policy.details import parse_details
from authcore.policy.person import normalize_name
from authcore.policy.schedule import When, parse_duration, show_time
from authcore.store import people
from authcore.store.kinds import Mode
from authcore.store.people import Account
from authcore.store.store import Transaction

LONGEST_S = 30 * 86400
Lifetime = float | timedelta | str


@dataclass(frozen=True)
class IssuedCode:
    """A code is shown once: only its keyed hash is stored."""

    person: str
    code: str
    expires: str


class IssuedCodes(list[IssuedCode]):
    """Codes in the order of their people's names, and the warnings about making them."""

    warnings: tuple[str, ...] = ()


@dataclass
class InvitationAdmin(AdminArea):
    """Each code works once, at any kiosk of this modality, and replaces the person's last one.

    A lifetime is in seconds, a `timedelta`, or text such as "8h". One that is under a minute or
    over 30 days raises `InputError`.
    """

    _modality: str

    def for_name(
        self, name: str, valid_s: Lifetime = codes.LIFETIME_S, *, add: bool, replace: bool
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
                if not grants.is_admin(context):
                    skipped = [a.person.name for a in accounts if grants.grant_of(tx, a, now)]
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
            made = codes.issue_to(context, tx, {name: account}, self._modality, "new", begins, ends)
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
        made = codes.issue_to(self._context, tx, invited, self._modality, mode, now, now + valid_s)
        expires = show_time(now + valid_s, self.zone)
        return IssuedCodes(IssuedCode(name, code, expires) for name, code in made.items())
