"""Enrolment codes for one person or many, and a visitor's day pass."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from authcore.access import codes
from authcore.access.context import SiteContext, account_of
from authcore.access.enrollment import newcomer_warnings
from authcore.admin.people import PersonStatus
from authcore.admin.person_changes import add_person
from authcore.errors import InputError
from authcore.policy.details import parse_details
from authcore.policy.schedule import parse_time, show_time
from authcore.store import people
from authcore.store.kinds import Mode

LONGEST_S = 30 * 86400


@dataclass(frozen=True)
class IssuedCode:
    """A code is shown once: only its keyed hash is stored."""

    person: str
    code: str
    expires: str


class InvitationAdmin:
    """Each code works once, at any kiosk of this modality, and replaces the person's last one."""

    def __init__(self, context: SiteContext, modality: str) -> None:
        self._context, self._modality = context, modality
        self._zone = context.zone

    def for_name(self, name: str, mode: Mode, valid_s: int) -> str:
        """A code for that normalized name, which need not be anyone's yet."""
        self._context.require("people")
        return codes.issue(self._context, name, self._modality, mode, _lifetime(valid_s))

    def doubts(self, name: str) -> list[str]:
        """A warning if a code for that normalized name would add someone outside all groups."""
        self._context.require("people")
        with self._context.store.transaction("read") as tx:
            return newcomer_warnings(self._context, tx, name)

    def batch(
        self, names: Iterable[str] | None, valid_s: int, *, group: str = "", mode: Mode = "new"
    ) -> list[IssuedCode]:
        """A code for each of `names` or, with None, for all who await enrolment, in `group`."""
        context, lifetime = self._context, _lifetime(valid_s)
        context.require("people")
        with context.store.transaction("exclusive") as tx:
            now = context.clock()
            if names is None:
                group = group and context.rules(tx).group(group).name
                accounts = [
                    account
                    for account in people.everyone(tx)
                    if self._modality not in (person := account.person).templates
                    and PersonStatus(person, account.lockout, now).status
                    not in ("disabled", "expired")
                    and (not group or group in (person.groups or ()))
                ]
            else:
                accounts = [account_of(tx, name) for name in names]
            accounts.sort(key=lambda account: account.person.name.casefold())
            invited = {account.person.name: account for account in accounts}
            made = codes.issue_to(context, tx, invited, self._modality, mode, now, now + lifetime)
        expires = show_time(now + lifetime, self._zone)
        return [IssuedCode(name, code, expires) for name, code in made.items()]

    def visitor(self, name: str, /, day: str = "", **texts: str) -> tuple[PersonStatus, IssuedCode]:
        """Add someone for today or another `day`, with a code that works on that day.

        `texts` are further details, as `roster.add` takes them. `expires` makes the stay longer.
        """
        context, now = self._context, self._context.clock()
        context.require("people")
        if "exempt_until" in texts:
            context.require("rules")
        starts = parse_time(day, self._zone) if day.strip() else now
        last = texts.pop("expires", "").strip() or show_time(starts, self._zone)[:10]
        details = parse_details({**texts, "name": name, "expires": last}, self._zone)
        if details["expires"] < now:
            raise InputError(f"{last} has passed; give the day of the visit.")
        if starts > now:
            details["starts"] = starts
        with context.store.transaction("exclusive") as tx:
            for factor in (
                each for each in context.policy(tx).required_factors if not details.get(each)
            ):
                what = factor.replace("pin", "PIN")
                raise InputError(f"This site asks for a {what}, so give the visitor one.")
            account = add_person(context, tx, details)
            name, begins = account.person.name, max(starts, now)
            ends = min(details["expires"], begins + LONGEST_S)
            made = codes.issue_to(context, tx, {name: account}, self._modality, "new", begins, ends)
        code = IssuedCode(name, made[name], show_time(ends, self._zone))
        return PersonStatus(account.person, account.lockout, now), code


def _lifetime(valid_s: int) -> int:
    if not 60 <= valid_s <= LONGEST_S:
        raise InputError(f"A code works for 1 minute to {LONGEST_S // 86400} days; choose again.")
    return valid_s
