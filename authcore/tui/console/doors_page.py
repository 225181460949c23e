"""Doors: each door's state, and the groups and holidays that say who passes when."""

from __future__ import annotations

import asyncio
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from authcore.errors import InputError
from authcore.policy.policy import Group, Holiday
from authcore.text import counted
from authcore.tui.console.dialogs import Choice, Form, FormField, Menu
from authcore.tui.console.page import Page, flow, restart
from authcore.tui.console.rows import Cell, Rows, TableColumn
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.widgets import Buttons, button, moment, signed

if TYPE_CHECKING:
    from authcore.admin.doors import DoorStatus
    from authcore.admin.rules import GroupStatus

_EVERY_S = 2.0
_MEMBERS_WIDTH = 300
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
Action = tuple[str, str, Form[str]]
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
        self._engine = session.engine
        self._doors = Rows(_DOORS, _door_cells)
        self._groups = Rows(_GROUPS, _group_cells)
        self._holidays = Rows(_HOLIDAYS, _holiday_cells)

    def compose(self) -> ComposeResult:
        with Buttons(classes="toolbar"):
            yield button("Lockdown", "lockdown")
            yield button("New group", "group")
            yield button("New holiday", "holiday")
        self._doors.border_title = "Doors"
        self._groups.border_title = "Groups"
        self._holidays.border_title = "Holidays"
        for rows in (self._doors, self._groups, self._holidays):
            yield rows.add_class("panel")

    def on_mount(self) -> None:
        self.poll(self._load_doors, _EVERY_S, self._doors)

    def enter(self, person: str = "") -> None:
        self._doors.focus()
        self.action_reload()

    def on_descendant_focus(self) -> None:
        for rows in self.query(Rows):
            rows.marked = rows.has_focus
            rows.border_subtitle = "enter acts · tab moves on" * rows.has_focus
            rows.refresh()

    @flow
    async def on_rows_chosen(self, event: Rows.Chosen) -> None:
        door, status, holiday = self._doors.item, self._groups.item, self._holidays.item
        if event.rows is self._doors and door:
            lockdown = ("l", "Lock down", self._lockdown_form(door.door))
            if door.locked_down:
                lockdown = ("u", "Lift the lockdown", self._lift_form(door.door))
            release = ("r", "Release once", self._release_form(door))
            await self._offer(door.door, door.problem or "", [lockdown, release])
        elif event.rows is self._groups and status:
            group = status.group
            names = ", ".join(status.members[:_MEMBERS_WIDTH])  # A group may hold thousands.
            members = textwrap.shorten(names, _MEMBERS_WIDTH, placeholder=" …")
            actions = [
                ("e", "Edit doors and hours", self._group_form(group)),
                ("p", "Put people in", self._members_form(group, join=True)),
                ("t", "Take people out", self._members_form(group, join=False)),
                ("r", "Remove the group", self._remove_group_form(status)),
            ]
            await self._offer(group.name, members or "Nobody is in it yet.", actions)
        elif event.rows is self._holidays and holiday:
            await self._change(self._remove_holiday_form(holiday))

    def action_reload(self) -> None:
        restart(self, self._load, "load")

    @flow
    async def action_lockdown(self) -> None:
        lock = self._lockdown_form(None)
        if any(door.locked_down for door in self._doors.items):
            lift = ("u", "Lift it at all doors", self._lift_form(None))
            await self._offer("Lockdown", "", [("l", "Lock down all doors", lock), lift])
        else:
            await self._change(lock)

    @flow
    async def action_group(self) -> None:
        await self._change(self._group_form(None))

    @flow
    async def action_holiday(self) -> None:
        await self._change(self._holiday_form())

    async def _offer(self, title: str, text: str, actions: Sequence[Action]) -> None:
        choices = [Choice(key, label, key=key) for key, label, _ in actions]
        forms = {key: form for key, _, form in actions}
        if chosen := await self.app.push_screen_wait(Menu(title, text, choices)):
            await self._change(forms[chosen])

    async def _change(self, form: Form[str]) -> None:
        if await self.ask(form):
            self.action_reload()

    async def _load(self) -> None:
        await self._load_doors()
        holidays = await asyncio.to_thread(self._engine.holidays.all)
        self._holidays.show(holidays, self._holidays.cursor, "None yet. h adds one.")
        groups = await asyncio.to_thread(self._engine.groups.all)
        self._groups.show(groups, self._groups.cursor, "None yet. g makes one.")

    async def _load_doors(self) -> None:
        found, rows = await asyncio.to_thread(self._engine.doors.all), self._doors
        if found != rows.items:  # The cursor stays on its door, wherever that now is.
            name = rows.item.door if rows.item else ""
            rows.show(found, next((n for n, each in enumerate(found) if each.door == name), 0))

    def _lockdown_form(self, door: str | None) -> Form[str]:
        def lock(_: object) -> str:
            done = self._engine.doors.lock_down([door] if door else None)
            return " ".join([f"Locked down: {done}.", *done.unheard.values()])

        text = "Nobody gets in until it is lifted: not the exempt, and not someone who has begun."
        return Form(f"Lock down {door or 'all doors'}?", text, [], "Lock down", lock, danger=True)

    def _lift_form(self, door: str | None) -> Form[str]:
        def lift(_: object) -> str:
            return f"Lifted. Locked down: {self._engine.doors.lift([door] if door else None)}."

        title = f"Lift the lockdown of {door or 'all doors'}?"
        return Form(title, "People get in as usual again.", [], "Lift", lift, danger=True)

    def _release_form(self, status: DoorStatus) -> Form[str]:
        def release(_: object) -> str:
            return f"Released {self._engine.doors.release(status.door, force=status.locked_down)}."

        despite = ", although it is locked down" * status.locked_down
        text = f"It opens once, now, for whoever stands there{despite}. The audit records it."
        return Form(f"Release {status.door}?", text, [], "Release", release, danger=True)

    def _group_form(self, group: Group | None) -> Form[str]:
        old = group or Group("")
        fields = [
            FormField("doors", "Doors", ", ".join(old.doors), "all; or main, lab"),
            FormField("hours", "Hours", old.hours, "any time; or Mon-Fri 08:00-18:00"),
            FormField("holidays", "On holidays", "yes" if old.on_holidays else "no", "yes or no"),
        ]

        def save(typed: dict[str, str]) -> str:
            name, open = typed.get("name", old.name), _yes(typed["holidays"], "On holidays")
            write = self._engine.groups.set if group else self._engine.groups.add
            saved = write(name, doors=typed["doors"], hours=typed["hours"], on_holidays=open)
            return " ".join([f"Saved {saved.group.name}.", *saved.warnings])

        if group:
            return Form(f"Edit {group.name}", "It applies to every member.", fields, "Save", save)
        text = "Its members get in at these doors, during these hours."
        fields.insert(0, FormField("name", "Name", needed=True))
        return Form("New group", text, fields, "Add", save)

    def _members_form(self, group: Group, *, join: bool) -> Form[str]:
        def move(typed: dict[str, str]) -> str:
            if not (names := [name for name in typed["names"].split(";") if name.strip()]):
                raise InputError("There is no name; type one.")
            change = self._engine.groups.join if join else self._engine.groups.leave
            members = change(group.name, names).members
            return f"{group.name} now has {counted(len(members), 'member')}."

        entry = FormField("names", "Names", hint="Ada Lovelace; Wei Li")
        if join:
            text = "From then on, only their groups let them in."
            return Form(f"Put people in {group.name}", text, [entry], "Put in", move)
        text = "Whoever is left in no group has no access."
        return Form(f"Take people out of {group.name}", text, [entry], "Take out", move)

    def _remove_group_form(self, status: GroupStatus) -> Form[str]:
        name, count = status.group.name, len(status.members)

        def remove(_: object) -> str:
            self._engine.groups.remove(name, force=bool(count))
            return f"Removed {name}."

        text = f"It has {counted(count, 'member')}. Whoever is left in no group has no access."
        return Form(f"Remove {name}?", text, [], "Remove", remove, danger=True)

    def _holiday_form(self) -> Form[str]:
        def add(typed: dict[str, str]) -> str:
            yearly = _yes(typed.pop("yearly"), "Every year")
            added = self._engine.holidays.add(typed.pop("first"), yearly=yearly, **typed)
            return " ".join([f"Added {added}.", *added.warnings])

        fields = [
            FormField("first", "First day", hint="YYYY-MM-DD", needed=True),
            FormField("until", "Last day", hint="the same day"),
            FormField("name", "Name", hint="optional"),
            FormField("yearly", "Every year", "no", "yes or no"),
        ]
        text = "Groups let nobody in on these days, unless they are open on holidays."
        return Form("New holiday", text, fields, "Add", add)

    def _remove_holiday_form(self, holiday: Holiday) -> Form[str]:
        def remove(_: object) -> str:
            return f"Removed {self._engine.holidays.remove(holiday.first.isoformat())}."

        return Form("Remove this holiday?", str(holiday), [], "Remove", remove, danger=True)


def _door_cells(door: DoorStatus) -> list[Cell]:
    kiosk: Cell = "none has run"
    if door.state == "failing" and door.problem:
        kiosk = door.problem, "bad"
    elif door.last_seen:
        kiosk = f"last seen {moment(door.last_seen)}"
    state = "locked down" if door.locked_down else door.state
    return [door.door, signed(state), door.version or "", kiosk]


def _group_cells(status: GroupStatus) -> list[Cell]:
    return [status.group.name, *status.group.described().values(), f"{len(status.members):,}"]


def _holiday_cells(holiday: Holiday) -> list[Cell]:
    return [str(holiday.first), str(holiday.last), "yes" if holiday.yearly else "no", holiday.name]


def _yes(text: str, label: str) -> bool:
    if (word := text.strip().casefold()) not in ("yes", "y", "no", "n", ""):
        raise InputError(f"{label} takes yes or no; type one of them.")
    return word.startswith("y")
