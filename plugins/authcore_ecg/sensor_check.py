"""Whether the sensor is fit: a narrow band, smoothing or clipping makes all hearts look alike.

No single ratio tells these from a person. A small T wave looks like a high-pass filter, and a wide
QRS complex like smoothing. What gives a filter away is the whole shape, such as the undershoot
that follows each wave, and the noise, which passes through the same filter. So a small network
judges the mean beat and the spectra. training/sensor_check.py fits it.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from authcore import read_weights
from authcore_ecg.waves import RATE_HZ, TIMES, Floats, detrend, read_at, unit

FAULTS = ("narrow band", "smoothed", "clipped")
_WEIGHTS = read_weights(Path(__file__).with_name("sensor_check.npz"))[0]

_NOISELESS = 5e-4
_BLUNT_S = 0.018
_FINE = np.arange(48, 72, 0.1)
# Dense in the QRS complex, and clear of the ends.
_OUTLINE = np.r_[6:44:2, 44:82, 82:144:2]
_BASS_HZ, _TREBLE_HZ, _NOISE_HZ = np.arange(10.0), np.arange(10.0, 41, 2), np.arange(3.0, 41, 3)


def _fourier(taper: Floats, hertz: Floats) -> Floats:
    phase = 2 * np.pi * np.outer(TIMES, hertz)
    return np.asarray(taper[:, None] * np.hstack([np.cos(phase), np.sin(phase)]))


_BASS = _fourier(np.minimum(np.hanning(len(TIMES)) * 4, 1), _BASS_HZ)
_TREBLE = _fourier(np.exp(-((TIMES / 0.12) ** 4)), _TREBLE_HZ)
_NOISE = _fourier(np.hanning(len(TIMES)), _NOISE_HZ)


def _log_power(waves: Floats, fourier: Floats, floor: float) -> Floats:
    squares = np.square(waves @ fourier).reshape(2 * len(waves), -1)
    return np.asarray(np.log10(squares.sum(axis=0) / len(waves) + floor))


def describe(beats: Floats, rate_hz: float) -> Floats:
    """The mean beat's outline, slopes and spectrum, and the spectrum of what it leaves of each."""
    beats = unit(detrend(read_at(beats, np.arange(len(TIMES)) * rate_hz / RATE_HZ)))
    # A generator's ECG has no noise at all, which would pass for the work of a filter.
    if np.square(beats - beats.mean(axis=0)).sum() < _NOISELESS * len(beats):
        beats = beats + np.random.default_rng(0).normal(0, 0.002, beats.shape)
    mean = beats.mean(axis=0)
    wave, noise = unit(mean), beats - mean
    unsteady = np.square(noise[:, 49:75] - noise[:, 47:73]).mean(axis=0) + 1e-9
    qrs = np.abs(np.interp(_FINE, np.arange(len(wave)), wave - np.median(wave)))
    top_s = np.count_nonzero(qrs > 0.8 * qrs.max()) * 0.1 / RATE_HZ
    parts = [
        np.arcsinh(20 * wave[_OUTLINE]),  # Enlarges P, T and the undershoots.
        5 * unit(wave[46:80] - wave[44:78]),
        _log_power(wave[None], _BASS, 1e-4),
        _log_power(wave[None], _TREBLE, 1e-6),
        _log_power(noise, _NOISE, 1e-7),
        np.log10(unsteady / unsteady.mean()),  # A clipped top has no noise.
        [top_s / _BLUNT_S],
    ]
    return np.concatenate(parts)


def odds(rows: Floats, weights: Mapping[str, Floats]) -> Floats:
    """For each row of `describe`, how far each of `FAULTS` is beyond its limit, in log odds."""
    hidden = np.maximum(rows @ weights["first"] + weights["first_bias"], 0)
    hidden = np.maximum(hidden @ weights["second"] + weights["second_bias"], 0)
    beyond = np.asarray(hidden @ weights["last"] + weights["last_bias"])
    # Steep flanks suggest clipping, but not under a sharp tip.
    beyond[..., FAULTS.index("clipped")] -= 100 * (rows[..., -1] < 1)
    return beyond


def likeliest_fault(beats: Floats, rate_hz: float) -> tuple[float, str]:
    """The highest of the `odds` for one lead's beats, and which of `FAULTS` has them."""
    beyond = odds(describe(beats, rate_hz), _WEIGHTS)
    return float(beyond.max()), FAULTS[beyond.argmax()]
