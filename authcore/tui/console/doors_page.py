"""Doors: each door's state, and the groups and holidays that say who passes when."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from authcore.errors import AuthcoreError
from authcore.policy.groups import Holiday
from authcore.tui.console import door_forms
from authcore.tui.console.dialogs import Choice, Form, Menu
from authcore.tui.console.page import Page
from authcore.tui.console.rows import Cell, Rows, TableColumn
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.tasks import restart, start, tell
from authcore.tui.console.widgets import Buttons, button
from authcore.tui.console.words import signed

if TYPE_CHECKING:
    from authcore.admin.doors import DoorStatus
    from authcore.admin.groups import GroupStatus

_EVERY_S = 2.0
_MEMBERS_SHOWN = 20
_DOORS = (
    TableColumn("Door", 12, stretch=1),
    TableColumn("State", 13),
    TableColumn("Version", 7),
    TableColumn("Kiosk", 30, stretch=3),
)
_GROUPS = (
    TableColumn("Group", 12, stretch=1),
    TableColumn("Doors", 13, stretch=1),
    TableColumn("Hours", 20, stretch=2),
    TableColumn("Holidays", 8),
    TableColumn("Members", 7),
)
_HOLIDAYS = (
    TableColumn("First", 10),
    TableColumn("Last", 10),
    TableColumn("Yearly", 6),
    TableColumn("Name", 10, stretch=1),
)
Action = tuple[str, str, Callable[[], Form[str]]]
"""A key, a label, and the form that it opens."""


class DoorsPage(Page):
    LABEL = "Doors"
    HELP = (
        "Tab moves between the doors, the groups and the holidays, and Enter lists what can be "
        "done. A door can be locked down, or released once. A group gives its members doors and "
        "weekly hours. On a holiday, only groups that are open on holidays let anyone in."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("l", "lockdown", "Lockdown", tooltip="Lock all doors down, or lift that"),
        Binding("g", "group", "New group"),
        Binding("h", "holiday", "New holiday"),
        Binding("ctrl+r", "reload", "Reload", show=False, tooltip="Read everything again"),
    ]

    def __init__(self, session: ConsoleSession) -> None:
        super().__init__(session)
        self._doors = Rows(_DOORS, _door_cells)
        self._groups = Rows(_GROUPS, _group_cells)
        self._holidays = Rows(_HOLIDAYS, _holiday_cells)

    def compose(self) -> ComposeResult:
        with Buttons(classes="toolbar"):
            yield button("Lockdown", "lockdown")
            yield button("New group", "group")
            yield button("New holiday", "holiday")
        tables: dict[str, Rows[Any]] = {
            "Doors": self._doors,
            "Groups": self._groups,
            "Holidays": self._holidays,
        }
        for title, rows in tables.items():
            rows.border_title = title
            yield rows.add_class("panel")

    def on_mount(self) -> None:
        self.set_interval(_EVERY_S, self._watch)

    def enter(self, person: str = "") -> None:
        self._doors.focus()
        self.action_reload()

    def on_descendant_focus(self) -> None:
        for rows in self.query(Rows):
            rows.marked = rows.has_focus
            rows.border_subtitle = "enter acts · tab moves on" * rows.has_focus
            rows.refresh()

    def on_rows_chosen(self, event: Rows.Chosen) -> None:
        if event.rows is self._doors and (door := self._doors.item):
            self._offer(door.door, door.problem or "", self._door_actions(door))
        elif event.rows is self._groups and (group := self._groups.item):
            shown = ", ".join(group.members[:_MEMBERS_SHOWN]) or "Nobody is in it yet."
            text = shown + ", …" * bool(group.members[_MEMBERS_SHOWN:])
            self._offer(group.group.name, text, self._group_actions(group))
        elif event.rows is self._holidays and (holiday := self._holidays.item):
            start(self, lambda: self._ask(door_forms.remove_holiday_form(self.session, holiday)))

    def action_reload(self) -> None:
        restart(self, self._load, "load")

    def action_lockdown(self) -> None:
        session = self.session
        lock: Action = ("l", "Lock down all doors", lambda: door_forms.lockdown_form(session, None))
        lift: Action = ("u", "Lift it at all doors", lambda: door_forms.lift_form(session, None))
        if any(door.locked_down for door in self._doors.items):
            self._offer("Lockdown", "", [lock, lift])
        else:
            start(self, lambda: self._ask(lock[2]()))

    def action_group(self) -> None:
        start(self, lambda: self._ask(door_forms.group_form(self.session, None)))

    def action_holiday(self) -> None:
        start(self, lambda: self._ask(door_forms.holiday_form(self.session)))

    def _door_actions(self, door: DoorStatus) -> list[Action]:
        session = self.session
        return [
            ("u", "Lift the lockdown", lambda: door_forms.lift_form(session, door.door))
            if door.locked_down
            else ("l", "Lock down", lambda: door_forms.lockdown_form(session, door.door)),
            ("r", "Release once", lambda: door_forms.release_form(session, door)),
        ]

    def _group_actions(self, status: GroupStatus) -> list[Action]:
        session, group = self.session, status.group
        return [
            ("e", "Edit doors and hours", lambda: door_forms.group_form(session, group)),
            ("p", "Put people in", lambda: door_forms.members_form(session, group, join=True)),
            ("t", "Take people out", lambda: door_forms.members_form(session, group, join=False)),
            ("r", "Remove the group", lambda: door_forms.remove_group_form(session, status)),
        ]

    def _offer(self, title: str, text: str, actions: Sequence[Action]) -> None:
        async def choose() -> None:
            choices = [Choice(key, label, key=key) for key, label, _ in actions]
            chosen = await self.app.push_screen_wait(Menu(title, text, choices))
            for form in (form for key, _, form in actions if key == chosen):
                await self._ask(form())

        start(self, choose)

    async def _ask(self, form: Form[str]) -> None:
        if news := await self.app.push_screen_wait(form):
            tell(self, news)
            self.action_reload()

    async def _load(self) -> None:
        engine = self.session.engine
        await self._load_doors()
        holidays = await asyncio.to_thread(engine.holidays.all)
        self._holidays.show(holidays, self._holidays.cursor, "None yet. h adds one.")
        groups = await asyncio.to_thread(engine.groups.all)
        self._groups.show(groups, self._groups.cursor, "None yet. g makes one.")

    async def _load_doors(self) -> None:
        found, rows = await asyncio.to_thread(self.session.engine.doors.all), self._doors
        rows.border_title = "Doors"
        if found != rows.items:  # The cursor stays on its door, wherever that now is.
            name = rows.item.door if rows.item else ""
            rows.show(found, next((n for n, each in enumerate(found) if each.door == name), 0))

    def _watch(self) -> None:
        async def quietly() -> None:
            try:
                await self._load_doors()
            except AuthcoreError:  # A notice would come again every time.
                self._doors.border_title = "Doors ✗ the store cannot be read"

        if self.display and self.screen.is_active:
            start(self, quietly, "watch")


def _door_cells(door: DoorStatus) -> list[Cell]:
    seen = (
        f"last seen {door.last_seen[:16].replace('T', ' ')}" if door.last_seen else "none has run"
    )
    kiosk: Cell = (door.problem, "bad") if door.state == "failing" and door.problem else seen
    return [
        door.door,
        signed("locked down" if door.locked_down else door.state),
        door.version or "",
        kiosk,
    ]


def _group_cells(status: GroupStatus) -> list[Cell]:
    return [status.group.name, *status.group.described().values(), f"{len(status.members):,}"]


def _holiday_cells(holiday: Holiday) -> list[Cell]:
    return [str(holiday.first), str(holiday.last), "yes" if holiday.yearly else "no", holiday.name]
