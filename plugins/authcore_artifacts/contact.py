"""Time without a signal: `contact`, for flat or clipped stretches, and `touch`."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import scipy
from msgspec import Meta

from authcore import Findings, Retry, Signal, Span
from authcore_artifacts.arrays import (
    NO_RUNS,
    BoolArray,
    FloatArray,
    IntArray,
    at_least,
    in_blocks,
    is_one_source,
    mask_of,
    merged,
    runs_of,
    spans_of,
    widened,
)
from authcore_artifacts.ttd import Windows, activities

Seconds = Annotated[float, Meta(gt=0, le=3600)]

# Filters leave rounding error on a constant; a 24-bit converter's step is far above this.
_ROUNDING = 1e-11
_COARSE_STEPS = 32
# The distance from a rail that is still on it, as a share of the range: a clean rail, a noisy one.
_EXACT, _NOISY = 0.001, 0.04
_MIN_SAMPLES = 3
_CUT_PEAK_S = 0.016
_SHOULDER_S, _SHOULDER_SHARE = 0.012, 0.08
_HUM_BLOCK_S = 0.5
_HUM_CYCLE_S = 0.02
_HUM_SWINGS = 5
# Shares of a block that mark it as railed: on one rail, near each rail, and near either.
_ON_RAIL, _NEAR_EACH_RAIL, _NEAR_EITHER_RAIL = 0.08, 0.04, 0.35
_STILL_BLOCK_S = 0.05
_BLOCKS_PER_BEAT = 30
# Telling a body from noise. The bands lie between drift, the mains and its first harmonic.
_BANDS_HZ = ((5.0, 20.0), (20.0, 35.0), (74.0, 88.0))
_MAINS_HZ = (50.0, 60.0)
_HARMONICS = range(1, 8)
_FILTER_S = 0.25
_SKIRT_HZ = 10.0
_STEP_S = 0.004
_LINE_HZ = 2.0
_BRIEF = Windows(m=2, r0=1, m1=2, r1=2)
_LASTING_S, _LASTING_SHARE = 1.0, 0.4
# Above the Gaussian 1.48, since the median of a narrow band is uncertain, and may be too low.
_SIGMAS_PER_MEDIAN = 2.0
_STEP_NOISE = 0.4
_HUM_LEAK = 0.002
_RAILED_SHARE = 0.2


def flat_runs(samples: FloatArray, length: float) -> IntArray:
    """Where the value stays the same for `length` samples or more.

    A signal that spans only a few steps of its converter may rest on one for a whole heartbeat,
    so there it takes twice as long.
    """
    steps = np.abs(np.diff(samples))
    still = steps <= _ROUNDING * np.abs(samples).max()
    runs = runs_of(still)
    runs[:, 1] += 1
    runs = at_least(runs, min(length, len(samples)))
    if len(runs) and not still.all() and 2 < np.ptp(samples) / steps[~still].min() < _COARSE_STEPS:
        return at_least(runs, 2 * length)
    return runs


class Rails:
    """One channel, with its lowest and highest value taken for its rails."""

    def __init__(self, samples: FloatArray, rate_hz: float) -> None:
        self._samples, self._rate_hz = samples, rate_hz
        self._low, self._high = samples.min(), samples.max()
        self._range = self._high - self._low
        self._at = self._within(_EXACT)
        self._stays = [at_least(runs_of(at), _MIN_SAMPLES) for at in self._at]

    def _within(self, share: float) -> tuple[BoolArray, BoolArray]:
        near = share * self._range
        return self._samples <= self._low + near, self._samples >= self._high - near

    def saturated(self, length: float) -> IntArray:
        """Where the signal stays on a rail for `length` samples or more.

        An extreme at which it spends most of its time, in short stays, is the resting level of a
        coarsely digitized signal, and no rail.
        """
        found = [NO_RUNS]
        for at, stays in zip(self._at, self._stays, strict=True):
            runs = at_least(stays, length)
            if not (len(runs) > 1 and 2 * np.count_nonzero(at) > len(at)):
                found.append(runs)
        return np.concatenate(found)

    def clipped_peaks(self) -> int:
        """How many steep peaks have their tops cut off, at the rail that cuts off more."""
        reach, counts = max(round(_SHOULDER_S * self._rate_hz), 1), [0]
        for rail, stays in zip((self._low, self._high), self._stays, strict=True):
            # Hum breaks a stay into one for each of its cycles.
            runs = merged(stays, _HUM_CYCLE_S * self._rate_hz)
            runs = at_least(runs, _CUT_PEAK_S * self._rate_hz)
            shoulders = self._samples.take(runs + np.array([-reach, reach - 1]), mode="clip")
            steep = np.abs(shoulders - rail) > _SHOULDER_SHARE * self._range
            counts.append(int(steep.all(axis=1).sum()))
        return max(counts)

    def railing_hum(self) -> IntArray:
        """Where it swings into a rail faster than any heart beats, as open leads' hum does."""
        size = round(_HUM_BLOCK_S * self._rate_hz)
        if not 2 * _HUM_SWINGS < size <= len(self._samples):
            return NO_RUNS
        low, high = (in_blocks(at, size).mean(axis=1) for at in self._within(_NOISY))
        exact = np.maximum(*(in_blocks(at, size).mean(axis=1) for at in self._at))
        near_both = (np.minimum(low, high) > _NEAR_EACH_RAIL) & (low + high > _NEAR_EITHER_RAIL)
        railed = (exact > _ON_RAIL) | near_both
        upper = in_blocks(self._samples > self._low + self._range / 2, size)
        fast = (upper[:, 1:] != upper[:, :-1]).sum(axis=1) >= 2 * _HUM_SWINGS
        runs = runs_of(railed & fast) * size
        runs[runs == len(fast) * size] = len(self._samples)
        return runs

    def saturated_with_noise(self, length: float) -> IntArray:
        """Where it jumps far from its usual level, and lies still but for the converter's noise.

        Such a rail need not be the extreme: a converter may wrap around beyond it.
        """
        size = max(round(_STILL_BLOCK_S * self._rate_hz), _MIN_SAMPLES)
        blocks = in_blocks(self._samples, size)
        if len(blocks) < 2 * _BLOCKS_PER_BEAT:
            return NO_RUNS
        swing = np.median(np.ptp(in_blocks(self._samples, size * _BLOCKS_PER_BEAT), axis=1))
        if not 0 < 2 * swing < self._range:
            return NO_RUNS
        tops, bottoms = blocks.max(axis=1), blocks.min(axis=1)
        usual, near = np.median(tops + bottoms) / 2, _NOISY * min(self._range, 5 * swing)
        found = [NO_RUNS]
        for outer, inner in ((tops - usual, bottoms - usual), (usual - bottoms, usual - tops)):
            rail = inner.max()
            if rail < swing:
                continue
            runs = runs_of((inner > rail - near) & (outer < rail + near))
            runs = at_least(runs, max(length / size, _MIN_SAMPLES))
            # Drift also ends at an extreme, but gets there slowly.
            around = inner.take(runs[:, :1] - np.arange(1, 9), mode="clip")
            beyond = inner.take(runs[:, 1:] + np.arange(8), mode="clip")
            sudden = np.minimum(around, beyond).min(axis=1, initial=rail) < rail - swing
            for start, end in runs[sudden].tolist():
                # A noisy rail may be noisier than the signal, but it has no beats.
                still = (outer - inner)[start:end].mean() < 0.6 * np.median(tops - bottoms)
                if still or end - start >= _BLOCKS_PER_BEAT:
                    found.append(np.array([[start, end]]))
        return np.concatenate(found) * size


