"""Keeping the store in step with a staff list: all of it is applied, or nothing."""

import collections
import dataclasses
import functools
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from authcore.access import credentials, enroll
from authcore.access.context import SiteContext
from authcore.admin.area import AdminArea, named
from authcore.admin.doors import unknown_door_warnings
from authcore.admin.people import change_person, check_role, differences, log_change
from authcore.admin.staff_list import NO, YES, StaffList, write_staff_list
from authcore.errors import AuthcoreError, InputError, Refused
from authcore.policy.person import (
    LIMITS,
    NO_LIMIT,
    Names,
    Person,
    detail_text,
    employee_key,
    folded,
    parse_detail,
    widened,
)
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
        fields = {"people": len(self.added), **vars(self)}
        fields["changed"] = [change.to_json() for change in self.changed]
        fields["ignored_columns"] = [heading.casefold() for heading in self.ignored_columns]
        return fields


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
        if disable_missing and not update:
            raise InputError("--disable-missing is part of an update; pass --update with it.")
        with self._reading("people") as tx:
            has_groups = bool(context.rules(tx).groups)
        today = datetime.fromtimestamp(context.clock(), self.zone).date()
        staff.read(Path(path), today, has_groups=has_groups)

        def planned(tx: Transaction) -> _Plan:
            plan = _Plan(context, tx, staff, update, groups)
            if disable_missing:
                plan.disable_missing(force or dry_run)
            return plan

        # Doors wait for an exclusive transaction, so the work is done beforehand, and checked.
        with self._reading("people") as tx:
            planned_on, plan = tx.manifest.sealed, planned(tx)
        if not dry_run:
            with self._changing("people") as tx:
                if tx.manifest.sealed != planned_on:
                    plan = planned(tx)
                plan.apply(tx)
        return plan.report(dry_run)


