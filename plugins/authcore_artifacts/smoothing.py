"""The short filters that the detectors look through. They change no signal."""

from __future__ import annotations

import functools

import numpy as np

from authcore_artifacts.runs import FloatArray


def lowpass(samples: FloatArray, rate_hz: float, cutoff_hz: float) -> FloatArray:
    """Smooth with a Hann window that halves `cutoff_hz`. It has no delay, and does not ring."""
    half = round(min(rate_hz / cutoff_hz / 2, len(samples))) - 1
    if half < 1:
        return samples
    padded = np.concatenate([samples[half:0:-1], samples, samples[-2 : -half - 2 : -1]])
    return np.convolve(padded, _hann(half), "valid")


def highpass(samples: FloatArray, rate_hz: float, cutoff_hz: float) -> FloatArray:
    """What `lowpass` takes away, with the cut-off held to a quarter of the rate."""
    return samples - lowpass(samples, rate_hz, min(cutoff_hz, rate_hz / 4))


@functools.lru_cache(maxsize=16)
def _hann(half: int) -> FloatArray:
    window = np.hanning(2 * half + 3)[1:-1]
    return np.asarray(window / window.sum())


def middle(values: FloatArray) -> FloatArray:
    """The upper median along the last axis: on short arrays, several times quicker than NumPy's."""
    half = values.shape[-1] // 2
    return np.partition(values, half, axis=-1)[..., half]
