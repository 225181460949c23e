"""What a template stores.

The stored arrays are a lasting format, shared by all the ECG matchers:

- `beats`: float16, (n, 150). Kept beats, upright, from 0.3 s before R, at 200 Hz, in any one unit.
- `times`: float32, (n,). Each one's R peak, in seconds of the recording.
- `intervals`: float32, (n,). The time since the R peak before it, kept or not.
"""

import numpy as np

from authcore import Features, InputError, Signal
from authcore_ecg import quality
from authcore_ecg.ideal import AFTER_S, BEFORE_S, beat_times
from authcore_ecg.waves import Floats, read_at

RATE_HZ = 200.0
TIMES = beat_times(RATE_HZ)
MAX_BEATS = 60


def _kept_beats(signal: Signal) -> tuple[Floats, Floats]:
    """Kept beats at 200 Hz, spread over the recording, and the times of their R."""
    epochs = signal.epochs
    if epochs is None or abs(epochs.seconds - BEFORE_S - AFTER_S) > 1 / epochs.rate_hz:
        raise InputError(
            'An ECG matcher needs heartbeats; add a step with use = "beat_normalization".'
        )
    chosen = np.flatnonzero(epochs.kept)
    if len(chosen) > MAX_BEATS:
        chosen = chosen[np.arange(MAX_BEATS) * len(chosen) // MAX_BEATS]
    beats = epochs.samples[chosen, 0]
    if epochs.rate_hz != RATE_HZ:
        positions = np.arange(len(TIMES)) * epochs.rate_hz / RATE_HZ
        beats = read_at(beats, np.broadcast_to(positions, (len(beats), len(TIMES))))
    return beats, epochs.starts[chosen] + BEFORE_S


def extract(signal: Signal) -> Features:
    """The stored arrays. Beats are counted again: a step after the gate may have dropped some."""
    beats, times = _kept_beats(signal)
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
