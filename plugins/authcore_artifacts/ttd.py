"""Triple-threshold detection (KR 10-2009-0056692): contractions, and bursts of muscle noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import scipy
from msgspec import Meta
from numpy.typing import NDArray

from authcore import Findings, Signal, Span
from authcore_artifacts.arrays import (
    NO_RUNS,
    ROUNDING,
    BoolArray,
    FloatArray,
    IntArray,
    at_least,
    in_blocks,
    is_one_source,
    lowpass,
    mask_of,
    merged,
    runs_of,
    spans_of,
)

Count = Annotated[int, Meta(ge=1, le=10_000)]
Positive = Annotated[float, Meta(gt=0)]

MAX_LOGGED = 32
_WIDE_S, _WIDE_SHARE = 0.5, 0.125
_SIGMAS = {"activity": 1.3, "rest": 3.0}
# Finding the level of rest.
_BLOCK_S, _MIN_BLOCKS = 0.25, 20
_REST_SHARE = 0.2
_MIN_CONTRAST = 1.6
# A very strong contraction must not lift ζ over a weak one that still stands well clear of rest.
_MAX_LIFT = 8.0
# Telling bursts and silence from heartbeats.
_BURST_HZ, _QRS_HZ = 30.0, 25.0
_SLOPE_S, _BEAT_S = 0.02, 1.5
_BLOCKS_PER_BEAT, _SHORTEST_BLOCKS = 6, 12
_PEAK_SHARE = 0.15
# The ratio of the peak slope to the mean slope, for heartbeats and for noise.
_PULSING, _NOISE_LIKE = 5.0, 4.0
_QUIETER, _FAR_QUIETER = 3.0, 30.0


def tail(n: int, r: int, p: float) -> float:
    """The chance of at least `r` successes in `n` trials that each succeed with chance `p`."""
    return float(scipy.special.bdtrc(r - 1, n, p))


@dataclass(frozen=True)
class Windows:
    """A local window is active if `r0` of its `m` samples are over ζ, and a wide window if `r1` of
    its `m1` local windows are.

    `m1 = r1 = 1` is the double-threshold detector, and all four at 1 the single threshold.
    """

    m: int
    r0: int
    m1: int = 1
    r1: int = 1

    def false_alarm(self, p_zeta: float) -> float:
        """The chance that a wide window is active, if each sample is over with chance `p_zeta`."""
        return tail(self.m1, self.r1, tail(self.m, self.r0, p_zeta))

    def detection(self, p_zeta: float, snr_db: float) -> float:
        """The same during activity, for Rayleigh amplitudes, as of two Gaussian channels."""
        return self.false_alarm(p_zeta ** (1 / (1 + 10 ** (snr_db / 10))))

    def p_zeta_for(self, false_alarm: float) -> float:
        """The reverse of `false_alarm`."""
        p_local = scipy.special.betaincinv(self.r1, self.m1 - self.r1 + 1, false_alarm)
        return float(scipy.special.betaincinv(self.r0, self.m - self.r0 + 1, p_local))


def active_windows(over: BoolArray, windows: Windows) -> tuple[BoolArray, BoolArray]:
    """Whether the local window, and the wide window, that starts at each sample is active.

    The local windows of one wide window lie end to end, as the independent trials of the formulas.
    Wide windows start at every sample, so that where an activity falls on a grid does not matter.
    """
    local = _strided_counts(over, windows.m, 1) >= windows.r0
    return local, _strided_counts(local, windows.m1, windows.m) >= windows.r1


def _strided_counts(marks: BoolArray, terms: int, stride: int) -> NDArray[np.int32]:
    """How many of `terms` marks, `stride` apart, are set, from each start where they all fit."""
    padded = np.zeros((len(marks) // stride + 2) * stride, dtype=np.int32)
    padded[stride : stride + len(marks)] = marks
    totals = padded.reshape(-1, stride).cumsum(axis=0, dtype=np.int32).ravel()
    count = max(len(marks) - (terms - 1) * stride, 0)
    return np.asarray(totals[terms * stride :][:count] - totals[:count])


def activities(over: BoolArray, windows: Windows) -> tuple[IntArray, int]:
    """The [start, end) of each activity, and how many wide windows were active.

    An activity starts at the first over sample in an active local window of its first active wide
    window, and ends at the last such sample of its last.
    """
    local, wide = active_windows(over, windows)
    runs = runs_of(wide)
    if not len(runs):
        return runs, 0
    members = np.arange(windows.m1) * windows.m
    earliest, latest = runs[:, :1] + members, runs[:, 1:] - 1 + members[::-1]
    starts = runs[:, 0] + members[local[earliest].argmax(axis=1)]
    ends = runs[:, 1] - 1 + members[::-1][local[latest].argmax(axis=1)] + windows.m
    marks = np.flatnonzero(over)
    first, last = marks[np.searchsorted(marks, starts)], marks[np.searchsorted(marks, ends) - 1]
    return merged(np.column_stack([first, last + 1])), int(np.count_nonzero(wide))


def likeliest_edges(runs: IntArray, over: BoolArray, reach: int) -> IntArray:
    """The runs, each edge moved by up to `reach` to where over samples go from sparse to dense.

    The published edges are those of the outermost active local window, which may be a false alarm.
    These are change points: extremes of the running sum of over samples, less the mean of their
    shares inside and outside the runs.
    """
    inside = mask_of(runs, len(over))
    if inside.all() or not inside.any():
        return runs
    drift = np.concatenate(
        [[0], np.cumsum(over - (over[inside].mean() + over[~inside].mean()) / 2)]
    )
    moved = []
    for start, end in runs.tolist():
        centre = (start + end) // 2
        early, late = max(start - reach, 0), max(end - reach, centre + 1)
        first = early + drift[early : min(start + reach, centre) + 1].argmin()
        moved.append((first, late + drift[late : end + reach + 1].argmax()))
    return merged(np.array(moved, dtype=np.intp))


def overall(noise: FloatArray) -> float:
    """The root mean square of the channels' noise, over those that have any."""
    return float(np.sqrt(noise @ noise / max(int(np.count_nonzero(noise)), 1)))


