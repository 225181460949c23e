"""A still trace that zooms and pans, over a time axis."""

from __future__ import annotations

import dataclasses
import math

from textual import events
from textual.app import ComposeResult
from textual.containers import Vertical
from textual.content import Content

from authcore.tui.console.gauges import Gauge
from authcore.tui.console.words import toned
from authcore.tui.trace import Trace, View

_NARROWEST_S = 0.2
_CELLS_PER_S = 16
_TICK_CELLS = 12
_WHEEL = 1.25


class Scope(Vertical):
    """The wheel zooms about the pointer, and dragging pans. The window outlasts a new view."""

    ALLOW_SELECT = False

    def __init__(self) -> None:
        super().__init__()
        self._trace, self._axis = Trace(), Gauge(id="axis")
        self._view: View | None = None
        self._dragged_from: int | None = None
        self.start, self.seconds = 0.0, _NARROWEST_S

    def compose(self) -> ComposeResult:
        yield self._trace
        yield self._axis

    def show(self, view: View, *, rewind: bool = False) -> None:
        """Show a part of `view`, which spans its whole recording."""
        self._view = view
        if rewind:
            self.start, self.seconds = 0.0, self.app.size.width / _CELLS_PER_S
        self.pan(0)

    def zoom(self, factor: float, about: float = 0.5) -> None:
        """Magnify by `factor`, keeping still the point at that share of the width."""
        seconds = max(self.seconds / factor, _NARROWEST_S)
        self._frame(self.start + about * (self.seconds - seconds), seconds)

    def pan(self, share: float) -> None:
        """Move by that share of the width."""
        self._frame(self.start + share * self.seconds, self.seconds)

    def on_resize(self) -> None:
        self.pan(0)

    def on_mouse_scroll_up(self, event: events.MouseScrollUp) -> None:
        self.zoom(_WHEEL, self._share(event.screen_x - self.content_region.x))

    def on_mouse_scroll_down(self, event: events.MouseScrollDown) -> None:
        self.zoom(1 / _WHEEL, self._share(event.screen_x - self.content_region.x))

    def on_mouse_down(self, event: events.MouseDown) -> None:
        self._dragged_from = event.screen_x
        self.capture_mouse()

    def on_mouse_move(self, event: events.MouseMove) -> None:
        if self._dragged_from is not None:
            self.pan(self._share(self._dragged_from - event.screen_x))
            self._dragged_from = event.screen_x

    def on_mouse_up(self) -> None:
        self._dragged_from = None
        self.release_mouse()

    def _share(self, cells: float) -> float:
        return cells / max(self.size.width, 1)

    def _frame(self, start: float, seconds: float) -> None:
        if (view := self._view) is None or view.end <= 0:
            return
        self.seconds = seconds = min(seconds, view.end)
        self.start = start = min(max(start, 0.0), view.end - seconds)
        self._trace.show(dataclasses.replace(view, start=start, end=start + seconds))
        width = max(self.size.width, 1)
        self._axis.draw(_ticks(start, seconds, width), _thumb(start, seconds, view.end, width))


def _ticks(start: float, seconds: float, width: int) -> Content:
    least = seconds * _TICK_CELLS / width
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(decade * times for times in (1, 2, 5, 10) if decade * times >= least)
    line = ""
    for number in range(math.ceil(start / step), math.floor((start + seconds) / step) + 1):
        column, label = int((number * step - start) / seconds * width), f"╵{number * step:g} s"
        if column + len(label) <= width:
            line = line.ljust(column) + label
    return toned(line, "muted")


def _thumb(start: float, seconds: float, whole: float, width: int) -> Content:
    length = max(1, round(seconds / whole * width))
    before = min(round(start / whole * width), width - length)
    line = Content.styled("─" * before + "━" * length + "─" * (width - before - length), "$panel")
    return line.stylize("$primary", before, before + length)
