"""Inspect: a recording after each step of the profile, on a trace that zooms and pans."""

import asyncio
import dataclasses
import math
from collections import Counter, defaultdict
from typing import ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalGroup
from textual.content import Content

from authcore.recognition.inspection import Inspection, dropped_beats, inspect
from authcore.signal import Signal
from authcore.text import counted, sentence
from authcore.tui.console.live import LEGEND
from authcore.tui.console.measuring import pick_recording
from authcore.tui.console.page import Page, flow
from authcore.tui.console.rows import Rows, TableColumn
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.widgets import Buttons, Text, button, toned
from authcore.tui.trace import Overlay, Trace, View

_NARROWEST_S = 0.2
_CELLS_PER_S = 16
_TICK_CELLS = 12
_WHEEL = 1.25
_OVERLAID = "(overlaid)"
Stage = tuple[str, Signal]


class Scope(Vertical):
    """The wheel zooms about the pointer, and dragging pans. The window outlasts a new view."""

    ALLOW_SELECT = False

    def __init__(self) -> None:
        super().__init__()
        self._trace, self._axis = Trace(), Text(id="axis")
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
        self._axis.say(_ticks(start, seconds, width), _thumb(start, seconds, view.end, width))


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


class InspectPage(Page):
    LABEL = "Inspect"
    HELP = (
        "Shows what each step of the profile does to a recording, and why a stretch was left out. "
        "Up and down choose the step. The wheel zooms, and dragging pans. Nothing is stored."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("o", "open", "Open", tooltip="Open a recording"),
        Binding("left", "pan(-0.25)", "Pan", key_display="← →", priority=True),
        Binding("right", "pan(0.25)", show=False, priority=True),
        Binding("plus,equals_sign", "zoom(2)", "Zoom", key_display="+ -"),
        Binding("minus", "zoom(0.5)", show=False),
        Binding("0", "zoom(1e-9)", "All", tooltip="Show the whole recording"),
        Binding("c", "channel", "Channel", show=False, tooltip="Show the next channel"),
    ]

    def __init__(self, session: ConsoleSession) -> None:
        super().__init__(session)
        column = TableColumn("Step", 8, stretch=1)
        self._stages: Rows[Stage] = Rows([column], lambda stage: [stage[0]])
        self._scope, self._overlay = Scope(), Overlay()
        self._inspection: Inspection | None = None
        self._channel = 0

    def compose(self) -> ComposeResult:
        with VerticalGroup(id="middle"), VerticalGroup(classes="card"):
            yield Text("See what the engine sees", classes="heading")
            lead = "Step through the filters and the beats that they find, to learn why a recording"
            yield Text(f"{lead} is refused. `authcore record FILE` makes one at a sensor.", "lead")
            yield Buttons(button("Open a recording", "open", "primary"))
        with Vertical(id="opened"):
            yield Text(id="summary")
            with Horizontal():
                yield self._stages.add_class("panel")
                with Vertical(id="plot", classes="panel"):
                    yield self._scope
                    yield self._overlay
            yield Text(id="stage")

    def enter(self, person: str = "") -> None:
        (self._stages if self._inspection else self.query_one("#open")).focus()

    def show(self, label: str, inspection: Inspection) -> None:
        """Show this inspection, at its last step."""
        self._inspection, self._channel = inspection, 0
        stages, result, retry = list(inspection.stages), inspection.result, inspection.retry
        if result.epochs is not None and result.epochs.kept.any():
            stages.append((_OVERLAID, result))
        state = toned(f"↻ {sentence(str(retry))}", "warn") if retry else toned("✓ Usable", "good")
        about = toned(f"{stages[0][1].seconds:.1f} s at {stages[0][1].rate_hz:g} Hz", "muted")
        summary = Content("  ").join([toned(label, bold=True), about, state])
        self.query_one("#summary", Text).say(summary)
        self.add_class("-opened")
        self._scope.show(_view(result, 0), rewind=True)
        self._stages.show(stages, len(inspection.stages) - 1)
        self.enter()
        self.refresh_bindings()

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        if action == "channel":
            return self._inspection is not None and len(self._inspection.stages[0][1].channels) > 1
        return action not in ("pan", "zoom") or self._inspection is not None

    def on_rows_moved(self) -> None:
        if (stage := self._stages.item) is None:
            return
        (name, signal), plot = stage, self.query_one("#plot")
        channel = self._channel % len(signal.channels)
        self.set_class(name == _OVERLAID, "-overlaid")
        self._scope.show(_view(signal, channel))
        self._overlay.show(signal.epochs, channel=channel)
        about = [signal.channels[channel], signal.unit, f"{signal.rate_hz:g} Hz"]
        if len(signal.channels) > 1:
            about.append(f"channel {channel + 1} of {len(signal.channels)}; c for the next")
        plot.border_title = toned(" · ".join(filter(None, about)))
        plot.border_subtitle = "the kept ones, and their median" if name == _OVERLAID else LEGEND
        self.query_one("#stage", Text).say(*self._described(name, signal))

    def action_pan(self, share: float) -> None:
        self._scope.pan(share)

    def action_zoom(self, factor: float) -> None:
        self._scope.zoom(factor)

    def action_channel(self) -> None:
        self._channel += 1
        self.on_rows_moved()

    @flow
    async def action_open(self) -> None:
        given = await pick_recording(self.app, self.session)
        if given and isinstance(given.source, Signal):
            self.loading = True
            try:
                inspection = await asyncio.to_thread(inspect, given.source, self.session.profile)
            finally:
                self.loading = False
            self.show(given.label, inspection)

    def _described(self, name: str, signal: Signal) -> tuple[Content, Content]:
        plugins = {step.name: step.plugin for step in self.session.profile.steps}
        purpose = ""
        if name in plugins:
            purpose = (plugins[name].__doc__ or "").strip().partition("\n")[0]
        found = []
        if "beats" in signal.events:
            found.append(f"{counted(len(signal.events['beats']), 'beat')} found.")
        if (epochs := signal.epochs) is not None:
            dropped = Counter(filter(None, epochs.reasons)).most_common()
            why = ", ".join(f"{count} {reason}" for reason, count in dropped)
            found.append(f"{epochs.kept.sum():,} kept{f'; dropped: {why}' if why else ''}.")
        lost: defaultdict[str, float] = defaultdict(float)
        for span in signal.rejected:
            if span.step == name:
                lost[span.reason] += span.end - span.start
        if lost:
            spans = ", ".join(f"{seconds:.1f} s {reason}" for reason, seconds in lost.items())
            found.append(f"Left out here: {spans}.")
        return toned(" ".join(found) or "Nothing was left out here."), toned(purpose, "muted")


def _view(signal: Signal, channel: int) -> View:
    marks = signal.events["beats"].tolist() if "beats" in signal.events else []
    dropped = dropped_beats(signal).tolist()
    samples = signal.samples[[channel]]
    return View(samples, signal.rate_hz, 0, signal.seconds, marks, dropped, signal.rejected)
