"""What a template stores, and how the matchers describe it.

The stored arrays are a lasting format:

- `beats`: float16, (n, 150). Kept beats, upright, from 0.3 s before R, at 200 Hz, in any one unit.
  Two leads are `lead_beats` instead, (n, 2, 150), so that no matcher reads the other kind.
- `times`: float32, (n,). Each one's R peak, in seconds of the recording.
- `intervals`: float32, (n,). The time since the R peak before it, kept or not.

From day to day P and T move and grow more than they change shape. On one time axis such a move
looks like another shape, so a description reads each wave around its own centre.
"""

import numpy as np
import scipy

from authcore import Features, InputError, Signal
from authcore_ecg import quality
from authcore_ecg.waves import BEFORE_S, RATE_HZ, TIMES, Floats, band_pass, detrend, read_at, unit

MAX_BEATS = 60
RESTING_INTERVAL_S = 0.85
COLUMNS = {1: 119, 2: 238}
"""The length of a description, by the number of leads."""

# The centre and width in seconds, and the height, of P, the PQ segment, R, S, the ST segment and T.
_UPRIGHT_BUMPS = (
    (-0.14, 0.03, 0.5), (-0.06, 0.015, -0.4), (-0.008, 0.012, 1.0),
    (0.022, 0.012, -0.6), (0.08, 0.03, -0.2), (0.25, 0.045, 0.2),
)  # fmt: skip
# Dense in the QRS complex, where the detail is, and clear of the ends, where neighbours intrude.
OUTLINE = np.r_[12:46:2, 46:76, 76:141:2]
_QRS, _AROUND_QRS = slice(46, 77), np.r_[10:46:2, 77:142:3]
_QRS_WINDOW = np.exp(-((TIMES[1:-1] / 0.075) ** 4))
_QT_EXPONENT = 0.35
# How far each time moves as QT lengthens: the QRS not at all, and P a little.
_PACE = 1.3 * np.maximum(TIMES - 0.05, 0) + 0.25 * np.minimum(TIMES + 0.05, 0)
# Many sensors pass no more than this, and neither do the recordings that are trained on.
_HIGHEST_HZ = 38.0


