"""What a template stores, and the one wave that the matchers make of it.

The stored arrays are a lasting format, shared by all the ECG matchers:

- `beats`: float16, (n, 150). Kept beats, upright, from 0.3 s before R, at 200 Hz, in any one unit.
- `times`: float32, (n,). Each one's R peak, in seconds of the recording.
- `intervals`: float32, (n,). The time since the R peak before it, kept or not.
"""

import numpy as np

from authcore import Features, InputError, Signal
from authcore_ecg import quality
from authcore_ecg.beats import upright_pattern
from authcore_ecg.ideal import AFTER_S, BEFORE_S, beat_times
from authcore_ecg.waves import Floats, detrended, median, read_at, unit

RATE_HZ = 200.0
TIMES = beat_times(RATE_HZ)
RESTING_INTERVAL_S = 0.85
MAX_BEATS = 60

# Dense in the QRS complex, where the detail is, and clear of the ends, where neighbours intrude.
GRID = np.concatenate(
    [np.arange(-240, -70, 10), np.arange(-70, 80, 5), np.arange(80, 401, 10)]
) / 1000  # fmt: skip
_QRS_WINDOW = np.exp(-((TIMES[1:-1] / 0.075) ** 4))
_UPRIGHT = detrended(upright_pattern(GRID) * np.gradient(GRID))
_QRS_END_S = 0.05
_QT_EXPONENT = 0.35


def kept_beats(signal: Signal, limit: int) -> tuple[Floats, Floats]:
    """Up to `limit` kept beats at 200 Hz, spread over the recording, and the times of their R."""
    epochs = signal.epochs
    if epochs is None or abs(epochs.seconds - BEFORE_S - AFTER_S) > 1 / epochs.rate_hz:
        raise InputError(
            'An ECG matcher needs heartbeats; add a step with use = "beat_normalization".'
        )
    chosen = np.flatnonzero(epochs.kept)
    if len(chosen) > limit:
        chosen = chosen[np.arange(limit) * len(chosen) // limit]
    beats = epochs.samples[chosen, 0]
    if epochs.rate_hz != RATE_HZ:
        beats = read_at(beats, np.arange(len(TIMES))[None] * epochs.rate_hz / RATE_HZ)
    return beats, epochs.starts[chosen] + BEFORE_S


def extract(signal: Signal) -> Features:
    """The stored arrays. A step after the gate may have dropped beats, so they are counted again."""
    beats, times = kept_beats(signal, MAX_BEATS)
    if len(beats) < quality.MIN_BEATS:
        raise quality.retry("moving", signal)
    peaks = signal.events["beats"]
    before = np.maximum(peaks.searchsorted(times - 1e-3) - 1, 0)
    return {
        "beats": (beats / (np.abs(beats).max() + 1e-300)).astype(np.float16),
        "times": times.astype(np.float32),
        "intervals": (peaks[before + 1] - peaks[before]).astype(np.float32),
    }


def shorten(features: Features, seconds: float) -> Features:
    """The beats of the first `seconds`, and never fewer than a probe needs."""
    times = features["times"]
    count = max(quality.MIN_BEATS, int((times <= times[0] + seconds - 2 * AFTER_S).sum()))
    return {name: array[:count] for name, array in features.items()}


def mean_beat(beats: Floats) -> Floats:
    """The mean, in which a beat counts for less the further it is from the median."""
    shapes = unit(detrended(beats.astype(np.float64)))
    residuals = shapes - median(shapes.T)
    noise = np.vecdot(residuals, residuals)
    return np.asarray(unit(1 / (noise + median(noise) + 1e-9) @ shapes))


def at_rest(waves: Floats, intervals: Floats, times: Floats) -> Floats:
    """Each wave at `times` from the middle of its QRS, as at a resting heart rate.

    The middle is the centre of the slopes' energy. Unlike the highest point, it does not jump
    from R to S when a day changes their sizes.
    """
    slopes = waves[:, 2:] - waves[:, :-2]
    energy = slopes * slopes * _QRS_WINDOW
    middle = energy @ TIMES[1:-1] / (energy.sum(axis=1) + 1e-30)
    stretch = (np.minimum(np.maximum(intervals, 0.4), 1.3) / RESTING_INTERVAL_S) ** _QT_EXPONENT
    warped = middle[:, None] + times + (stretch[:, None] - 1) * _pace(times)
    positions = (np.minimum(warped, AFTER_S - 0.025) + BEFORE_S) * RATE_HZ
    return read_at(waves, positions)


def _pace(times: Floats) -> Floats:
    """How far each time moves as QT lengthens: the QRS not at all, and P a little."""
    late = np.maximum(times - _QRS_END_S, 0)
    return np.asarray(1.3 * late + 0.25 * np.minimum(times + _QRS_END_S, 0))


def shapes(waves: Floats, intervals: Floats) -> Floats:
    """What the models see: each wave on `GRID`, upright, level and of unit length."""
    level = unit(detrended(at_rest(waves, intervals, GRID)))
    return np.where((level @ _UPRIGHT < 0)[:, None], -level, level)


def shape(features: Features) -> Floats:
    """`shapes` of one stored recording."""
    interval = median(features["intervals"])
    return np.asarray(shapes(mean_beat(features["beats"])[None], interval[None])[0])
