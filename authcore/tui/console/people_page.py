"""People: the list and its search, and bringing in a person, a visitor or a staff list."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, ClassVar

from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, HorizontalGroup, Vertical, VerticalScroll
from textual.content import Content
from textual.widgets import Digits, Select

from authcore.errors import InputError, UnclearStaffList
from authcore.policy.audit_filter import AuditFilter
from authcore.policy.person import access_text
from authcore.policy.schedule import parse_duration, show_time
from authcore.text import counted, csv_bytes
from authcore.tui.console import person_card
from authcore.tui.console.audit_page import entry_rows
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
from authcore.tui.console.enroll_page import invite
from authcore.tui.console.page import Page, flow, leave, restart, start, tell
from authcore.tui.console.rows import Cell, Rows, TableColumn, steering
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.widgets import Buttons, Facts, Field, Text, button, signed, toned

if TYPE_CHECKING:
    from authcore.admin.importing import ImportReport
    from authcore.admin.people import PersonStatus

_STATUSES = (
    "active", "awaiting enrolment", "locked", "disabled", "expired", "exempt", "not started",
    "no group",
)  # fmt: skip
_COLUMNS = (
    TableColumn("Name", 14, stretch=1),
    TableColumn("Status", 13),
    TableColumn("Badge", 10, needs=56),
    TableColumn("Templates", 9, needs=70),
    TableColumn("Expires", 10, needs=84),
)
_PAGES = {"add": "enrol", "verify": "verify", "log": "audit"}
_PERSON_EVERY_S, _EVERYONE_EVERY_S = 1.0, 5.0
_HISTORY = 40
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


class Search(Field):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "submit", "Actions", key_display="enter")
    ]


class PeoplePage(Page):
    LABEL = "People"
    HELP = (
        "Type to search by name, badge, ID or group, and move with the arrows. Enter lists all "
        "that can be done about a person: edit, add a day, unlock, exempt, disable, export, "
        "remove. Five failures in a row lock someone for a while. Changes apply at every door at "
        "once."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        *steering("move"),
        Binding("enter", "menu", "Actions", key_display="enter"),
        Binding("ctrl+t", "bring_in", "Add", tooltip="A person, a visitor, a list or codes"),
        Binding("ctrl+o", "bring_in('import')", "Import", tooltip="Add or update from a list"),
        Binding("ctrl+r", "reload", "Reload", tooltip="Read everyone from the store again"),
        Binding("escape", "clear", "Clear the search", show=False),
    ]

    def __init__(self, session: ConsoleSession) -> None:
        super().__init__(session)
        self._search = Search("search", hint="Search by name, badge or group")
        self._rows = Rows(_COLUMNS, self._cells)
        self._history = entry_rows(brief=True)
        self._rows.can_focus = self._history.can_focus = self._history.marked = False
        options = [(status, status) for status in _STATUSES]
        self._status = Select(options, prompt="any status", compact=True)

    def compose(self) -> ComposeResult:
        with HorizontalGroup(classes="toolbar"):
            yield self._search
            yield self._status
            yield Buttons(button("Add", "bring_in"), button("Import", "bring_in('import')"))
        with Horizontal():
            yield self._rows.add_class("panel", "list")
            with Vertical(id="side"):
                with Vertical(id="person", classes="panel") as person:
                    person.border_title = "Details"
                    yield VerticalScroll(Facts("facts"), can_focus=False)
                    edit, add = button("Edit", "menu('edit')"), button("Add a day", "menu('add')")
                    yield Buttons(edit, add, button("More", "menu"))
                self._history.border_title = "Latest entries"
                yield self._history.add_class("panel", "history")

    def on_mount(self) -> None:
        self.poll(self._freshen, _PERSON_EVERY_S, self.query_one("#person"))
        self.poll(self._freshen_everyone, _EVERYONE_EVERY_S, self._rows)

    def enter(self, person: str = "") -> None:
        self._search.focus()
        self._filter(keep=True)
        start(self, self._load, "load")

    def on_input_changed(self) -> None:
        self._filter()

    def on_input_submitted(self) -> None:
        self.action_menu()

    def on_select_changed(self) -> None:
        self._filter()
        self._search.focus()

    def on_rows_moved(self, event: Rows.Moved) -> None:
        if event.rows is self._rows:
            self._describe()
            restart(self, self._freshen, "person")

    def on_rows_chosen(self, event: Rows.Chosen) -> None:
        if event.rows is self._rows:
            self.action_menu()

    def action_move(self, unit: str, direction: int) -> None:
        self._rows.action_move(unit, direction)

    def action_clear(self) -> None:
        self._search.clear()
        self._status.clear()

    def action_reload(self) -> None:
        start(self, lambda: self._load(always=True), "load")

    @flow
    async def action_menu(self, action: str | None = None) -> None:
        if self._rows.item is None:
            return
        app, session, name = self.app, self.session, self._rows.item.person.name
        listing = await asyncio.to_thread(session.roster.get, name)
        action = action or await app.push_screen_wait(Menu(name, "", person_card.actions(listing)))
        if action == "learned":
            action = await person_card.review(app, session, name)
        if action in _PAGES:
            self.post_message(self.Go(_PAGES[action], name))
        elif action == "invite":
            await invite(app, session, name)
        elif action == "confirm_learned":
            days = await asyncio.to_thread(session.roster.confirm_learned, name)
            tell(self, f"Confirmed {counted(days, 'day')}.")
        elif action in ("unlearn", "unlearn_by_pin"):
            by_pin = action == "unlearn_by_pin"
            days = await asyncio.to_thread(session.roster.unlearn, name, only_second_chances=by_pin)
            tell(self, f"Discarded {counted(days, 'learned day')}.")
        elif action == "unlock":
            await asyncio.to_thread(session.roster.unlock, name)
            tell(self, f"Unlocked {name}.")
        elif action:
            await self.ask(getattr(person_card.PersonForms(session, listing), action)())
        await self._freshen()

    @flow
    async def action_bring_in(self, way: str | None = None) -> None:
        app, session = self.app, self.session
        way = way or await app.push_screen_wait(Menu("Add people", "", _CHOICES))
        news = None
        if way == "import":
            news = await _import(app, session)
        elif way == "visitor":
            news = await _add_visitor(app, session)
        elif way:
            forms = {"person": _person_form, "export": _export_form, "codes": _codes_form}
            news = await app.push_screen_wait(forms[way](session))
        if news:
            tell(self, news)
            restart(self, lambda: self._load(always=True), "load")

    async def _load(self, always: bool = False) -> None:
        self._rows.border_subtitle = "reading…"
        try:
            await asyncio.to_thread(self.session.directory.load, always=always)
        finally:
            self._rows.border_subtitle = ""
        self._filter(keep=True)

    def _filter(self, keep: bool = False) -> None:
        directory, rows = self.session.directory, self._rows
        if not directory.loaded:
            rows.show([], empty="Decrypting. A whole name is found at once.")
            restart(self, self._look_up, "look-up")
            return
        found, cursor = directory.search(self._search.value), 0
        if status := self._status.selection:
            found = [each for each in found if self.session.as_now(each).status == status]
        if keep and rows.item:
            name = rows.item.person.name
            cursor = next((n for n, f in enumerate(found) if f.person.name == name), rows.cursor)
        everyone = counted(directory.count, "person", "people")
        rows.border_title = everyone
        if len(found) < directory.count:
            rows.border_title = f"{len(found):,} of {everyone}"
        nobody = "Nobody matches." if directory.count else "Nobody yet. F2 enrols someone."
        rows.show(found, cursor, nobody)

    async def _look_up(self) -> None:
        try:
            found = await asyncio.to_thread(self.session.find, self._search.value)
        except InputError:  # What has been typed so far is no name.
            return
        if found and not self.session.directory.loaded:
            self._rows.show([found])

    async def _freshen_everyone(self) -> None:
        if await asyncio.to_thread(self.session.directory.load_if_small):
            self._filter(keep=True)

    async def _freshen(self) -> None:
        """Read the person under the cursor again, since a door may have locked them."""
        session, known = self.session, self._rows.item
        if known is None:
            return
        name = known.person.name
        fresh = await asyncio.to_thread(session.find, name)
        if fresh is None or (fresh.person, fresh.lockout) != (known.person, known.lockout):
            session.directory.note(name, fresh)
            self._filter(keep=True)
            return
        self._describe()
        self._rows.refresh()  # A lock may have run out.
        if self._history.display:
            entries = await asyncio.to_thread(session.audit.latest, AuditFilter(name), _HISTORY)
            if entries[::-1] != self._history.items:
                self._history.show(entries[::-1])

    def _describe(self) -> None:
        listing = self._rows.item
        self.query_one("#person").set_class(listing is None, "-empty")
        if listing is None:
            self._history.show([])
        else:
            facts = person_card.facts(self.session.as_now(listing), self.session.roster.zone)
            self.query_one(Facts).show(facts)

    def _cells(self, listing: PersonStatus) -> list[Cell]:
        person, status = listing.person, self.session.as_now(listing).status
        expires = show_time(person.expires, self.session.roster.zone)[:10] if person.expires else ""
        templates = str(sum(person.templates.values()) or "")
        state = signed(status, status.removesuffix(" enrolment"))
        return [person.name, state, person.badge or "", templates, expires]


def _person_form(session: ConsoleSession) -> Form[str]:
    def add(typed: dict[str, str]) -> str:
        added = session.roster.add(typed.pop("name"), **typed)
        news = f"Added {added.person.name}: {access_text(added.person, session.roster.zone)}."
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


async def _add_visitor(app: App[None], session: ConsoleSession) -> str | None:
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
    form = Form("A visitor's day pass", "Their access ends with the day.", fields, "Add", add)
    made = await app.push_screen_wait(form)
    if made is None:
        return None
    code, how = made
    await app.push_screen_wait(Notice("Day pass", "", Digits(code), Text(how)))
    return "The visitor is added."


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
        both = [button(label, "apply(True)", "error")] if missing else []
        # Where access widens, Enter alone must not do it.
        wider = any(change.wider for change in report.changed)
        yield Buttons(cancel, apply, *both) if wider else Buttons(apply, *both, cancel)

    def action_apply(self, disable: bool = False) -> None:
        leave(self, disable)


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
    picker = Picker("Import people", text, session.folder, check, [groups])
    picked = await app.push_screen_wait(picker)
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
