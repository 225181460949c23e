"""Keeping the store in step with a staff list: all of it is applied, or nothing."""

import collections
import dataclasses
import functools
import os
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from authcore.access import credentials, enroll
from authcore.access.context import SiteContext
from authcore.admin.area import AdminArea, named
from authcore.admin.doors import unknown_door_warnings
from authcore.admin.people import check_role, log_change
from authcore.admin.staff_list import COLUMNS, NO, YES, StaffList, write_staff_list
from authcore.errors import AuthcoreError, InputError, Refused
from authcore.policy.details import LIMITS, Names, detail_text, employee_key, parse_detail, widened
from authcore.policy.groups import NO_LIMIT
from authcore.policy.person import Person, folded
from authcore.store import people
from authcore.store.people import Account
from authcore.store.store import Transaction
from authcore.text import counted

_FEW_LEAVERS = 5
_MOST_PROBLEMS = 1000
_MOST_DOORS = 20
_MOST_AUDITED = 1000  # More new people get one audit entry in all, since every door waits.
_SUM_ROW = re.compile(r"((grand |sub)?totals?|\W+):?", re.IGNORECASE)
_TITLES = frozenset({"dr", "prof", "mr", "mrs", "ms", "miss", "mx", "sir", "herr", "frau"})


@dataclass(frozen=True)
class PersonChange:
    """Each field's old and new text, and those of the fields that allow more than before."""

    name: str
    fields: dict[str, tuple[str, str]]
    wider: list[str]

    def __str__(self) -> str:
        return "; ".join(
            f"{field.replace('_id', ' ID')}: {old or '-'} → {new or '-'}"
            + (", WIDER ACCESS" if field in self.wider else "")
            for field, (old, new) in self.fields.items()
        )

    def to_json(self) -> dict[str, Any]:
        """An item of `changed` in `people import --json`."""
        changes = [
            {"field": field, "from": old or None, "to": new or None, "wider": field in self.wider}
            for field, (old, new) in self.fields.items()
        ]
        return {"name": self.name, "changes": changes}


@dataclass(frozen=True)
class ImportReport:
    """What an import did or, in a `dry_run`, would do.

    `missing` names those who have an employee ID and access, and are not on the list. `disabled`
    names them too, if they were to be disabled.
    """

    dry_run: bool
    added: list[str]
    changed: list[PersonChange]
    missing: list[str]
    disabled: list[str]
    unchanged: int
    ignored_columns: list[str]
    warnings: list[str]

    def notes(self) -> list[str]:
        """The ignored columns and the warnings."""
        if not self.ignored_columns:
            return self.warnings
        return [f"Ignored columns: {', '.join(self.ignored_columns)}.", *self.warnings]

    def lines(self) -> list[str]:
        """One for each person, with wider access first."""
        changed = sorted(self.changed, key=lambda change: not change.wider)
        return [
            *(f"change   {change.name} ({change})" for change in changed),
            *(f"disable  {name}" for name in self.disabled),
            *(f"add      {name}" for name in self.added),
        ]

    def summary(self) -> str:
        """The counts, as a sentence."""
        text = counted(len(self.added), "person", "people")
        text += f" added, {len(self.changed):,} changed"
        if self.disabled:
            text += f", {len(self.disabled):,} missing and disabled"
        text += f", {self.unchanged:,} unchanged."
        return f"There would be {text}" if self.dry_run else text

    def to_json(self) -> dict[str, Any]:
        """The fields of `people import --json`."""
        changed = [change.to_json() for change in self.changed]
        return {"people": len(self.added), **vars(self), "changed": changed}


