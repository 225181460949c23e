"""MSDW spike detection (KR 10-2015-0132692): blinks in EEG, and electrode pops in ECG.

MSDW is the multi-window summation of derivatives in a window.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import scipy
from msgspec import Meta
from numpy.lib.stride_tricks import sliding_window_view

from authcore import InputError, Signal, Span
from authcore_artifacts.arrays import (
    NO_RUNS,
    ROUNDING,
    BoolArray,
    FloatArray,
    IntArray,
    lowpass,
    merged,
    spans_of,
    widened,
)

Seconds = Annotated[float, Meta(gt=0, le=5)]
Positive = Annotated[float, Meta(gt=0)]

_SAMPLES_PER_CYCLE = 10
_BEAT_BEFORE_S, _BEAT_AFTER_S = 0.3, 0.45
_MIN_BEATS = 3
# Subtracting the median beat leaves a residue, since beats change size with each breath.
_BEAT_SHARE = 0.5
_BLOCK_CELLS = 2**16


def msdw(samples: FloatArray, shortest: int, longest: int) -> tuple[FloatArray, IntArray]:
    """MSDW(t) and its window W(t), over windows of `shortest` to `longest` samples.

    A window w counts at t if the first difference has one sign at t and t − w, and every sample
    between lies between S(t − w) and S(t). Of equal sums the shortest wins. Where no window
    counts, which the publication leaves open, both results are 0.
    """
    count = len(samples)
    values, windows = np.zeros(count), np.zeros(count, dtype=np.intp)
    # NaN fails every comparison, so no window that reaches before the first difference counts.
    padded = np.concatenate([np.full(longest + 1, np.nan), samples])
    slopes = np.sign(padded[1:] - padded[:-1])
    lagged, lagged_slopes = _lags(padded[1:], longest), _lags(slopes, longest)
    step = max(_BLOCK_CELLS // longest, 1)
    for start in range(0, count, step):
        block = slice(start, start + step)
        past = lagged[:, block]
        now, then = past[0], past[shortest:]
        high = np.maximum.accumulate(past)[shortest:]
        low = np.minimum.accumulate(past)[shortest:]
        counts = ((high == now) & (low == then)) | ((low == now) & (high == then))
        counts &= lagged_slopes[shortest:, block] == lagged_slopes[0, block]
        at = np.flatnonzero(counts.any(axis=0))
        sums = now[at] - then[:, at]
        best = np.where(counts[:, at], np.abs(sums), -1).argmax(axis=0)
        values[start + at] = sums[best, np.arange(len(at))]
        windows[start + at] = best + shortest
    return values, windows


def _lags(padded: FloatArray, longest: int) -> FloatArray:
    """A view whose row w holds the signal w samples earlier."""
    return sliding_window_view(padded, len(padded) - longest)[::-1]


def spikes(
    values: FloatArray, windows: IntArray, theta: float, alpha: float, reach: int
) -> IntArray:
    """The [start, end) of each upward spike, from `msdw`'s results.

    A local minimum under −α·θ pairs with the highest local maximum over α·θ in the `reach`
    samples before it, if they differ by more than θ. The spike runs from T(Max) − W(T(Max)) to
    T(Min). Spikes that overlap are joined.
    """
    maxima, minima = _peaks(values, alpha * theta), _peaks(-values, alpha * theta)
    firsts, lasts = np.searchsorted(maxima, minima - reach), np.searchsorted(maxima, minima)
    found = []
    for index in np.flatnonzero(lasts > firsts):
        earlier, bottom = maxima[firsts[index] : lasts[index]], minima[index]
        top = earlier[values[earlier].argmax()]
        if values[top] - values[bottom] > theta:
            found.append((top - windows[top], bottom + 1))
    return merged(np.array(found, dtype=np.intp).reshape(-1, 2), gap=-1)


def _peaks(values: FloatArray, floor: float) -> IntArray:
    """The local maxima above `floor`. The padding lets the first and last sample be one."""
    peaks, _ = scipy.signal.find_peaks(np.pad(values, 1), height=floor)
    return np.asarray(peaks[values[peaks - 1] > floor] - 1)


def without_median_beat(
    samples: FloatArray, rate_hz: float, beats_s: FloatArray
) -> tuple[FloatArray, float]:
    """What is left after subtracting the median beat at each time, and that beat's height."""
    offsets = np.arange(-round(_BEAT_BEFORE_S * rate_hz), round(_BEAT_AFTER_S * rate_hz) + 1)
    index = np.arange(len(samples))
    peaks = np.sort(beats_s) * rate_hz
    beat = np.median(np.interp(offsets[:, None] + peaks, index, samples), axis=1)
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
        # After the low-pass, ten samples for each cycle are enough.
        stride = 1
        if self.lowpass_hz:
            stride = max(int(signal.rate_hz / self.lowpass_hz / _SAMPLES_PER_CYCLE), 1)
        rate, usable = signal.rate_hz / stride, signal.usable[::stride]
        found = [NO_RUNS]
        chosen = [signal.pick(name).samples[0] for name in self.channels]
        for row in chosen or signal.main.samples:
            if self.lowpass_hz:
                row = lowpass(row, signal.rate_hz, self.lowpass_hz)[::stride]
            floor = ROUNDING * np.abs(row).max()
            if self.subtract_beats and beats is not None:
                if len(beats) < _MIN_BEATS:
                    continue
                row, height = without_median_beat(row, rate, beats)
                floor = max(floor, 2 * _BEAT_SHARE * height)
            found += self._spikes(row, rate, usable, floor)
        runs = np.concatenate(found) * stride
        runs = widened(runs, round(self.pad_s * signal.rate_hz), signal.samples.shape[1])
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
        spread = float(np.median(np.abs(measured - np.median(measured))))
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
