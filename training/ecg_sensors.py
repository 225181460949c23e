"""Frequency responses that make a beat look as if another sensor had recorded it.

Each function gives one row for each beat. Responses combine by multiplication.
"""

import numpy as np
from numpy.typing import NDArray

from authcore_ecg.features import RATE_HZ, TIMES
from authcore_ecg.waves import Floats

Response = NDArray[np.complex128]

_PADDED = 256
_HERTZ = np.fft.rfftfreq(_PADDED, 1 / RATE_HZ)
_TREBLE = np.minimum(_HERTZ / 30, 1.4)


def through(waves: Floats, response: Response) -> Floats:
    """The waves, filtered. A ramp joins each one's end to its start."""
    back = np.linspace(waves[:, -1], waves[:, 0], _PADDED - len(TIMES), axis=1)
    return np.fft.irfft(np.fft.rfft(np.hstack([waves, back])) * response)[:, : len(TIMES)]


def tilted(gain: Floats, phase: Floats) -> Response:
    """More or less treble, earlier or later."""
    return np.asarray(np.exp(gain * _TREBLE**2 + 1j * phase * _TREBLE**3))


def turned(angle: Floats) -> Response:
    """One phase for the whole QRS complex, which trades Q for S as a turn of the axis does."""
    return np.asarray(np.exp(1j * angle * np.tanh(_HERTZ / 8)))


def high_passed(corner_hz: Floats) -> Response:
    """The phase lead of a high-pass filter. A negative corner takes one away."""
    return np.asarray(1 + 1j * corner_hz * _HERTZ / (_HERTZ**2 + 0.5))


def without_recorder(random: np.random.Generator, count: int) -> Response:
    """Undo the recorder that every CinC recording shares: it dulls and delays the treble.

    A model that knew only that recorder would find the people on any other sensor all alike.
    """
    gain, phase = random.uniform(-0.13, 0.65, (count, 1)), random.normal(1.1, 0.3, (count, 1))
    treble = np.exp((gain + 1j * phase) * _TREBLE**2)
    return np.asarray(treble * high_passed(-random.uniform(0, 0.5, (count, 1))))


def narrow(random: np.random.Generator, count: int) -> Response:
    """The steep filter ahead of a low sampling rate."""
    return np.asarray(1 / (1 + (_HERTZ / random.uniform(40, 62, (count, 1))) ** 12), np.complex128)


def analogue(random: np.random.Generator, count: int) -> Response:
    """A monitor's second-order Butterworth filters: a low-pass, and the phase of a high-pass."""
    low = 1j * _HERTZ / random.uniform(35, 70, (count, 1))
    high = 1j * _HERTZ / random.uniform(0.1, 0.6, (count, 1))
    undelayed = np.exp(2**0.5 * low) / _butterworth(low)
    return np.asarray(undelayed * np.exp(1j * np.angle(high * high / _butterworth(high) + 1e-12)))


def _butterworth(s: Response) -> Response:
    return np.asarray(1 + 2**0.5 * s + s * s)
