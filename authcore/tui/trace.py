"""Signals in braille: a trace with its beats and rejected spans, and beats overlaid."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from rich.segment import Segment, SegmentLines
from rich.style import Style
from scipy import ndimage
from textual.widget import Widget

from authcore.recognition.inspection import Feedback
from authcore.sensing.capture import Capture
from authcore.signal import Epochs, FloatArray, Signal, Span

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
Cells = NDArray[np.uint32]
BLANK = 0x2800
_BITS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]], dtype=np.uint32)


def envelope(samples: FloatArray, edges: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The lowest and highest value between each two `edges`, which count samples.

    So a narrow peak keeps its height however far one zooms out. NaN stands for no signal there.
    """
    if len(samples) < 2:
        return np.full(len(edges) - 1, np.nan), np.full(len(edges) - 1, np.nan)
    first, last = np.clip([int(edges[0]), int(edges[-1]) + 2], 0, [len(samples) - 1, len(samples)])
    part = samples[first : max(last, first + 1)]
    part, edges = np.where(np.isfinite(part), part, np.nan), edges - first
    crossings = np.interp(edges, np.arange(len(part)), part, left=np.nan, right=np.nan)
    low, high = np.fmin(crossings[:-1], crossings[1:]), np.fmax(crossings[:-1], crossings[1:])
    starts = np.clip(np.ceil(edges), 0, len(part)).astype(np.intp)
    filled, padded = starts[1:] > starts[:-1], np.append(part, np.nan)
    low[filled] = np.fmin(low, np.fmin.reduceat(padded, starts)[:-1])[filled]
    high[filled] = np.fmax(high, np.fmax.reduceat(padded, starts)[:-1])[filled]
    return low, high


