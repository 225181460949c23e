"""People: search, details, and every change to a person."""

from __future__ import annotations

import asyncio
from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, HorizontalGroup, Vertical, VerticalScroll
from textual.widgets import Select

from authcore.errors import InputError
from authcore.policy.audit_filter import AuditFilter
from authcore.policy.schedule import show_time
from authcore.text import counted
from authcore.tui.console import person_card
from authcore.tui.console.audit_page import entry_rows
from authcore.tui.console.dialogs import Menu
from authcore.tui.console.enroll_page import invite
from authcore.tui.console.page import Page, flow, restart, start, tell
from authcore.tui.console.rows import Cell, Rows, TableColumn, steering
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.staff_forms import bring_in
from authcore.tui.console.widgets import Buttons, Facts, Field, button, signed

if TYPE_CHECKING:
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
_FORMS = {
    "edit": person_card.edit_form,
    "exempt": person_card.exempt_form,
    "clear_pin": person_card.clear_pin_form,
    "lost_badge": person_card.lost_badge_form,
    "found_badge": person_card.found_badge_form,
    "disable": person_card.disable_form,
    "export": person_card.export_form,
    "remove": person_card.remove_form,
}
_PAGES = {"add": "enrol", "verify": "verify", "log": "audit"}
_PERSON_EVERY_S, _EVERYONE_EVERY_S = 1.0, 5.0
_HISTORY = 40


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
        Binding("ctrl+o", "import", "Import", tooltip="Add or update from a staff list"),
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
            yield Buttons(button("Add", "bring_in"), button("Import", "import"))
        with Horizontal():
            yield self._rows.add_class("panel", "list")
            with Vertical(id="side"):
                with Vertical(id="person", classes="panel") as person:
                    person.border_title = "Details"
                    yield VerticalScroll(Facts("facts"), can_focus=False)
                    edit, add = button("Edit", "edit"), button("Add a day", "add")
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

    def action_import(self) -> None:
        self.action_bring_in("import")

    def action_edit(self) -> None:
        self.action_menu("edit")

    def action_add(self) -> None:
        self.action_menu("add")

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
            await self.ask(_FORMS[action](session, listing))
        await self._freshen()

    @flow
    async def action_bring_in(self, way: str | None = None) -> None:
        if news := await bring_in(self.app, self.session, way):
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
        everyone = counted(len(directory), "person", "people")
        rows.border_title = everyone
        if len(found) < len(directory):
            rows.border_title = f"{len(found):,} of {everyone}"
        nobody = "Nobody matches." if len(directory) else "Nobody yet. F2 enrols someone."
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
        return [
            person.name,
            signed(status, status.removesuffix(" enrolment")),
            person.badge or "",
            templates,
            expires,
        ]
