"""What a staff list would make of the people in the store. Nothing here writes."""

from __future__ import annotations

import collections
import dataclasses
import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any

from authcore.admin.staff_list import StaffList
from authcore.errors import AuthcoreError, InputError
from authcore.policy.details import LIMITS, detail_text, employee_key, parse_detail
from authcore.policy.groups import NO_LIMIT
from authcore.policy.person import Person, normalize_name
from authcore.policy.policy import SiteRules
from authcore.store.people import Account

_SUMS = ("total", "totals", "subtotal", "grand total")
_YES, _NO = ("yes", "y", "true", "1"), ("no", "n", "false", "0")


@dataclass(slots=True)
class PlannedRow:
    """A row, whose `account` it is if it is anyone's, and the `person` that it makes of them."""

    line: int
    texts: dict[str, str]
    person: Person
    account: Account | None = None


@dataclass
class ImportPlan:
    """Call `make` once. `kept` names, by field, those whose limit an empty cell did not lift."""

    rules: SiteRules
    accounts: Sequence[Account]
    zone: tzinfo | None
    now: float
    rows: list[PlannedRow] = field(default_factory=list)
    problems: list[tuple[int, str]] = field(default_factory=list)
    kept: dict[str, list[str]] = field(default_factory=lambda: collections.defaultdict(list))
    lost: list[str] = field(default_factory=list)

    def make(self, staff: StaffList, *, update: bool, groups: tuple[str, ...] | None) -> None:
        """`groups` are for new people whose row names none."""
        self.problems += staff.problems
        self._parsed = functools.lru_cache(4096)(self._parse)  # Most rows repeat another's rules.
        self.rows = [self._identity(line, dict(texts)) for line, texts in staff.rows]
        self._match(update)
        lost = {badge: a.person.name for a in self.accounts for badge in a.person.lost_badges}
        for row in self.rows:
            self._fill_in(row, groups, lost)
        listed = {row.account.id for row in self.rows if row.account}
        others = [account.person for account in self.accounts if account.id not in listed]
        self._name_apart(others)
        self._check_badges(others)

    def _identity(self, line: int, texts: dict[str, str]) -> PlannedRow:
        name = self._read(line, "name", texts.pop("name")) or ""
        employee_id = self._read(line, "employee_id", texts.pop("employee_id", ""))
        if "\N{REPLACEMENT CHARACTER}" in name:
            self._refuse(line, f"{name} has lost a letter; save the file as UTF-8, or retype it.")
        return PlannedRow(line, texts, Person(name, self.now, employee_id=employee_id))

    def _match(self, update: bool) -> None:
        """By employee ID. A name counts only where the row, or the person, has no ID."""
        by_name = {account.person.name: account for account in self.accounts}
        by_id = {employee_key(id): a for a in self.accounts if (id := a.person.employee_id)}
        namesakes = collections.Counter(row.person.name for row in self.rows)
        lines: dict[object, int] = {}
        for row in self.rows:
            name, id = row.person.name, row.person.employee_id
            key, named = id and employee_key(id), by_name.get(name)
            account = by_id.get(key) if key else named
            if key and not account and named and not named.person.employee_id:
                if update and namesakes[name] > 1:
                    self._refuse(
                        row.line,
                        f"The {name} in the store could be this one or another; "
                        "give them their ID with `people set --employee-id`.",
                    )
                    continue
                account = named
            first = min(
                lines.setdefault(k, row.line) for k in (row.line, key, account and account.id) if k
            )
            if first != row.line:
                self._refuse(row.line, f"{f'The ID {id}' if id else name} is on line {first} too.")
            elif account and not update:
                self._refuse(row.line, f"{name} is already in the store; --update changes them.")
            elif not account and _is_no_name(name):
                self._refuse(row.line, f"{name} is not a person; delete that row.")
            else:
                row.account = account

    def _fill_in(
        self, row: PlannedRow, groups: tuple[str, ...] | None, lost: dict[str, str]
    ) -> None:
        base = row.account.person if row.account else dataclasses.replace(row.person, groups=groups)
        details: dict[str, Any] = {"name": row.person.name}
        if base.employee_id is None:
            details["employee_id"] = row.person.employee_id
        for name, text in row.texts.items():
            # What is stored keeps its meaning, even if it would be refused as new.
            if row.account and text == detail_text(base, name, self.zone):
                continue
            if text:
                details[name] = self._read(row.line, name, text)
            elif row.account and name in LIMITS and (name != "starts" or self._waits(base)):
                self.kept[name].append(base.name)
        if (loser := lost.get(details.get("badge") or "")) is not None:
            self.lost.append(loser)  # HR's list often still has it.
            del details["badge"]
        row.person = dataclasses.replace(base, **details)

    def _waits(self, person: Person) -> bool:
        return person.starts is not None and person.starts > self.now

    def _read(self, line: int, name: str, text: str) -> Any:
        try:
            return self._parsed(name, text)
        except AuthcoreError as error:
            self._refuse(line, str(error))
            return parse_detail(name, "", None) if name in LIMITS else None

    def _parse(self, name: str, text: str) -> Any:
        if name == "disabled":
            if text.casefold() not in _YES + _NO:
                raise InputError(f"{text!r} does not say if they are disabled; write yes or no.")
            return text.casefold() in _YES
        lifted = name in LIMITS and text.casefold() == NO_LIMIT
        value = parse_detail(name, "" if lifted else text, self.zone)
        return self.rules.spelt(value) if name == "groups" and value else value

    def _name_apart(self, others: Iterable[Person]) -> None:
        """Whoever has a name keeps it, and the next to want it gets their ID after it."""
        taken, wanting = dict.fromkeys((person.name for person in others), "in the store"), []
        for row in self.rows:
            name, id = row.person.name, row.person.employee_id
            if row.account and (own := row.account.person.name) in (name, f"{name} ({id})"):
                taken[own] = f"on line {row.line}"
                row.person = (
                    row.person if own == name else dataclasses.replace(row.person, name=own)
                )
            elif name:
                wanting.append(row)
        refused = {line for line, _ in self.problems}
        for row in wanting:
            name, id = row.person.name, row.person.employee_id
            if name in taken and id:
                name = self._read(row.line, "name", f"{name} ({id})") or name
                row.person = dataclasses.replace(row.person, name=normalize_name(name))
            if name in taken and row.line not in refused:
                self._refuse(row.line, f"{name} is already {taken[name]}; give each an ID.")
            taken.setdefault(name, f"on line {row.line}")

    def _check_badges(self, others: Iterable[Person]) -> None:
        holders = {person.badge: f"{person.name}'s" for person in others}
        refused = {line for line, _ in self.problems}
        for row in self.rows:
            if (badge := row.person.badge) and badge in holders and row.line not in refused:
                self._refuse(row.line, f"The badge {badge} is already {holders[badge]}.")
            holders.setdefault(badge, f"on line {row.line}")

    def _refuse(self, line: int, problem: str) -> None:
        self.problems.append((line, problem))


def _is_no_name(name: str) -> bool:
    return name.casefold().rstrip(":") in _SUMS or bool(name and not re.search(r"\w", name))