class StaffAdmin(AdminArea):
    """Importing and exporting the list of people."""

    def export(self) -> bytes:
        """Everyone as CSV, which `import_file` reads back unchanged. It has no PIN or template."""
        with self._reading() as tx:
            persons = [account.person for account in people.everyone(tx)]
        return write_staff_list(sorted(persons, key=lambda p: p.name.casefold()), self.zone)

    def import_file(
        self,
        path: str | os.PathLike[str],
        *,
        update: bool = False,
        dry_run: bool = False,
        disable_missing: bool = False,
        groups: Names = "",
        force: bool = False,
        columns: Mapping[str, str] | None = None,
        ignore_columns: Collection[str] = (),
        statuses: Mapping[str, str] | None = None,
    ) -> ImportReport:
        """Add a staff list's people.

        Args:
            path: A CSV file or a workbook.
            update: Also change those who are known.
            dry_run: Only report.
            disable_missing: In an update, disable whoever has an employee ID and is not listed.
            groups: For new people whose row names none.
            force: Disable the missing even if they are most people.
            columns: The field that a column gives, by its heading.
            ignore_columns: The headings of columns that are not to be read.
            statuses: "active" or "disabled", by status word.

        Raises:
            UnclearStaffList: It takes one of the last three arguments to understand the list.
            InputError: The file or some rows cannot be used.
            Refused: It takes `force`, or an admin.
        """
        context, staff = self._context, StaffList(columns or {}, ignore_columns, statuses or {})
        with self._reading("people") as tx:
            rules = context.rules(tx)
        if disable_missing and not update:
            raise InputError("--disable-missing is part of an update; pass --update with it.")
        today = datetime.fromtimestamp(context.clock(), self.zone).date()
        staff.read(Path(path), today, has_groups=bool(rules.groups))

        def planned(tx: Transaction) -> _Plan:
            plan = _Plan(context, tx, staff, update, groups)
            if plan.problems:
                lines = [f"line {line}: {why}" for line, why in sorted(set(plan.problems))]
                heading = f"Nobody was imported; correct these rows of {path}:"
                raise InputError("\n  ".join([heading, *lines[:_MOST_PROBLEMS]]))
            for account, after in plan.changed:
                check_role(context, tx, account, after)
            if disable_missing:
                plan.disable_missing(force or dry_run)
            return plan

        # Doors wait for an exclusive transaction, so the work is done beforehand, and checked.
        with self._reading("people") as tx:
            planned_on, plan = tx.manifest.sealed, planned(tx)
            report = plan.report(tx, dry_run)
        if not dry_run:
            with self._changing("people") as tx:
                if tx.manifest.sealed != planned_on:
                    plan = planned(tx)
                    report = plan.report(tx, dry_run)
                plan.apply(tx)
        return report


@dataclass(slots=True)
class _Row:
    """The `person` that a line describes, and their `account` if they are in the store."""

    line: int
    cells: dict[str, list[str]]
    person: Person
    account: Account | None = None


