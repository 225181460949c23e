"""Keeping the store in step with a staff list: all of it is applied, or nothing."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from authcore.access import codes, grants
from authcore.access.context import SiteContext
from authcore.admin.doors import unknown_doors
from authcore.admin.findings import named
from authcore.admin.import_plan import ImportPlan
from authcore.admin.person_changes import check_role, log_change
from authcore.admin.staff_columns import ColumnChoice
from authcore.admin.staff_list import COLUMNS, StaffList, read_staff_list, staff_list_csv
from authcore.errors import InputError, Refused
from authcore.policy.details import Names, detail_text, parse_detail, widened
from authcore.policy.person import Person
from authcore.store import people
from authcore.store.kinds import LOGINS
from authcore.store.people import Account
from authcore.store.store import Transaction
from authcore.text import counted

_FEW_LEAVERS = 5
_MOST_PROBLEMS = 1000
_MOST_DOORS = 20
_MOST_AUDITED = 1000
"""More new people than this get one audit entry in all, since every door waits for an import."""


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
        text = (
            f"{counted(len(self.added), 'person', 'people')} added, {len(self.changed):,} changed"
        )
        if self.disabled:
            text += f", {len(self.disabled):,} missing and disabled"
        text += f", {self.unchanged:,} unchanged."
        return f"There would be {text}" if self.dry_run else text

    def to_json(self) -> dict[str, Any]:
        """The fields of `people import --json`."""
        changed = [change.to_json() for change in self.changed]
        return {"people": len(self.added), **vars(self), "changed": changed}


class StaffAdmin:
    """Importing and exporting the list of people."""

    def __init__(self, context: SiteContext) -> None:
        self._context, self._zone = context, context.zone

    def export(self) -> bytes:
        """Everyone as CSV, which `import_file` reads back unchanged. It has no PIN or template."""
        self._context.require("read", "people")
        with self._context.store.transaction("read") as tx:
            persons = [account.person for account in people.everyone(tx)]
        return staff_list_csv(sorted(persons, key=lambda p: p.name.casefold()), self._zone)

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
        context = self._context
        context.require("people")
        if disable_missing and not update:
            raise InputError("--disable-missing is part of an update; pass --update with it.")
        with context.store.transaction("read") as tx:
            has_groups = bool(context.rules(tx).groups)
        today = datetime.fromtimestamp(context.clock(), self._zone).date()
        choice = ColumnChoice(columns or {}, ignore_columns, statuses or {})
        staff = read_staff_list(Path(path), choice, today, has_groups=has_groups)

        def prepare(tx: Transaction) -> tuple[ImportPlan, ImportReport]:
            plan = self._plan(tx, Path(path), staff, update, groups)
            # Visitors and others who were added by hand have no employee ID, and are left alone.
            missing = [each for each in plan.unlisted if update and _is_staff(each.person)]
            names = sorted(account.person.name for account in missing)
            if disable_missing:
                _check_leavers(plan, len(missing), force or dry_run)
            report = self._report(tx, plan, staff)
            disabled = names if disable_missing else []
            return plan, dataclasses.replace(
                report, dry_run=dry_run, missing=names, disabled=disabled
            )

        def state(tx: Transaction) -> object:
            return people.fingerprint(tx), context.rules(tx), LOGINS.all(tx)

        # Doors wait for an exclusive transaction, so the work is done beforehand, and checked.
        with context.store.transaction("read") as tx:
            planned_on, (plan, report) = state(tx), prepare(tx)
        if not dry_run:
            with context.store.transaction("exclusive") as tx:
                if state(tx) != planned_on:
                    plan, report = prepare(tx)
                self._apply(tx, plan, report)
        return report

    def _plan(
        self, tx: Transaction, path: Path, staff: StaffList, update: bool, groups: Names
    ) -> ImportPlan:
        rules, now = self._context.rules(tx), self._context.clock()
        accounts, default = list(people.everyone(tx)), parse_detail("groups", groups or "", None)
        plan = ImportPlan(rules, accounts, lambda a: grants.grant_of(tx, a, now), self._zone, now)
        plan.make(staff, update=update, groups=default and rules.spelt(default))
        if plan.problems:
            problems = sorted(set(plan.problems))
            lines = [f"line {line}: {problem}" for line, problem in problems[:_MOST_PROBLEMS]]
            if len(problems) > len(lines):
                lines.append(f"and {len(problems) - len(lines):,} more")
            heading = f"Nobody was imported; correct these rows of {path}:"
            raise InputError("\n  ".join([heading, *lines]))
        if not grants.is_admin(self._context):
            for account, after in _changed(plan):
                check_role(self._context, tx, account, after)
        return plan

    def _report(self, tx: Transaction, plan: ImportPlan, staff: StaffList) -> ImportReport:
        changes = []
        for account, after in _changed(plan):
            before = account.person
            fields = {
                field: (
                    detail_text(before, field, self._zone),
                    detail_text(after, field, self._zone),
                )
                for field in _differences(before, after)
            }
            changes.append(
                PersonChange(after.name, fields, widened(before, after, self._context.clock()))
            )
        doors = dict.fromkeys(door for row in plan.rows for door in row.person.doors)
        warnings = staff.warnings + unknown_doors(self._context, tx, doors)[:_MOST_DOORS]
        wider = [f"{change.name} ({', '.join(change.wider)})" for change in changes if change.wider]
        if wider:
            warnings.append(f"This widens the access of {named(wider)}.")
        warnings += plan.warnings()
        added = [row.person.name for row in plan.rows if row.account is None]
        unchanged = len(plan.rows) - len(added) - len(changes)
        return ImportReport(False, added, changes, [], [], unchanged, staff.ignored, warnings)

    def _apply(self, tx: Transaction, plan: ImportPlan, report: ImportReport) -> None:
        context, changed, leavers = self._context, _changed(plan), set(report.disabled)
        for account in plan.unlisted:
            if account.person.name in leavers:
                changed.append((account, dataclasses.replace(account.person, disabled=True)))
        earlier = [account.person for account, _ in changed]
        # A code was handed to whoever had that name and ID before.
        void_codes = set(report.added)
        for account, after in changed:
            before = account.person
            if (before.name, before.employee_id) != (after.name, after.employee_id):
                void_codes |= {before.name, after.name}
            # Two people may swap names or badges, so each is let go before any is taken.
            if before.name != after.name or before.badge not in (None, after.badge):
                parked = dataclasses.replace(after, name=f"\0{account.id.hex()}", badge=None)
                people.save_details(tx, account, parked)
        codes.revoke(tx, void_codes, context.clock())
        for (account, after), before in zip(changed, earlier, strict=True):
            people.save_details(tx, account, after)
            log_change(context, tx, account, before, _differences(before, after), "set")
        added = people.add(tx, [row.person for row in plan.rows if row.account is None])
        if len(added) <= _MOST_AUDITED:
            for account in added:
                blank = Person(account.person.name, account.person.created)
                log_change(context, tx, account, blank, _differences(blank, account.person), "add")
        reason = counted(len(added), "person", "people")
        for verb, names in (("changed", report.changed), ("disabled", report.disabled)):
            if names:
                reason += f", {len(names):,} {verb}"
        context.log(tx, "import", reason)


def _changed(plan: ImportPlan) -> list[tuple[Account, Person]]:
    known = ((row.account, row.person) for row in plan.rows if row.account)
    return [(account, after) for account, after in known if account.person != after]


def _differences(before: Person, after: Person) -> list[str]:
    return [field for field in COLUMNS if getattr(before, field) != getattr(after, field)]


def _is_staff(person: Person) -> bool:
    return bool(person.employee_id) and not person.disabled


def _check_leavers(plan: ImportPlan, count: int, force: bool) -> None:
    if not any(row.person.employee_id for row in plan.rows):
        raise InputError("Disabling the missing goes by employee ID; add that column to the list.")
    staff = count + sum(_is_staff(row.account.person) for row in plan.rows if row.account)
    if count > max(_FEW_LEAVERS, staff / 2) and not force:
        raise Refused(
            f"That would disable {count:,} of {staff:,} people, so nothing was changed; "
            "check that the list is whole, or pass --force."
        )
