"""Band-pass, mains notch, median and resampling. Each runs along the last axis, without delay."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated

import numpy as np
import scipy
from msgspec import Meta
from numpy.typing import NDArray

from authcore import Retry, Signal

FloatArray = NDArray[np.float64]
Hertz = Annotated[float, Meta(gt=0)]

_HUM_FIT_S = 0.4
# Below this, an alias of the mains lies among the frequencies of the signal itself.
_LOWEST_ALIAS_HZ = 30.0
_PASSBAND_SHARE = 0.8
_HALF_FILTER_SAMPLES = 40
_MAX_DENOMINATOR = 100
_MAX_UPSAMPLING = 20


def mirrored(samples: FloatArray, before: int, after: int) -> FloatArray:
    """`samples`, extended at both ends by reflection."""
    return np.pad(samples, [(0, 0)] * (samples.ndim - 1) + [(before, after)], "reflect")


def odd_size(seconds: float, rate_hz: float, count: int) -> int:
    """The nearest odd number of samples, so that a window has a centre, within `count`."""
    return int(min(seconds * rate_hz, count - 1) / 2) * 2 + 1


def bandpass(
    samples: FloatArray, rate_hz: float, low_hz: float, high_hz: float, order: int = 2
) -> FloatArray:
    """A Butterworth high-pass and low-pass, each run forwards and backwards.

    A `low_hz` of 0, or a `high_hz` at or above half the rate, leaves that side open.
    """
    if not low_hz and high_hz >= rate_hz / 2:
        return samples
    count = samples.shape[-1]
    cutoffs = [hz for hz in (low_hz, high_hz, rate_hz / 2 - high_hz) if hz > 0]
    margin = math.ceil(min(order * rate_hz / min(cutoffs), 2 * count))
    # Mirroring a drift would put a kink at each end, so the linear trend bypasses the filter.
    detrended = scipy.signal.detrend(samples)
    filtered = mirrored(detrended, margin, margin)
    for section in _butterworth(rate_hz, low_hz, high_hz, order):
        filtered = scipy.signal.filtfilt(section[:3], section[3:], filtered, padlen=0)
    result: FloatArray = filtered[..., margin:-margin]
    if not low_hz:
        result += samples - detrended
    return result


@functools.lru_cache(maxsize=32)
def _butterworth(rate_hz: float, low_hz: float, high_hz: float, order: int) -> FloatArray:
    sections = []
    if low_hz:
        sections.append(scipy.signal.butter(order, low_hz, "highpass", fs=rate_hz, output="sos"))
    if high_hz < rate_hz / 2:
        sections.append(scipy.signal.butter(order, high_hz, "lowpass", fs=rate_hz, output="sos"))
    return np.vstack(sections)


def notch(
    samples: FloatArray, rate_hz: float, mains_hz: tuple[float, ...], width_hz: float
) -> FloatArray:
    """Zero-phase second-order notches. Mains above half the rate is removed where it aliases to.

    The hum at each end is fitted and continued past it, so that the notch has settled by the
    first sample.
    """
    aliases = {hz: abs(hz - rate_hz * round(hz / rate_hz)) for hz in mains_hz}
    cycles = tuple(at / rate_hz for hz, at in aliases.items() if at >= min(hz, _LOWEST_ALIAS_HZ))
    if not cycles:
        return samples
    count = samples.shape[-1]
    level = samples.mean(axis=-1, keepdims=True)
    centred = samples - level
    margin = math.ceil(min(2 * rate_hz / width_hz, count - 1))
    padded = mirrored(centred, margin, margin)
    fitted = round(_HUM_FIT_S * rate_hz)
    if 8 * len(cycles) < fitted <= count:
        fit, correction = _hum_continuation(cycles, fitted, margin)
        padded[..., :margin] += (centred[..., :fitted] @ fit @ correction)[..., ::-1]
        padded[..., -margin:] += centred[..., : -fitted - 1 : -1] @ fit @ correction
    for b, a in _notches(cycles, width_hz / rate_hz):
        padded = scipy.signal.filtfilt(b, a, padded, padlen=0)
    return np.asarray(padded[..., margin : margin + count] + level)


@functools.lru_cache(maxsize=32)
def _notches(cycles: tuple[float, ...], width: float) -> list[tuple[FloatArray, FloatArray]]:
    notches = []
    for at in cycles:
        # At half the rate a notch meets its own mirror image, which doubles its width.
        own_width = width / 2 if at > 0.5 - width / 2 else width
        notches.append(scipy.signal.iirnotch(at, at / own_width, fs=1))
    return notches


@functools.lru_cache(maxsize=16)
def _hum_continuation(
    cycles: tuple[float, ...], fitted: int, margin: int
) -> tuple[FloatArray, FloatArray]:
    """Two matrices: from the first samples to the hum's sine part, and from that to the margin.

    Mirroring continues a cosine correctly but inverts a sine, so twice the sine is subtracted.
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