class _Plan:
    """What a staff list would make of the people in the store. Only `apply` writes.

    By line number, `_listed` has the person that a row describes, and `_known` their account.
    """

    def __init__(
        self, context: SiteContext, tx: Transaction, staff: StaffList, update: bool, groups: Names
    ) -> None:
        self._context, self._staff = context, staff
        self._rules, self._zone, self._now = context.rules(tx), context.zone, context.clock()
        self._accounts = list(people.everyone(tx))
        self._losers = {badge: a.person for a in self._accounts for badge in a.person.lost_badges}
        self._parse_cached = functools.cache(self._parse)  # Most rows repeat others' values.
        self._remarks = collections.defaultdict[str, list[str]](list)  # Names, by warning.
        self._problems = dict(staff.problems)  # The first of each line.

        default = parse_detail("groups", groups or "", None)
        default = default and self._rules.spelt(default)
        self._listed = {line: self._identity(line, default) for line in staff.rows}
        self._known = self._match_accounts(tx, update)
        ids = {account.id for account in self._known.values()}
        self._unlisted = [account for account in self._accounts if account.id not in ids]
        self._listed = {line: self._filled_in(line) for line in staff.rows}
        self._make_names_and_badges_unique()
        if self._problems:
            lines = [f"line {line}: {why}" for line, why in sorted(self._problems.items())]
            heading = "Nobody was imported; correct these rows:"
            raise InputError("\n  ".join([heading, *lines[:_MOST_PROBLEMS]]))

        self._added = [person for line, person in self._listed.items() if line not in self._known]
        self._changed = []
        for line, account in self._known.items():
            if account.person != self._listed[line]:
                check_role(context, tx, account, self._listed[line])
                self._changed.append((account, account.person, self._listed[line]))
        # Visitors and others who were added by hand have no employee ID, and are left alone.
        self._missing = [each for each in self._unlisted if update and _is_staff(each.person)]
        self._leavers: list[Account] = []
        doors = (door for person in self._listed.values() for door in person.doors)
        self._warnings = [*staff.warnings, *unknown_door_warnings(context, tx, doors)[:_MOST_DOORS]]

    def _identity(self, line: int, groups: Any) -> Person:
        cells = self._staff.rows[line]
        name = self._read(line, "name", cells["name"][0]) or ""
        employee_id = self._read(line, "employee_id", "".join(cells["employee_id"]))
        if "\N{REPLACEMENT CHARACTER}" in name:
            self._problems.setdefault(line, f"{name} has lost a letter; save the file as UTF-8.")
        return Person(name, self._now, employee_id=employee_id, groups=groups)

    def _match_accounts(self, tx: Transaction, update: bool) -> dict[int, Account]:
        """By employee ID. A name counts only where the row, or the person, has no ID."""
        by_name = {account.person.name: account for account in self._accounts}
        by_id = {employee_key(a.person.employee_id or ""): a for a in self._accounts}
        namesakes = collections.Counter(person.name for person in self._listed.values())
        first_lines: dict[object, int] = {}
        known = {}
        for line, person in self._listed.items():
            name, id = person.name, person.employee_id
            key, namesake = id and employee_key(id), by_name.get(name)
            account = by_id.get(key) if key else None
            if not account and namesake and not (key and namesake.person.employee_id):
                account = namesake
            seen = [first_lines.setdefault(k, line) for k in (key, account and account.id) if k]
            mismatch = account and self._mismatch(tx, account, person, namesakes[name])
            if account and not update:
                self._problems[line] = f"{name} is already in the store; --update changes them."
            elif mismatch:
                self._problems[line] = mismatch
            elif min(seen, default=line) != line:
                who = f"The ID {id}" if id else name
                self._problems[line] = f"{who} is on line {min(seen)} too."
            elif account:
                known[line] = account
            elif _SUM_ROW.fullmatch(name):
                self._problems[line] = f"{name} is not a person; delete that row."
        return known

    def _mismatch(self, tx: Transaction, account: Account, listed: Person, namesakes: int) -> str:
        """Why this row may be someone else, who must not get the account's credentials."""
        known = account.person
        gains_id = listed.employee_id and not known.employee_id
        if not gains_id and (not listed.name or _could_be_renamed(known.name, listed.name)):
            return ""
        is_enrolled = known.templates or known.pin or credentials.grant_of(tx, account, self._now)
        if gains_id and (is_enrolled or namesakes > 1):
            return (
                f"The {known.name} in the store has no ID, and may be a namesake; give them one. "
                f"If it is them, run `people set NAME --employee-id {listed.employee_id}`."
            )
        if not gains_id and is_enrolled:
            return (
                f"The ID {known.employee_id} belongs to {known.name}, who is enrolled; remove them "
                f"or, if {listed.name} is their new name, run `people set NAME --name NEW`."
            )
        return ""

    def _filled_in(self, line: int) -> Person:
        listed, account, cells = self._listed[line], self._known.get(line), self._staff.rows[line]
        base = account.person if account else listed
        details: dict[str, Any] = {"name": listed.name}
        details["employee_id"] = base.employee_id or listed.employee_id
        for field, texts in cells.items():
            # What is stored keeps its meaning, even if it would be refused as new.
            stored = detail_text(base, field, self._zone) if account else ""
            if field in details or texts == [stored]:
                continue
            values = [self._read(line, field, text) for text in texts]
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
        if base.disabled and not cells.get("disabled"):
            self._remarks["Listed, but still disabled:"].append(listed.name)
        return dataclasses.replace(base, **details)

    def _read(self, line: int, field: str, text: str) -> Any:
        try:
            return self._parse_cached(field, text)
        except AuthcoreError as error:
            self._problems.setdefault(line, str(error))
            return None

    def _parse(self, field: str, text: str) -> Any:
        if field == "disabled":
            if folded(text) not in YES + NO:
                raise InputError(f"{text!r} does not say if they are disabled; write yes or no.")
            return folded(text) in YES
        lifted = field in LIMITS and text.casefold() == NO_LIMIT
        value = parse_detail(field, "" if lifted else text, self._zone)
        return self._rules.spelt(value) if field == "groups" and value else value

    def _make_names_and_badges_unique(self) -> None:
        """Whoever has a name keeps it, and the next to want it gets their ID after it."""
        names = {each.person.name: "in the store" for each in self._unlisted}
        badges = {each.person.badge: f"{each.person.name}'s" for each in self._unlisted}
        for line, account in self._known.items():
            person, stored = self._listed[line], account.person.name
            if stored in (person.name, f"{person.name} ({person.employee_id})"):
                self._listed[line] = dataclasses.replace(person, name=stored)
                names[stored] = f"on line {line}"
        for line, person in self._listed.items():
            name, badge, here = person.name, person.badge, f"on line {line}"
            if names.get(name, here) != here and person.employee_id:
                name = self._read(line, "name", f"{name} ({person.employee_id})")
                self._listed[line] = dataclasses.replace(person, name=name)
            if names.setdefault(name, here) != here:
                self._problems.setdefault(line, f"{name} is already {names[name]}; add IDs.")
            if badge and badges.setdefault(badge, here) != here:
                self._problems.setdefault(line, f"The badge {badge} is already {badges[badge]}.")

    def disable_missing(self, force: bool) -> None:
        """Plan that too. Without `force`, disabling most of the staff is `Refused`."""
        if not any(person.employee_id for person in self._listed.values()):
            raise InputError("Disabling the missing goes by employee ID; add that column.")
        count, staff = len(self._missing), sum(_is_staff(each.person) for each in self._accounts)
        if count > max(_FEW_LEAVERS, staff / 2) and not force:
            remedy = "check that the list is whole, or pass --force"
            raise Refused(f"That would disable {count:,} of {staff:,} people; {remedy}.")
        self._leavers = self._missing

    def report(self, dry_run: bool) -> ImportReport:
        changes, remarks = [], self._remarks
        for _, before, after in self._changed:
            wider = widened(before, after, self._now)
            changes.append(PersonChange(after.name, differences(before, after, self._zone), wider))
            if wider:
                remarks["This widens the access of"].append(f"{after.name} ({', '.join(wider)})")
        uses_limits = self._rules.groups or any(_is_limited(a.person) for a in self._accounts)
        others = (each.person.name for each in self._unlisted if not each.person.employee_id)
        by_words = {frozenset(_name_words(name)): name for name in others}
        for person in self._added:
            if uses_limits and not (person.disabled or _is_limited(person)):
                remarks["Added with access to every door at any time:"].append(person.name)
            other = by_words.get(frozenset(_name_words(person.name)))
            if other:
                remarks["Added as new, but spelt alike:"].append(f"{person.name} ({other})")
        warnings = self._warnings + [f"{text} {named(names)}." for text, names in remarks.items()]
        added = [person.name for person in self._added]
        missing = sorted(account.person.name for account in self._missing)
        disabled = missing if self._leavers else []
        same, ignored = len(self._known) - len(changes), self._staff.ignored
        return ImportReport(dry_run, added, changes, missing, disabled, same, ignored, warnings)

    def apply(self, tx: Transaction) -> None:
        context = self._context
        # A code was handed to whoever had that name and ID before.
        void_codes = {person.name for person in self._added}
        for account, before, after in self._changed:
            if (before.name, before.employee_id) != (after.name, after.employee_id):
                void_codes |= {before.name, after.name}
            # Two people may swap names or badges, so each is let go before any is taken.
            if before.name != after.name or before.badge not in (None, after.badge):
                parked = dataclasses.replace(after, name=f"\0{account.id.hex()}", badge=None)
                people.save_details(tx, account, parked)
        enroll.revoke_codes(tx, void_codes, context.clock())
        for account, before, after in self._changed:
            people.save_details(tx, account, after)
            log_change(context, tx, account, before, "set")
        for account in self._leavers:
            change_person(context, tx, account, {"disabled": True})
        added = people.add(tx, self._added)
        if len(added) <= _MOST_AUDITED:
            for account in added:
                log_change(context, tx, account, Person(account.person.name, self._now), "add")
        others = f"{len(self._changed):,} changed, {len(self._leavers):,} disabled"
        context.log(tx, "import", f"{counted(len(added), 'person', 'people')} added, {others}")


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
