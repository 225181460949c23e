"""Zero-phase band-pass and mains notch."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from authcore import Retry, Signal
from authcore_filters.blocks import FloatArray, in_blocks, mirrored

Hertz = Annotated[float, Meta(gt=0)]

_HUM_FIT_S = 0.4
# Below this, an alias of the mains lies among the frequencies that make up the signal itself.
_LOWEST_ALIAS_HZ = 30.0


def bandpass(
    samples: FloatArray, rate_hz: float, low_hz: float, high_hz: float, order: int = 2
) -> FloatArray:
    """A Butterworth high-pass and low-pass, each run forwards and backwards, along the last axis.

    A `low_hz` of 0, or a `high_hz` at or above half the rate, leaves that side open.
    """
    count = samples.shape[-1]
    cutoffs = [hz for hz in (low_hz, high_hz, rate_hz / 2 - high_hz) if hz > 0]
    margin = math.ceil(min(order * rate_hz / min(cutoffs), 2 * count))
    # Mirroring a drift would put a kink at each end, so the straight part goes around the filter.
    time = np.arange(count) - (count - 1) / 2
    slope = (samples @ time)[..., None] / max(time @ time, 1)
    trend = samples.mean(axis=-1, keepdims=True) + slope * time
    filtered = in_blocks(
        mirrored(samples - trend, margin),
        margin,
        lambda spectrum, size: np.fft.irfft(
            spectrum * _butterworth(size, low_hz / rate_hz, high_hz / rate_hz, order)
        ),
    )
    return filtered if low_hz else filtered + trend


@functools.lru_cache(maxsize=32)
def _butterworth(size: int, low: float, high: float, order: int) -> FloatArray:
    warped = np.tan(np.pi * np.fft.rfftfreq(size))
    gain = np.ones_like(warped)
    with np.errstate(divide="ignore", over="ignore"):
        if low:
            gain /= 1 + (math.tan(math.pi * low) / warped) ** (2 * order)
        if high < 0.5:
            gain /= 1 + (warped / math.tan(math.pi * high)) ** (2 * order)
    return gain


def notch(
    samples: FloatArray, rate_hz: float, mains_hz: tuple[float, ...], width_hz: float
) -> FloatArray:
    """Zero-phase second-order notches. Mains above half the rate is removed where it aliases to.

    The hum at each end is fitted and carried on past it, so that the notch has settled by the
    first sample.
    """
    aliases = ((hz, abs(hz - rate_hz * round(hz / rate_hz))) for hz in mains_hz)
    cycles = tuple(at / rate_hz for hz, at in aliases if at >= min(hz, _LOWEST_ALIAS_HZ))
    count = samples.shape[-1]
    if not cycles:
        return samples
    level = samples.mean(axis=-1, keepdims=True)
    centred = samples - level
    margin = math.ceil(min(2 * rate_hz / width_hz, count - 1))
    padded = mirrored(centred, margin)
    fitted = round(_HUM_FIT_S * rate_hz)
    if 8 * len(cycles) < fitted <= count:
        fit, mend = _hum_continuation(cycles, fitted, margin)
        padded[..., :margin] += (centred[..., :fitted] @ fit @ mend)[..., ::-1]
        padded[..., -margin:] += centred[..., : -fitted - 1 : -1] @ fit @ mend
    filtered = in_blocks(
        padded,
        margin,
        lambda spectrum, size: np.fft.irfft(spectrum * _notches(size, cycles, width_hz / rate_hz)),
    )
    filtered += level
    return filtered


@functools.lru_cache(maxsize=32)
def _notches(size: int, cycles: tuple[float, ...], width: float) -> FloatArray:
    distance = (np.fft.rfftfreq(size) - np.array(cycles)[:, None]) ** 2
    gain = np.prod(distance / (distance + (width / 2) ** 2), axis=0)
    return np.asarray(gain / gain[0])


@functools.lru_cache(maxsize=16)
def _hum_continuation(
    cycles: tuple[float, ...], fitted: int, margin: int
) -> tuple[FloatArray, FloatArray]:
    """Matrices from the first samples to the hum's sine part, and from that to the margin's mend.

    Mirroring carries a cosine on correctly and turns a sine over, so twice the sine is taken off.
    """
    index = np.arange(fitted)
    time = index[:, None] / fitted
    phase = 2 * np.pi * np.outer(index, cycles)
    waves = np.hstack([np.sin(phase), np.cos(phase)])
    # The terms that grow with time follow a mains frequency that is a little off.
    basis = np.hstack([waves, waves * time, time ** np.arange(4)])
    weight = np.sqrt(np.sin(np.pi * (index + 0.5) / fitted))
    fit = np.linalg.pinv(basis * weight[:, None], rcond=1e-3)[: len(cycles)] * weight
    return fit.T, -2 * np.sin(2 * np.pi * np.outer(cycles, np.arange(1, margin + 1)))


@dataclass(frozen=True)
class Bandpass:
    """Keep a band of frequencies, without shifting any wave in time."""

    low_hz: Annotated[float, Meta(ge=0)] = 0.7
    high_hz: Hertz = 40.0
    order: Annotated[int, Meta(ge=1, le=10)] = 2

    def __post_init__(self) -> None:
        if self.low_hz >= self.high_hz:
            raise ValueError("low_hz must be below high_hz")

    def __call__(self, signal: Signal) -> Signal:
        if self.low_hz >= signal.rate_hz / 2:
            raise Retry("rate too low", f"record at well over {2 * self.low_hz:g} Hz")
        samples = bandpass(signal.samples, signal.rate_hz, self.low_hz, self.high_hz, self.order)
        return signal.replace(samples=samples)


@dataclass(frozen=True)
class Notch:
    """Remove mains hum."""

    mains_hz: tuple[Hertz, ...] = (50.0, 60.0)
    width_hz: Annotated[float, Meta(ge=0.1, le=20)] = 2.0

    def __call__(self, signal: Signal) -> Signal:
        samples = notch(signal.samples, signal.rate_hz, self.mains_hz, self.width_hz)
        return signal.replace(samples=samples)
