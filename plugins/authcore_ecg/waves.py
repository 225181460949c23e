"""A beat's time axis, and the few operations on waves that the whole package shares."""

import functools
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

BEFORE_S, AFTER_S = 0.3, 0.45
"""How far a beat reaches on either side of its R peak."""


def beat_times(rate_hz: float) -> Floats:
    """The time from R of each sample of a beat."""
    return np.arange(round((BEFORE_S + AFTER_S) * rate_hz)) / rate_hz - BEFORE_S


RATE_HZ = 200.0
"""The rate at which beats are stored, and at which the networks read them."""
TIMES = beat_times(RATE_HZ)


def band_pass(
    samples: Floats, rate_hz: float, low_hz: float, high_hz: float, order: int = 6
) -> Floats:
    """A zero-phase Butterworth band-pass: a second-order high-pass, and a low-pass of `order`."""
    # A mirror continues the baseline, wherever in a beat the recording happens to end.
    mirrored = min(samples.shape[-1] - 1, round(rate_hz))
    sections, (b, a) = _design(rate_hz, low_hz, high_hz, order)
    # `filtfilt` takes half the time, but loses precision where the rate dwarfs the cut-offs.
    if a.sum() > 1e-8:
        return np.asarray(scipy.signal.filtfilt(b, a, samples, padtype="even", padlen=mirrored))
    return np.asarray(scipy.signal.sosfiltfilt(sections, samples, padtype="even", padlen=mirrored))


@functools.lru_cache(maxsize=16)
def _design(rate_hz: float, low_hz: float, high_hz: float, order: int) -> tuple[Floats, Any]:
    sections = scipy.signal.butter(order, min(high_hz, 0.49 * rate_hz), fs=rate_hz, output="sos")
    if low_hz:
        high_pass = scipy.signal.butter(2, low_hz, "highpass", fs=rate_hz, output="sos")
        sections = np.vstack([high_pass, sections])
    return sections, scipy.signal.sos2tf(sections)


def detrend(waves: Floats) -> Floats:
    """Short waves less their linear trend, by a matrix that SciPy works out once."""
    return np.asarray(waves @ _detrending(waves.shape[-1]))


@functools.lru_cache(maxsize=16)
def _detrending(length: int) -> Floats:
    return np.asarray(scipy.signal.detrend(np.eye(length)))


def read_at(waves: Floats, positions: Floats) -> Floats:
    """Each wave's values at fractional `positions` along the last axis, by a spline."""
    length, nearest = waves.shape[-1], np.rint(positions)
    if positions.ndim == 1 and (abs(positions - nearest) < 1e-9).all():
        return waves.take(nearest.astype(int), axis=-1, mode="clip")
    # One call reads all the waves, laid end to end. Margins keep each clear of its neighbours.
    margin = 8
    padded = waves.take(np.arange(-margin, length + margin), axis=-1, mode="clip")
    starts = np.arange(margin, padded.size, padded.shape[-1]).reshape(*waves.shape[:-1], 1)
    at = starts + np.clip(positions, 0, length - 1)
    values = scipy.ndimage.map_coordinates(padded.ravel(), at[None], order=5, mode="mirror")
    return np.asarray(values)


def unit(rows: Floats) -> Floats:
    """Each row at length one. A row of zeros stays so."""
    return np.asarray(rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-30))


def vertex(rows: Floats) -> Floats:
    """The position of each row's highest inner sample, refined by a parabola."""
    at = rows[:, 1:-1].argmax(axis=1) + 1
    left, top, right = np.take_along_axis(rows, at[:, None] + (-1, 0, 1), axis=1).T
    shift = (right - left) / np.maximum(2 * (2 * top - left - right), 1e-30)
    return np.asarray(at + np.clip(shift, -1, 1))
