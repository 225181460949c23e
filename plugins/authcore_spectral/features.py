"""What is measured of an EEG or an EMG: tables with a row for each band or measure.

The table "channel" has a column for each channel, and serves any montage. The others describe
pairs of channels, and need a model of that montage.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy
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
_EEG_FRAME_S = 1.0
_EEG_POWER_BINS = (*range(1, 15), 16, 18, 20, 23, 26, 30, 35, 40, 45)
_EEG_COHERENCY_BINS = (1, 3, 5, 7, 9, 11, 13, 16, 20, 25, 30, 37, 45)
# The log spectrum of white noise varies by about 1.5 / sqrt(frames).
_EEG_MIN_UNEVENNESS = 2.6
_EEG_MAX_RANGE = 2e5
_EEG_MIN_VARIATION = 0.3
_EMG_FRAME_S = 0.32
_EMG_POWER_BINS = (1, 6, 11, 16, 21, 26, 32)
_EMG_COHERENCY_BINS = (1, 12, 22, 32)
_EMG_NEIGHBOURS = ((0, 1), (1, 1), (1, 2))
_EMG_MIN_BAND_RATIO = 1.8
_EMG_MAX_LINE = 0.8
_EMG_MAX_SWING = 2.0


def frame_spectra(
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
    window = scipy.signal.windows.hann(size)
    usable = sliding_window_view(signal.usable, size)[:: size // 2] @ window / window.sum()
    kept = np.flatnonzero(usable >= _MIN_USABLE)[:_MAX_FRAMES]
    if len(kept) < max(2 * needed_s / frame_s - 1, 4):
        raise Retry("too little signal", advice)
    cuts = sliding_window_view(signal.samples[:MAX_CHANNELS], size, axis=1)[:, kept * (size // 2)]
    cuts = cuts - cuts.mean(axis=2, keepdims=True)
    scale = np.median(cuts.std(axis=2).max(axis=0))
    if scale <= _FLOOR * np.abs(signal.samples).max():
        raise Retry("no contact", "the signal is flat; check the electrodes")
    return np.asarray(scipy.fft.rfft(cuts / scale * window).transpose(1, 2, 0))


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


def eeg_tables(signal: Signal, needed_s: float) -> dict[str, FloatArray]:
    """Band powers and coherency from 1 to 45 Hz."""
    top_hz = _EEG_POWER_BINS[-1] / _EEG_FRAME_S
    frames = frame_spectra(signal, _EEG_FRAME_S, top_hz, needed_s, "sit still and blink less")
    if not _resembles_eeg(frames):
        raise Retry("not an EEG", "it is only noise or a steady tone; check the electrodes")
    coherency = log_coherency(cross_spectra(frames, _EEG_COHERENCY_BINS))
    count = frames.shape[2]
    return {
        "channel": log_powers(cross_spectra(frames, _EEG_POWER_BINS)),
        "in_phase": coherency.real[:, *np.triu_indices(count)],
        "lagged": coherency.imag[:, *np.triu_indices(count, 1)],
    }


def _resembles_eeg(frames: ComplexArray) -> bool:
    """Whether any channel has a broad spectrum that is not level, and whose peak varies."""
    powers = power(frames[:, 1:])
    typical = np.median(powers, axis=0)
    rhythms = typical[2 : _EEG_POWER_BINS[-1] - 1]
    uneven = np.log(rhythms).std(axis=0) > _EEG_MIN_UNEVENNESS / np.sqrt(len(frames))
    strongest = powers[:, rhythms.argmax(axis=0) + 2, np.arange(powers.shape[2])]
    quartiles = np.quantile(strongest, [0.25, 0.5, 0.75], axis=0)
    varies = quartiles[2] - quartiles[0] > _EEG_MIN_VARIATION * quartiles[1]
    broad = typical.max(axis=0) < _EEG_MAX_RANGE * np.median(rhythms, axis=0)
    return bool((varies & broad & uneven).any())


def emg_tables(signal: Signal, needed_s: float) -> dict[str, FloatArray]:
    """For each channel, its spectrum and how steady it is; and what its neighbours share.

    Every table has a column centred on each channel, so turning or flipping an armband only
    reorders the columns.
    """
    top_hz = _EMG_POWER_BINS[-1] / _EMG_FRAME_S
    advice = "relax, clench for a few seconds, and repeat"
    frames = frame_spectra(signal, _EMG_FRAME_S, top_hz, needed_s, advice)
    frames = frames[:, : _EMG_POWER_BINS[-1] + 1]
    powers = power(frames)
    # How hard someone clenches changes from moment to moment, so each frame counts the same.
    levelled = frames / np.sqrt(powers.mean(axis=(1, 2), keepdims=True))
    effort = np.log(powers.mean(axis=1))
    # What a notch leaves of pure hum dies away over many orders of magnitude.
    if not _resembles_emg(levelled) or effort.std(axis=0).min() > _EMG_MAX_SWING:
        raise Retry("not an EMG", "it is only noise or a steady tone; check the electrodes")
    change = np.diff(effort, axis=0)
    waves = scipy.fft.irfft(frames, axis=1)
    squares = waves[:, waves.shape[1] // 4 : -waves.shape[1] // 4] ** 2 + 1e-12
    kurtosis = ((squares / squares.mean(axis=1, keepdims=True)) ** 2).mean(axis=(0, 1))
    steadiness = np.log([effort.std(axis=0) + 0.01, np.abs(change).mean(axis=0) + 0.01, kurtosis])
    bands = log_powers(cross_spectra(levelled, _EMG_POWER_BINS))

    coherency = log_coherency(cross_spectra(levelled, _EMG_COHERENCY_BINS)).real
    change /= np.linalg.norm(change, axis=0) + 1e-12
    shared = np.concatenate([coherency, [change.T @ change]])
    ring = np.arange(frames.shape[2])

    def pairs(behind: int, ahead: int) -> FloatArray:
        return np.asarray(shared[:, (ring - behind) % len(ring), (ring + ahead) % len(ring)])

    neighbours = [(pairs(near, far) + pairs(far, near)) / 2 for near, far in _EMG_NEIGHBOURS]
    return {"channel": np.vstack([bands, steadiness]), "neighbours": np.vstack(neighbours)}


def _resembles_emg(frames: ComplexArray) -> bool:
    """Whether the spectrum from 9 to 75 Hz is neither level nor a single line."""
    spectrum = power(frames).mean(axis=(0, 2))
    bands = [spectrum[low:high].mean() for low, high in ((3, 7), (7, 14), (21, 25))]
    line = np.sort(spectrum)[-4:].sum() / spectrum.sum()
    return bool(max(bands) > _EMG_MIN_BAND_RATIO * min(bands) and line < _EMG_MAX_LINE)
