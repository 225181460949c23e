"""Audit: the entries, the state of their chain, export, and who came in."""

import asyncio
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import HorizontalGroup
from textual.content import Content
from textual.widgets import Select

from authcore.errors import AuthcoreError
from authcore.policy.audit_filter import OUTCOMES, AuditFilter, format_of, summary
from authcore.text import counted, sentence
from authcore.tui.console.dialogs import Dialog, file_form
from authcore.tui.console.page import Page, flow, restart, start
from authcore.tui.console.rows import Cell, Rows, TableColumn, steering
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.widgets import Buttons, Field, Problem, Text, button, signed, toned

if TYPE_CHECKING:
    from authcore.admin.audit import PersonDay

Entry = dict[str, Any]
_AT_FIRST = 500
_PROBLEMS_SHOWN = 3
_DAY_COLUMNS = (
    TableColumn("Day", 5),
    TableColumn("Person", 14, stretch=1),
    TableColumn("First", 5),
    TableColumn("Last", 5),
    TableColumn("Entries", 7),
    TableColumn("Doors", 12, stretch=1),
)


def entry_rows(brief: bool = False) -> Rows[Entry]:
    """A table for audit entries. A `brief` one is about one person, so it does not name them."""
    never = 10**6
    columns = [
        TableColumn("Time", 16),
        TableColumn("Door", 8, stretch=1, needs=72),
        TableColumn("Action", 8),
        TableColumn("Outcome", 9),
        TableColumn("Person", 12, stretch=1, needs=never if brief else 0),
        TableColumn("Score", 6, needs=100),
        TableColumn("Reason", 8, stretch=3, needs=52),
    ]

    def cells(entry: Entry) -> list[Cell]:
        time = entry["time"][: columns[0].width].replace("T", " ")
        person: Cell = ("(removed)", "muted") if entry["person_removed"] else entry["person"] or ""
        score = "" if entry["score"] is None else f"{entry['score']:.3f}"
        what = entry["door"], entry["action"], signed(entry["outcome"])
        return [(time, "muted"), *what, person, score, summary(entry)]

    return Rows(columns, cells)


