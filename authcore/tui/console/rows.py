"""A table that draws only the rows in view. Textual's own measures every row as it is added."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from rich.cells import cell_len, set_cell_size
from rich.segment import Segment
from rich.style import Style
from textual import events
from textual.binding import Binding, BindingType
from textual.geometry import Size
from textual.message import Message
from textual.scroll_view import ScrollView
from textual.strip import Strip
from textual.widget import Widget

from authcore.tui.console.widgets import Tone, safe

T = TypeVar("T")
Cell = str | tuple[str, Tone]
_GAP = 2


@dataclass(frozen=True)
class TableColumn:
    """It shares spare room by its `stretch`, and is left out of a table narrower than `needs`."""

    title: str
    width: int
    stretch: int = 0
    needs: int = 0


def steering(rows: str) -> list[BindingType]:
    """Keys for a text field's parent, whose `action_{rows}` passes them on to a table."""
    moves = {"up": "'line', -1", "down": "'line', 1", "pageup": "'page', -1"}
    moves["pagedown"] = "'page', 1"
    return [Binding(key, f"{rows}({move})", show=False) for key, move in moves.items()]


class Rows(ScrollView, Generic[T], can_focus=True):
    """A heading, and a row for each item. The cursor shows if it is `marked`."""

    COMPONENT_CLASSES: ClassVar[set[str]] = {
        f"rows--{part}" for part in ("heading", "cursor", "good", "warn", "bad", "muted")
    }
    BINDINGS: ClassVar[list[BindingType]] = [
        *steering("move"),
        Binding("home", "move('all', -1)", show=False),
        Binding("end", "move('all', 1)", show=False),
        Binding("enter", "choose", show=False),
    ]
    ALLOW_SELECT = False

    @dataclass
    class Moved(Message):
        """Another item is under the cursor, or none is."""

        rows: Widget

    @dataclass
    class Chosen(Message):
        """Enter or a double click on the item under the cursor."""

        rows: Widget

    def __init__(
        self, columns: Sequence[TableColumn], cells: Callable[[T], Sequence[Cell]]
    ) -> None:
        super().__init__()
        self.columns, self._cells = columns, cells
        self._empty = ""
        self.items: Sequence[T] = ()
        self.cursor = 0
        self.marked = True

    @property
    def item(self) -> T | None:
        return self.items[self.cursor] if self.items else None

    def show(self, items: Sequence[T], cursor: int = 0, empty: str = "") -> None:
        """Show these instead or, if there are none, the words `empty`."""
        self.items, self._empty = items, empty
        self.virtual_size = Size(0, len(items) + 1)
        self._go(cursor)
        self.call_after_refresh(self._reveal)  # The new height counts only once it is laid out.

    def action_move(self, unit: str, direction: int) -> None:
        distances = {"line": 1, "page": self._room, "all": len(self.items)}
        self._go(self.cursor + direction * distances[unit])

    def action_choose(self) -> None:
        if self.items:
            self.post_message(self.Chosen(self))

    def on_click(self, event: events.Click) -> None:
        offset = event.get_content_offset(self)
        if offset and offset.y and (at := self.scroll_offset.y + offset.y - 1) < len(self.items):
            self._go(at)
            if event.chain == 2:
                self.action_choose()

    def render_line(self, y: int) -> Strip:
        at, style = self.scroll_offset.y + y - 1, self.rich_style
        if y == 0:
            titles = [column.title for column in self.columns]
            return self._line(" ", titles, style + self._style("heading"))
        if at >= len(self.items):
            words = f"  {safe(self._empty)}" if y == 2 and not self.items else ""
            line = Strip([Segment(words, style + self._style("muted"))])
            return line.adjust_cell_length(self.size.width, style)
        cells = self._cells(self.items[at])
        if self.marked and at == self.cursor:
            return self._line("▸", cells, self.get_component_rich_style("rows--cursor"))
        return self._line(" ", cells, style)

    @property
    def _room(self) -> int:
        return max(self.scrollable_content_region.height - 1, 1)

    def _go(self, cursor: int) -> None:
        self.cursor = max(0, min(cursor, len(self.items) - 1))
        self._reveal()
        self.refresh()
        self.post_message(self.Moved(self))

    def _reveal(self) -> None:
        top = min(max(self.scroll_offset.y, self.cursor - self._room + 1), self.cursor)
        self.scroll_to(y=top, animate=False, immediate=True)

    def _style(self, part: str) -> Style:
        if not part:
            return Style()
        full = self.get_component_rich_style(f"rows--{part}")
        return Style(color=full.color, bold=full.bold)

    def _line(self, mark: str, cells: Sequence[Cell], style: Style) -> Strip:
        width = self.scrollable_content_region.width
        shown = [pair for pair in zip(self.columns, cells, strict=True) if pair[0].needs <= width]
        spare = width - sum(column.width + _GAP for column, _ in shown)
        shares = sum(column.stretch for column, _ in shown) or 1
        segments = [Segment(f"{mark} ", style)]
        for column, cell in shown:
            text, tone = (cell, "") if isinstance(cell, str) else cell
            room = max(column.width + spare * column.stretch // shares, 1)
            segments.append(Segment(_fitted(text, room) + " " * _GAP, style + self._style(tone)))
        return Strip(segments).adjust_cell_length(self.size.width, style)


def _fitted(text: str, room: int) -> str:
    text = safe(text).replace("\n", " ")
    if cell_len(text) > room:
        return f"{set_cell_size(text, room - 1)}…"
    return set_cell_size(text, room)
