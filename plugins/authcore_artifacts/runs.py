"""Runs of true values, as arrays of [start, end) indices."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from authcore import Span

FloatArray = NDArray[np.float64]
BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.intp]


def runs_of(mask: BoolArray) -> IntArray:
    """One [start, end) row for each run of true values."""
    padded = np.zeros(len(mask) + 2, dtype=bool)
    padded[1:-1] = mask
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
    return merged(np.minimum(np.maximum(runs + np.array([-by, by]), 0), count))


def mask_of(runs: IntArray, count: int) -> BoolArray:
    """The reverse of `runs_of`."""
    mask = np.zeros(count, dtype=bool)
    for start, end in runs.tolist():
        mask[start:end] = True
    return mask


def spans_of(runs: IntArray, rate_hz: float, reason: str) -> list[Span]:
    """The runs in seconds."""
    return [Span(start, end, reason) for start, end in (runs / rate_hz).tolist()]
