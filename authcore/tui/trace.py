"""Signals on screen: a trace with its beats and rejected spans, and beats overlaid."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from rich.segment import Segment
from scipy import ndimage
from textual.strip import Strip
from textual.widget import Widget

from authcore.recognition.inspection import Feedback
from authcore.sensing.capture import Capture
from authcore.signal import Epochs, FloatArray, Signal, Span
from authcore.tui import braille

FRAME_S = 1 / 20
BEAT, DROPPED, HATCH = "▾", "×", "╱"
_DOTS_PER_S = 40
_WINDOW_S = (3.0, 8.0)
_HUM_HZ = 55.0
_DRIFT_S = 1.2
_EASING = 0.15
_STRIPE = 3
_FEWEST_ROWS = 2
_MOST_OVERLAID = 40


class Canvas(Widget):
    """A subclass gives `draw`, and calls `redraw` when it has something new to show."""

    ALLOW_SELECT = False

    _strips: list[Strip] | None = None

    def draw(self, width: int, height: int) -> list[Strip]:
        """The lines, from the top. Those that it leaves out are blank."""
        raise NotImplementedError

    def redraw(self) -> None:
        """Draw afresh in the next frame."""
        self._strips = None
        self.refresh()

    def on_resize(self) -> None:
        self._strips = None

    def notify_style_update(self) -> None:
        super().notify_style_update()
        self._strips = None

    def render_line(self, y: int) -> Strip:
        if self._strips is None:
            self._strips = self.draw(*self.size)
        if y < len(self._strips):
            return self._strips[y]
        return Strip.blank(self.size.width, self.rich_style)


@dataclass(frozen=True)
class View:
    """The stretch from `start` to `end` of `samples`, which are shaped (channels, samples).

    The first sample is at the time `origin`.
    """

    samples: FloatArray
    rate_hz: float
    start: float
    end: float
    beats: Sequence[float] = ()
    dropped: Sequence[float] = ()
    rejected: Sequence[Span] = ()
    origin: float = 0.0


class Trace(Canvas):
    """The top row marks the beats, and the channels share the rest. Samples may be NaN."""

    COMPONENT_CLASSES: ClassVar[set[str]] = {"trace--beat", "trace--rejected"}
    DEFAULT_CSS = """
    Trace { height: 1fr; color: $success; }
    Trace > .trace--beat { color: $accent; }
    Trace > .trace--rejected { color: $warning 70%; background: $warning 8%; }
    """

    def __init__(self, id: str | None = None) -> None:
        super().__init__(id=id)
        self._view: View | None = None
        self._limits: dict[int, tuple[float, float]] = {}

    def show(self, view: View | None) -> None:
        """Draw a still view, scaled to fit, or nothing."""
        self._view, self._limits = view, {}
        self.redraw()

    def show_whole(self, signal: Signal, feedback: Feedback) -> None:
        """Draw all of a signal, as `follow` draws its end."""
        marks = feedback.beats, feedback.dropped, feedback.rejected
        self.show(View(_steadied(signal), signal.rate_hz, 0, signal.seconds, *marks))

    def follow(self, capture: Capture, feedback: Feedback | None = None) -> None:
        """Draw a capture's last few seconds. Call it every `FRAME_S`.

        `feedback` must be that of `capture.so_far()`, so that both count time from one start.
        """
        dots = max(2 * self.size.width, 2)
        window_s = min(max(dots / _DOTS_PER_S, _WINDOW_S[0]), _WINDOW_S[1])
        now, tail = capture.seconds, capture.tail(window_s + _DRIFT_S)
        origin, feedback = now - tail.seconds, feedback or Feedback()
        # Moving by whole dots keeps each peak's shape from one frame to the next.
        end = math.floor(now * dots / window_s) * window_s / dots
        lost = [Span(s.start + origin, s.end + origin, s.reason) for s in tail.rejected]
        marks = feedback.beats, feedback.dropped, [*feedback.rejected, *lost]
        self._view = View(_steadied(tail), tail.rate_hz, end - window_s, end, *marks, origin)
        self.redraw()

    def draw(self, width: int, height: int) -> list[Strip]:
        view = self._view
        if view is None or width < 1 or height < 2 or view.end <= view.start:
            return []
        edges = (np.linspace(view.start, view.end, 2 * width + 1) - view.origin) * view.rate_hz
        cells = self._curves(view.samples, edges, height - 1)

        per_s = width / (view.end - view.start)
        hatched = np.zeros(width, dtype=bool)
        for span in view.rejected:
            first, last = (span.start - view.start) * per_s, (span.end - view.start) * per_s
            hatched[max(0, math.floor(first)) : max(0, math.ceil(last))] = True
        marks = [" "] * width
        for times, mark in ((view.beats, BEAT), (view.dropped, DROPPED)):
            columns = (np.asarray(times) - view.start) * per_s
            for column in columns[(columns >= 0) & (columns < width)]:
                marks[int(column)] = mark

        stripes = hatched & (np.add.outer(np.arange(height - 1), np.arange(width)) % _STRIPE == 0)
        rows = braille.characters(cells, np.where(stripes, ord(HATCH), ord(" ")).astype(np.uint32))
        styles = self.rich_style, self.get_component_rich_style("trace--rejected")
        cuts = [0, *(np.flatnonzero(np.diff(hatched)) + 1).tolist(), width]
        runs = [(a, b, styles[int(hatched[a])]) for a, b in itertools.pairwise(cuts)]
        top = Segment("".join(marks), self.get_component_rich_style("trace--beat"))
        curve = ([Segment(row[a:b], style) for a, b, style in runs] for row in rows)
        return [Strip(segments, width) for segments in ([top], *curve)]

    def _curves(self, samples: FloatArray, edges: FloatArray, rows: int) -> braille.Cells:
        """The channels one above another, as many of them as have room."""
        count = max(1, min(len(samples), rows // _FEWEST_ROWS))
        lanes = []
        for channel, lane in enumerate(np.array_split(np.arange(rows), count)):
            low, high = braille.envelope(samples[channel], edges)
            limits = self._eased(channel, braille.limits_of(low, high))
            lanes.append(braille.draw(low, high, limits, len(lane)))
        return np.vstack(lanes)

    def _eased(self, channel: int, wanted: tuple[float, float]) -> tuple[float, float]:
        """Widen at once and narrow slowly, so that a live curve does not jump."""
        bottom, top = self._limits.get(channel, wanted)
        self._limits[channel] = (
            min(wanted[0], bottom + _EASING * (wanted[0] - bottom)),
            max(wanted[1], top + _EASING * (wanted[1] - top)),
        )
        return self._limits[channel]


def _steadied(signal: Signal) -> FloatArray:
    """The samples without most of their hum and drift. This is for the eye only."""
    known = np.isfinite(signal.samples)
    if not known.any():
        return signal.samples
    # Starting from zero, a constant leaves no rounding error for the scaling to magnify.
    first = np.take_along_axis(signal.samples, known.argmax(axis=1)[:, None], axis=1)
    samples = np.where(known, signal.samples - first, 0)

    def moving_mean(seconds: float) -> FloatArray:
        size = max(1, round(seconds * signal.rate_hz))
        sums = ndimage.uniform_filter1d(samples, size, mode="constant")
        shares = ndimage.uniform_filter1d(known.astype(float), size, mode="constant")
        return np.where(known, sums / np.maximum(shares, 1 / size), np.nan)

    return moving_mean(1 / _HUM_HZ) - moving_mean(_DRIFT_S)


class Overlay(Canvas):
    """The kept epochs faintly, and their median brightly."""

    COMPONENT_CLASSES: ClassVar[set[str]] = {"overlay--median"}

    _curves: FloatArray = np.empty((0, 0))

    def show(self, *each: Epochs | None, channel: int = 0) -> None:
        """Draw one channel of these."""
        kept = [e.samples[e.kept, min(channel, len(e.channels) - 1)] for e in each if e]
        self._curves = np.concatenate(kept or [np.empty((0, 0))])
        self.redraw()

    def draw(self, width: int, height: int) -> list[Strip]:
        if not (self._curves.size and width and height):
            return []
        curves = self._curves[:: -(-len(self._curves) // _MOST_OVERLAID)]
        edges = np.linspace(0, curves.shape[1] - 1, 2 * width + 1)
        limits = braille.limits_of(curves, curves)
        median, *others = (
            braille.draw(*braille.envelope(curve, edges), limits, height)
            for curve in (np.median(self._curves, axis=0), *curves)
        )
        # A cell has one colour, so where the median passes it has the cell to itself.
        rows = braille.characters(np.where(median > 0, median, np.bitwise_or.reduce(others)))
        styles = self.rich_style, self.get_component_rich_style("overlay--median")
        strips = []
        for row, bright in zip(rows, median > 0, strict=True):
            cuts = [0, *(np.flatnonzero(np.diff(bright)) + 1).tolist(), width]
            runs = (Segment(row[a:b], styles[int(bright[a])]) for a, b in itertools.pairwise(cuts))
            strips.append(Strip(runs, width))
        return strips
