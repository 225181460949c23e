"""The dialogs that bring people in: one, a visitor, or a whole staff list."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from textual.app import App, ComposeResult
from textual.containers import VerticalScroll
from textual.content import Content
from textual.widgets import Digits

from authcore.errors import UnclearStaffList
from authcore.policy.person import access_text
from authcore.policy.schedule import parse_duration
from authcore.text import counted, csv_bytes
from authcore.tui.console.dialogs import (
    Choice,
    Dialog,
    Form,
    FormField,
    Menu,
    Notice,
    Picker,
    file_form,
)
from authcore.tui.console.page import leave
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.widgets import Buttons, Text, button, toned

if TYPE_CHECKING:
    from authcore.admin.importing import ImportReport

_LINES_SHOWN = 200
_NAME = FormField("name", "Name", needed=True)
_BADGE = FormField("badge", "Badge", hint="none")
_GROUPS = FormField("groups", "Groups", hint="not used; or staff, lab")
_DOORS = FormField("doors", "Doors", hint="all; or main, lab")
_CHOICES = (
    Choice("person", "Add a person, to enrol later", key="p"),
    Choice("visitor", "Give a visitor a day pass", key="v"),
    Choice("import", "Import a staff list, or update from one", key="i"),
    Choice("export", "Export the staff list", key="e"),
    Choice("codes", "Make codes for all who await enrolment", key="c"),
)
_FIELDS = (
    Choice("expires", "The last day of their access"),
    Choice("starts", "The first day of their access"),
    Choice("status", "Their status, where yes means that they work here"),
    Choice("left", "Whether they have left, where yes means that they have"),
    Choice("hours", "Their weekly hours"),
    Choice("ignore", "Nothing to do with access: ignore it"),
)
_MEANINGS = (Choice("disabled", "No access"), Choice("active", "They work here"))


async def bring_in(app: App[None], session: ConsoleSession, way: str | None = None) -> str | None:
    """Lead through one of the ways, which is asked for unless given, and say what was done."""
    way = way or await app.push_screen_wait(Menu("Add people", "", _CHOICES))
    if way == "import":
        return await _import(app, session)
    if way == "visitor":
        if made := await app.push_screen_wait(_visitor_form(session)):
            code, how = made
            await app.push_screen_wait(Notice("Day pass", "", Digits(code), Text(how)))
        return made and "The visitor is added."
    forms = {"person": _person_form, "export": _export_form, "codes": _codes_form}
    return await app.push_screen_wait(forms[way](session)) if way else None


def _person_form(session: ConsoleSession) -> Form[str]:
    def add(typed: dict[str, str]) -> str:
        added = session.roster.add(typed.pop("name"), **typed)
        person = added.person
        news = f"Added {person.name}: {access_text(person, session.roster.zone)}."
        return " ".join([news, *added.warnings])

    fields = [
        _NAME,
        FormField("employee_id", "Employee ID", hint="none"),
        _BADGE,
        _GROUPS,
        FormField("starts", "Starts", hint="now; or YYYY-MM-DD"),
        FormField("expires", "Expires", hint="never; or YYYY-MM-DD"),
    ]
    return Form("Add a person", "Without a group, they may use every door.", fields, "Add", add)


def _visitor_form(session: ConsoleSession) -> Form[tuple[str, str]]:
    def add(typed: dict[str, str]) -> tuple[str, str]:
        status, issued = session.engine.invitations.visitor(typed.pop("name"), **typed)
        how = (
            f"{issued.person} types {issued.code} at the kiosk, and enrols there. "
            f"Access: {access_text(status.person, session.roster.zone)}."
        )
        return issued.code, " ".join([how, *status.warnings])

    fields = [_NAME, FormField("day", "Day", hint="today; or YYYY-MM-DD"), _DOORS, _GROUPS, _BADGE]
    required = session.policy.required_factors
    fields = [dataclasses.replace(f, needed=f.needed or f.name in required) for f in fields]
    return Form("A visitor's day pass", "Their access ends with the day.", fields, "Add", add)


def _export_form(session: ConsoleSession) -> Form[str]:
    def write(file: IO[bytes], _: object) -> None:
        file.write(session.engine.staff.export())

    text = "Everyone's name, ID, badge and rules, as CSV that can be edited and imported again."
    return file_form("Export the staff list", text, "staff.csv", write)


def _codes_form(session: ConsoleSession) -> Form[str]:
    def codes(file: IO[bytes], typed: dict[str, str]) -> None:
        valid_s, group = parse_duration(typed["valid"]), typed["group"].strip()
        made = session.engine.invitations.batch(None, valid_s, group=group)
        file.write(csv_bytes([("person", "code", "expires"), *map(dataclasses.astuple, made)]))

    text = "Whoever types a code enrols as that person, so hand each one over in private."
    valid = FormField("valid", "Valid for", "1d", "such as 8h or 7d")
    group = FormField("group", "Group", hint="everyone")
    return file_form("Codes for the kiosk", text, "codes.csv", codes, valid, group)


class ImportPreview(Dialog[bool]):
    """What an import would do. Gives whether to disable the missing too, or None to stop."""

    AUTO_FOCUS = "Button"

    def __init__(self, report: ImportReport) -> None:
        super().__init__("Import this?", report.summary())
        self._report = report

    def body(self) -> ComposeResult:
        report, missing = self._report, self._report.missing
        warnings = report.notes()
        lines = [*(f"missing  {name}" for name in missing[:_LINES_SHOWN]), *report.lines()]
        if more := len(lines[_LINES_SHOWN:]):
            lines[_LINES_SHOWN:] = [f"and {more:,} more"]
        said = [*(toned(f"! {text}", "warn") for text in warnings), *map(toned, lines)]
        yield VerticalScroll(Text(Content("\n").join(said)), id="lines")
        apply, cancel = button("Import", "apply", "primary"), button("Cancel", "cancel")
        label = f"Import, and disable {counted(len(missing), 'missing person', 'missing people')}"
        both = [button(label, "disable", "error")] if missing else []
        # Where access widens, Enter alone must not do it.
        wider = any(change.wider for change in report.changed)
        yield Buttons(cancel, apply, *both) if wider else Buttons(apply, *both, cancel)

    def action_apply(self) -> None:
        leave(self, False)

    def action_disable(self) -> None:
        leave(self, True)


async def _import(app: App[None], session: ConsoleSession) -> str | None:
    answers: dict[str, Any] = {"columns": {}, "ignore_columns": [], "statuses": {}}

    def import_file(path: Path, groups: str, **how: Any) -> ImportReport:
        return session.engine.staff.import_file(path, update=True, groups=groups, **answers, **how)

    def check(path: Path, typed: dict[str, str]) -> tuple[Path, str]:
        session.folder = path.parent
        with contextlib.suppress(UnclearStaffList):  # The operator is asked about that next.
            import_file(path, typed["groups"], dry_run=True)
        return path, typed["groups"]

    text = "CSV or Excel. Known people are updated. You see every change before it is made."
    groups = FormField("groups", "Groups", hint="for new people whose row names none")
    picked = await app.push_screen_wait(
        Picker("Import people", text, session.folder, check, [groups])
    )
    if picked is None:
        return None
    report = None
    while report is None:
        try:
            report = await asyncio.to_thread(import_file, *picked, dry_run=True)
        except UnclearStaffList as unclear:
            if not await _settle(app, unclear, answers):
                return None
    disable = await app.push_screen_wait(ImportPreview(report))
    if disable is None:
        return None
    done = await asyncio.to_thread(import_file, *picked, disable_missing=disable, force=True)
    return done.summary()


async def _settle(app: App[None], unclear: UnclearStaffList, answers: dict[str, Any]) -> bool:
    """Ask what each unknown column and status word means. False if the operator backs out."""
    text = "It could say who has left, so it is not passed over unasked."
    for heading in unclear.headings:
        field = await app.push_screen_wait(Menu(f"What is the column {heading}?", text, _FIELDS))
        if field is None:
            return False
        if field == "ignore":
            answers["ignore_columns"].append(heading)
        else:
            answers["columns"][heading] = field
    for word in unclear.statuses:
        meaning = await app.push_screen_wait(Menu(f"What is the status {word}?", "", _MEANINGS))
        if meaning is None:
            return False
        answers["statuses"][word] = meaning
    return True
