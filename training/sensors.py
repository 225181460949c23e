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


def tilted(gain: Floats, phase: Floats, turn: Floats | float = 0.0) -> Response:
    """More or less treble, earlier or later.

    `turn` is one phase for the whole QRS complex, which trades Q for S as a turn of the axis does.
    """
    angle = phase * _TREBLE**3 + turn * np.tanh(_HERTZ / 8)
    return np.asarray(np.exp(gain * _TREBLE**2 + 1j * angle))


def high_passed(corner_hz: Floats) -> Response:
    """The phase lead of a high-pass filter. A negative corner takes one away."""
    return np.asarray(1 + 1j * corner_hz * _HERTZ / (_HERTZ**2 + 0.5))


def of_site(random: np.random.Generator, source: str, filtered: float) -> Response:
    """One sensor for a whole batch, with a high-pass and a low-pass, each by chance `filtered`.

    The data set's own recorder is mostly undone first. A model that knew only those two recorders
    would find the people on any other sensor all alike.
    """
    if source == "own":
        return np.ones((1, len(_HERTZ)), np.complex128)
    response = tilted(random.normal(0, 0.2, (1, 1)), random.normal(0, 0.4, (1, 1)))
    if source == "cinc2017" and random.random() < 0.8:
        # It dulls and delays the treble, and has a high-pass.
        gain, phase = random.uniform(-0.13, 0.65), random.normal(1.1, 0.3)
        response *= np.exp((gain + 1j * phase) * _TREBLE**2)
        response *= high_passed(-random.uniform(0, 0.5, (1, 1)))
    elif source != "cinc2017" and random.random() < 0.5:
        response *= np.exp(random.uniform(0, 0.4) * _TREBLE**2)
    for high, corners_hz in ((False, (18, 70)), (True, (0.3, 3.5))):
        if random.random() < filtered:
            s = 1j * _HERTZ / np.exp(random.uniform(*np.log(corners_hz)))
            order = int(random.integers(1, 3))
            # A low-pass loses its delay, since beats are timed after it.
            causal = s**order if high else np.exp(0.9 * order**0.5 * s)
            causal = causal / (1 + s if order == 1 else _butterworth(s))
            response *= np.abs(causal) ** 2 if random.random() < 0.3 else causal
    return response


def clipped(random: np.random.Generator, waves: Floats, level: float) -> Floats:
    """The waves, cut off at `level` of the usual peak. People's peaks differ in size."""
    rails = level * waves.max(axis=1, keepdims=True) * random.lognormal(0, 0.3, (len(waves), 1))
    return np.asarray(np.minimum(waves, rails))


def narrow(random: np.random.Generator, count: int) -> Response:
    """The steep filter ahead of a low sampling rate."""
    return np.asarray(1 / (1 + (_HERTZ / random.uniform(40, 62, (count, 1))) ** 12), np.complex128)


def analogue(random: np.random.Generator, count: int) -> Response:
    """A monitor's second-order Butterworth filters: a low-pass, and the phase of a high-pass."""
    low = np.asarray(1j * _HERTZ / random.uniform(35, 70, (count, 1)), np.complex128)
    high = np.asarray(1j * _HERTZ / random.uniform(0.1, 0.6, (count, 1)), np.complex128)
    undelayed = np.exp(2**0.5 * low) / _butterworth(low)
    lead = high * high / _butterworth(high) + 1e-12
    return np.asarray(undelayed * np.exp(1j * np.angle(np.asarray(lead))))


def _butterworth(s: Response) -> Response:
    return np.asarray(1 + 2**0.5 * s + s * s)