def dots(low: FloatArray, high: FloatArray, limits: tuple[float, float], rows: int) -> Cells:
    """The dots of each cell, which is 2 wide and 4 high, as bits to add to `BLANK`."""
    bottom, top = limits
    scale = (4 * rows - 1) / (top - bottom)
    upper = np.clip(np.rint((top - high) * scale), 0, 4 * rows - 1)
    lower = np.clip(np.rint((top - low) * scale), 0, 4 * rows - 1)
    heights = np.arange(4 * rows)[:, None]
    dots = ((heights >= upper) & (heights <= lower)).reshape(rows, 4, len(low) // 2, 2)
    return np.asarray((dots * _BITS[:, None, :]).sum(axis=(1, 3)), dtype=np.uint32)


def limits_of(low: FloatArray, high: FloatArray) -> tuple[float, float]:
    """A range that holds every value, and is never empty."""
    if np.isnan(low).all():
        return -1.0, 1.0
    bottom, top = float(np.nanmin(low)), float(np.nanmax(high))
    if top - bottom <= 1e-9 * max(abs(top), 1e-3):
        margin = max(abs(top), 1.0)
        return bottom - margin, top + margin
    return bottom, top


def characters(cells: Cells, empty: str | Cells = " ") -> list[str]:
    """One string for each row, with `empty` where a cell has no dot."""
    codes = np.where(cells > 0, cells + BLANK, ord(empty) if isinstance(empty, str) else empty)
    return [row.tobytes().decode("utf-32-le") for row in codes.astype("<u4")]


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


class Trace(Widget):
    """The top row marks the beats, and the channels share the rest. Samples may be NaN."""

    ALLOW_SELECT = False
    COMPONENT_CLASSES: ClassVar[set[str]] = {"trace--beat", "trace--rejected"}
    DEFAULT_CSS = """
    Trace { height: 1fr; color: $success; }
    Trace > .trace--beat { color: $accent; }
    Trace > .trace--rejected { color: $warning 70%; background: $warning 8%; }
    """

    def __init__(self) -> None:
        super().__init__()
        self._view: View | None = None
        self._limits: dict[int, tuple[float, float]] = {}

    def show(self, view: View | None) -> None:
        """Draw a still view, scaled to fit, or nothing."""
        self._view, self._limits = view, {}
        self.refresh()

    def show_whole(self, signal: Signal, feedback: Feedback) -> None:
        """Draw all of a signal, as `follow` draws its end."""
        marks = feedback.beats, feedback.dropped, feedback.rejected
        self.show(View(_steadied(signal), signal.rate_hz, 0, signal.seconds, *marks))

    def follow(self, capture: Capture, feedback: Feedback | None = None) -> None:
        """Draw a capture's last few seconds. Call it every `FRAME_S`.

        `feedback` must be that of `capture.so_far()`, so that both count time from one start.
        """
        across = max(2 * self.size.width, 2)
        window_s = min(max(across / _DOTS_PER_S, _WINDOW_S[0]), _WINDOW_S[1])
        now, tail = capture.seconds, capture.tail(window_s + _DRIFT_S)
        origin, feedback = now - tail.seconds, feedback or Feedback()
        # Moving by whole dots keeps each peak's shape from one frame to the next.
        end = math.floor(now * across / window_s) * window_s / across
        lost = [Span(s.start + origin, s.end + origin, s.reason) for s in tail.rejected]
        marks = feedback.beats, feedback.dropped, [*feedback.rejected, *lost]
        self._view = View(_steadied(tail), tail.rate_hz, end - window_s, end, *marks, origin)
        self.refresh()

    def render(self) -> SegmentLines:
        view = self._view
        width, height = self.size
        if view is None or width < 1 or height < 2 or view.end <= view.start:
            return SegmentLines([])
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
        rows = characters(cells, np.where(stripes, ord(HATCH), ord(" ")).astype(np.uint32))
        styles = self.rich_style, self.get_component_rich_style("trace--rejected")
        top = Segment("".join(marks), self.get_component_rich_style("trace--beat"))
        curve = [_runs(row, hatched, styles) for row in rows]
        return SegmentLines([[top], *curve], new_lines=True)

    def _curves(self, samples: FloatArray, edges: FloatArray, rows: int) -> Cells:
        """The channels one above another, as many of them as have room."""
        count = max(1, min(len(samples), rows // _FEWEST_ROWS))
        lanes = []
        for channel, lane in enumerate(np.array_split(np.arange(rows), count)):
            low, high = envelope(samples[channel], edges)
            limits = self._eased(channel, limits_of(low, high))
            lanes.append(dots(low, high, limits, len(lane)))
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


class Overlay(Widget):
    """The kept epochs faintly, and their median brightly."""

    ALLOW_SELECT = False
    COMPONENT_CLASSES: ClassVar[set[str]] = {"overlay--median"}

    _curves: FloatArray = np.empty((0, 0))

    def show(self, *each: Epochs | None, channel: int = 0) -> None:
        """Draw one channel of these."""
        kept = [e.samples[e.kept, min(channel, len(e.channels) - 1)] for e in each if e]
        self._curves = np.concatenate(kept or [np.empty((0, 0))])
        self.refresh()

    def render(self) -> SegmentLines:
        width, height = self.size
        if not (self._curves.size and width and height):
            return SegmentLines([])
        curves = self._curves[:: -(-len(self._curves) // _MOST_OVERLAID)]
        edges = np.linspace(0, curves.shape[1] - 1, 2 * width + 1)
        limits = limits_of(curves, curves)
        median, *others = (
            dots(*envelope(curve, edges), limits, height)
            for curve in (np.median(self._curves, axis=0), *curves)
        )
        # A cell has one colour, so where the median passes it has the cell to itself.
        rows = characters(np.where(median > 0, median, np.bitwise_or.reduce(others)))
        styles = self.rich_style, self.get_component_rich_style("overlay--median")
        lines = [_runs(row, bright, styles) for row, bright in zip(rows, median > 0, strict=True)]
        return SegmentLines(lines, new_lines=True)


def _runs(row: str, marked: NDArray[np.bool_], styles: tuple[Style, Style]) -> list[Segment]:
    """A row in the first style, with its `marked` columns in the second."""
    cuts = [0, *(np.flatnonzero(np.diff(marked)) + 1).tolist(), len(row)]
    return [Segment(row[a:b], styles[int(marked[a])]) for a, b in itertools.pairwise(cuts)]
