"""Filtering in the frequency domain, a block at a time.

It gives what a forward and a backward pass of the same filter give, in linear time and bounded
memory, and spares each command the second that importing `scipy.signal` takes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]

_BLOCK = 2**15


def fast_length(count: int) -> int:
    """A length of at least `count` that the FFT is quick at. There are few, so caches hit."""
    unit = 1 << max(count.bit_length() - 5, 1)
    return next(unit * m for m in (16, 18, 20, 24, 25, 27, 30, 32) if unit * m >= count)


def mirrored(samples: FloatArray, margin: int) -> FloatArray:
    """`samples` with `margin` more at each end, reflected about the end samples."""
    if margin >= samples.shape[-1]:
        return np.pad(samples, [(0, 0)] * (samples.ndim - 1) + [(margin, margin)], "reflect")
    before, after = samples[..., margin:0:-1], samples[..., -2 : -margin - 2 : -1]
    return np.concatenate([before, samples, after], axis=-1)


def in_blocks(
    padded: FloatArray,
    margin: int,
    process: Callable[[NDArray[np.complex128], int], FloatArray],
    oversample: int = 1,
) -> FloatArray:
    """Overlap-save. `process` turns a block's spectrum and FFT length back into samples.

    `padded` has a `margin` at each end that is cut off, and that covers the filter's reach.
    """
    count = padded.shape[-1] - 2 * margin
    step = fast_length(max(_BLOCK, 8 * margin)) - 2 * margin
    result = np.empty((*padded.shape[:-1], count * oversample))
    for start in range(0, count, step):
        block = padded[..., start : start + step + 2 * margin]
        length = block.shape[-1]
        size = fast_length(length)
        # The FFT wraps around. A ramp from the last value back to the first leaves no step there.
        ramp = np.arange(size - length) / max(size - length, 1)
        bridge = block[..., -1:] + (block[..., :1] - block[..., -1:]) * ramp
        done = process(np.fft.rfft(np.concatenate([block, bridge], axis=-1)), size)
        kept = done[..., margin * oversample : (length - margin) * oversample]
        result[..., start * oversample : (start + step) * oversample] = kept
    return result
