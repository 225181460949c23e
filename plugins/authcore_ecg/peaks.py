"""Finding QRS complexes, whichever way up they are.

It follows Pan and Tompkins (1985): energy in the QRS band, a threshold that follows the recent
peaks, a refractory period, a T-wave rule and a search back through long pauses. The departures: the
level looks both ways in time, so that there is no learning phase to lose the first beats in, and it
is a median, so that one artifact does not blind the detector.
"""

import numpy as np
from numpy.typing import NDArray

from authcore_ecg.waves import Floats, Spectrum, median

QRS_BAND_HZ = (8.0, 24.0)
_SMOOTH_S = 0.08
_REFRACTORY_S = 0.23
_T_WAVE_S = 0.36
_BLOCK_S = 1.5
_NEIGHBOURS = np.arange(-3, 4)
_SURE = 0.4
_FAINT = 0.1
_PAUSE = 1.45
_SEARCHES = 4


def qrs_envelope(spectrum: Spectrum, rate_hz: float) -> Floats:
    """The strength of the QRS band at each sample."""
    width = 2 * round(_SMOOTH_S * rate_hz / 2) + 1
    return spectrum.envelope(*QRS_BAND_HZ, width)


def find_qrs(envelope: Floats, rate_hz: float) -> NDArray[np.intp]:
    """The sample at the middle of each QRS complex."""
    reach = max(1, round(_REFRACTORY_S * rate_hz))
    inner = envelope[1:-1]
    at = ((inner > envelope[:-2]) & (inner >= envelope[2:])).nonzero()[0] + 1
    bounds = np.minimum(np.maximum(at[:, None] + (-reach, reach + 1), 0), len(envelope) - 1)
    if len(at):
        at = at[envelope[at] >= np.maximum.reduceat(envelope, bounds.ravel())[::2]]
    if len(at) < 2:
        return at
    height = envelope[at]
    level, floor = _levels(envelope, at, rate_hz)
    strength = (height - floor) / np.maximum(level - floor, 1e-30)
    close = at[1:] - at[:-1] < _T_WAVE_S * rate_hz
    strength[1:][close & (height[1:] < 0.55 * height[:-1])] = 0
    strength[:-1][close & (height[:-1] < 0.45 * height[1:])] = 0
    found = strength > _SURE
    faint = (strength > _FAINT) & (height > 2 * floor)
    for _ in range(_SEARCHES):
        missed = _search_back(at, height, found, faint & ~found, rate_hz)
        if not len(missed):
            break
        found[missed] = True
    return np.asarray(at[found])


def _around(values: Floats) -> Floats:
    """The median of each value's neighbourhood along the last axis."""
    count = values.shape[-1]
    if count <= len(_NEIGHBOURS):
        return median(values)[..., None].repeat(count, axis=-1)
    centres = np.minimum(np.maximum(np.arange(count), _NEIGHBOURS[-1]), count - 1 - _NEIGHBOURS[-1])
    return median(values[..., centres[:, None] + _NEIGHBOURS])


def _levels(envelope: Floats, at: NDArray[np.intp], rate_hz: float) -> Floats:
    """The usual height of a beat near each of `at`, and that of the noise between beats."""
    count = max(1, round(len(envelope) / (_BLOCK_S * rate_hz)))
    size = len(envelope) // count
    blocks = np.sort(envelope[: count * size].reshape(count, size))
    return _around(blocks[:, [-1, size // 3]].T)[:, np.minimum(at // size, count - 1)]


def _search_back(
    at: NDArray[np.intp],
    height: Floats,
    found: NDArray[np.bool_],
    faint: NDArray[np.bool_],
    rate_hz: float,
) -> NDArray[np.intp]:
    """The highest faint peak within each pause that is too long for the rhythm."""
    beats, candidates = at[found], faint.nonzero()[0]
    if len(beats) < 2 or not len(candidates):
        return candidates[:0]
    gaps = (beats[1:] - beats[:-1]).astype(float)
    usual = np.minimum(_around(gaps), 0.9 * rate_hz)
    pauses = gaps > _PAUSE * usual
    if not pauses.any():
        return candidates[:0]
    gap = np.minimum(np.maximum(beats.searchsorted(at[candidates]) - 1, 0), len(gaps) - 1)
    clearance = np.minimum(abs(at[candidates] - beats[gap]), abs(beats[gap + 1] - at[candidates]))
    fits = pauses[gap] & (clearance > 0.55 * usual[gap])
    candidates, gap = candidates[fits], gap[fits]
    order = np.lexsort((-height[candidates], gap))
    return np.asarray(candidates[order][np.diff(gap[order], prepend=-1) > 0])
