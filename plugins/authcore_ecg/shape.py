"""The one wave that the matchers make of a recording's beats: their mean, as at rest."""

import numpy as np

from authcore import Features
from authcore_ecg.beats import upright_pattern
from authcore_ecg.features import RATE_HZ, TIMES
from authcore_ecg.ideal import AFTER_S, BEFORE_S
from authcore_ecg.waves import Floats, detrended, median, read_at, unit

RESTING_INTERVAL_S = 0.85

# Dense in the QRS complex, where the detail is, and clear of the ends, where neighbours intrude.
_OUTLINE = np.r_[12:46:2, 46:76, 76:141:2]
_UPRIGHT = detrended(upright_pattern(TIMES[_OUTLINE]) * np.gradient(_OUTLINE))
_QRS_WINDOW = np.exp(-((TIMES[1:-1] / 0.075) ** 4))
_QRS_END_S = 0.05
_QT_EXPONENT = 0.35
# How far each time moves as QT lengthens: the QRS not at all, and P a little.
_PACE = 1.3 * np.maximum(TIMES - _QRS_END_S, 0) + 0.25 * np.minimum(TIMES + _QRS_END_S, 0)
_BAND_HZ = 55.0


def _low_pass() -> Floats:
    """A matrix that leaves the band which a sensor at 125 Hz still has."""
    mirrored = np.vstack([np.eye(len(TIMES)), np.eye(len(TIMES))[-2:0:-1]])
    gain = 1 / (1 + (np.fft.rfftfreq(len(mirrored), 1 / RATE_HZ) / _BAND_HZ) ** 24)
    return np.fft.irfft(np.fft.rfft(mirrored.T) * gain)[:, : len(TIMES)].copy()


_LOW_PASS = _low_pass()


def mean_beat(beats: Floats) -> Floats:
    """The mean, in which a beat counts for less the further it is from the median."""
    shapes = unit(detrended(beats.astype(np.float64)))
    residuals = shapes - median(shapes.T)
    noise = np.vecdot(residuals, residuals)
    return np.asarray(unit(1 / (noise + median(noise) + 1e-9) @ shapes))


def at_rest(waves: Floats, intervals: Floats) -> Floats:
    """Each wave, timed from the middle of its QRS, as at a resting heart rate.

    The middle is the centre of the slopes' energy. Unlike the highest point, it does not jump
    from R to S when a day changes their sizes.
    """
    slopes = waves[:, 2:] - waves[:, :-2]
    energy = slopes * slopes * _QRS_WINDOW
    middle = energy @ TIMES[1:-1] / (energy.sum(axis=1) + 1e-30)
    stretch = (np.minimum(np.maximum(intervals, 0.4), 1.3) / RESTING_INTERVAL_S) ** _QT_EXPONENT
    warped = middle[:, None] + TIMES + (stretch[:, None] - 1) * _PACE
    return read_at(waves, (np.minimum(warped, AFTER_S - 0.025) + BEFORE_S) * RATE_HZ)


def standard(waves: Floats, intervals: Floats) -> Floats:
    """Each wave in the common band, at rest and upright."""
    rested = at_rest(waves @ _LOW_PASS, intervals)
    return np.where((rested[:, _OUTLINE] @ _UPRIGHT < 0)[:, None], -rested, rested)


def of(features: Features) -> Floats:
    """The `standard` wave of one stored recording, as a matrix of one row."""
    return standard(mean_beat(features["beats"])[None], median(features["intervals"])[None])


def outline(waves: Floats) -> Floats:
    """Standard waves from P to T, level and of unit length."""
    return unit(detrended(waves[:, _OUTLINE]))