class AuditPage(Page):
    LABEL = "Audit"
    HELP = (
        "Every decision and change, newest first. Filter by a whole name, an outcome, a first and "
        "last day (YYYY-MM-DD, today or a weekday), and a door; Enter applies them. The entries "
        "form a keyed chain, which shows if one was altered or removed. Export writes all that "
        "the filters match."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        *steering("move"),
        Binding("ctrl+t", "report", "Who came in", tooltip="First and last entry, by person"),
        Binding("ctrl+s", "export", "Export", tooltip="Write the matching entries to a file"),
        Binding("ctrl+r", "reload", "Reload", show=False, tooltip="Read and check the log again"),
        Binding("escape", "clear", "Clear", tooltip="Clear the filters"),
    ]

    def __init__(self, session: ConsoleSession) -> None:
        super().__init__(session)
        self._rows = entry_rows()
        self._outcome = Select([(o, o) for o in OUTCOMES], prompt="any outcome", compact=True)
        self._limit = _AT_FIRST
        self._applied: AuditFilter | None = None

    def compose(self) -> ComposeResult:
        with HorizontalGroup(classes="toolbar"):
            yield Field("person", hint="any person", suggester=self.session.directory)
            yield self._outcome
            yield Field("since", hint="from date")
            yield Field("until", hint="to date")
            yield Field("door", hint="any door")
            yield Buttons(button("Export", "export"))
        yield Problem()
        yield self._rows.add_class("panel")
        yield Text(id="entry")
        yield Text(id="chain")

    def enter(self, person: str = "") -> None:
        if person:
            self._clear()
            self.query_one("#person", Field).value = person
        self.query_one("#person").focus()
        self.action_reload()
        start(self, lambda: asyncio.to_thread(self.session.directory.load_if_small), "names")

    def on_input_submitted(self) -> None:
        restart(self, self._list, "list")

    def on_input_blurred(self) -> None:
        if self._wanted() != self._applied:
            restart(self, self._list, "list")

    on_select_changed = on_input_blurred

    def on_rows_moved(self) -> None:
        entry = self._rows.item
        self.query_one("#entry", Text).say(_described(entry) if entry else "")
        if self._rows.cursor == self._limit - 1:
            self._limit *= 2
            restart(self, self._list, "list")

    def action_move(self, unit: str, direction: int) -> None:
        self._rows.action_move(unit, direction)

    def action_clear(self) -> None:
        self._clear()
        restart(self, self._list, "list")

    def action_reload(self) -> None:
        self._applied = None
        restart(self, self._list, "list")
        start(self, self._check_chain, "chain")

    def action_report(self) -> None:
        self.app.push_screen(EntriesDialog(self.session, self._wanted()))

    def _clear(self) -> None:
        self._outcome.clear()
        for field in self.query(Field):
            field.clear()

    def _wanted(self) -> AuditFilter:
        typed = {field.id or "": field.value.strip() for field in self.query(Field)}
        return AuditFilter(outcome=self._outcome.selection or "", **typed)

    async def _list(self) -> None:
        wanted, rows = self._wanted(), self._rows
        cursor = rows.cursor if wanted == self._applied else 0
        self._applied, self._limit = wanted, self._limit if cursor else _AT_FIRST
        try:
            entries = await asyncio.to_thread(self.session.audit.latest, wanted, self._limit)
        except AuthcoreError as error:
            self.query_one(Problem).show(error)
            entries = []
        else:
            self.query_one(Problem).show()
        count = counted(len(entries), "entry", "entries")
        rows.border_title = f"The newest {count}" if len(entries) == self._limit else count
        rows.show(entries[::-1], cursor, "No entry matches.")

    async def _check_chain(self) -> None:
        line = self.query_one("#chain", Text)
        line.say(toned("… Checking the chain", "muted"))
        try:
            report = await asyncio.to_thread(self.session.audit.verify)
        except AuthcoreError as error:
            line.say(toned(f"✗ The chain could not be checked. {error}", "bad"))
            return
        if report.problems:
            more = len(report.problems) - _PROBLEMS_SHOWN
            lines = ["✗ The chain is BROKEN; keep the store as evidence."]
            lines += report.problems[:_PROBLEMS_SHOWN]
            if more > 0:
                lines.append(f"and {more:,} more, which `authcore audit verify` lists")
            line.say(toned("\n  ".join(lines), "bad", bold=True))
        else:
            entries = counted(report.entries, "entry", "entries")
            extent = f"{entries} from {counted(report.devices, 'device')}"
            line.say(toned(f"✓ The chain is intact: {extent}.", "good"))

    @flow
    async def action_export(self) -> None:
        wanted = self._wanted()

        def write(file: IO[bytes], typed: dict[str, str]) -> None:
            self.session.audit.export(wanted, file, format_of(Path(typed["file"].strip())))

        text = "All that the filters match, as CSV. A name that ends in .jsonl gives JSON Lines."
        await self.ask(file_form("Export the audit", text, "audit.csv", write))


def _described(entry: Entry) -> Content:
    parts = [sentence(said)] if (said := summary(entry)) else []
    if entry["score"] is not None:
        against = f"against {entry['threshold']:.3f} after {entry['seconds']:.1f} s"
        parts.append(f"Score {entry['score']:.3f} {against}.")
    by = f"By {entry['operator']}. " if entry["operator"] else ""
    where = f"door {entry['door']}, device {entry['device']}, entry {entry['sequence']}"
    place = f"{by}At {entry['time'][11:19]}, {where}."
    return Content(" ").join([*map(toned, parts), toned(place, "muted")])


class EntriesDialog(Dialog[None]):
    """Begins with what `wanted` matches, or else with today."""

    AUTO_FOCUS = "Rows"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("left", "turn(-1)", show=False, priority=True),
        Binding("right", "turn(1)", show=False, priority=True),
    ]

    def __init__(self, session: ConsoleSession, wanted: AuditFilter) -> None:
        super().__init__("Who came in")
        self._session, self._wanted = session, wanted
        self._rows = Rows(_DAY_COLUMNS, _day_cells)
        self._day: date | None = None

    def body(self) -> ComposeResult:
        yield Text(id="period", classes="heading")
        yield self._rows
        yield Text(id="caveats")
        yield Problem()
        earlier, later = button("← Day before", "turn(-1)"), button("Day after →", "turn(1)")
        yield Buttons(earlier, later, button("Close", "cancel"))

    def on_mount(self) -> None:
        restart(self, self._load, "load")

    def action_turn(self, days: int) -> None:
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


def _day_cells(day: "PersonDay") -> list[Cell]:
    times = day.first[11:16], day.last[11:16]
    return [(day.day[5:], "muted"), day.person, *times, str(day.entries), ", ".join(day.doors)]
