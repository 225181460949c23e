"""Filtering, cutting and comparing short waves, for many beats at once."""

import copy
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]

_TAPS = np.arange(-3, 5)
_PAD_S = 1.0


class Spectrum:
    """A recording's spectrum, from which zero-phase bands cost one inverse transform each."""

    def __init__(self, samples: Floats, rate_hz: float) -> None:
        self._count = count = len(samples)
        self.rate_hz = rate_hz
        self._pad = pad = min(count - 1, round(_PAD_S * rate_hz))
        # A mirror continues the baseline, wherever in a beat the recording happens to end.
        padded = np.concatenate([samples[pad:0:-1], samples, samples[-2 : -pad - 2 : -1]])
        padded -= padded[0] + np.arange(len(padded)) * (
            (padded[-1] - padded[0]) / (len(padded) - 1 or 1)
        )
        # Whole seconds with few factors give a length that the FFT is quick at, at any usual rate.
        seconds = math.ceil(len(padded) / rate_hz)
        step = 1 << max(seconds.bit_length() - 3, 0)
        self._size = math.ceil(-(-seconds // step) * step * rate_hz)
        self._bins = np.fft.rfft(padded, self._size)

    def narrowed(self, high_hz: float, rate_hz: float) -> "Spectrum":
        """What lies below `high_hz`, at a rate within a thousandth or so of `rate_hz`."""
        other = copy.copy(self)
        other._size = round(self._size * rate_hz / self.rate_hz)
        factor = other._size / self._size
        other.rate_hz = self.rate_hz * factor
        other._pad, other._count = int(self._pad * factor), max(int(self._count * factor), 1)
        other._bins = np.zeros(other._size // 2 + 1, complex)
        shared = slice(min(len(self._bins), len(other._bins)))
        gain = _gain(self._size, self.rate_hz, 0.0, high_hz, 6)
        other._bins[shared] = self._bins[shared] * gain[shared] * factor
        return other

    def band(self, low_hz: float, high_hz: float) -> Floats:
        """What a Butterworth band-pass, run forwards and backwards, leaves."""
        gain = _gain(self._size, self.rate_hz, low_hz, high_hz, 6)
        return np.fft.irfft(self._bins * gain, self._size)[self._pad : self._pad + self._count]

    def envelope(self, low_hz: float, high_hz: float, width: int) -> Floats:
        """The magnitude of a band's analytic signal, averaged over an odd `width` of samples."""
        gain = _gain(self._size, self.rate_hz, low_hz, high_hz, 2)
        analytic = np.fft.ifft(self._bins * gain, self._size)
        smooth = np.correlate(np.abs(analytic), np.full(width, 2 / width), "full")
        return smooth[self._pad + width // 2 :][: self._count]


@functools.lru_cache(maxsize=16)
def _gain(size: int, rate_hz: float, low_hz: float, high_hz: float, order: int) -> Floats:
    hertz = np.maximum(np.fft.rfftfreq(size, 1 / rate_hz), 1e-9)
    gain = 1 / ((1 + (low_hz / hertz) ** 4) * (1 + (hertz / high_hz) ** (2 * order)))
    return np.asarray(gain, np.float32)


def _lanczos(offsets: Floats) -> Floats:
    weights = np.sinc(offsets) * np.sinc(offsets / 4) * (np.abs(offsets) < 4)
    return weights / weights.sum(axis=-1, keepdims=True)  # type: ignore[no-any-return]


_FRACTIONS = 256
_KERNELS = _lanczos(np.linspace(0, 1, _FRACTIONS + 1)[:, None] - _TAPS)


def _taps(positions: Floats) -> tuple[NDArray[np.intp], Floats]:
    whole = np.floor(positions)
    return whole.astype(np.intp), _KERNELS[np.rint((positions - whole) * _FRACTIONS).astype(int)]


def cut(samples: Floats, starts: Floats, length: int) -> Floats:
    """`length` samples from each fractional start. The ends of `samples` extend as constants."""
    whole, kernels = _taps(starts)
    rows = samples.take(whole[:, None] + np.arange(_TAPS[0], length + _TAPS[-1]), mode="clip")
    shape, strides = (len(rows), length, len(_TAPS)), (*rows.strides, rows.itemsize)
    windows = np.ndarray(shape, rows.dtype, rows, strides=strides)
    return (windows @ kernels[:, :, None])[..., 0]  # type: ignore[no-any-return]


def read_at(rows: Floats, positions: Floats) -> Floats:
    """Each row's values at its own row of fractional positions."""
    whole, kernels = _taps(positions)
    length = rows.shape[1]
    index = np.minimum(np.maximum(whole[..., None] + _TAPS, 0), length - 1)
    index += (np.arange(len(rows)) * length)[:, None, None]
    return np.einsum("blt,blt->bl", rows.take(index), kernels)  # type: ignore[no-any-return]


def median(values: Floats) -> Floats:
    """The median along the last axis, at a fifth of NumPy's fixed cost."""
    ordered = values.copy()
    ordered.sort()
    count = ordered.shape[-1]
    return (ordered[..., count // 2] + ordered[..., (count - 1) // 2]) / 2


def detrended(rows: Floats) -> Floats:
    """Each row less its best straight line."""
    basis = _line_basis(rows.shape[-1])
    return rows - rows @ basis @ basis.T


@functools.lru_cache(maxsize=8)
def _line_basis(length: int) -> Floats:
    return unit(np.stack([np.ones(length), np.linspace(-1, 1, length)])).T


def unit(rows: Floats) -> Floats:
    """Each row at length one. A row of zeros stays so."""
    return rows / (np.sqrt(np.vecdot(rows, rows)) + 1e-30)[..., None]  # type: ignore[no-any-return]


def vertex(rows: Floats) -> Floats:
    """The position of each row's highest inner sample, refined by a parabola."""
    at = rows[:, 1:-1].argmax(axis=1) + 1
    flat = at + np.arange(len(rows)) * rows.shape[1]
    left, top, right = rows.take(flat - 1), rows.take(flat), rows.take(flat + 1)
    shift = (right - left) / np.maximum(2 * (2 * top - left - right), 1e-30)
    return at + np.minimum(np.maximum(shift, -1), 1)  # type: ignore[no-any-return]
