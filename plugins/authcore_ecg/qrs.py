"""Finding QRS complexes, whichever way up they are.

It follows Pan and Tompkins (1985): energy in the QRS band, a threshold that follows the recent
peaks, a refractory period, a T-wave rule and a search back through long pauses. The departures: the
level looks both ways in time, so that there is no learning phase to lose the first beats in, and it
is a median, so that one artifact does not blind the detector.
"""

import numpy as np
import scipy

from authcore_ecg.waves import Floats, Indices, Mask, band_pass

_BAND_HZ = (8.0, 24.0)
_SMOOTH_S = 0.08
_REFRACTORY_S = 0.23
_T_WAVE_S = 0.36
_BLOCK_S = 1.5
_NEIGHBOURS = 7
_SURE = 0.4
_FAINT = 0.1
_PAUSE = 1.45
_SEARCHES = 4
_EARLY = 0.75


def qrs_envelope(samples: Floats, rate_hz: float) -> Floats:
    """The strength of the QRS band at each sample, along the last axis."""
    count = samples.shape[-1]
    band = band_pass(samples, rate_hz, *_BAND_HZ, order=2)
    analytic = scipy.signal.hilbert(band, scipy.fft.next_fast_len(count + 16))
    width = 2 * round(_SMOOTH_S * rate_hz / 2) + 1
    return np.asarray(scipy.ndimage.uniform_filter1d(np.abs(analytic[..., :count]), width))


def find_qrs(envelope: Floats, rate_hz: float) -> Indices:
    """The sample at the middle of each QRS complex, from one lead's `qrs_envelope`."""
    reach = max(1, round(_REFRACTORY_S * rate_hz))
    highest_near = scipy.ndimage.maximum_filter1d(envelope, 2 * reach + 1)
    at: Indices = scipy.signal.find_peaks(envelope, height=highest_near)[0]
    if len(at) < 2:
        return at
    height = envelope[at]
    level, floor = _levels(envelope, at, rate_hz)
    strength = (height - floor) / np.maximum(level - floor, 1e-30)
    close = np.diff(at) < _T_WAVE_S * rate_hz
    strength[1:][close & (height[1:] < 0.55 * height[:-1])] = 0
    strength[:-1][close & (height[:-1] < 0.45 * height[1:])] = 0
    found = strength > _SURE
    faint = (strength > _FAINT) & (height > 2 * floor)
    for _ in range(_SEARCHES):
        found[_search_back(at, height, found, faint & ~found, rate_hz)] = True
    return np.asarray(at[found])


def premature(at: Indices, rate_hz: float) -> Mask:
    """Which beats come early. The first does if the third does, as in bigeminy."""
    intervals = np.diff(at) / rate_hz
    if len(intervals) < 2:
        return np.zeros(len(at), dtype=bool)
    # What follows a beat still sooner is its own T wave, or noise.
    early = (intervals > _T_WAVE_S) & (intervals < _EARLY * np.quantile(intervals, 0.75))
    return np.append(early[1], early)


def _local_median(values: Floats) -> Floats:
    if len(values) <= _NEIGHBOURS:
        return np.full(len(values), np.median(values))
    return np.asarray(scipy.ndimage.median_filter(values, _NEIGHBOURS, mode="mirror"))


def _levels(envelope: Floats, at: Indices, rate_hz: float) -> tuple[Floats, Floats]:
    """The usual height of a beat near each of `at`, and that of the noise between beats."""
    count = max(1, round(len(envelope) / (_BLOCK_S * rate_hz)))
    size = len(envelope) // count
    blocks = np.sort(envelope[: count * size].reshape(count, size))
    block = np.minimum(at // size, count - 1)
    return _local_median(blocks[:, -1])[block], _local_median(blocks[:, size // 3])[block]


def _search_back(at: Indices, height: Floats, found: Mask, faint: Mask, rate_hz: float) -> Indices:
    """The highest faint peak within each pause that is too long for the rhythm."""
    beats, candidates = at[found], faint.nonzero()[0]
    if len(beats) < 2 or not len(candidates):
        return candidates[:0]
    gaps = np.diff(beats).astype(float)
    usual = np.minimum(_local_median(gaps), 0.9 * rate_hz)
    gap = np.clip(beats.searchsorted(at[candidates]) - 1, 0, len(gaps) - 1)
    clearance = np.minimum(abs(at[candidates] - beats[gap]), abs(beats[gap + 1] - at[candidates]))
    fits = (gaps[gap] > _PAUSE * usual[gap]) & (clearance > 0.55 * usual[gap])
    candidates, gap = candidates[fits], gap[fits]
    order = np.lexsort((-height[candidates], gap))
    return np.asarray(candidates[order][np.diff(gap[order], prepend=-1) > 0])