def resample(samples: FloatArray, rate_hz: float, new_rate_hz: float) -> FloatArray:
    """The band-limited signal at the times k / `new_rate_hz`.

    Frequencies up to 0.4 of the lower rate pass unchanged, and none above half of it remain.
    """
    count = max(round(samples.shape[-1] * new_rate_hz / rate_hz), 1)
    factor = max(rate_hz, new_rate_hz) / min(rate_hz, new_rate_hz)
    ratio = Fraction(factor).limit_denominator(_MAX_DENOMINATOR)
    up, down = ratio.as_integer_ratio()
    if new_rate_hz < rate_hz:
        up, down = down, up
    stretch = float(max(up, down))
    exact = math.isclose(ratio, factor, rel_tol=1e-12)
    if not exact:
        # A measured rate is no simple fraction, and the nearest one would let the times drift. So
        # resample to about twice the new rate, and read a cubic spline at the exact times.
        fine = Fraction(2 * up, down)
        up, down, stretch = fine.numerator, fine.denominator, stretch * fine.numerator / up
    level = samples.mean(axis=-1, keepdims=True)
    taps = _anti_alias(stretch)
    result = scipy.signal.resample_poly(samples - level, up, down, -1, taps, padtype="reflect")
    if not exact:
        at = [np.arange(count) * (up / down) * rate_hz / new_rate_hz]
        result = np.apply_along_axis(scipy.ndimage.map_coordinates, -1, result, at, mode="mirror")
    return np.asarray(result[..., :count] + level)


@functools.lru_cache(maxsize=16)
def _anti_alias(stretch: float) -> FloatArray:
    """A raised-cosine low-pass, for a grid that is `stretch` times as fine as the lower rate."""
    fade = np.linspace(0, 1, 32, endpoint=False)
    edge = (_PASSBAND_SHARE + (1 - _PASSBAND_SHARE) * fade) / stretch
    count = 2 * round(_HALF_FILTER_SAMPLES * stretch) + 1
    gains = [1, *np.cos(np.pi / 2 * fade) ** 2, 0, 0]
    return np.asarray(scipy.signal.firwin2(count, [0, *edge, 1 / stretch, 1], gains, window=None))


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


@dataclass(frozen=True)
class Median:
    """Remove clicks that are shorter than half the window."""

    window_s: Annotated[float, Meta(gt=0, le=10)] = 0.01

    def __call__(self, signal: Signal) -> Signal:
        size = odd_size(self.window_s, signal.rate_hz, signal.samples.shape[1])
        rows = [scipy.ndimage.median_filter(row, size, mode="mirror") for row in signal.samples]
        return signal.replace(samples=rows)


@dataclass(frozen=True)
class Resample:
    """Bring the signal to one sampling rate, keeping every time exact."""

    rate_hz: Annotated[float, Meta(ge=10, le=20_000)] = 250.0

    def __call__(self, signal: Signal) -> Signal:
        if signal.rate_hz == self.rate_hz:
            return signal
        if self.rate_hz > _MAX_UPSAMPLING * signal.rate_hz:
            raise Retry("rate too low", f"{signal.rate_hz:g} Hz is too slow; check the rate")
        if signal.samples.shape[1] < 2:
            raise Retry("too short", "record for longer, or check the rate")
        samples = resample(signal.samples, signal.rate_hz, self.rate_hz)
        return signal.replace(samples=samples, rate_hz=self.rate_hz)
