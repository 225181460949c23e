"""The `msdw` step: blinks in EEG, and electrode pops in ECG."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from authcore import InputError, Signal, Span
from authcore_artifacts.msdw import msdw, spikes
from authcore_artifacts.runs import BoolArray, FloatArray, IntArray, merged, spans_of, widened
from authcore_artifacts.smoothing import lowpass, middle

Seconds = Annotated[float, Meta(gt=0, le=5)]
Positive = Annotated[float, Meta(gt=0)]

_SAMPLES_PER_CYCLE = 10
_BEAT_BEFORE_S, _BEAT_AFTER_S = 0.3, 0.45
_MIN_BEATS = 3
# What is left of a beat is never nothing: its size moves with each breath.
_BEAT_SHARE = 0.5
_ROUNDING = 1e-9


def without_median_beat(
    samples: FloatArray, rate_hz: float, beats_s: FloatArray
) -> tuple[FloatArray, float]:
    """What is left after subtracting the median beat at each time, and that beat's height."""
    offsets = np.arange(-round(_BEAT_BEFORE_S * rate_hz), round(_BEAT_AFTER_S * rate_hz) + 1)
    index = np.arange(len(samples))
    peaks = np.sort(beats_s) * rate_hz
    beat = middle(np.interp(offsets[:, None] + peaks, index, samples))
    beat = beat - np.linspace(beat[0], beat[-1], len(beat))
    # Where beats crowd, each sample belongs to one of them, so that no wave is subtracted twice.
    share = _BEAT_AFTER_S / (_BEAT_BEFORE_S + _BEAT_AFTER_S)
    owner = np.searchsorted(peaks[:-1] + share * (peaks[1:] - peaks[:-1]), index)
    return samples - np.interp(index - peaks[owner], offsets, beat), float(np.ptp(beat))


@dataclass(frozen=True)
class Msdw:
    """Leave out spikes, such as blinks, whose rise and fall each take about one window.

    θ is `theta_mads` times the median absolute deviation of the signal's change over a middling
    window, unless `theta` gives it in the signal's unit. The published form is that, with
    `lowpass_hz = 0` and `polarity = "positive"`. The defaults depart from it:

    - A low-pass comes first, because noise breaks the condition that a window only rises or falls.
    - The polarity is that of the signal's skew, because a blink's sign depends on the montage.

    With `subtract_beats` it runs on what the median beat leaves of an ECG, and so belongs after
    the step that finds the beats.
    """

    min_window_s: Seconds = 0.1
    max_window_s: Seconds = 0.2
    reach_s: Seconds = 0.3
    theta_mads: Positive = 23.0
    theta: Positive | None = None
    alpha: Annotated[float, Meta(ge=0, le=1)] = 0.3
    polarity: Literal["auto", "positive", "negative", "both"] = "auto"
    lowpass_hz: Annotated[float, Meta(ge=0)] = 10.0
    pad_s: Annotated[float, Meta(ge=0, le=5)] = 0.0
    channels: tuple[str | int, ...] = ()
    subtract_beats: bool = False

    def __post_init__(self) -> None:
        if self.min_window_s > self.max_window_s:
            raise ValueError("min_window_s must not exceed max_window_s")

    def __call__(self, signal: Signal) -> list[Span]:
        beats = signal.events.get("beats")
        if self.subtract_beats and beats is None:
            raise InputError(
                "msdw has no beats to subtract; put it after beat_normalization in the profile."
            )
        # After the low-pass, a few samples in each of its cycles tell everything.
        stride = (
            int(signal.rate_hz / self.lowpass_hz / _SAMPLES_PER_CYCLE) if self.lowpass_hz else 1
        )
        stride = max(stride, 1)
        rate, usable = signal.rate_hz / stride, signal.usable[::stride]
        found = [np.empty((0, 2), dtype=np.intp)]
        for row in [signal.pick(name).samples[0] for name in self.channels] or signal.samples:
            if self.lowpass_hz:
                row = lowpass(row, signal.rate_hz, self.lowpass_hz)[::stride]
            floor = _ROUNDING * np.abs(row).max()
            if self.subtract_beats and beats is not None:
                if len(beats) < _MIN_BEATS:
                    continue
                row, height = without_median_beat(row, rate, beats)
                floor = max(floor, 2 * _BEAT_SHARE * height)
            found += self._spikes(row, rate, usable, floor)
        runs = np.concatenate(found) * stride
        if not len(runs):
            return []
        runs = widened(merged(runs), round(self.pad_s * signal.rate_hz), signal.samples.shape[1])
        return spans_of(runs, signal.rate_hz, "spike")

    def _spikes(
        self, samples: FloatArray, rate_hz: float, usable: BoolArray, floor: float
    ) -> list[IntArray]:
        shortest = max(round(self.min_window_s * rate_hz), 1)
        longest = max(round(self.max_window_s * rate_hz), shortest)
        lag = (shortest + longest) // 2
        change = samples[lag:] - samples[:-lag]
        measured = change[usable[lag:] & usable[:-lag] & (change != 0)]
        if len(samples) <= longest or not len(measured):
            return []
        spread = float(middle(np.abs(measured - middle(measured))))
        height = float(samples.max() - samples.min())
        theta = self.theta_mads * spread
        if 2 * np.count_nonzero(change) < len(change):
            theta = min(theta, height)  # With no noise at all, the spread is the spikes' own.
        theta = self.theta or max(theta, floor)
        if 2 * height <= theta:
            return []
        values, windows = msdw(samples, shortest, longest)
        reach = round(self.reach_s * rate_hz)
        signs = self._signs(change[:-lag] - change[lag:])
        return [spikes(sign * values, windows, theta, self.alpha, reach) for sign in signs]

    def _signs(self, peakedness: FloatArray) -> tuple[int, ...]:
        if self.polarity == "auto":
            return (-1,) if (peakedness * peakedness) @ peakedness < 0 else (1,)
        return {"positive": (1,), "negative": (-1,), "both": (1, -1)}[self.polarity]