class _Plan:
    """What a staff list would make of the people in the store. Only `apply` writes."""

    def __init__(
        self, context: SiteContext, tx: Transaction, staff: StaffList, update: bool, groups: Names
    ) -> None:
        self._context, self._staff = context, staff
        self._rules, self._zone, self._now = context.rules(tx), context.zone, context.clock()
        self._accounts = list(people.everyone(tx))
        self._losers = {badge: a.person for a in self._accounts for badge in a.person.lost_badges}
        self._parse_cached = functools.cache(self._parse)  # Most rows repeat others' values.
        self._remarks = collections.defaultdict[str, list[str]](list)  # Names, by warning.
        self.problems = list(staff.problems)

        default = parse_detail("groups", groups or "", None)
        default = default and self._rules.spelt(default)
        self._rows = [self._identity(line, cells, default) for line, cells in staff.rows.items()]
        self._match_accounts(tx, update)
        listed = {row.account.id for row in self._rows if row.account}
        self._unlisted = [account for account in self._accounts if account.id not in listed]
        for row in self._rows:
            self._fill_in(row)
        self._make_names_unique()
        self._check_badges()

        self._added = [row.person for row in self._rows if row.account is None]
        known = ((row.account, row.person) for row in self._rows if row.account)
        self.changed = [(account, after) for account, after in known if account.person != after]
        # Visitors and others who were added by hand have no employee ID, and are left alone.
        self._missing = [each for each in self._unlisted if update and _is_staff(each.person)]
        self._leavers: list[Account] = []

    def _identity(self, line: int, cells: dict[str, list[str]], groups: Any) -> _Row:
        name = self._read(line, "name", cells["name"][0]) or ""
        employee_id = self._read(line, "employee_id", "".join(cells["employee_id"]))
        if "\N{REPLACEMENT CHARACTER}" in name:
            self.problems.append((line, f"{name} has lost a letter; save the file as UTF-8."))
        return _Row(line, cells, Person(name, self._now, employee_id=employee_id, groups=groups))

    def _match_accounts(self, tx: Transaction, update: bool) -> None:
        """By employee ID. A name counts only where the row, or the person, has no ID."""
        by_name = {account.person.name: account for account in self._accounts}
        by_id = {employee_key(a.person.employee_id or ""): a for a in self._accounts}
        namesakes = collections.Counter(row.person.name for row in self._rows)
        first_lines: dict[object, int] = {}
        for row in self._rows:
            name, id = row.person.name, row.person.employee_id
            key, namesake = id and employee_key(id), by_name.get(name)
            account = by_id.get(key) if key else None
            if not account and namesake and not (key and namesake.person.employee_id):
                account = namesake
            seen = [first_lines.setdefault(k, row.line) for k in (key, account and account.id) if k]
            mismatch = account and self._mismatch(tx, account, row.person, namesakes[name])
            if account and not update:
                problem = f"{name} is already in the store; --update changes them."
            elif mismatch:
                problem = mismatch
            elif min(seen, default=row.line) != row.line:
                problem = f"{f'The ID {id}' if id else name} is on line {min(seen)} too."
            elif not account and _SUM_ROW.fullmatch(name):
                problem = f"{name} is not a person; delete that row."
            else:
                row.account = account
                continue
            self.problems.append((row.line, problem))

    def _mismatch(self, tx: Transaction, account: Account, listed: Person, namesakes: int) -> str:
        """Why this row may be someone else, who must not get the account's credentials."""
        known = account.person
        gains_id = listed.employee_id and not known.employee_id
        if not gains_id and (not listed.name or _could_be_renamed(known.name, listed.name)):
            return ""
        has_credentials = (
            known.templates or known.pin or credentials.grant_of(tx, account, self._now)
        )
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
        return ""

    def _fill_in(self, row: _Row) -> None:
        base = row.account.person if row.account else row.person
        details: dict[str, Any] = {"name": row.person.name}
        details["employee_id"] = base.employee_id or row.person.employee_id
        for field, texts in row.cells.items():
            # What is stored keeps its meaning, even if it would be refused as new.
            stored = detail_text(base, field, self._zone) if row.account else ""
            if field in details or texts == [stored]:
                continue
            values = [self._read(row.line, field, text) for text in texts]
            has_started = field == "starts" and (base.starts or 0) <= self._now
            if values:  # Of several dates, the latest start and the earliest end hold.
                strictest = max if field == "starts" else min
                details[field] = strictest(filter(None, values), default=values[0])
            elif stored and field in LIMITS and not has_started:
                remark = f"An empty cell lifts no limit (write {NO_LIMIT}), so {field} stays for"
                self._remarks[remark].append(base.name)
        if details.get("badge") in self._losers:  # HR's list often still has it.
            loser = self._losers[details.pop("badge")]
            self._remarks["A badge was left out, since it was lost by"].append(loser.name)
        row.person = dataclasses.replace(base, **details)
        if row.person.disabled and not row.cells.get("disabled"):
            self._remarks["Listed, but still disabled:"].append(row.person.name)

    def _read(self, line: int, field: str, text: str) -> Any:
        try:
            return self._parse_cached(field, text)
        except AuthcoreError as error:
            self.problems.append((line, str(error)))
            return None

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
        taken = {account.person.name: "in the store" for account in self._unlisted}
        refused, wanting = {line for line, _ in self.problems}, []
        for row in self._rows:
            name, id = row.person.name, row.person.employee_id
            if row.account and row.account.person.name in (name, f"{name} ({id})"):
                row.person = dataclasses.replace(row.person, name=row.account.person.name)
                taken[row.person.name] = f"on line {row.line}"
            elif name:
                wanting.append(row)
        for row in wanting:
            name, id = row.person.name, row.person.employee_id
            if name in taken and id:
                name = self._read(row.line, "name", f"{name} ({id})") or name
                row.person = dataclasses.replace(row.person, name=name)
            if name in taken and row.line not in refused:
                self.problems.append(
                    (row.line, f"{name} is already {taken[name]}; give each an ID.")
                )
            taken.setdefault(name, f"on line {row.line}")

    def _check_badges(self) -> None:
        holders = {each.person.badge: f"{each.person.name}'s" for each in self._unlisted}
        refused = {line for line, _ in self.problems}
        for row in self._rows:
            badge = row.person.badge
            if badge and badge in holders and row.line not in refused:
                self.problems.append((row.line, f"The badge {badge} is already {holders[badge]}."))
            holders.setdefault(badge, f"on line {row.line}")

    def disable_missing(self, force: bool) -> None:
        """Plan that too. Without `force`, disabling most of the staff is `Refused`."""
        if not any(row.person.employee_id for row in self._rows):
            raise InputError("Disabling the missing goes by employee ID; add that column.")
        count, staff = len(self._missing), sum(_is_staff(each.person) for each in self._accounts)
        if count > max(_FEW_LEAVERS, staff / 2) and not force:
            raise Refused(
                f"That would disable {count:,} of {staff:,} people, so nothing was changed; "
                "check that the list is whole, or pass --force."
            )
        self._leavers = self._missing

    def report(self, tx: Transaction, dry_run: bool) -> ImportReport:
        """What `apply` is going to do."""
        changes = []
        for account, after in self.changed:
            before, zone = account.person, self._zone
            fields = {
                field: (detail_text(before, field, zone), detail_text(after, field, zone))
                for field in _differences(before, after)
            }
            changes.append(PersonChange(after.name, fields, widened(before, after, self._now)))
        doors = dict.fromkeys(door for row in self._rows for door in row.person.doors)
        warnings = [*self._staff.warnings]
        warnings += unknown_door_warnings(self._context, tx, doors)[:_MOST_DOORS]
        warnings += self._warnings(changes)
        added = [person.name for person in self._added]
        missing = sorted(account.person.name for account in self._missing)
        disabled = missing if self._leavers else []
        same, ignored = len(self._rows) - len(added) - len(changes), self._staff.ignored
        return ImportReport(dry_run, added, changes, missing, disabled, same, ignored, warnings)

    def _warnings(self, changes: list[PersonChange]) -> Iterator[str]:
        wider = [f"{change.name} ({', '.join(change.wider)})" for change in changes if change.wider]
        if wider:
            yield f"This widens the access of {named(wider)}."
        free = [each.name for each in self._added if not (each.disabled or _is_limited(each))]
        if free and (self._rules.groups or any(_is_limited(a.person) for a in self._accounts)):
            yield f"{named(free)} will have access to every door at any time."
        for remark, names in self._remarks.items():
            yield f"{remark} {named(names)}."
        others = (each.person.name for each in self._unlisted if not each.person.employee_id)
        by_words = {frozenset(_name_words(name)): name for name in others}
        pairs = ((new.name, by_words.get(frozenset(_name_words(new.name)))) for new in self._added)
        alike = [f"{name} ({other})" for name, other in pairs if other]
        if alike:
            yield f"Added as new, but spelt much like someone who is not listed: {named(alike)}."

    def apply(self, tx: Transaction) -> None:
        """Store and audit it."""
        context = self._context
        leavers = [(a, dataclasses.replace(a.person, disabled=True)) for a in self._leavers]
        changed = [(account, account.person, after) for account, after in self.changed + leavers]
        # A code was handed to whoever had that name and ID before.
        void_codes = {person.name for person in self._added}
        for account, before, after in changed:
            if (before.name, before.employee_id) != (after.name, after.employee_id):
                void_codes |= {before.name, after.name}
            # Two people may swap names or badges, so each is let go before any is taken.
            if before.name != after.name or before.badge not in (None, after.badge):
                parked = dataclasses.replace(after, name=f"\0{account.id.hex()}", badge=None)
                people.save_details(tx, account, parked)
        enroll.revoke_codes(tx, void_codes, context.clock())
        for account, before, after in changed:
            people.save_details(tx, account, after)
            log_change(context, tx, account, before, _differences(before, after), "set")
        added = people.add(tx, self._added)
        if len(added) <= _MOST_AUDITED:
            for account in added:
                blank = Person(account.person.name, account.person.created)
                log_change(context, tx, account, blank, _differences(blank, account.person), "add")
        reason = counted(len(added), "person", "people")
        for verb, those in (("changed", self.changed), ("disabled", leavers)):
            if those:
                reason += f", {len(those):,} {verb}"
        context.log(tx, "import", reason)


def _differences(before: Person, after: Person) -> list[str]:
    return [field for field in COLUMNS if getattr(before, field) != getattr(after, field)]


def _is_staff(person: Person) -> bool:
    return bool(person.employee_id) and not person.disabled


def _is_limited(person: Person) -> bool:
    return person.groups is not None or bool(person.doors or person.hours)


def _name_words(name: str) -> list[str]:
    """Its words, given name first, without accents, titles, initials and a namesake's ID."""
    surname, _, given = re.sub(r" \(.*\)$", "", folded(name)).partition(",")
    words = re.findall(r"\w+", f"{given} {surname}")
    return [word for word in words if len(word) > 1 and word not in _TITLES] or words


def _could_be_renamed(old: str, new: str) -> bool:
    """Whether the given name stays, or words were only added or dropped. Many share a surname."""
    before, after = _name_words(old), _name_words(new)
    if not (before and after):
        return old == new
    return before[0] == after[0] or set(before) <= set(after) or set(after) <= set(before)
