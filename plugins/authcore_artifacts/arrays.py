"""What the detectors share: runs of true values as [start, end) indices, blocks and smoothing."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from authcore import Signal, Span, channel_kind

FloatArray = NDArray[np.float64]
BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.intp]

NO_RUNS = np.empty((0, 2), dtype=np.intp)
ROUNDING = 1e-9
"""Differences below this share of a signal's size are rounding error."""


def is_one_source(signal: Signal) -> bool:
    """Whether it is one channel or leads of one heart, and not an array of EEG or EMG channels."""
    return len(signal.channels) == 1 or all(channel_kind(n) == "ecg" for n in signal.channels)


def runs_of(mask: BoolArray) -> IntArray:
    """One [start, end) row for each run of true values."""
    padded = np.concatenate([[False], mask, [False]])
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


def at_least(runs: IntArray, length: float) -> IntArray:
    """The runs that are `length` long or longer."""
    return runs[runs[:, 1] - runs[:, 0] >= length]


def merged(runs: IntArray, gap: float = 0) -> IntArray:
    """The runs in order, with those that overlap or lie at most `gap` apart joined."""
    if len(runs) < 2:
        return runs
    runs = runs[np.argsort(runs[:, 0])]
    ends = np.maximum.accumulate(runs[:, 1])
    apart = runs[1:, 0] - ends[:-1] > gap
    return np.column_stack([runs[np.append(True, apart), 0], ends[np.append(apart, True)]])


def widened(runs: IntArray, by: int, count: int) -> IntArray:
    """The runs with `by` more at each end, within `count` samples, joined where they then meet."""
    return merged(np.clip(runs + np.array([-by, by]), 0, count))


def mask_of(runs: IntArray, count: int) -> BoolArray:
    """The reverse of `runs_of`."""
    mask = np.zeros(count, dtype=bool)
    for start, end in runs.tolist():
        mask[start:end] = True
    return mask


def spans_of(runs: IntArray, rate_hz: float, reason: str) -> list[Span]:
    """The runs in seconds."""
    return [Span(start, end, reason) for start, end in (runs / rate_hz).tolist()]


def in_blocks(values: NDArray[Any], size: int) -> NDArray[Any]:
    """The last axis cut into rows of `size`, without the remainder."""
    count = values.shape[-1] // size
    return values[..., : count * size].reshape(*values.shape[:-1], count, size)


def lowpass(samples: FloatArray, rate_hz: float, cutoff_hz: float) -> FloatArray:
    """Smooth the last axis with a Hann window that halves `cutoff_hz`, without delay or ringing."""
    half = round(min(rate_hz / cutoff_hz / 2, samples.shape[-1])) - 1
    if half < 1:
        return samples
    window = np.hanning(2 * half + 3)[1:-1]
    return np.asarray(scipy.ndimage.convolve1d(samples, window / window.sum(), mode="mirror"))
