"""Multi-window summation of derivatives in a window (KR 10-2015-0132692), on arrays."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided

from authcore_artifacts.runs import FloatArray, IntArray, merged

_BLOCK_CELLS = 2**16


def msdw(samples: FloatArray, shortest: int, longest: int) -> tuple[FloatArray, IntArray]:
    """MSDW(t) and its window W(t), over windows of `shortest` to `longest` samples.

    A window w counts at t if the first difference has one sign at t and t − w, and every sample
    between lies between S(t − w) and S(t). Of equal sums the shortest wins. Where no window
    counts, which the publication leaves open, both results are 0.
    """
    count = len(samples)
    values, windows = np.zeros(count), np.zeros(count, dtype=np.intp)
    # NaN fails every comparison, so no window that reaches before the first difference counts.
    padded = np.concatenate([np.full(longest + 1, np.nan), samples])
    slopes = np.sign(padded[1:] - padded[:-1])
    lagged, lagged_slopes = _lags(padded[1:], longest), _lags(slopes, longest)
    step = max(_BLOCK_CELLS // longest, 1)
    for start in range(0, count, step):
        block = slice(start, start + step)
        past = lagged[:, block]
        now, then = past[0], past[shortest:]
        high, low = np.empty_like(then), np.empty_like(then)
        high[0], low[0] = past[: shortest + 1].max(axis=0), past[: shortest + 1].min(axis=0)
        for row in range(1, len(then)):
            np.maximum(high[row - 1], then[row], out=high[row])
            np.minimum(low[row - 1], then[row], out=low[row])
        counts = ((high == now) & (low == then)) | ((low == now) & (high == then))
        counts &= lagged_slopes[shortest:, block] == lagged_slopes[0, block]
        at = np.flatnonzero(counts.any(axis=0))
        sums = now[at] - then[:, at]
        best = np.where(counts[:, at], np.abs(sums), -1).argmax(axis=0)
        values[start + at] = sums[best, np.arange(len(at))]
        windows[start + at] = best + shortest
    return values, windows


def _lags(padded: FloatArray, longest: int) -> FloatArray:
    """A view whose row w holds the signal w samples earlier."""
    stride = padded.strides[0]
    shape = (longest + 1, len(padded) - longest)
    return as_strided(padded[longest:], shape, (-stride, stride), writeable=False)


def spikes(
    values: FloatArray, windows: IntArray, theta: float, alpha: float, reach: int
) -> IntArray:
    """The [start, end) of each upward spike, from `msdw`'s results.

    A local minimum under −α·θ pairs with the highest local maximum over α·θ in the `reach`
    samples before it, if they differ by more than θ. The spike runs from T(Max) − W(T(Max)) to
    T(Min). Spikes that overlap are joined.
    """
    maxima, minima = _peaks(values, alpha * theta), _peaks(-values, alpha * theta)
    firsts, lasts = np.searchsorted(maxima, minima - reach), np.searchsorted(maxima, minima)
    found = []
    for index in np.flatnonzero(lasts > firsts):
        earlier, bottom = maxima[firsts[index] : lasts[index]], minima[index]
        top = earlier[values[earlier].argmax()]
        if values[top] - values[bottom] > theta:
            found.append((top - windows[top], bottom + 1))
    return merged(np.array(found, dtype=np.intp).reshape(-1, 2), gap=-1)


def _peaks(values: FloatArray, floor: float) -> IntArray:
    padded = np.concatenate([[0.0], values, [0.0]])
    return np.flatnonzero((values > floor) & (values > padded[:-2]) & (values >= padded[2:]))
