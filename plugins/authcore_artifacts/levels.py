"""What TTD's first threshold is set against: a recording's amplitude, and its level at rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from authcore_artifacts.runs import BoolArray, FloatArray
from authcore_artifacts.smoothing import middle
from authcore_artifacts.ttd import Windows

_BLOCK_S = 0.25
_MIN_BLOCKS = 20
_REST_SHARE = 0.2
_ROUNDING = 1e-9
_MIN_CONTRAST = 1.6
# A very strong contraction must not lift ζ over a weak one that still stands well clear of rest.
_MAX_LIFT = 8.0


@dataclass(frozen=True)
class RestingLevel:
    """Each channel's `centre` and `noise` (its standard deviation), over the samples `during`."""

    centre: FloatArray
    noise: FloatArray
    during: BoolArray

    @classmethod
    def of(cls, samples: FloatArray, during: BoolArray) -> RestingLevel:
        quiet = samples[:, during]
        return cls(quiet.mean(axis=1), quiet.std(axis=1), during)


def amplitude(samples: FloatArray, centre: FloatArray, noise: FloatArray) -> FloatArray:
    """The distance from rest: for several channels, the root mean square over them.

    Each channel is first brought to the same noise, so that a noisy electrode drowns no other.
    """
    if len(samples) == 1:
        return np.asarray(np.abs(samples[0] - centre[0]))
    live = noise > _ROUNDING * noise.max()
    weights = np.ones(len(noise))
    if live.any():
        weights = live * np.mean(noise[live] ** 2) / np.where(live, noise, 1) ** 2
    power = np.zeros(samples.shape[1])
    for row, level, weight in zip(samples, centre, weights, strict=True):
        power += weight * (row - level) ** 2
    return np.sqrt(power / np.count_nonzero(weights))


def block_size(rate_hz: float, count: int) -> int:
    """How many samples a level is measured over."""
    return max(min(round(_BLOCK_S * rate_hz), count // _MIN_BLOCKS), 1)


def in_blocks(values: NDArray[Any], size: int) -> NDArray[Any]:
    """The last axis cut into rows of `size`, without the remainder."""
    count = values.shape[-1] // size
    return values[..., : count * size].reshape(*values.shape[:-1], count, size)


def quietest(samples: FloatArray, usable: BoolArray, size: int) -> BoolArray:
    """The samples of the quietest fifth of the blocks. A dropout is silent, but it is no rest."""
    blocks = in_blocks(samples, size)
    centred = blocks - middle(blocks.mean(axis=2))[:, None, None]
    power = np.einsum("cbs,cbs->b", centred, centred)
    whole = in_blocks(usable, size).all(axis=1)
    varies = np.concatenate([[True], (blocks != blocks[..., :1]).any(axis=(0, 2)), [True]])
    moving = whole & varies[:-2] & varies[1:-1] & varies[2:]
    # Without any noise, though, silence is all the rest that there is.
    noisy = moving.any() and power[moving].max() > _MIN_CONTRAST**4 * power[moving].min()
    eligible = np.flatnonzero(moving if noisy else whole) if whole.any() else np.arange(len(power))
    chosen = np.zeros(len(power), dtype=bool)
    chosen[eligible[np.argsort(power[eligible])[: int(_REST_SHARE * len(eligible)) + 1]]] = True
    return np.concatenate([chosen.repeat(size), np.zeros(len(usable) % size, dtype=bool)])


def between_levels(
    amplitudes: FloatArray, usable: BoolArray, size: int, windows: Windows, noise: float
) -> float | None:
    """The ζ midway, in decibels, between the level of rest and that of activity.

    A block's level is the ζ at which half its local windows are active. The levels are split in
    two by Otsu's method. None means that they are all alike: all rest, or all activity.
    """
    each = max(size // windows.m, 1)
    rank = windows.m - windows.r0
    local = np.partition(in_blocks(amplitudes, windows.m), rank, axis=1)[:, rank]
    levels = middle(in_blocks(local, each))[in_blocks(usable, each * windows.m).all(axis=1)]
    if len(levels) < 2 or not levels.any():
        return None
    logs = np.sort(np.log(np.maximum(levels, max(noise / 2, _ROUNDING * levels.max()))))
    below = np.arange(1, len(logs))
    sums = np.cumsum(logs)
    low, high = sums[:-1] / below, (sums[-1] - sums[:-1]) / below[::-1]
    split = np.argmax(below * below[::-1] * (high - low) ** 2)
    contrast = np.exp(high[split] - low[split])
    if contrast < _MIN_CONTRAST:
        return None
    return float(np.exp(low[split]) * min(np.sqrt(contrast), _MAX_LIFT))
