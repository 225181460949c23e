"""A beat as the trained models see it: the shape, size and time of P, the QRS complex and T apart.

From day to day P and T move and grow more than they change shape. On one time axis such a move
looks like another shape, so each wave is read around its own centre.
"""

from typing import NamedTuple

import numpy as np

from authcore_ecg.features import RATE_HZ, TIMES
from authcore_ecg.shape import low_pass
from authcore_ecg.waves import Floats, detrended, read_at, unit

COLUMNS = 150
TREBLE_COLUMNS = 31

_QRS = slice(46, 77)
_AROUND_QRS = np.r_[10:46:2, 77:142:3]
_BASS = low_pass(38.0, 12)
_SOFTNESS = 0.1
_SMALLEST = 0.01


class _Wave(NamedTuple):
    """Where a wave is sought, the bump that finds it, and where it is read, all in samples."""

    centres: Floats
    bumps: Floats
    offsets: Floats


def _wave(earliest_s: float, latest_s: float, width_s: float, offsets_s: Floats) -> _Wave:
    centres = np.flatnonzero((earliest_s <= TIMES) & (latest_s >= TIMES))
    apart = (TIMES - TIMES[centres, None]) / width_s
    # A bump less a wider one ignores the baseline. Neither may reach into the QRS complex.
    clear = np.abs(TIMES - 0.005) > 0.055
    narrow, wide = (np.exp(-0.5 * (apart / width) ** 2) * clear for width in (1, 2))
    bumps = unit(narrow - wide * (narrow.sum(axis=1) / wide.sum(axis=1))[:, None])
    return _Wave(centres.astype(float), bumps.T.copy(), offsets_s * RATE_HZ)


_P = _wave(-0.23, -0.085, 0.022, np.linspace(-0.07, 0.07, 21))
_T = _wave(0.16, 0.36, 0.04, np.linspace(-0.14, 0.112, 22))


def describe(waves: Floats, intervals: Floats) -> Floats:
    """A row of `COLUMNS` numbers for each standard wave, whatever its gain.

    The last `TREBLE_COLUMNS` are what the QRS complex has above 38 Hz. They stand apart because
    many sensors lack them, as do the only recordings of real days that there are to train on.
    """
    waves = detrended(waves)  # Stretching a beat to a resting heart rate tilts it.
    bass = waves @ _BASS
    qrs = bass[:, _QRS] - bass[:, _QRS].mean(axis=1, keepdims=True)
    scale = np.sqrt(np.vecdot(qrs, qrs))[:, None] + 1e-30
    treble, bass = (waves - bass)[:, _QRS] / scale, bass / scale
    p, p_size, p_time = _registered(bass, _P, bass @ _P.bumps)
    t_match = bass @ _T.bumps
    t, t_size, t_time = _registered(bass, _T, np.maximum(t_match, -0.7 * t_match))
    shapes = [qrs / scale, p / p_size**0.5, 0.7 * t / t_size**0.7]
    sizes = [0.2 * np.log(p_size), 0.2 * np.log(t_size)]
    pulse = 0.5 * np.log(np.minimum(np.maximum(intervals, 0.4), 1.5))[:, None]
    around = bass[:, _AROUND_QRS]
    return np.hstack([*shapes, *sizes, 5 * p_time, 5 * t_time, pulse, around, treble])


def _registered(waves: Floats, wave: _Wave, match: Floats) -> tuple[Floats, Floats, Floats]:
    """The wave around its centre, its size, and the centre in seconds.

    The centre is a soft maximum, so that it does not jump between two humps of about one height.
    """
    softness = _SOFTNESS * np.abs(match).max(axis=1, keepdims=True) + 1e-30
    weights = np.exp((match - match.max(axis=1, keepdims=True)) / softness)
    centre = (weights @ wave.centres / weights.sum(axis=1))[:, None]
    around = read_at(waves, centre + wave.offsets)
    around -= around.mean(axis=1, keepdims=True)
    return around, np.sqrt(np.vecdot(around, around))[:, None] + _SMALLEST, centre / RATE_HZ