def amplitude(centred: FloatArray, noise: FloatArray) -> FloatArray:
    """The distance from rest: for several channels, the root mean square over them.

    Each channel is first brought to the same noise, so that a noisy electrode drowns no other.
    """
    live = noise > ROUNDING * noise.max()
    weights = np.ones(len(noise))
    if live.any():
        weights = live * np.mean(noise[live] ** 2) / np.where(live, noise, 1) ** 2
    return np.asarray(np.sqrt(weights @ centred**2 / np.count_nonzero(weights)))


def quietest(samples: FloatArray, usable: BoolArray, size: int) -> BoolArray:
    """The samples of the quietest fifth of the blocks. Dropouts are not counted as rest."""
    blocks = in_blocks(samples, size)
    centred = blocks - np.median(blocks.mean(axis=2), axis=1)[:, None, None]
    power = np.einsum("cbs,cbs->b", centred, centred)
    whole = in_blocks(usable, size).all(axis=1)
    varies = np.concatenate([[True], (blocks != blocks[..., :1]).any(axis=(0, 2)), [True]])
    moving = whole & varies[:-2] & varies[1:-1] & varies[2:]
    if moving.any() and power[moving].max() > _MIN_CONTRAST**4 * power[moving].min():
        eligible = np.flatnonzero(moving)
    elif whole.any():  # The signal has no noise, so its flat blocks are its rest.
        eligible = np.flatnonzero(whole)
    else:
        eligible = np.arange(len(power))
    chosen = np.zeros(len(power), dtype=bool)
    chosen[eligible[np.argsort(power[eligible])[: int(_REST_SHARE * len(eligible)) + 1]]] = True
    return np.concatenate([chosen.repeat(size), np.zeros(len(usable) % size, dtype=bool)])


