"""Doors: each door's state, and the groups and holidays that say who passes when."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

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
        session = self.session
        door, status, holiday = self._doors.item, self._groups.item, self._holidays.item
        if event.rows is self._doors and door:
            lockdown = ("l", "Lock down", lockdown_form(session, door.door))
            if door.locked_down:
                lockdown = ("u", "Lift the lockdown", lift_form(session, door.door))
            release = ("r", "Release once", release_form(session, door))
            await self._offer(door.door, door.problem or "", [lockdown, release])
        elif event.rows is self._groups and status:
            group = status.group
            members = ", ".join(status.members[:_MEMBERS_SHOWN]) or "Nobody is in it yet."
            if len(status.members) > _MEMBERS_SHOWN:
                members += ", …"
            actions = [
                ("e", "Edit doors and hours", group_form(session, group)),
                ("p", "Put people in", members_form(session, group, join=True)),
                ("t", "Take people out", members_form(session, group, join=False)),
                ("r", "Remove the group", remove_group_form(session, status)),
            ]
            await self._offer(group.name, members, actions)
        elif event.rows is self._holidays and holiday:
            await self._change(remove_holiday_form(session, holiday))

    def action_reload(self) -> None:
        restart(self, self._load, "load")

    @flow
    async def action_lockdown(self) -> None:
        lock = lockdown_form(self.session, None)
        if any(door.locked_down for door in self._doors.items):
            lift = ("u", "Lift it at all doors", lift_form(self.session, None))
            await self._offer("Lockdown", "", [("l", "Lock down all doors", lock), lift])
        else:
            await self._change(lock)

    @flow
    async def action_group(self) -> None:
        await self._change(group_form(self.session, None))

    @flow
    async def action_holiday(self) -> None:
        await self._change(holiday_form(self.session))

    async def _offer(self, title: str, text: str, actions: Sequence[Action]) -> None:
        choices = [Choice(key, label, key=key) for key, label, _ in actions]
        forms = {key: form for key, _, form in actions}
        if chosen := await self.app.push_screen_wait(Menu(title, text, choices)):
            await self._change(forms[chosen])

    async def _change(self, form: Form[str]) -> None:
        if await self.ask(form):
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
        if found != rows.items:  # The cursor stays on its door, wherever that now is.
            name = rows.item.door if rows.item else ""
            rows.show(found, next((n for n, each in enumerate(found) if each.door == name), 0))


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


def lockdown_form(session: ConsoleSession, door: str | None) -> Form[str]:
    """Lock one door down or, with None, all."""
    doors, named = session.engine.doors, [door] if door else []

    def lock(_: object) -> str:
        done = doors.lock_down(named or None)
        return " ".join([f"Locked down: {done}.", *done.unheard.values()])

    text = "Nobody gets in until it is lifted: not the exempt, and not someone who has begun."
    return Form(f"Lock down {door or 'all doors'}?", text, [], "Lock down", lock, danger=True)


def lift_form(session: ConsoleSession, door: str | None) -> Form[str]:
    """End the lockdown at one door or, with None, at all."""

    def lift(_: object) -> str:
        return f"Lifted. Locked down: {session.engine.doors.lift([door] if door else None)}."

    title = f"Lift the lockdown of {door or 'all doors'}?"
    return Form(title, "People get in as usual again.", [], "Lift", lift, danger=True)


def release_form(session: ConsoleSession, status: DoorStatus) -> Form[str]:
    """Open a door once."""

    def release(_: object) -> str:
        return f"Released {session.engine.doors.release(status.door, force=status.locked_down)}."

    despite = ", although it is locked down" * status.locked_down
    text = f"It opens once, now, for whoever stands there{despite}. The audit records it."
    return Form(f"Release {status.door}?", text, [], "Release", release, danger=True)


def group_form(session: ConsoleSession, group: Group | None) -> Form[str]:
    """Change a group or, with None, make one."""
    old, engine = group or Group(""), session.engine
    fields = [
        FormField("doors", "Doors", ", ".join(old.doors), "all; or main, lab"),
        FormField("hours", "Hours", old.hours, "any time; or Mon-Fri 08:00-18:00"),
        FormField("holidays", "On holidays", "yes" if old.on_holidays else "no", "yes or no"),
    ]

    def save(typed: dict[str, str]) -> str:
        name, open = typed.get("name", old.name), _yes(typed["holidays"], "On holidays")
        saved = (engine.groups.set if group else engine.groups.add)(
            name, doors=typed["doors"], hours=typed["hours"], on_holidays=open
        )
        return " ".join([f"Saved {saved.group.name}.", *saved.warnings])

    if group:
        return Form(
            f"Edit {group.name}", "It applies to every member at once.", fields, "Save", save
        )
    text = "Its members get in at these doors, during these hours."
    return Form("New group", text, [FormField("name", "Name", needed=True), *fields], "Add", save)


def members_form(session: ConsoleSession, group: Group, *, join: bool) -> Form[str]:
    """Put people in a group, or take them out."""
    groups = session.engine.groups

    def move(typed: dict[str, str]) -> str:
        if not (names := [name for name in typed["names"].split(";") if name.strip()]):
            raise InputError("There is no name; type one.")
        members = (groups.join if join else groups.leave)(group.name, names).members
        return f"{group.name} now has {counted(len(members), 'member')}."

    entry = FormField("names", "Names", hint="Ada Lovelace; Wei Li")
    if join:
        text = "From then on, only their groups let them in."
        return Form(f"Put people in {group.name}", text, [entry], "Put in", move)
    text = "Whoever is left in no group has no access."
    return Form(f"Take people out of {group.name}", text, [entry], "Take out", move)


def remove_group_form(session: ConsoleSession, status: GroupStatus) -> Form[str]:
    """Delete a group."""
    name, count = status.group.name, len(status.members)

    def remove(_: object) -> str:
        session.engine.groups.remove(name, force=bool(count))
        return f"Removed {name}."

    text = f"It has {counted(count, 'member')}. Whoever is left in no group has no access."
    return Form(f"Remove {name}?", text, [], "Remove", remove, danger=True)


def holiday_form(session: ConsoleSession) -> Form[str]:
    """Add a holiday."""
    holidays = session.engine.holidays

    def add(typed: dict[str, str]) -> str:
        yearly = _yes(typed["yearly"], "Every year")
        added = holidays.add(typed["first"], until=typed["last"], name=typed["name"], yearly=yearly)
        return " ".join([f"Added {added}.", *added.warnings])

    fields = [
        FormField("first", "First day", hint="YYYY-MM-DD", needed=True),
        FormField("last", "Last day", hint="the same day"),
        FormField("name", "Name", hint="optional"),
        FormField("yearly", "Every year", "no", "yes or no"),
    ]
    text = "Groups let nobody in on these days, unless they are open on holidays."
    return Form("New holiday", text, fields, "Add", add)


def remove_holiday_form(session: ConsoleSession, holiday: Holiday) -> Form[str]:
    """Delete a holiday."""

    def remove(_: object) -> str:
        return f"Removed {session.engine.holidays.remove(holiday.first.isoformat())}."

    return Form("Remove this holiday?", str(holiday), [], "Remove", remove, danger=True)


def _yes(text: str, label: str) -> bool:
    if (word := text.strip().casefold()) not in ("yes", "y", "no", "n", ""):
        raise InputError(f"{label} takes yes or no; type one of them.")
    return word.startswith("y")
