"""What a staff list would make of the people in the store. Nothing here writes."""

from __future__ import annotations

import collections
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

from authcore.admin.findings import named
from authcore.admin.staff_columns import NO, YES
from authcore.admin.staff_list import StaffList, StaffRow
from authcore.errors import AuthcoreError, InputError
from authcore.policy.details import LIMITS, detail_text, employee_key, parse_detail
from authcore.policy.groups import NO_LIMIT
from authcore.policy.person import Person, folded
from authcore.policy.policy import SiteRules
from authcore.store.people import Account

_SUM_ROW = re.compile(r"((grand |sub)?totals?|\W+):?", re.IGNORECASE)
_TITLES = frozenset({"dr", "prof", "mr", "mrs", "ms", "miss", "mx", "sir", "herr", "frau"})


@dataclass(slots=True)
class PlannedRow:
    """A row, the `person` that it describes, and their `account` if they are in the store."""

    source: StaffRow
    person: Person
    account: Account | None = None


class ImportPlan:
    """Call `make` once, and then read `rows`, `unlisted` and `problems`.

    `has_grant` tells whether someone has a log-in or an exemption.
    """

    def __init__(
        self,
        rules: SiteRules,
        accounts: Sequence[Account],
        has_grant: Callable[[Account], object],
        zone: tzinfo | None,
        now: float,
    ) -> None:
        self._rules, self._accounts, self._has_grant = rules, accounts, has_grant
        self._zone, self._now = zone, now
        self._parse_cached = functools.lru_cache(4096)(self._parse)  # Most rows repeat values.
        self._limits_kept: dict[str, list[str]] = collections.defaultdict(list)
        self._lost_badges_listed: list[str] = []
        self.rows: list[PlannedRow] = []
        self.unlisted: list[Account] = []
        self.problems: list[tuple[int, str]] = []

    def make(self, staff: StaffList, *, update: bool, groups: tuple[str, ...] | None) -> None:
        """Work out each row's person. `groups` are for new people whose row names none."""
        self.problems += staff.problems
        self.rows = [self._identity(row, groups) for row in staff.rows]
        self._match_accounts(update)
        listed = {row.account.id for row in self.rows if row.account}
        self.unlisted = [account for account in self._accounts if account.id not in listed]
        losers = {badge: a.person.name for a in self._accounts for badge in a.person.lost_badges}
        for row in self.rows:
            self._fill_in(row, losers)
        self._make_names_unique()
        self._check_badges()

    def warnings(self) -> Iterator[str]:
        """What the operator should check in a plan that has no problems."""
        new = [row.person for row in self.rows if row.account is None]
        free = [person.name for person in new if not (person.disabled or _is_limited(person))]
        if free and (self._rules.groups or any(_is_limited(a.person) for a in self._accounts)):
            yield f"{named(free)} will have access to every door at any time."
        for field, names in self._limits_kept.items():
            yield (
                f"An empty cell lifts no limit, so {field} stays as it is for {named(names)}; "
                f"write {NO_LIMIT} to lift it."
            )
        if self._lost_badges_listed:
            yield f"The badge that {named(self._lost_badges_listed)} lost was left out."
        unmarked = (row.person for row in self.rows if not row.source.texts.get("disabled"))
        disabled = [person.name for person in unmarked if person.disabled]
        if disabled:
            yield f"Listed, but still disabled: {named(disabled)}; see `people set --enable`."
        others = (account.person for account in self.unlisted if not account.person.employee_id)
        by_words = {frozenset(_name_words(person.name)): person.name for person in others}
        pairs = ((p.name, by_words.get(frozenset(_name_words(p.name)))) for p in new if by_words)
        alike = [f"{name} ({other})" for name, other in pairs if other]
        if alike:
            yield f"Added as new, but spelt much like someone who is not listed: {named(alike)}."

    def _identity(self, row: StaffRow, groups: tuple[str, ...] | None) -> PlannedRow:
        name = self._read(row, "name", row.texts["name"]) or ""
        employee_id = self._read(row, "employee_id", row.texts.get("employee_id", ""))
        if "\N{REPLACEMENT CHARACTER}" in name:
            self._refuse(row, f"{name} has lost a letter; save the file as UTF-8, or retype it.")
        return PlannedRow(row, Person(name, self._now, employee_id=employee_id, groups=groups))

    def _match_accounts(self, update: bool) -> None:
        """By employee ID. A name counts only where the row, or the person, has no ID."""
        by_name = {account.person.name: account for account in self._accounts}
        by_id = {
            employee_key(account.person.employee_id): account
            for account in self._accounts
            if account.person.employee_id
        }
        namesakes = collections.Counter(row.person.name for row in self.rows)
        first_lines: dict[object, int] = {}
        for row in self.rows:
            name, id, line = row.person.name, row.person.employee_id, row.source.line
            key, namesake = id and employee_key(id), by_name.get(name)
            account = by_id.get(key) if key else None
            if not account and namesake and not (key and namesake.person.employee_id):
                account = namesake
            seen = [first_lines.setdefault(k, line) for k in (key, account and account.id) if k]
            mismatch = account and self._other_person(account, row.person, namesakes[name])
            if account and not update:
                problem = f"{name} is already in the store; --update changes them."
            elif mismatch:
                problem = mismatch
            elif min(seen, default=line) != line:
                problem = f"{f'The ID {id}' if id else name} is on line {min(seen)} too."
            elif not account and _SUM_ROW.fullmatch(name):
                problem = f"{name} is not a person; delete that row."
            else:
                row.account = account
                continue
            self._refuse(row.source, problem)

    def _other_person(self, account: Account, listed: Person, namesakes: int) -> str | None:
        """Why this row may be someone else, who must not get the account's credentials."""
        known = account.person
        gains_id = listed.employee_id and not known.employee_id
        if not gains_id and (not listed.name or _could_be_renamed(known.name, listed.name)):
            return None
        has_credentials = known.templates or known.pin or self._has_grant(account)
        if gains_id and (has_credentials or namesakes > 1):
            return (
                f"The {known.name} in the store has no ID, and may be a namesake. If it is them, "
                f"confirm that with `people set NAME --employee-id {listed.employee_id}`; "
                "if not, give the stored one their own ID."
            )
        if not gains_id and has_credentials:
            return (
                f"The ID {known.employee_id} belongs to {known.name}, who is enrolled. If "
                f"{listed.name} is their new name, confirm that with `people set NAME --name NEW`; "
                "if the ID was reused, remove its earlier holder."
            )
        return None

    def _fill_in(self, row: PlannedRow, losers: dict[str, str]) -> None:
        base = row.account.person if row.account else row.person
        details: dict[str, Any] = {"name": row.person.name}
        if base.employee_id is None:
            details["employee_id"] = row.person.employee_id
        texts = {**row.source.texts, **self._strictest_dates(row.source)}
        has_started = (base.starts or 0) <= self._now
        for field, text in texts.items():
            # What is stored keeps its meaning, even if it would be refused as new.
            is_stored = row.account and text == detail_text(base, field, self._zone)
            if is_stored or field in ("name", "employee_id"):
                continue
            if text:
                details[field] = self._read(row.source, field, text)
            elif row.account and field in LIMITS and (field != "starts" or not has_started):
                self._limits_kept[field].append(base.name)
        if details.get("badge") in losers:  # HR's list often still has it.
            self._lost_badges_listed.append(losers[details.pop("badge")])
        row.person = dataclasses.replace(base, **details)

    def _strictest_dates(self, row: StaffRow) -> dict[str, str]:
        """Of several columns, the latest start and the earliest end."""
        strictest = {}
        for field, cells in row.dates.items():
            texts = list(filter(None, cells))
            strictest[field] = texts[0] if texts else ""
            if len(texts) > 1:
                times = {self._read(row, field, text): text for text in texts}
                times.pop(None, None)  # "any"
                if times:
                    strictest[field] = times[max(times) if field == "starts" else min(times)]
        return strictest

    def _read(self, row: StaffRow, field: str, text: str) -> Any:
        try:
            return self._parse_cached(field, text)
        except AuthcoreError as error:
            self._refuse(row, str(error))
            return parse_detail(field, "", None) if field in LIMITS else None

    def _parse(self, field: str, text: str) -> Any:
        if field == "disabled":
            if folded(text) not in YES + NO:
                raise InputError(f"{text!r} does not say if they are disabled; write yes or no.")
            return folded(text) in YES
        lifted = field in LIMITS and text.casefold() == NO_LIMIT
        value = parse_detail(field, "" if lifted else text, self._zone)
        return self._rules.spelt(value) if field == "groups" and value else value

    def _make_names_unique(self) -> None:
        """Whoever has a name keeps it, and the next to want it gets their ID after it."""
        taken = {account.person.name: "in the store" for account in self.unlisted}
        refused, wanting = {line for line, _ in self.problems}, []
        for row in self.rows:
            name, id = row.person.name, row.person.employee_id
            if row.account and row.account.person.name in (name, f"{name} ({id})"):
                if row.account.person.name != name:
                    row.person = dataclasses.replace(row.person, name=row.account.person.name)
                taken[row.person.name] = f"on line {row.source.line}"
            elif name:
                wanting.append(row)
        for row in wanting:
            name, id = row.person.name, row.person.employee_id
            if name in taken and id:
                name = self._read(row.source, "name", f"{name} ({id})") or name
                row.person = dataclasses.replace(row.person, name=name)
            if name in taken and row.source.line not in refused:
                self._refuse(row.source, f"{name} is already {taken[name]}; give each an ID.")
            taken.setdefault(name, f"on line {row.source.line}")

    def _check_badges(self) -> None:
        holders = {each.person.badge: f"{each.person.name}'s" for each in self.unlisted}
        refused = {line for line, _ in self.problems}
        for row in self.rows:
            badge, line = row.person.badge, row.source.line
            if badge and badge in holders and line not in refused:
                self._refuse(row.source, f"The badge {badge} is already {holders[badge]}.")
            holders.setdefault(badge, f"on line {line}")

    def _refuse(self, row: StaffRow, problem: str) -> None:
        self.problems.append((row.line, problem))


def _is_limited(person: Person) -> bool:
    return person.groups is not None or bool(person.doors or person.hours)


def _name_words(name: str) -> list[str]:
    """Its words, given name first, without accents, titles, initials and a namesake's ID."""
    surname, _, given = re.sub(r" \(.*\)$", "", folded(name)).partition(",")
    words = re.findall(r"\w+", f"{given} {surname}")
    return [word for word in words if len(word) > 1 and word not in _TITLES] or words


def _could_be_renamed(old: str, new: str) -> bool:
    """Whether the given name stays, or words were only added or dropped. Many share a surname."""
    if old == new:
        return True
    before, after = _name_words(old), _name_words(new)
    if not (before and after):
        return False
    return before[0] == after[0] or set(before) <= set(after) or set(after) <= set(before)