def between_levels(
    amplitudes: FloatArray, usable: BoolArray, size: int, windows: Windows, noise: float
) -> float | None:
    """The ζ midway, in decibels, between the level of rest and that of activity.

    A block's level is the ζ at which half its local windows are active. The levels are split in
    two by Otsu's method. None means that they are all alike: all rest, or all activity.
    """
    m, rank = windows.m, windows.m - windows.r0
    each = max(size // m, 1)
    local = np.partition(in_blocks(amplitudes, m), rank, axis=1)[:, rank]
    levels = np.quantile(in_blocks(local, each), 0.5, axis=1, method="higher")
    levels = levels[in_blocks(usable, each * m).all(axis=1)]
    if len(levels) < 2 or not levels.any():
        return None
    logs = np.sort(np.log(np.maximum(levels, max(noise / 2, ROUNDING * levels.max()))))
    below = np.arange(1, len(logs))
    sums = np.cumsum(logs)
    low, high = sums[:-1] / below, (sums[-1] - sums[:-1]) / below[::-1]
    split = np.argmax(below * below[::-1] * (high - low) ** 2)
    contrast = np.exp(high[split] - low[split])
    if contrast < _MIN_CONTRAST:
        return None
    return float(np.exp(low[split]) * min(np.sqrt(contrast), _MAX_LIFT))


def silences(samples: FloatArray, rate_hz: float, usable: BoolArray) -> IntArray:
    """Stretches of 3 s or more without beats, that are much quieter than the beats elsewhere.

    Amplitude alone is not enough, since heartbeats are also quiet beside a long artifact.
    """
    size, lag = max(round(_BLOCK_S * rate_hz), 1), max(round(_SLOPE_S * rate_hz), 1)
    if len(samples) < size * (_SHORTEST_BLOCKS + 3 * _BLOCKS_PER_BEAT) + lag:
        return NO_RUNS
    smooth = lowpass(samples, rate_hz, _QRS_HZ)
    slopes = in_blocks(np.abs(smooth[lag:] - smooth[:-lag]) * usable[lag:], size)
    peaks, means = slopes.max(axis=1), slopes.mean(axis=1)
    heights = in_blocks(peaks, _BLOCKS_PER_BEAT).max(axis=1)
    if heights.max() < _QUIETER * heights.min():
        return NO_RUNS
    pulses = heights * (heights > _PULSING * in_blocks(means, _BLOCKS_PER_BEAT).mean(axis=1))
    three = np.sort([pulses[:-2], pulses[1:-1], pulses[2:]], axis=0)
    level = (three[0] * (three[2] < 2 * three[0])).max()
    found = [NO_RUNS]
    for start, end in at_least(runs_of(peaks < level / _QUIETER), _SHORTEST_BLOCKS).tolist():
        height = np.median(in_blocks(peaks[start:end], _BLOCKS_PER_BEAT).max(axis=1))
        if height < max(_NOISE_LIKE * means[start:end].mean(), level / _FAR_QUIETER):
            last = len(samples) if end == len(peaks) else end * size
            found.append(np.array([[start * size, last]]))
    return np.concatenate(found)


@dataclass(frozen=True)
class Ttd:
    """Find activity by three thresholds, and keep either it or the rest.

    `m` counts samples and `m1` local windows, as published. Unless they are set, a wide window
    lasts half a second, or an eighth of a short recording, and `r0` and `r1` are majorities.

    Rest is the first `rest_s` seconds, or else the quietest fifth of the recording. The published
    ζ is its `"maximum"`, which grows with the length of the rest and follows a single twitch. So
    the default, `"auto"`, is `zeta_sigmas` times the noise, raised to midway between rest and
    activity, because a muscle is slow to fall silent. `"noise"` leaves out that raise, a number is
    ζ in the signal's unit, and `false_alarm` takes the ζ at which rest fills that share of wide
    windows. The published `edges` are the `"outermost"`.

    With `keep = "rest"` it looks above 30 Hz for bursts that outlast a QRS complex, and so belongs
    before any step that smooths. It also leaves out the silence before or after the heartbeats of
    an ECG. Otherwise that silence would be taken for rest, and the heartbeats for a burst.
    """

    keep: Literal["activity", "rest"] = "activity"
    m: Count = 5
    r0: Count | None = None
    m1: Count | None = None
    r1: Count | None = None
    zeta: Positive | Literal["auto", "noise", "maximum"] = "auto"
    zeta_sigmas: Positive | None = None
    false_alarm: Annotated[float, Meta(gt=0, lt=1)] | None = None
    rest_s: Annotated[float, Meta(ge=0, le=3600)] = 0.0
    edges: Literal["likeliest", "outermost"] = "likeliest"

    def __post_init__(self) -> None:
        if self.r0 and self.r0 > self.m:
            raise ValueError("r0 must not exceed m")
        if self.r1 and self.r1 > (self.m1 or 0):
            raise ValueError("r1 needs an m1 that is at least as large")
        if self.false_alarm and (self.zeta != "auto" or self.zeta_sigmas):
            raise ValueError("false_alarm sets ζ, so leave out zeta and zeta_sigmas")
        if self.zeta_sigmas and self.zeta not in ("auto", "noise"):
            raise ValueError('zeta_sigmas goes with zeta = "auto" or "noise" only')

    def __call__(self, signal: Signal) -> Findings:
        signal = signal.main
        rate, usable, silent = signal.rate_hz, signal.usable, []
        if self.keep == "rest" and is_one_source(signal):
            quiet = mask_of(silences(signal.samples[0], rate, usable), len(usable))
            silent = Span.where(quiet & usable, rate, "silent")
            signal = signal.replace(rejected=(*signal.rejected, *silent))
        over, zeta, noise = self.threshold(signal)
        runs, active_windows = self.find(signal, over)
        log = {
            "start": 0.0,
            "end": signal.seconds,
            "activities": (runs[-MAX_LOGGED:] / rate).round(3).tolist(),
            "active_windows": active_windows,
            "zeta": zeta,
            "noise": noise.tolist(),
            "unit": signal.unit,
        }
        if self.keep == "rest":
            return Findings([*silent, *spans_of(runs, rate, "muscle burst")], {"ttd_bursts": log})
        return Findings(Span.where(~mask_of(runs, len(usable)), rate, "rest"), {"ttd": log})

    def find(self, signal: Signal, over: BoolArray) -> tuple[IntArray, int]:
        """The [start, end) of each activity, and how many wide windows were active."""
        windows = self._windows(signal)
        runs, active_windows = activities(over, windows)
        if self.edges == "likeliest" and windows.m1 > 1:
            runs = likeliest_edges(runs, over, windows.m * windows.m1)
        return runs, active_windows

    def _windows(self, signal: Signal) -> Windows:
        samples = _WIDE_S * signal.rate_hz
        if self.keep == "activity":
            samples = min(samples, _WIDE_SHARE * signal.samples.shape[1])
        m1 = self.m1 or int(samples / self.m / 2) * 2 + 1
        return Windows(self.m, self.r0 or self.m // 2 + 1, m1, self.r1 or m1 // 2 + 1)

    def threshold(self, signal: Signal) -> tuple[BoolArray, float, FloatArray]:
        """Which usable samples are over ζ, ζ itself, and the noise of each channel at rest."""
        samples, rate, usable = signal.samples, signal.rate_hz, signal.usable
        floor = ROUNDING * float(np.abs(samples).max())
        if self.keep == "rest":
            samples = samples - lowpass(samples, rate, min(_BURST_HZ, rate / 4))
        size = max(min(round(_BLOCK_S * rate), len(usable) // _MIN_BLOCKS), 1)
        rest = usable & (np.arange(len(usable)) < self.rest_s * rate)
        if not rest.any():
            rest = quietest(samples, usable, size)
        centred = samples - samples[:, rest].mean(axis=1, keepdims=True)
        noise = samples[:, rest].std(axis=1)
        amplitudes = amplitude(centred, noise)
        zeta = max(self._zeta(signal, amplitudes, rest, overall(noise)), floor)
        if self.zeta == "auto" and self.keep == "activity" and not self.false_alarm:
            midway = between_levels(amplitudes, usable, size, self._windows(signal), overall(noise))
            if midway is not None:
                zeta = max(zeta, midway)
            elif not self.rest_s:
                zeta, noise = _logged(signal) or (zeta, noise)
                amplitudes = amplitude(centred, noise)
        return (amplitudes > zeta) & usable, zeta, noise

    def _zeta(self, signal: Signal, amplitudes: FloatArray, rest: BoolArray, noise: float) -> float:
        if self.false_alarm:
            share = 1 - self._windows(signal).p_zeta_for(self.false_alarm)
            return float(np.quantile(amplitudes[rest], share))
        if self.zeta == "maximum":
            return float(amplitudes[rest].max())
        if not isinstance(self.zeta, str):
            return self.zeta
        zeta = (self.zeta_sigmas or _SIGMAS[self.keep]) * noise
        if self.keep == "activity" or self.zeta == "noise":
            return zeta
        # In a very clean ECG, even many times the noise is too small to matter beside the beats.
        taken = amplitudes[signal.usable] if signal.usable.any() else amplitudes
        beats = in_blocks(taken, min(math.ceil(_BEAT_S * signal.rate_hz), len(taken)))
        return max(zeta, _PEAK_SHARE * float(np.median(beats.max(axis=1))))


def _logged(signal: Signal) -> tuple[float, FloatArray] | None:
    """ζ and the noise from the person's last measurement, if it was made with such a sensor."""
    log: Any = signal.prior.get("ttd")
    if not isinstance(log, Mapping) or log.get("unit") != signal.unit:
        return None
    try:
        zeta, noise = float(log["zeta"]), np.array(log["noise"], dtype=np.float64)
    except (KeyError, TypeError, ValueError):
        return None
    sound = noise.shape == (len(signal.channels),) and np.isfinite(noise).all()
    return (zeta, noise) if sound and 0 < zeta < math.inf and log.get("active_windows") else None
