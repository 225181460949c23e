"""Frequency responses that make a beat look as if another sensor had recorded it.

Responses combine by multiplication.
"""

import numpy as np
from numpy.typing import NDArray

from authcore_ecg.waves import RATE_HZ, TIMES, Floats

Response = NDArray[np.complex128]

_PADDED = 256
_HERTZ = np.fft.rfftfreq(_PADDED, 1 / RATE_HZ)
_TREBLE = np.minimum(_HERTZ / 30, 1.4)


def through(waves: Floats, response: Response) -> Floats:
    """The waves, filtered along the last axis. A ramp joins each one's end to its start."""
    ramp = np.linspace(waves[..., -1], waves[..., 0], _PADDED - len(TIMES), axis=-1)
    spectra = np.fft.rfft(np.concatenate([waves, ramp], axis=-1))
    return np.fft.irfft(spectra * response)[..., : len(TIMES)]


def tilted(gain: Floats | float, phase: Floats | float) -> Response:
    """More or less treble, earlier or later."""
    return np.asarray(np.exp(gain * _TREBLE**2 + 1j * phase * _TREBLE**3))


def high_passed(corner_hz: Floats | float) -> Response:
    """The phase lead of a high-pass filter. A negative corner takes one away."""
    return np.asarray(1 + 1j * corner_hz * _HERTZ / (_HERTZ**2 + 0.5))


def of_site(random: np.random.Generator, source: str, filtered: float) -> Response:
    """One sensor for a whole batch, with a high-pass and a low-pass, each by chance `filtered`.

    The data set's own recorder is mostly undone first. A model that knew only those two recorders
    would find the people on any other sensor all alike.
    """
    if source == "own":
        return tilted(0, 0)
    response = tilted(random.normal(0, 0.2), random.normal(0, 0.4))
    if source == "cinc2017" and random.random() < 0.8:
        # It dulls and delays the treble, and has a high-pass.
        gain, phase = random.uniform(-0.13, 0.65), random.normal(1.1, 0.3)
        response *= np.exp((gain + 1j * phase) * _TREBLE**2) * high_passed(-random.uniform(0, 0.5))
    elif source == "ptbxl" and random.random() < 0.5:
        response *= tilted(random.uniform(0, 0.4), 0)
    for high, corners_hz in ((False, (18, 70)), (True, (0.3, 3.5))):
        if random.random() < filtered:
            response *= _butterworth(random, np.exp(random.uniform(*np.log(corners_hz))), high)
    return response


def _butterworth(random: np.random.Generator, corner_hz: float, high: bool) -> Response:
    """A filter of the first or second order, run once or both ways."""
    s, order = 1j * _HERTZ / corner_hz, int(random.integers(1, 3))
    # A low-pass loses its delay, since beats are timed after it.
    numerator = s**order if high else np.exp(0.9 * order**0.5 * s)
    once = numerator / (1 + s if order == 1 else 1 + 2**0.5 * s + s * s)
    return np.asarray(np.abs(once) ** 2 if random.random() < 0.3 else once, np.complex128)
