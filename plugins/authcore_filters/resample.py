"""Resampling between any two rates, whether or not their ratio is a simple fraction."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from authcore import Retry, Signal
from authcore_filters.blocks import FloatArray, in_blocks, mirrored

_FLAT_SHARE = 0.8
_REACH = 40
_MAX_GROWTH = 20
_BLOCK = 2**15


def resample(samples: FloatArray, rate_hz: float, new_rate_hz: float) -> FloatArray:
    """The band-limited signal at the times k / `new_rate_hz`, along the last axis.

    Frequencies up to 0.4 of the lower rate pass unchanged, and none above half of it remain. One
    filter does that and turns the samples into cubic B-spline coefficients on a grid at least
    twice as fine as the lower rate; the spline is then read at the exact times.
    """
    count = samples.shape[-1]
    band = min(new_rate_hz / rate_hz, 1.0)
    oversample = 1 if band <= 0.5 else 2
    margin = math.ceil(min(_REACH / band, 2 * count))
    level = samples.mean(axis=-1, keepdims=True)
    spare = 3  # The spline reads one coefficient before a time and two after.
    coefficients = in_blocks(
        mirrored(samples - level, margin + spare),
        margin,
        lambda spectrum, size: np.fft.irfft(
            spectrum * _prefilter(size, band, oversample), size * oversample
        ),
        oversample,
    )
    new_count = max(round(count * new_rate_hz / rate_hz), 1)
    stride = oversample * rate_hz / new_rate_hz
    result = np.empty((*samples.shape[:-1], new_count))
    for start in range(0, new_count, _BLOCK):
        at = np.arange(start, min(start + _BLOCK, new_count)) * stride + spare * oversample
        result[..., start : start + _BLOCK] = _spline(coefficients, at) + level
    return result


@functools.lru_cache(maxsize=32)
def _prefilter(size: int, band: float, oversample: int) -> FloatArray:
    cycles = np.fft.rfftfreq(size)
    fade = np.clip((2 * cycles / band - _FLAT_SHARE) / (1 - _FLAT_SHARE), 0, 1)
    spline = (2 + np.cos(2 * np.pi * cycles / oversample)) / 3
    return np.asarray(oversample * np.cos(np.pi / 2 * fade) ** 2 / spline)


def _spline(coefficients: FloatArray, at: FloatArray) -> FloatArray:
    index = at.astype(np.intp)
    t = at - index
    a, b, c, d = (coefficients.take(index + offset, axis=-1) for offset in (-1, 0, 1, 2))
    cubic, square = d - a + 3 * (b - c), 3 * (a + c - 2 * b)
    return np.asarray((((cubic * t + square) * t + 3 * (c - a)) * t + a + 4 * b + c) / 6)


@dataclass(frozen=True)
class Resample:
    """Bring the signal to one sampling rate, keeping every time exact."""

    rate_hz: Annotated[float, Meta(ge=10, le=20_000)] = 250.0

    def __call__(self, signal: Signal) -> Signal:
        if signal.rate_hz == self.rate_hz:
            return signal
        if self.rate_hz > _MAX_GROWTH * signal.rate_hz:
            raise Retry("rate too low", f"{signal.rate_hz:g} Hz is too slow; check the rate")
        samples = resample(signal.samples, signal.rate_hz, self.rate_hz)
        return signal.replace(samples=samples, rate_hz=self.rate_hz)
