"""Filters that pick one value from a sliding window: median, and grey-scale morphology."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from authcore import Signal
from authcore_filters.blocks import FloatArray, mirrored

# Up to here, sorting shifted copies is quicker than importing SciPy, and no slower to run.
_SMALL_WINDOW = 5


def odd_size(seconds: float, rate_hz: float, count: int) -> int:
    """The nearest odd number of samples, so that a window has a centre, within `count`."""
    return int(min(seconds * rate_hz, count - 1) / 2) * 2 + 1


def median(samples: FloatArray, size: int) -> FloatArray:
    """The running median of an odd `size` along the last axis, with mirrored ends."""
    if size > _SMALL_WINDOW:
        from scipy.ndimage import median_filter

        return np.apply_along_axis(median_filter, -1, samples, size, mode="mirror")
    padded = mirrored(samples, size // 2)
    rows = [padded[..., shift : shift + samples.shape[-1]] for shift in range(size)]
    for last in range(size - 1, size // 2 - 1, -1):
        for i in range(last):
            pair = rows[i : i + 2]
            rows[i : i + 2] = np.minimum(*pair), np.maximum(*pair)
    return rows[size // 2]


def opening(samples: FloatArray, size: int) -> FloatArray:
    """Erosion, then dilation, by a flat element of odd `size`: it cuts off narrower peaks."""
    return _running(np.maximum, _running(np.minimum, samples, size), size)


def closing(samples: FloatArray, size: int) -> FloatArray:
    """Dilation, then erosion, by a flat element of odd `size`: it fills narrower pits."""
    return _running(np.minimum, _running(np.maximum, samples, size), size)


def _running(extreme: np.ufunc, samples: FloatArray, size: int) -> FloatArray:
    result, covered = mirrored(samples, size // 2), 1
    while covered < size:
        shift = min(covered, size - covered)
        result = extreme(result[..., shift:], result[..., :-shift])
        covered += shift
    return result


@dataclass(frozen=True)
class Median:
    """Remove clicks that are shorter than half the window."""

    window_s: Annotated[float, Meta(gt=0, le=10)] = 0.01

    def __call__(self, signal: Signal) -> Signal:
        size = odd_size(self.window_s, signal.rate_hz, signal.samples.shape[1])
        return signal.replace(samples=median(signal.samples, size))
