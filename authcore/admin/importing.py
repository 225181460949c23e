"""Keeping the store in step with a staff list: all of it is applied, or nothing."""

from __future__ import annotations

import dataclasses
import os
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from authcore.access import codes
from authcore.access.context import SiteContext
from authcore.admin.doors import unknown_doors
from authcore.admin.import_plan import ImportPlan
from authcore.admin.import_report import ImportReport, PersonChange
from authcore.admin.import_warnings import plan_warnings
from authcore.admin.person_changes import check_role, log_change
from authcore.admin.staff_list import COLUMNS, StaffList, read_staff_list, staff_list_csv
from authcore.errors import InputError, Refused
from authcore.policy.details import detail_text, parse_detail, widened
from authcore.policy.person import Person
from authcore.store import people
from authcore.store.people import Account
from authcore.store.store import Transaction
from authcore.text import counted

_FEW_LEAVERS = 5
_MOST_PROBLEMS = 1000
_MOST_DOORS = 20
_MOST_AUDITED = 1000
"""More new people than this get one entry in all, since every door waits for an import."""


class _Options(NamedTuple):
    path: Path
    update: bool
    dry_run: bool
    disable_missing: bool
    groups: str
    force: bool


class _Work(NamedTuple):
    new: list[Person]
    changed: list[tuple[Account, Person]]
    report: ImportReport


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
        groups: str = "",
        force: bool = False,
    ) -> ImportReport:
        """Add a list's people, who are put in `groups` unless their row names some.

        With `update`, it changes those who are known. With `disable_missing` too, it disables
        whoever has an employee ID and is not listed; it takes `force` if that is most of them.
        """
        context = self._context
        context.require("people")
        if disable_missing and not update:
            raise InputError("--disable-missing is part of an update; pass --update with it.")
        with context.store.transaction("read") as tx:
            has_groups = bool(context.rules(tx).groups)
        today = datetime.fromtimestamp(context.clock(), self._zone).date()
        staff = read_staff_list(Path(path), today, has_groups=has_groups)
        options = _Options(Path(path), update, dry_run, disable_missing, groups, force)
        # Doors wait for an exclusive transaction, so the work is done beforehand, and checked.
        with context.store.transaction("read") as tx:
            basis = people.fingerprint(tx), context.rules(tx)
            work = self._prepare(tx, staff, options)
        if not dry_run:
            with context.store.transaction("exclusive") as tx:
                if basis != (people.fingerprint(tx), context.rules(tx)):
                    work = self._prepare(tx, staff, options)
                self._apply(tx, work)
        return work.report

    def _prepare(self, tx: Transaction, staff: StaffList, options: _Options) -> _Work:
        rules, default = self._context.rules(tx), parse_detail("groups", options.groups, None)
        plan = ImportPlan(rules, list(people.everyone(tx)), self._zone, self._context.clock())
        plan.make(staff, update=options.update, groups=default and rules.spelt(default))
        if plan.problems:
            raise InputError(_problems(options.path, plan.problems))
        new = [row.person for row in plan.rows if row.account is None]
        known = [(row.account, row.person) for row in plan.rows if row.account]
        changed = [(account, after) for account, after in known if account.person != after]
        missing = _missing(plan) if options.update else []
        gone = missing if options.disable_missing else []
        if options.disable_missing:
            _check_leavers(plan, len(gone), options.force or options.dry_run)
        for account, after in changed:
            check_role(self._context, tx, account, after)
        changes = [self._change(account.person, after, plan.now) for account, after in changed]
        report = ImportReport(
            options.dry_run,
            [person.name for person in new],
            changes,
            [account.person.name for account in missing],
            [account.person.name for account in gone],
            len(known) - len(changed),
            staff.ignored,
            [*staff.warnings, *self._doubts(tx, plan), *plan_warnings(plan, changes)],
        )
        changed += [(each, dataclasses.replace(each.person, disabled=True)) for each in gone]
        return _Work(new, changed, report)

    def _change(self, before: Person, after: Person, now: float) -> PersonChange:
        fields = {
            field: (detail_text(before, field, self._zone), detail_text(after, field, self._zone))
            for field in _differences(before, after)
        }
        return PersonChange(after.name, fields, widened(before, after, now))

    def _apply(self, tx: Transaction, work: _Work) -> None:
        new, changed, report = work
        for account, after in changed:  # A log-in may have been granted meanwhile.
            check_role(self._context, tx, account, after)
        context, earlier = self._context, [account.person for account, _ in changed]
        renamed = [
            (a.person.name, after.name) for a, after in changed if a.person.name != after.name
        ]
        codes.revoke(tx, {name for both in renamed for name in both}, context.clock())
        # Two people may swap names or badges, so each is let go before any is taken.
        for account, after in changed:
            if account.person.name != after.name or account.person.badge not in (None, after.badge):
                parked = dataclasses.replace(after, name=f"\0{account.id.hex()}", badge=None)
                people.save_details(tx, account, parked)
        for (account, after), before in zip(changed, earlier, strict=True):
            people.save_details(tx, account, after)
            log_change(context, tx, account, before, _differences(before, after), "set")
        added = people.add(tx, new)
        for account in added if len(added) <= _MOST_AUDITED else ():
            blank = Person(account.person.name, account.person.created)
            log_change(context, tx, account, blank, _differences(blank, account.person), "add")
        parts = [counted(len(new), "person", "people")]
        parts += [f"{len(report.changed):,} changed"] if report.changed else []
        parts += [f"{len(report.disabled):,} disabled"] if report.disabled else []
        context.log(tx, "import", ", ".join(parts))

    def _doubts(self, tx: Transaction, plan: ImportPlan) -> list[str]:
        doors = dict.fromkeys(door for row in plan.rows for door in row.person.doors)
        return unknown_doors(self._context, tx, doors)[:_MOST_DOORS]


def _differences(before: Person, after: Person) -> list[str]:
    return [field for field in COLUMNS if getattr(before, field) != getattr(after, field)]


def _staff(plan: ImportPlan) -> list[Account]:
    """Visitors and others who were added by hand have no employee ID, and are left alone."""
    return [a for a in plan.accounts if a.person.employee_id and not a.person.disabled]


def _missing(plan: ImportPlan) -> list[Account]:
    listed = {row.account.id for row in plan.rows if row.account}
    return sorted((a for a in _staff(plan) if a.id not in listed), key=lambda a: a.person.name)


def _check_leavers(plan: ImportPlan, count: int, force: bool) -> None:
    if not any(row.person.employee_id for row in plan.rows):
        raise InputError("Disabling the missing goes by employee ID; add that column to the list.")
    if count > max(_FEW_LEAVERS, (staff := len(_staff(plan))) / 2) and not force:
        raise Refused(
            f"That would disable {count:,} of {staff:,} people, so nothing was changed; "
            "check that the list is whole, or pass --force."
        )


def _problems(path: Path, problems: list[tuple[int, str]]) -> str:
    listed = [f"line {line}: {problem}" for line, problem in sorted(problems)[:_MOST_PROBLEMS]]
    if more := len(problems) - len(listed):
        listed.append(f"and {more:,} more")
    return "\n  ".join([f"Nobody was imported; correct these rows of {path}:", *listed])
