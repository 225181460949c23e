"""Triple-threshold detection (KR 10-2009-0056692), on arrays, and its probabilities."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from authcore_artifacts.runs import BoolArray, IntArray, mask_of, merged, runs_of


def tail(n: int, r: int, p: float) -> float:
    """The chance of at least `r` successes in `n` trials that each succeed with chance `p`."""
    if not 0 < p < 1:
        return float(p >= 1)
    ways = (math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1) for k in range(n + 1))
    odds = (w + k * math.log(p) + (n - k) * math.log1p(-p) for k, w in enumerate(ways) if k >= r)
    return min(math.fsum(map(math.exp, odds)), 1.0)


@dataclass(frozen=True)
class Windows:
    """A local window is active if `r0` of its `m` samples are over ζ, and a wide window if `r1` of
    its `m1` local windows are.

    `m1 = r1 = 1` is the double-threshold detector, and all four at 1 the single threshold.
    """

    m: int
    r0: int
    m1: int = 1
    r1: int = 1

    def false_alarm(self, p_zeta: float) -> float:
        """The chance that a wide window is active, if each sample is over with chance `p_zeta`."""
        return tail(self.m1, self.r1, tail(self.m, self.r0, p_zeta))

    def detection(self, p_zeta: float, snr_db: float) -> float:
        """The same during activity, for Rayleigh amplitudes, as of two Gaussian channels."""
        return self.false_alarm(p_zeta ** (1 / (1 + 10 ** (snr_db / 10))))

    def p_zeta_for(self, false_alarm: float) -> float:
        """The reverse of `false_alarm`."""
        low, high = 0.0, 1.0
        for _ in range(40):
            guess = (low + high) / 2
            low, high = (guess, high) if self.false_alarm(guess) <= false_alarm else (low, guess)
        return low


def best_windows(m: int, m1: int, false_alarm: float, snr_db: float) -> Windows:
    """The r0 and r1 that detect the most at `snr_db`, each with the ζ that gives `false_alarm`."""
    choices = (Windows(m, r0, m1, r1) for r0 in range(1, m + 1) for r1 in range(1, m1 + 1))
    return max(choices, key=lambda choice: choice.detection(choice.p_zeta_for(false_alarm), snr_db))


def active_windows(over: BoolArray, windows: Windows) -> tuple[BoolArray, BoolArray]:
    """Whether the local window, and the wide window, that starts at each sample is active.

    The local windows of one wide window lie end to end, as the independent trials of the formulas.
    Wide windows start at every sample, so that where an activity falls on a grid does not matter.
    """
    local = _sums(over, windows.m, 1) >= windows.r0
    return local, _sums(local, windows.m1, windows.m) >= windows.r1


def _sums(marks: BoolArray, terms: int, stride: int) -> NDArray[np.int32]:
    """How many of `terms` marks, `stride` apart, are set, from each start where they all fit."""
    padded = np.zeros((len(marks) // stride + 2) * stride, dtype=np.int32)
    padded[stride : stride + len(marks)] = marks
    totals = padded.reshape(-1, stride).cumsum(axis=0, dtype=np.int32).ravel()
    count = max(len(marks) - (terms - 1) * stride, 0)
    return np.asarray(totals[terms * stride :][:count] - totals[:count])


def activities(over: BoolArray, windows: Windows) -> tuple[IntArray, int]:
    """The [start, end) of each activity, and how many wide windows were active.

    An activity starts at the first over sample in an active local window of its first active wide
    window, and ends at the last such sample of its last.
    """
    local, wide = active_windows(over, windows)
    runs = runs_of(wide)
    if not len(runs):
        return runs, 0
    members = np.arange(windows.m1) * windows.m
    earliest, latest = runs[:, :1] + members, runs[:, 1:] - 1 + members[::-1]
    starts = runs[:, 0] + members[local[earliest].argmax(axis=1)]
    ends = runs[:, 1] - 1 + members[::-1][local[latest].argmax(axis=1)] + windows.m
    marks = np.flatnonzero(over)
    first, last = marks[np.searchsorted(marks, starts)], marks[np.searchsorted(marks, ends) - 1]
    return merged(np.column_stack([first, last + 1])), int(np.count_nonzero(wide))


def likeliest_edges(runs: IntArray, over: BoolArray, reach: int) -> IntArray:
    """The runs, each edge moved by up to `reach` to where over samples go from sparse to dense.

    The published edges are those of the outermost active local window, which may be a false alarm.
    These are change points: extremes of the running sum of over samples, less the mean of their
    shares inside and outside the runs.
    """
    inside = mask_of(runs, len(over))
    if inside.all() or not inside.any():
        return runs
    drift = np.concatenate(
        [[0], np.cumsum(over - (over[inside].mean() + over[~inside].mean()) / 2)]
    )
    moved = []
    for start, end in runs.tolist():
        centre = (start + end) // 2
        early, late = max(start - reach, 0), max(end - reach, centre + 1)
        first = early + drift[early : min(start + reach, centre) + 1].argmin()
        moved.append((first, late + drift[late : end + reach + 1].argmax()))
    return merged(np.array(moved, dtype=np.intp))
