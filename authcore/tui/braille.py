"""Curves as braille characters, each of which is 2 dots wide and 4 high."""

import numpy as np
from numpy.typing import NDArray

from authcore.signal import FloatArray

Cells = NDArray[np.uint32]
BLANK = 0x2800
_BITS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]], dtype=np.uint32)


def envelope(samples: FloatArray, edges: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The lowest and highest value between each two `edges`, which count samples.

    So a narrow peak keeps its height however far one zooms out. NaN stands for no signal there.
    """
    if len(samples) < 2:
        return np.full(len(edges) - 1, np.nan), np.full(len(edges) - 1, np.nan)
    first, last = np.clip([int(edges[0]), int(edges[-1]) + 2], 0, [len(samples) - 1, len(samples)])
    part = samples[first : max(last, first + 1)]
    part, edges = np.where(np.isfinite(part), part, np.nan), edges - first
    crossings = np.interp(edges, np.arange(len(part)), part, left=np.nan, right=np.nan)
    low, high = np.fmin(crossings[:-1], crossings[1:]), np.fmax(crossings[:-1], crossings[1:])
    starts = np.clip(np.ceil(edges), 0, len(part)).astype(np.intp)
    filled, padded = starts[1:] > starts[:-1], np.append(part, np.nan)
    low[filled] = np.fmin(low, np.fmin.reduceat(padded, starts)[:-1])[filled]
    high[filled] = np.fmax(high, np.fmax.reduceat(padded, starts)[:-1])[filled]
    return low, high


def draw(low: FloatArray, high: FloatArray, limits: tuple[float, float], rows: int) -> Cells:
    """The dots of each cell, as bits to add to `BLANK`. There are two values for each column."""
    bottom, top = limits
    scale = (4 * rows - 1) / (top - bottom)
    upper = np.clip(np.rint((top - high) * scale), 0, 4 * rows - 1)
    lower = np.clip(np.rint((top - low) * scale), 0, 4 * rows - 1)
    heights = np.arange(4 * rows)[:, None]
    dots = ((heights >= upper) & (heights <= lower)).reshape(rows, 4, len(low) // 2, 2)
    return np.asarray((dots * _BITS[:, None, :]).sum(axis=(1, 3)), dtype=np.uint32)


def limits_of(low: FloatArray, high: FloatArray) -> tuple[float, float]:
    """A range that holds every value, and is never empty."""
    if np.isnan(low).all():
        return -1.0, 1.0
    bottom, top = float(np.nanmin(low)), float(np.nanmax(high))
    if top - bottom <= 1e-9 * max(abs(top), 1e-3):
        margin = max(abs(top), 1.0)
        return bottom - margin, top + margin
    return bottom, top


def characters(cells: Cells, empty: str | Cells = " ") -> list[str]:
    """One string for each row, with `empty` where a cell has no dot."""
    codes = np.where(cells > 0, cells + BLANK, ord(empty) if isinstance(empty, str) else empty)
    return [row.tobytes().decode("utf-32-le") for row in codes.astype("<u4")]