def extract(signal: Signal, leads: int = 1) -> Features:
    """The stored arrays of a signal that `beat_normalization` has cut into beats.

    Raises `InputError` if it has not, and `Retry` if a later step dropped too many of them.
    """
    epochs = signal.epochs
    if epochs is None or abs(epochs.seconds - len(TIMES) / RATE_HZ) > 1 / epochs.rate_hz:
        raise InputError('An ECG matcher needs beats; add a step with use = "beat_normalization".')
    if len(epochs.channels) < leads:
        raise InputError(f"This matcher needs more leads; give beat_normalization leads = {leads}.")
    chosen = np.flatnonzero(epochs.kept)
    if len(chosen) < quality.MIN_BEATS:
        raise quality.retry("moving", signal)
    chosen = chosen[np.unique(np.arange(MAX_BEATS) * len(chosen) // MAX_BEATS)]
    beats = read_at(epochs.samples[chosen, :leads], (TIMES + BEFORE_S) * epochs.rate_hz)
    beats = (beats / (np.abs(beats).max() + 1e-300)).astype(np.float16)
    times, peaks = epochs.starts[chosen] + BEFORE_S, signal.events["beats"]
    before = np.maximum(peaks.searchsorted(times - 1e-3) - 1, 0)
    return {
        **({"beats": beats[:, 0]} if leads == 1 else {"lead_beats": beats}),
        "times": times.astype(np.float32),
        "intervals": (peaks[before + 1] - peaks[before]).astype(np.float32),
    }


def mean_beat(beats: Floats) -> Floats:
    """The mean of beats shaped (n, leads, samples). Those far from the median count for less."""
    shapes = unit(detrend(beats.astype(np.float64)).reshape(len(beats), -1))
    noise = np.square(shapes - np.median(shapes, axis=0)).sum(axis=1)
    weights = 1 / (noise + np.median(noise) + 1e-9)
    return unit(weights @ shapes).reshape(beats.shape[1:])


def upright_pattern(times: Floats) -> Floats:
    """Weights, by time from the middle of the QRS, under which an upright beat sums above zero.

    P, T and the order of R and S all vote, since R alone is a toss-up in a biphasic complex.
    """
    centres, widths, heights = np.array(_UPRIGHT_BUMPS).T
    return np.asarray(np.exp(-0.5 * ((times[:, None] - centres) / widths) ** 2) @ heights)


def rest_shift(intervals: Floats, power: int = 1) -> Floats:
    """How many seconds later each sample of a resting beat comes at each of the `intervals`."""
    stretch = (np.clip(intervals, 0.4, 1.3) / RESTING_INTERVAL_S) ** (power * _QT_EXPONENT)
    return np.asarray((stretch[:, None] - 1) * _PACE)


def at_rest(waves: Floats, intervals: Floats) -> Floats:
    """Mean beats, shaped (n, leads, samples), as at a resting heart rate, centred and upright.

    The centre is that of the slopes' energy: unlike the highest point, it does not jump from R to S
    when a day changes their sizes. A beat's leads share one time warp and one sign.
    """
    energy = np.square(waves[..., 2:] - waves[..., :-2]).sum(axis=1) * _QRS_WINDOW
    middle = energy @ TIMES[1:-1] / (energy.sum(axis=1) + 1e-30)
    warped = np.minimum(middle[:, None] + TIMES + rest_shift(intervals), TIMES[-1] - 0.02)
    rested = read_at(waves, (warped[:, None] + BEFORE_S) * RATE_HZ)
    pattern = upright_pattern(TIMES[OUTLINE]) * np.gradient(OUTLINE)
    upright = rested.sum(axis=1)[:, OUTLINE] @ detrend(pattern) >= 0
    return np.where(upright[:, None, None], rested, -rested)


class _Wave:
    """P or T: where it is sought, its width, and where around its centre it is read, in seconds."""

    def __init__(self, earliest: float, latest: float, width: float, offsets: Floats) -> None:
        self._centres, self._offsets = TIMES[(earliest <= TIMES) & (latest >= TIMES)], offsets
        apart = (TIMES - self._centres[:, None]) / width
        # A bump less a wider one ignores the baseline. Neither may reach into the QRS complex.
        clear = np.abs(TIMES - 0.005) > 0.055
        narrow, wide = (np.exp(-0.5 * (apart / scale) ** 2) * clear for scale in (1, 2))
        self._bumps = unit(narrow - wide * (narrow.sum(axis=1) / wide.sum(axis=1))[:, None]).T

    def measure(self, waves: Floats, inverted: float) -> tuple[Floats, Floats, Floats]:
        """Its shape, size and time in each wave. Upside down, it counts `inverted` times as much.

        The time is a soft maximum, so that it does not jump between two humps of about one height.
        """
        match = waves @ self._bumps
        match = np.maximum(match, -inverted * match)
        softness = 0.1 * match.max(axis=-1, keepdims=True) + 1e-30
        centre = scipy.special.softmax(match / softness, axis=-1) @ self._centres[:, None]
        shape = read_at(waves, (centre + self._offsets + BEFORE_S) * RATE_HZ)
        shape -= shape.mean(axis=-1, keepdims=True)
        return shape, np.linalg.norm(shape, axis=-1, keepdims=True) + 0.01, centre


_P = _Wave(-0.23, -0.085, 0.022, np.linspace(-0.07, 0.07, 21))
_T = _Wave(0.16, 0.36, 0.04, np.linspace(-0.14, 0.112, 22))


def describe(waves: Floats, intervals: Floats) -> Floats:
    """A row of `COLUMNS` numbers for each mean beat, whatever its gain.

    For each lead they are the shape, size and time of P, the QRS complex and T, and the outline
    between them. Then come the heart rate and, for two leads, the ratio of their QRS sizes.
    """
    waves = detrend(at_rest(band_pass(waves, RATE_HZ, 0, _HIGHEST_HZ), intervals))
    qrs = waves[..., _QRS] - waves[..., _QRS].mean(axis=-1, keepdims=True)
    size = np.linalg.norm(qrs, axis=-1, keepdims=True) + 1e-30
    waves = waves / size
    p, p_size, p_time = _P.measure(waves, inverted=0)
    t, t_size, t_time = _T.measure(waves, inverted=0.7)
    shapes = [qrs / size, p / p_size**0.5, 0.7 * t / t_size**0.7, waves[..., _AROUND_QRS]]
    measures = [0.2 * np.log(p_size), 0.2 * np.log(t_size), 5 * p_time, 5 * t_time]
    each_lead = np.concatenate(shapes + measures, axis=-1).reshape(len(waves), -1)
    pulse = 0.5 * np.log(np.clip(intervals, 0.4, 1.5))[:, None]
    return np.hstack([each_lead, pulse, 0.5 * np.diff(np.log(size[..., 0]))])