@dataclass(frozen=True)
class Contact:
    """Leave out flat and clipped stretches. It belongs first, before any filter blurs them.

    A coarse converter holds one value between beats, and a high gain clips each R peak; the
    default lengths are above both. Such peaks are only counted, in the note "contact", for a later
    step to judge. `pad_s` is for the amplifier to settle. One dead channel among live ones leaves
    nothing out.
    """

    flat_s: Seconds = 1.0
    clipped_s: Seconds = 0.15
    pad_s: Annotated[float, Meta(ge=0, le=60)] = 0.1

    def __call__(self, signal: Signal) -> Findings:
        rate, count = signal.rate_hz, signal.samples.shape[1]
        flat, rails, length = [], [], self.clipped_s * rate
        for row in signal.main.samples:
            still = flat_runs(row, self.flat_s * rate)
            if not len(at_least(still, count)):
                flat.append(still)
                rails.append(Rails(row, rate))
        if not flat:
            whole = Span(0, signal.seconds, "flat")
            raise Retry(
                "no contact",
                "the signal is flat; touch the electrodes and check the leads",
                signal=signal.replace(rejected=(*signal.rejected, whole)),
            )
        clipped = [each.saturated(length) for each in rails]
        peaks = [each.clipped_peaks() for each in rails]
        cut = min(peaks)
        # Among several channels, one over a strong muscle may well reach its rails in these ways.
        if len(rails) == 1 or is_one_source(signal.main):
            cut = max(peaks)
            for each in rails:
                clipped += [at_least(each.railing_hum(), length), each.saturated_with_noise(length)]
        spans, free = [], signal.usable
        for reason, found in (("flat", flat), ("clipped", clipped)):
            fresh = runs_of(mask_of(np.concatenate(found), count) & free)
            runs = widened(fresh, round(self.pad_s * rate), count)
            spans += spans_of(runs, rate, reason)
            free &= ~mask_of(runs, count)
        return Findings(spans, {"contact": {"clipped_peaks": cut}} if cut > 1 else {})


@functools.lru_cache(maxsize=8)
def _band_filter(rate_hz: int, low_hz: float, high_hz: float) -> FloatArray:
    count, shape = 2 * round(_FILTER_S * rate_hz / 2) + 1, ("kaiser", 7)
    taps = scipy.signal.firwin(count, [low_hz, high_hz], window=shape, pass_zero=False, fs=rate_hz)
    window = scipy.signal.get_window(shape, count, fftbins=False)
    taps -= window * taps.sum() / window.sum()
    # At unit energy, white noise is as large in every band as it is unfiltered.
    return np.asarray(taps / np.linalg.norm(taps))


