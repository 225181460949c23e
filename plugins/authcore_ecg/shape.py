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


def low_pass(corner_hz: float, steepness: int) -> Floats:
    """A matrix that filters the beats that it multiplies from the right."""
    mirrored = np.vstack([np.eye(len(TIMES)), np.eye(len(TIMES))[-2:0:-1]])
    gain = 1 / (1 + (np.fft.rfftfreq(len(mirrored), 1 / RATE_HZ) / corner_hz) ** steepness)
    return np.fft.irfft(np.fft.rfft(mirrored.T) * gain)[:, : len(TIMES)].copy()


# The band that a sensor at 125 Hz still has.
_LOW_PASS = low_pass(55.0, 24)


def beat_weights(shapes: Floats) -> Floats:
    """How much each beat of unit length counts: less, the further it is from the median."""
    residuals = shapes - median(shapes.T)
    noise = np.vecdot(residuals, residuals)
    return np.asarray(1 / (noise + median(noise) + 1e-9))


def mean_beat(beats: Floats) -> Floats:
    """The weighted mean, level and of unit length."""
    shapes = unit(detrended(beats.astype(np.float64)))
    return unit(beat_weights(shapes) @ shapes)


def qrs_middle(waves: Floats) -> Floats:
    """The centre of the slopes' energy, in seconds, for waves shaped (beats, leads, samples).

    Unlike the highest point, it does not jump from R to S when a day changes their sizes.
    """
    slopes = waves[..., 2:] - waves[..., :-2]
    energy = (slopes * slopes).sum(axis=1) * _QRS_WINDOW
    return np.asarray(energy @ TIMES[1:-1] / (energy.sum(axis=1) + 1e-30))


def at_rest(waves: Floats, intervals: Floats, middle: Floats) -> Floats:
    """Each wave, timed from the `middle` of its QRS, as at a resting heart rate."""
    stretch = (np.minimum(np.maximum(intervals, 0.4), 1.3) / RESTING_INTERVAL_S) ** _QT_EXPONENT
    warped = middle[:, None] + TIMES + (stretch[:, None] - 1) * _PACE
    return read_at(waves, (np.minimum(warped, AFTER_S - 0.025) + BEFORE_S) * RATE_HZ)


def standard(waves: Floats, intervals: Floats) -> Floats:
    """Each wave in the common band, at rest and upright."""
    waves = waves @ _LOW_PASS
    rested = at_rest(waves, intervals, qrs_middle(waves[:, None]))
    return np.where((rested[:, _OUTLINE] @ _UPRIGHT < 0)[:, None], -rested, rested)


def of(features: Features) -> tuple[Floats, Floats]:
    """The `standard` wave of one stored recording and its usual interval, each as one row."""
    intervals = median(features["intervals"])[None]
    return standard(mean_beat(features["beats"])[None], intervals), intervals


def outline(waves: Floats) -> Floats:
    """Standard waves from P to T, level and of unit length."""
    return unit(detrended(waves[:, _OUTLINE]))
