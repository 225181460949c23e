"""A signal drawn in braille, with its beats marked and its rejected spans hatched."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from rich.segment import Segment
from textual.strip import Strip

from authcore.recognition.feedback import Feedback
from authcore.sensing.capture import Capture
from authcore.signal import FloatArray, Signal, Span
from authcore.tui import braille
from authcore.tui.canvas import Canvas

FRAME_S = 1 / 20
BEAT, DROPPED, HATCH = "▾", "×", "╱"
_DOTS_PER_S = 40
_WINDOW_S = (3.0, 8.0)
_HUM_HZ = 55.0
_DRIFT_S = 1.2
_EASING = 0.15
_STRIPE = 3


@dataclass(frozen=True)
class View:
    """The stretch of `samples` from `start` to `end`. The first sample is at the time `origin`."""

    samples: FloatArray
    rate_hz: float
    start: float
    end: float
    beats: Sequence[float] = ()
    dropped: Sequence[float] = ()
    rejected: Sequence[Span] = ()
    origin: float = 0.0


class Trace(Canvas):
    """The top row marks the beats, and the rest is the curve. Samples may be NaN."""

    COMPONENT_CLASSES: ClassVar[set[str]] = {"trace--beat", "trace--rejected"}
    DEFAULT_CSS = """
    Trace { height: 1fr; color: $success; }
    Trace > .trace--beat { color: $accent; }
    Trace > .trace--rejected { color: $warning 70%; background: $warning 8%; }
    """

    _view: View | None = None
    _limits: tuple[float, float] | None = None

    def show(self, view: View | None) -> None:
        """Draw a still view, scaled to fit, or nothing."""
        self._view, self._limits = view, None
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
        low, high = braille.envelope(view.samples, edges)
        cells = braille.draw(low, high, self._eased(braille.limits_of(low, high)), height - 1)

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

    def _eased(self, wanted: tuple[float, float]) -> tuple[float, float]:
        """Widen at once and narrow slowly, so that a live curve does not jump."""
        bottom, top = self._limits or wanted
        self._limits = (
            min(wanted[0], bottom + _EASING * (wanted[0] - bottom)),
            max(wanted[1], top + _EASING * (wanted[1] - top)),
        )
        return self._limits


def _steadied(signal: Signal) -> FloatArray:
    """The first channel without most of its hum and drift. This is for the eye only."""
    samples, rate_hz = signal.samples[0], signal.rate_hz
    return _moving_mean(samples, rate_hz / _HUM_HZ) - _moving_mean(samples, rate_hz * _DRIFT_S)


def _moving_mean(samples: FloatArray, length: float) -> FloatArray:
    known, size = np.isfinite(samples), max(1, round(length))
    if not known.any():
        return np.full(len(samples), np.nan)
    offset = samples[known][0]  # So that a constant leaves no rounding error to be magnified.
    sums = np.append(0, np.where(known, samples - offset, 0).cumsum())
    counts, starts = np.append(0, known.cumsum()), np.arange(len(samples)) - size // 2
    first, last = np.maximum(starts, 0), np.minimum(starts + size, len(samples))
    means = (sums[last] - sums[first]) / np.maximum(counts[last] - counts[first], 1)
    return np.where(known, means + offset, np.nan)