def _without_lines(band: FloatArray, rate_hz: float, aliases: FloatArray) -> FloatArray:
    if not len(aliases):
        return band
    pieces = []
    for piece in np.array_split(band, max(int(len(band) / rate_hz / 2), 1)):
        time = np.linspace(-1, 1, len(piece))[:, None]
        phase = 2 * np.pi * np.outer(np.arange(len(piece)), aliases / rate_hz)
        waves = np.hstack([np.sin(phase), np.cos(phase)])
        basis = np.hstack([waves, waves * time])
        pieces.append(piece - basis @ np.linalg.lstsq(basis, piece, rcond=1e-3)[0])
    return np.concatenate(pieces)


def _floor_and_hum(samples: FloatArray, rate_hz: float) -> tuple[float, FloatArray]:
    """σ of the noise floor, and where sampling folds the harmonics of any hum that stands out.

    The floor is the median of the spectrum, which a few lines do not move.
    """
    window = np.blackman(len(samples))
    power = np.abs(np.fft.rfft(samples * window)) ** 2
    hertz = np.fft.rfftfreq(len(samples), 1 / rate_hz)
    harmonics = np.outer(_MAINS_HZ, _HARMONICS)
    aliases = np.abs(harmonics - rate_hz * np.round(harmonics / rate_hz))
    near = np.abs(hertz - aliases[:, :1]) < _LINE_HZ
    humming = near @ power > power[hertz > _BANDS_HZ[0][0]].sum() / 2
    floor = math.sqrt(float(np.median(power)) / math.log(2) / (window @ window))
    return floor, np.unique(aliases[humming])


def body_activity(
    samples: FloatArray, rate_hz: float, usable: BoolArray, sigmas: float
) -> IntArray:
    """Where one channel holds more than white noise and hum.

    Converter noise is equally large in every band and at every time. A heartbeat stands out from
    the time between beats, and brain or muscle activity from the other frequencies, so ζ is
    `sigmas` times the lowest of those levels. What lasts a second need not be as large.
    """
    taken = samples[usable]
    if len(taken) < 2 * _FILTER_S * rate_hz + 2 or taken.min() == taken.max():
        return NO_RUNS
    railed = [np.mean(taken == rail) > _RAILED_SHARE for rail in (taken.min(), taken.max())]
    if all(railed):
        return NO_RUNS
    centred = samples - taken.mean()
    level, hum = _floor_and_hum(centred[usable], rate_hz)
    bands = []
    for low_hz, high_hz in _BANDS_HZ:
        if high_hz >= round(rate_hz) / 2:
            break
        taps = _band_filter(round(rate_hz), low_hz, high_hz)
        clear = np.convolve(~usable, np.ones(len(taps)), "valid") == 0
        if not clear.any():
            break
        lines = hum[(hum > low_hz - _SKIRT_HZ) & (hum < high_hz + _SKIRT_HZ)]
        band = _without_lines(np.convolve(centred, taps, "valid") * clear, rate_hz, lines)
        band = np.abs(band) * clear
        level = min(level, _SIGMAS_PER_MEDIAN * float(np.median(band[clear])))
        leak = _HUM_LEAK * np.ptp(taken) * math.sqrt(rate_hz / 2 / (high_hz - low_hz))
        bands.append(np.pad(band * (band > leak), len(taps) // 2))
    # Rounding to the converter's step is noise too, even where the last bit seldom flickers.
    zeta = sigmas * max(level, _STEP_NOISE * float(np.diff(np.unique(taken)).min()))
    stride = max(round(_STEP_S * rate_hz), 1)
    m1 = max(round(_LASTING_S * rate_hz / stride / 2), 1)
    tests = ((zeta, _BRIEF), (_LASTING_SHARE * zeta, Windows(2, 1, m1, m1 // 2 + 1)))
    found = [activities(b[::stride] > z, windows)[0] for b in bands for z, windows in tests]
    return np.concatenate([NO_RUNS, *found]) * stride


@dataclass(frozen=True)
class Touch:
    """Leave out the time when nobody touches the sensor: it is flat, or holds only noise and hum.

    It runs TTD against the sensor's own noise. Each sign of a body counts for `hold_s`, which must
    outlast the pause between two heartbeats.
    """

    zeta_sigmas: Annotated[float, Meta(gt=0)] = 5.0
    hold_s: Annotated[float, Meta(ge=0, le=60)] = 1.6

    def __call__(self, signal: Signal) -> list[Span]:
        rate, usable = signal.rate_hz, signal.usable
        touched = np.zeros(len(usable), dtype=bool)
        for row in signal.main.samples:
            runs = body_activity(row, rate, usable, self.zeta_sigmas)
            runs[:, 1] += round(self.hold_s * rate)
            touched |= mask_of(runs, len(usable))
        return Span.where(usable & ~touched, rate, "untouched")
