"""Who came in: each person's first and last entry, a day at a time."""

from __future__ import annotations

import asyncio
from dataclasses import replace
from datetime import date, timedelta
from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from authcore.errors import AuthcoreError
from authcore.policy.audit_filter import AuditFilter
from authcore.text import counted
from authcore.tui.console.dialogs import Dialog
from authcore.tui.console.rows import Cell, Rows, TableColumn
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.tasks import restart
from authcore.tui.console.widgets import Buttons, Problem, Text, button
from authcore.tui.console.words import toned

if TYPE_CHECKING:
    from authcore.admin.entry_report import PersonDay

_COLUMNS = (
    TableColumn("Day", 5),
    TableColumn("Person", 14, stretch=1),
    TableColumn("First", 5),
    TableColumn("Last", 5),
    TableColumn("Entries", 7),
    TableColumn("Doors", 12, stretch=1),
)


class EntriesDialog(Dialog[None]):
    """Begins with what `wanted` matches, or else with today."""

    AUTO_FOCUS = "Rows"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("left", "earlier", show=False, priority=True),
        Binding("right", "later", show=False, priority=True),
    ]

    def __init__(self, session: ConsoleSession, wanted: AuditFilter) -> None:
        super().__init__("Who came in")
        self._session, self._wanted = session, wanted
        self._rows = Rows(_COLUMNS, _cells)
        self._day: date | None = None

    def body(self) -> ComposeResult:
        yield Text(id="period", classes="heading")
        yield self._rows
        yield Text(id="caveats")
        yield Problem()
        earlier, later = button("← Day before", "earlier"), button("Day after →", "later")
        yield Buttons(earlier, later, button("Close", "cancel"))

    def on_mount(self) -> None:
        restart(self, self._load, "load")

    def action_earlier(self) -> None:
        self._turn(-1)

    def action_later(self) -> None:
        self._turn(1)

    def _turn(self, days: int) -> None:
        if self._day:
            self._day += timedelta(days)
            self._wanted = replace(self._wanted, since=str(self._day), until=str(self._day))
            restart(self, self._load, "load")

    async def _load(self) -> None:
        try:
            report = await asyncio.to_thread(self._session.audit.report, self._wanted)
        except AuthcoreError as error:
            self.query_one(Problem).show(error)
            self._rows.show([])
            return
        self.query_one(Problem).show()
        self._day = date.fromisoformat(report.until[:10])
        count = counted(len(report.entries), "entry", "entries")
        where = f" at {self._wanted.door}" if self._wanted.door else ""
        self.query_one("#period", Text).say(f"{count}{where} {report.period}")
        self.query_one("#caveats", Text).say(toned(" ".join(report.caveats()), "warn"))
        self._rows.show(report.people, empty="Nobody came in. Trials at the desk do not count.")


def _cells(day: PersonDay) -> list[Cell]:
    times = day.first[11:16], day.last[11:16]
    return [(day.day[5:], "muted"), day.person, *times, str(day.entries), ", ".join(day.doors)]
