"""Lining beats up with one another, and joining them into one normalized ECG."""

import functools

import numpy as np
from numpy.typing import NDArray

from authcore_ecg.ideal import BEFORE_S, beat_times
from authcore_ecg.waves import Floats, detrended, median, unit, vertex

_QRS_HALF_S = 0.07
_SLACK_S = 0.04
_VOTERS = 48
_RAMP_S = 0.02
# The centre and width in seconds, and the height, of P, the PQ segment, R, S, the ST segment and T.
_UPRIGHT_BUMPS = (
    (-0.14, 0.03, 0.5), (-0.06, 0.015, -0.4), (-0.008, 0.012, 1.0),
    (0.022, 0.012, -0.6), (0.08, 0.03, -0.2), (0.25, 0.045, 0.2),
)  # fmt: skip


def _rows(ecg: Floats, at: NDArray[np.intp], before: int, after: int) -> Floats:
    return ecg.take(at[:, None] + np.arange(-before, after), mode="clip")


def beats_at(ecg: Floats, at: NDArray[np.intp], rate_hz: float) -> Floats:
    """One beat for each sample of `at`, with that sample in R's place."""
    before = round(BEFORE_S * rate_hz)
    return _rows(ecg, at, before, len(beat_times(rate_hz)) - before)


def typical_beat(beats: Floats) -> Floats:
    """The median of the commonest kind of beat.

    Where two kinds are about as common, as in bigeminy, the sharper one is the heart's own.
    """
    beats = detrended(beats[:: -(-len(beats) // _VOTERS)])
    shapes = unit(beats)
    likeness = shapes @ shapes.T
    slopes = shapes[:, 1:] - shapes[:, :-1]
    support = np.square(np.maximum(likeness, 0))
    votes = np.vecdot(support, support) - 0.99
    alike = likeness[(votes * np.vecdot(slopes, slopes) ** 0.25).argmax()]
    return median(beats[alike >= min(0.6, alike.max())].T)


def upright_pattern(times: Floats) -> Floats:
    """Weights, by time from the middle of the QRS, under which an upright beat sums above zero.

    P, T and the order of R and S all vote, since R alone is a toss-up in a biphasic complex.
    """
    centres, widths, heights = np.array(_UPRIGHT_BUMPS).T
    return np.asarray(np.exp(-0.5 * ((times[:, None] - centres) / widths) ** 2) @ heights)


@functools.lru_cache(maxsize=8)
def _upright_at(rate_hz: float) -> Floats:
    return detrended(upright_pattern(beat_times(rate_hz)))


def polarity(beat: Floats, rate_hz: float) -> int:
    """1 if the beat is upright, and −1 if the electrodes were swapped."""
    return -1 if beat @ _upright_at(rate_hz) < 0 else 1


def locate_r(ecg: Floats, at: NDArray[np.intp], typical: Floats, rate_hz: float) -> Floats:
    """Each R peak to a fraction of a sample, by sliding the typical QRS over the upright `ecg`."""
    half, slack = max(2, round(_QRS_HALF_S * rate_hz)), max(1, round(_SLACK_S * rate_hz))
    centre = round(BEFORE_S * rate_hz)
    qrs = detrended(typical[centre - half : centre + half + 1])
    rows = _rows(ecg, at, half + slack, half + slack + 1)
    match = np.correlate(rows.ravel(), qrs, "full")[2 * half :].reshape(rows.shape)
    near = typical[None, centre - slack : centre + slack + 1]
    # A complex with no R to speak of, such as QS, is timed by its trough.
    apex = vertex(near if near.max() > -0.25 * near.min() else -near)[0]
    return np.asarray(at + vertex(match[:, : 2 * slack + 1]) + apex - 2 * slack)


def join_by_parabola(beats: Floats, rate_hz: float) -> Floats:
    """Beats that all start at zero, with all after the T wave's steepest fall led back to zero."""
    times = beat_times(rate_hz)
    index = np.arange(len(times))
    t_peak = np.where((times > 0.12) & (times < 0.4), beats, -np.inf).argmax(axis=1)
    slope = np.abs(np.diff(beats, axis=1, prepend=0.0))
    steepest = np.where(index > t_peak[:, None], slope, -1).argmax(axis=1)[:, None]
    first, second = (np.take_along_axis(beats, steepest - back, axis=1) for back in (2, 1))
    steps, end = index - steepest + 1, len(times) - steepest + 1
    bend = -(second + (second - first) * end) / (end * (end + 1))
    parabola = second + (second - first) * steps + bend * steps * (steps + 1)
    return np.where(index >= steepest, parabola, beats)


def join_by_ramp(beats: Floats, rate_hz: float) -> Floats:
    """Beats that all start at zero, with only their last 20 ms led back to zero."""
    return np.asarray(beats * np.minimum(np.arange(beats.shape[1], 0, -1) / (_RAMP_S * rate_hz), 1))
