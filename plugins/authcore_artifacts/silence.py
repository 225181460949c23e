"""The time before a strap is put on, or after it is taken off, in a recording of heartbeats."""

from __future__ import annotations

import numpy as np

from authcore_artifacts.levels import in_blocks
from authcore_artifacts.runs import BoolArray, FloatArray, IntArray, at_least, runs_of
from authcore_artifacts.smoothing import lowpass, middle

_QRS_HZ = 25.0
_SLOPE_S = 0.02
_BLOCK_S = 0.25
_BLOCKS_PER_BEAT = 6
_SHORTEST_BLOCKS = 12
# A peak over the mean.
_PULSING, _NOISE_LIKE = 5.0, 4.0
_QUIETER, _FAR_QUIETER = 3.0, 30.0


def silences(samples: FloatArray, rate_hz: float, usable: BoolArray) -> IntArray:
    """Stretches of 3 s or more without beats, that are much quieter than the beats elsewhere.

    Loudness alone cannot tell: heartbeats are quiet too, beside a long artifact.
    """
    none = np.empty((0, 2), dtype=np.intp)
    size, lag = max(round(_BLOCK_S * rate_hz), 1), max(round(_SLOPE_S * rate_hz), 1)
    if len(samples) < size * (_SHORTEST_BLOCKS + 3 * _BLOCKS_PER_BEAT) + lag:
        return none
    smooth = lowpass(samples, rate_hz, _QRS_HZ)
    slopes = in_blocks(np.abs(smooth[lag:] - smooth[:-lag]) * usable[lag:], size)
    peaks, means = slopes.max(axis=1), slopes.mean(axis=1)
    heights = in_blocks(peaks, _BLOCKS_PER_BEAT).max(axis=1)
    if heights.max() < _QUIETER * heights.min():
        return none
    pulses = heights * (heights > _PULSING * in_blocks(means, _BLOCKS_PER_BEAT).mean(axis=1))
    three = np.sort([pulses[:-2], pulses[1:-1], pulses[2:]], axis=0)
    level = (three[0] * (three[2] < 2 * three[0])).max()
    found = [none]
    for start, end in at_least(runs_of(peaks < level / _QUIETER), _SHORTEST_BLOCKS).tolist():
        height = middle(in_blocks(peaks[start:end], _BLOCKS_PER_BEAT).max(axis=1))
        if height < max(_NOISE_LIKE * means[start:end].mean(), level / _FAR_QUIETER):
            last = len(samples) if end == len(peaks) else end * size
            found.append(np.array([[start * size, last]]))
    return np.concatenate(found)
