"""Groups: doors and weekly hours that many people share."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from authcore.access.context import SiteContext, account_of
from authcore.admin.person_changes import save_person
from authcore.errors import InputError, Refused
from authcore.policy.details import checked_hours, parse_names
from authcore.policy.groups import NO_GROUP, NO_LIMIT, Group, is_among
from authcore.policy.person import normalize_name
from authcore.policy.policy import SiteRules
from authcore.store import people
from authcore.store.kinds import SITE_RULES
from authcore.store.people import Account
from authcore.store.store import Transaction
from authcore.text import counted


@dataclass(frozen=True)
class GroupStatus:
    """A group, with the names of its members."""

    group: Group
    members: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        """The fields of `groups list --json`."""
        group = self.group
        return {
            "name": group.name,
            "doors": list(group.doors),
            "hours": group.hours or None,
            "on_holidays": group.on_holidays,
            "members": list(self.members),
        }


class GroupAdmin:
    """A change is audited, and applies at every door's next attempt."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context

    def names(self) -> list[str]:
        """Without opening anyone's record."""
        self._context.require("read", "people")
        with self._context.store.transaction("read") as tx:
            return [group.name for group in self._context.rules(tx).groups]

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
        self, name: str, *, doors: str = "", hours: str = "", on_holidays: bool = False
    ) -> GroupStatus:
        """Make a group, with nobody in it. Empty `doors` or `hours` set no limit."""
        self._context.require("rules")
        group = Group(_name(name), parse_names(doors, "door"), checked_hours(hours), on_holidays)
        with self._context.store.transaction("exclusive") as tx:
            rules = self._context.rules(tx)
            if rules.groups_of([group.name]):
                raise Refused(f"There is a group {group.name}; change it with `groups set`.")
            self._save(tx, rules, None, group)
        return GroupStatus(group, ())

    def set(
        self,
        name: str,
        *,
        doors: str | None = None,
        hours: str | None = None,
        on_holidays: bool | None = None,
    ) -> GroupStatus:
        """Change what is given. Empty text lifts that limit."""
        self._context.require("rules")
        if (doors, hours, on_holidays) == (None, None, None):
            raise InputError("There is nothing to change; pass at least one option.")
        with self._context.store.transaction("exclusive") as tx:
            old = (rules := self._context.rules(tx)).group(name)
            new = Group(
                old.name,
                old.doors if doors is None else parse_names(doors, "door"),
                old.hours if hours is None else checked_hours(hours),
                old.on_holidays if on_holidays is None else on_holidays,
            )
            self._save(tx, rules, old, new)
        return self.get(name)

    def remove(self, name: str, *, force: bool = False) -> GroupStatus:
        """Delete a group. It takes `force` if it has members, who lose what it gave them."""
        self._context.require("rules")
        with self._context.store.transaction("exclusive") as tx:
            group = (rules := self._context.rules(tx)).group(name)
            members = [a for a in people.everyone(tx) if group.name in (a.person.groups or ())]
            if members and not force:
                raise Refused(
                    f"{group.name} has {counted(len(members), 'member')}, who would lose the "
                    "access that it gives; move them to another group, or pass --force."
                )
            self._move(tx, members, group, join=False)
            self._save(tx, rules, group, None)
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
            self._move(tx, accounts.values(), group, join=join)
        return self.get(name)

    def _move(
        self, tx: Transaction, accounts: Iterable[Account], group: Group, *, join: bool
    ) -> None:
        for account in accounts:
            now = account.person.groups or ()
            if join != (group.name in now):
                groups = (*now, group.name) if join else tuple(n for n in now if n != group.name)
                changed = dataclasses.replace(account.person, groups=groups)
                save_person(self._context, tx, account, changed, ["groups"])

    def _save(
        self, tx: Transaction, rules: SiteRules, old: Group | None, new: Group | None
    ) -> None:
        groups = [group for group in (*rules.groups, new) if group and group is not old]
        groups.sort(key=lambda group: group.name.casefold())
        SITE_RULES.put(tx, b"", dataclasses.replace(rules, groups=tuple(groups)))
        before, after = (group.described() if group else {} for group in (old, new))
        changes = {
            field: (before.get(field), after.get(field))
            for field in ("doors", "hours", "holidays")
            if before.get(field) != after.get(field)
        }
        name = next(group.name for group in (old, new) if group)
        done = "changed" if old and new else "added" if new else "removed"
        self._context.log(tx, "group", f"{name} {done}", changes=changes)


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
