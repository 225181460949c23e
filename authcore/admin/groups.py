"""Groups, which give many people the same doors and hours, and the holidays that close them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

from authcore.access.context import SiteContext, account_of
from authcore.admin.doors import unknown_doors
from authcore.admin.person_changes import change_person
from authcore.errors import InputError, NotFound, Refused
from authcore.policy.details import Names, checked_hours, parse_names
from authcore.policy.groups import NO_GROUP, NO_LIMIT, Group, Holiday, is_among
from authcore.policy.person import normalize_name, normalize_note
from authcore.policy.schedule import When, parse_time
from authcore.store import people
from authcore.store.kinds import SITE_RULES
from authcore.store.people import Account
from authcore.store.store import Transaction
from authcore.text import counted


@dataclass(frozen=True)
class GroupStatus:
    """A group, with the names of its members and any `warnings` about a change to it."""

    group: Group
    members: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """The fields of `groups list --json`."""
        group = self.group
        return {
            "name": group.name,
            "doors": list(group.doors),
            "hours": group.hours or None,
            "on_holidays": group.on_holidays,
            "members": list(self.members),
            "warnings": list(self.warnings),
        }


class GroupAdmin:
    """A change is audited, and applies at every door's next attempt.

    An unknown group or person raises `NotFound`. Doors are a list, or text with commas.
    """

    def __init__(self, context: SiteContext) -> None:
        self._context = context

    def all(self) -> list[GroupStatus]:
        """Every group, by name."""
        self._context.require("read", "people")
        with self._context.store.transaction("read") as tx:
            return _statuses(tx, self._context.rules(tx).groups)

    def get(self, name: str) -> GroupStatus:
        """One group."""
        self._context.require("read", "people")
        with self._context.store.transaction("read") as tx:
            return _statuses(tx, [self._context.rules(tx).group(name)])[0]

    def add(
        self, name: str, *, doors: Names = "", hours: str = "", on_holidays: bool = False
    ) -> GroupStatus:
        """Make a group with no members. Empty `doors` or `hours` set no limit."""
        self._context.require("rules")
        group = Group(_name(name), parse_names(doors, "door"), checked_hours(hours), on_holidays)
        with self._context.store.transaction("exclusive") as tx:
            if self._context.rules(tx).groups_of([group.name]):
                raise Refused(f"There is a group {group.name}; change it with `groups set`.")
            self._save(tx, group.name, None, group)
            return GroupStatus(group, (), tuple(unknown_doors(self._context, tx, group.doors)))

    def set(
        self,
        name: str,
        *,
        doors: Names | None = None,
        hours: str | None = None,
        on_holidays: bool | None = None,
    ) -> GroupStatus:
        """Change what is not None. Empty `doors` or `hours` lift that limit."""
        self._context.require("rules")
        if (doors, hours, on_holidays) == (None, None, None):
            raise InputError("There is nothing to change; pass at least one option.")
        with self._context.store.transaction("exclusive") as tx:
            old = self._context.rules(tx).group(name)
            new = Group(
                old.name,
                old.doors if doors is None else parse_names(doors, "door"),
                old.hours if hours is None else checked_hours(hours),
                old.on_holidays if on_holidays is None else on_holidays,
            )
            self._save(tx, old.name, old, new)
            warnings = tuple(unknown_doors(self._context, tx, new.doors))
        return dataclasses.replace(self.get(name), warnings=warnings)

    def remove(self, name: str, *, force: bool = False) -> GroupStatus:
        """Delete a group. It takes `force` if it has members, who lose what it gave them."""
        self._context.require("rules")
        with self._context.store.transaction("exclusive") as tx:
            group = self._context.rules(tx).group(name)
            members = [a for a in people.everyone(tx) if group.name in (a.person.groups or ())]
            if members and not force:
                raise Refused(
                    f"{group.name} has {counted(len(members), 'member')}, who would lose the "
                    "access that it gives; move them to another group, or pass --force."
                )
            self._move(tx, members, group.name, join=False)
            self._save(tx, group.name, group, None)
        return GroupStatus(group, tuple(sorted(account.person.name for account in members)))

    def join(self, name: str, persons: Iterable[str]) -> GroupStatus:
        """Put people in a group. From then on, only their groups let them in."""
        return self._move_named(name, persons, join=True)

    def leave(self, name: str, persons: Iterable[str]) -> GroupStatus:
        """Take people out of a group. Whoever is then in none has no access."""
        return self._move_named(name, persons, join=False)

    def _move_named(self, name: str, persons: Iterable[str], *, join: bool) -> GroupStatus:
        self._context.require("people")
        with self._context.store.transaction("exclusive") as tx:
            group = self._context.rules(tx).group(name)
            accounts = {a.id: a for a in (account_of(tx, person) for person in persons)}
            for person in (account.person for account in accounts.values()):
                if not join and group.name not in (person.groups or ()):
                    raise Refused(f"{person.name} is not in {group.name}, so nothing was changed.")
            self._move(tx, accounts.values(), group.name, join=join)
        return self.get(name)

    def _move(self, tx: Transaction, accounts: Iterable[Account], name: str, *, join: bool) -> None:
        for account in accounts:
            before = account.person.groups or ()
            others = tuple(group for group in before if group != name)
            if join != (name in before):
                after = (*others, name) if join else others
                change_person(self._context, tx, account, {"groups": after})

    def _save(self, tx: Transaction, name: str, old: Group | None, new: Group | None) -> None:
        rules = self._context.rules(tx)
        groups = [group for group in rules.groups if group.name != name]
        if new:
            groups = sorted([*groups, new], key=lambda group: group.name.casefold())
        SITE_RULES.put(tx, b"", dataclasses.replace(rules, groups=tuple(groups)))
        before, after = (group.described() if group else {} for group in (old, new))
        changes = {
            field: (before.get(field), after.get(field))
            for field in ("doors", "hours", "holidays")
            if before.get(field) != after.get(field)
        }
        verb = "changed" if old else "added"
        self._context.log(tx, "group", f"{name} {verb if new else 'removed'}", changes=changes)


@dataclass(frozen=True)
class HolidayStatus(Holiday):
    """A holiday, with any `warnings` about adding it."""

    warnings: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def to_json(self) -> dict[str, Any]:
        """The fields of `holidays list --json`."""
        days = {"first": self.first.isoformat(), "last": self.last.isoformat()}
        return {**vars(self), **days, "warnings": list(self.warnings)}


class HolidayAdmin:
    """Days on which groups let nobody in. A day is a `date`, or text."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context

    def all(self) -> list[HolidayStatus]:
        """Every holiday, by its first day."""
        self._context.require("read", "people")
        with self._context.store.transaction("read") as tx:
            return [HolidayStatus(**vars(each)) for each in self._context.rules(tx).holidays]

    def add(
        self, day: When, *, until: When | None = None, name: str = "", yearly: bool = False
    ) -> HolidayStatus:
        """Close that day, or the days from it `until` another. Two cannot begin on one day."""
        context = self._context
        context.require("rules")
        first, last = _day(day), _day(str(until or "").strip() or day)
        if not 0 <= (last - first).days < 365:
            raise InputError(
                f"A holiday cannot last from {first} to {last}; give a last day within a year "
                "after the first."
            )
        holiday = Holiday(first, last, normalize_note(name, "The holiday's name"), yearly)
        with context.store.transaction("exclusive") as tx:
            rules = context.rules(tx)
            if any(other.first == first for other in rules.holidays):
                raise Refused(f"A holiday begins on {first} already; remove it to change it.")
            holidays = sorted([*rules.holidays, holiday], key=lambda each: each.first)
            SITE_RULES.put(tx, b"", dataclasses.replace(rules, holidays=tuple(holidays)))
            context.log(tx, "holiday", "added", changes={"holiday": (None, str(holiday))})
        with context.store.transaction("read") as tx:
            persons = (account.person for account in people.everyone(tx))
            count = sum(person.groups is None and not person.disabled for person in persons)
        warning = f"It does not stop {counted(count, 'person', 'people')} in no group."
        return HolidayStatus(**vars(holiday), warnings=(warning,) if count else ())

    def remove(self, day: When) -> HolidayStatus:
        """Delete the holiday that begins on that day, or raise `NotFound`."""
        context, first = self._context, _day(day)
        context.require("rules")
        with context.store.transaction("exclusive") as tx:
            rules = context.rules(tx)
            gone = next((holiday for holiday in rules.holidays if holiday.first == first), None)
            if gone is None:
                raise NotFound(f"No holiday begins on {first}; `authcore holidays` lists them.")
            kept = tuple(holiday for holiday in rules.holidays if holiday is not gone)
            SITE_RULES.put(tx, b"", dataclasses.replace(rules, holidays=kept))
            context.log(tx, "holiday", "removed", changes={"holiday": (str(gone), None)})
        return HolidayStatus(**vars(gone))


def _day(day: When) -> date:
    if ":" in str(day):
        raise InputError(f"A holiday is whole days; write {day} as YYYY-MM-DD.")
    return datetime.fromtimestamp(parse_time(day, UTC), UTC).date()


def _name(typed: str) -> str:
    name = normalize_name(typed)
    if is_among(name, [NO_GROUP, NO_LIMIT]) or set(name) & set(",;"):
        raise InputError(
            f"A group cannot be called {NO_GROUP} or {NO_LIMIT}, or have a comma or a semicolon "
            "in its name; choose another."
        )
    return name


def _statuses(tx: Transaction, groups: Sequence[Group]) -> list[GroupStatus]:
    members: dict[str, list[str]] = {group.name: [] for group in groups}
    for account in people.everyone(tx) if groups else ():
        for name in members.keys() & (account.person.groups or ()):
            members[name].append(account.person.name)
    return [GroupStatus(g, tuple(sorted(members[g.name], key=str.casefold))) for g in groups]
