"""MSDW spike detection (KR 10-2015-0132692): blinks in EEG, and electrode pops in ECG.

MSDW is the multi-window summation of derivatives in a window.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import scipy
from msgspec import Meta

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


def msdw(samples: FloatArray, shortest: int, longest: int) -> tuple[FloatArray, IntArray]:
    """MSDW(t) and its window W(t), over windows of `shortest` to `longest` samples.

    A window w counts at t if the first difference has one sign at t and t − w, and every sample
    between lies between S(t − w) and S(t). Of equal sums the shortest wins. Where no window
    counts, which the publication leaves open, both results are 0.
    """
    values, windows = np.zeros(len(samples)), np.zeros(len(samples), dtype=np.intp)
    slopes = np.sign(np.diff(samples, prepend=np.nan))  # The first sample has none.
    for w in range(shortest, min(longest + 1, len(samples))):
        high = scipy.ndimage.maximum_filter1d(samples, w + 1, origin=w // 2)
        low = scipy.ndimage.minimum_filter1d(samples, w + 1, origin=w // 2)
        sums = samples[w:] - samples[:-w]
        counts = (np.abs(sums) == (high - low)[w:]) & (slopes[w:] == slopes[:-w])
        wins = counts & ((np.abs(sums) > np.abs(values[w:])) | (windows[w:] == 0))
        values[w:][wins], windows[w:][wins] = sums[wins], w
    return values, windows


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
        signs = {"negative": [-1], "both": [1, -1]}.get(self.polarity, [1])
        if self.polarity == "auto" and np.sum((change[:-lag] - change[lag:]) ** 3) < 0:
            signs = [-1]
        return [spikes(sign * values, windows, theta, self.alpha, reach) for sign in signs]
