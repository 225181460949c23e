"""The ideal beat of KR 10-2018-0072290, and how like it a beat is."""

import functools

import numpy as np

from authcore_ecg.waves import Floats, median

RATE_HZ = 128.0
BEFORE_S = 0.3
AFTER_S = 0.45
_LENGTH = 95
_R = 39

Peaks = tuple[tuple[float, float], ...]
PUBLISHED_PEAKS: Peaks = ((20, 0.03), (35, -0.37), (_R, 1.75), (43, -0.65), (74, 0.22))
"""The sample number (from 1, at 128 Hz) and the amplitude of P, Q, R, S and T."""

# Where each of P, Q, R, S and T is sought, in seconds from R, and which way it points.
_SEARCH = ((-0.25, -0.08, 1), (-0.07, -0.01, -1), (-0.004, 0.004, 1), (0.01, 0.08, -1),
           (0.14, 0.4, 1))  # fmt: skip


def _published() -> Floats:
    beat = np.zeros(_LENGTH + 1)
    k = np.arange(1, 28)
    beat[13:20] = 0.03 - (k[:7] - 7) ** 2 / 1200
    beat[21:28] = 0.03 - (k[:7] - 1) ** 2 / 1200
    beat[32:35] = -k[:3] / 10
    beat[35:40] = k[:5] ** 2 / 10 - 0.47
    beat[41:45] = (k[:4] - 4) ** 2 / 10 - 0.65
    beat[46:73] = k**2 / 3330
    beat[76:85] = (k[:9] - 9) ** 2 / 300
    for number, amplitude in PUBLISHED_PEAKS:
        beat[int(number)] = amplitude
    for number in (40, 45, 73, 75):
        beat[number] = (beat[number - 1] + beat[number + 1]) / 2
    return beat[1:]


def ideal_beat(peaks: Peaks = PUBLISHED_PEAKS) -> Floats:
    """The 95 samples of the published curve, stretched to pass through `peaks`."""
    numbers = np.arange(1, _LENGTH + 1)
    (at, height), (old_at, old_height) = np.array(peaks).T, np.array(PUBLISHED_PEAKS).T
    source = np.interp(numbers, [1, *at, _LENGTH], [1, *old_at, _LENGTH])
    gain = np.interp(numbers, at, height / old_height)
    return np.asarray(np.interp(source, numbers, _published()) * gain)


@functools.lru_cache(maxsize=8)
def beat_times(rate_hz: float) -> Floats:
    """The time from R of each sample of a beat."""
    return np.arange(round((BEFORE_S + AFTER_S) * rate_hz)) / rate_hz - BEFORE_S


@functools.lru_cache(maxsize=8)
def ideal_at(peaks: Peaks, rate_hz: float) -> Floats:
    """The ideal beat on the time axis of beats cut at `rate_hz`."""
    times = (np.arange(1, _LENGTH + 1) - peaks[2][0]) / RATE_HZ
    return np.asarray(np.interp(beat_times(rate_hz), times, ideal_beat(peaks)))


def similarity(beats: Floats, reference: Floats) -> Floats:
    """1 − the RMS difference, with each beat centred on its median and scaled to its range."""
    rows = np.concatenate([beats, reference[None]])
    rows = (rows - median(rows)[:, None]) / (rows.max(axis=1) - rows.min(axis=1) + 1e-30)[:, None]
    difference = rows[:-1] - rows[-1]
    return np.asarray(1 - np.sqrt(np.vecdot(difference, difference) / len(reference)))


def measure_peaks(beat: Floats, rate_hz: float) -> Floats:
    """P, Q, R, S and T of one upright beat, in the form of `PUBLISHED_PEAKS`."""
    fine = np.arange(-BEFORE_S, AFTER_S, 0.001)
    wave = np.interp(fine, beat_times(rate_hz), beat - median(beat))
    found = []
    for start, end, sign in _SEARCH:
        at = np.where((fine >= start) & (fine <= end), sign * wave, -np.inf).argmax()
        found.append((_R + fine[at] * RATE_HZ, wave[at]))
    return np.array(found)
