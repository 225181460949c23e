"""Short-time spectra of what a profile's steps have kept, and the matrices made from them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from authcore import Retry, Signal

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]

MAX_CHANNELS = 32
_MAX_FRAMES = 1200
_MIN_USABLE = 0.9
_RIDGE = 1e-3
_FLOOR = 1e-9


def frames(
    signal: Signal, frame_s: float, top_hz: float, needed_s: float, advice: str
) -> ComplexArray:
    """Spectra shaped (frames, bins, channels) of half-overlapping Hann frames, at unit power.

    Frames that reach into a rejected span are left out. The scale is dropped so that no unit or
    gain matters.
    """
    size = round(frame_s * signal.rate_hz)
    if size // 2 < round(top_hz * frame_s):
        raise Retry("rate too low", f"record at {2 * top_hz:g} Hz or more")
    if signal.seconds < max(needed_s, frame_s):
        raise Retry("too short", f"record for longer than {needed_s:g} s")
    window = np.hanning(size)
    usable = sliding_window_view(signal.usable, size)[:: size // 2] @ window / window.sum()
    kept = np.flatnonzero(usable >= _MIN_USABLE)[:_MAX_FRAMES]
    if len(kept) < max(2 * needed_s / frame_s - 1, 4):
        raise Retry("too little signal", advice)
    cuts = sliding_window_view(signal.samples[:MAX_CHANNELS], size, axis=1)[:, kept * (size // 2)]
    cuts = cuts - cuts.mean(axis=2, keepdims=True)
    scale = np.median(cuts.std(axis=2).max(axis=0))
    if scale <= _FLOOR * np.abs(signal.samples).max():
        raise Retry("no contact", "the signal is flat; check the electrodes")
    return np.asarray(np.fft.rfft(cuts / scale * window).transpose(1, 2, 0))


def power(spectra: ComplexArray) -> FloatArray:
    """The squared magnitude, kept above zero so that a dead channel has a logarithm."""
    return np.asarray(spectra.real**2 + spectra.imag**2 + _FLOOR)


def cross_spectra(spectra: ComplexArray, edges: Sequence[int]) -> ComplexArray:
    """One channels × channels matrix for each band between two `edges`, which count bins.

    A frame louder than the median counts only as much as the median, so no artifact can dominate.
    """
    matrices = []
    for low, high in itertools.pairwise(edges):
        band = spectra[:, low:high]
        powers = power(band).mean(axis=1)
        loudness = np.maximum((powers / np.median(powers, axis=0)).mean(axis=1), 1)
        rows = (band / np.sqrt(loudness)[:, None, None]).reshape(-1, band.shape[2])
        matrices.append(rows.T @ rows.conj() / len(rows) + _FLOOR * np.eye(band.shape[2]))
    return np.array(matrices)


def log_powers(matrices: ComplexArray) -> FloatArray:
    """The logarithm of each band's power in each channel, less their mean."""
    logs = np.log(np.diagonal(matrices, axis1=1, axis2=2).real)
    return np.asarray(logs - logs.mean())


def log_coherency(matrices: ComplexArray) -> ComplexArray:
    """The matrix logarithm of each band's coherency, in which straight distances make sense."""
    size = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2).real)
    values, vectors = np.linalg.eigh(matrices / size[:, None] / size[:, :, None])
    scaled = vectors * np.log(np.maximum(values, 0) + _RIDGE)[:, None]
    return np.asarray(scaled @ vectors.conj().swapaxes(1, 2))
