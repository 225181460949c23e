"""What TTD's first threshold is set against: a recording's amplitude, and its level at rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from authcore import Signal
from authcore_artifacts.arrays import (
    NO_RUNS,
    ROUNDING,
    BoolArray,
    FloatArray,
    IntArray,
    at_least,
    in_blocks,
    lowpass,
    runs_of,
)

_BLOCK_S = 0.25
_MIN_BLOCKS = 20
_REST_SHARE = 0.2
_MIN_CONTRAST = 1.6
# A very strong contraction must not lift ζ over a weak one that still stands well clear of rest.
_MAX_LIFT = 8.0
_QRS_HZ = 25.0
_SLOPE_S = 0.02
_BLOCKS_PER_BEAT = 6
_SHORTEST_BLOCKS = 12
# The ratio of the peak slope to the mean slope, for heartbeats and for noise.
_PULSING, _NOISE_LIKE = 5.0, 4.0
_QUIETER, _FAR_QUIETER = 3.0, 30.0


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

    @property
    def overall_noise(self) -> float:
        """The root mean square of the noise, over the channels that have any."""
        return float(np.sqrt(self.noise @ self.noise / max(int(np.count_nonzero(self.noise)), 1)))


def amplitude(samples: FloatArray, centre: FloatArray, noise: FloatArray) -> FloatArray:
    """The distance from rest: for several channels, the root mean square over them.

    Each channel is first brought to the same noise, so that a noisy electrode drowns no other.
    """
    if len(samples) == 1:
        return np.asarray(np.abs(samples[0] - centre[0]))
    live = noise > ROUNDING * noise.max()
    weights = np.ones(len(noise))
    if live.any():
        weights = live * np.mean(noise[live] ** 2) / np.where(live, noise, 1) ** 2
    power = weights @ (samples - centre[:, None]) ** 2
    return np.asarray(np.sqrt(power / np.count_nonzero(weights)))


def block_size(signal: Signal) -> int:
    """How many samples a level is measured over."""
    return max(min(round(_BLOCK_S * signal.rate_hz), signal.samples.shape[1] // _MIN_BLOCKS), 1)


def quietest(samples: FloatArray, usable: BoolArray, size: int) -> BoolArray:
    """The samples of the quietest fifth of the blocks. Dropouts are not counted as rest."""
    blocks = in_blocks(samples, size)
    centred = blocks - np.median(blocks.mean(axis=2), axis=1)[:, None, None]
    power = np.einsum("cbs,cbs->b", centred, centred)
    whole = in_blocks(usable, size).all(axis=1)
    varies = np.concatenate([[True], (blocks != blocks[..., :1]).any(axis=(0, 2)), [True]])
    moving = whole & varies[:-2] & varies[1:-1] & varies[2:]
    if moving.any() and power[moving].max() > _MIN_CONTRAST**4 * power[moving].min():
        eligible = np.flatnonzero(moving)
    elif whole.any():  # The signal has no noise, so its flat blocks are its rest.
        eligible = np.flatnonzero(whole)
    else:
        eligible = np.arange(len(power))
    chosen = np.zeros(len(power), dtype=bool)
    chosen[eligible[np.argsort(power[eligible])[: int(_REST_SHARE * len(eligible)) + 1]]] = True
    return np.concatenate([chosen.repeat(size), np.zeros(len(usable) % size, dtype=bool)])


def between_levels(
    amplitudes: FloatArray, usable: BoolArray, size: int, m: int, r0: int, noise: float
) -> float | None:
    """The ζ midway, in decibels, between the level of rest and that of activity.

    A block's level is the ζ at which half its local windows are active. The levels are split in
    two by Otsu's method. None means that they are all alike: all rest, or all activity.
    """
    each = max(size // m, 1)
    rank = m - r0
    local = np.partition(in_blocks(amplitudes, m), rank, axis=1)[:, rank]
    levels = np.quantile(in_blocks(local, each), 0.5, axis=1, method="higher")
    levels = levels[in_blocks(usable, each * m).all(axis=1)]
    if len(levels) < 2 or not levels.any():
        return None
    logs = np.sort(np.log(np.maximum(levels, max(noise / 2, ROUNDING * levels.max()))))
    below = np.arange(1, len(logs))
    sums = np.cumsum(logs)
    low, high = sums[:-1] / below, (sums[-1] - sums[:-1]) / below[::-1]
    split = np.argmax(below * below[::-1] * (high - low) ** 2)
    contrast = np.exp(high[split] - low[split])
    if contrast < _MIN_CONTRAST:
        return None
    return float(np.exp(low[split]) * min(np.sqrt(contrast), _MAX_LIFT))


def silences(samples: FloatArray, rate_hz: float, usable: BoolArray) -> IntArray:
    """Stretches of 3 s or more without beats, that are much quieter than the beats elsewhere.

    Amplitude alone is not enough, since heartbeats are also quiet beside a long artifact.
    """
    size, lag = max(round(_BLOCK_S * rate_hz), 1), max(round(_SLOPE_S * rate_hz), 1)
    if len(samples) < size * (_SHORTEST_BLOCKS + 3 * _BLOCKS_PER_BEAT) + lag:
        return NO_RUNS
    smooth = lowpass(samples, rate_hz, _QRS_HZ)
    slopes = in_blocks(np.abs(smooth[lag:] - smooth[:-lag]) * usable[lag:], size)
    peaks, means = slopes.max(axis=1), slopes.mean(axis=1)
    heights = in_blocks(peaks, _BLOCKS_PER_BEAT).max(axis=1)
    if heights.max() < _QUIETER * heights.min():
        return NO_RUNS
    pulses = heights * (heights > _PULSING * in_blocks(means, _BLOCKS_PER_BEAT).mean(axis=1))
    three = np.sort([pulses[:-2], pulses[1:-1], pulses[2:]], axis=0)
    level = (three[0] * (three[2] < 2 * three[0])).max()
    found = [NO_RUNS]
    for start, end in at_least(runs_of(peaks < level / _QUIETER), _SHORTEST_BLOCKS).tolist():
        height = np.median(in_blocks(peaks[start:end], _BLOCKS_PER_BEAT).max(axis=1))
        if height < max(_NOISE_LIKE * means[start:end].mean(), level / _FAR_QUIETER):
            last = len(samples) if end == len(peaks) else end * size
            found.append(np.array([[start * size, last]]))
    return np.concatenate(found)
