"""The `touch` step: whether a body is on the electrodes, by TTD against the sensor's own noise."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import scipy
from msgspec import Meta

from authcore import Signal, Span
from authcore_artifacts import arrays
from authcore_artifacts.arrays import NO_RUNS, BoolArray, FloatArray, IntArray
from authcore_artifacts.ttd import Windows, activities

# Between drift and the mains, and between the mains and its first harmonic.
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

    Each sign of a body counts for `hold_s`, which must outlast the pause between two heartbeats.
    """

    zeta_sigmas: Annotated[float, Meta(gt=0)] = 5.0
    hold_s: Annotated[float, Meta(ge=0, le=60)] = 1.6

    def __call__(self, signal: Signal) -> list[Span]:
        rate, usable = signal.rate_hz, signal.usable
        touched = np.zeros(len(usable), dtype=bool)
        for row in signal.main.samples:
            runs = body_activity(row, rate, usable, self.zeta_sigmas)
            runs[:, 1] += round(self.hold_s * rate)
            touched |= arrays.mask_of(runs, len(usable))
        return Span.where(usable & ~touched, rate, "untouched")
