"""Whether one heart takes over from another within a recording.

Two people's beats may be nearly alike, but within one touch a person's own are far more so. So the
search is for the moment at which the beats after differ most from those before, measured against
how each side differs within itself. Noise, or an ectopic beat, makes a side differ within itself.
"""

import dataclasses

import numpy as np
import scipy

from authcore import Features, Signal
from authcore_ecg import features, quality
from authcore_ecg.waves import RATE_HZ, Floats, Indices, read_at, unit

_MOST_BEATS = 120
_PAUSE = 1.6
_SMOOTH, _LAG = 3, 7
_BODY = np.arange(9, 139) / RATE_HZ
_LEAST_CONTRAST = 0.5
# A very clean recording shows the slightest shift of the hands. Two hearts differ by more.
_LEAST_DISTANCE = 0.012


def split(signal: Signal, leads: int) -> list[Features]:
    """The features before and after an abrupt change of the beats, or nothing if there is none.

    Dropped beats count too, since those of the person who had the shorter turn are "unlike the
    others", and those of a louder one may have been taken for a burst.
    """
    epochs = signal.epochs
    if epochs is None:
        return []
    whole = np.flatnonzero([why not in {"cut off", *quality.NO_SIGNAL} for why in epochs.reasons])
    # Leave out each ectopic beat, which a pause follows, and the beat that the pause alters.
    intervals = np.diff(signal.events["beats"])
    ectopic = 1 + np.flatnonzero(intervals[1:] > _PAUSE * intervals[:-1])
    whole = np.setdiff1d(whole, [ectopic, ectopic + 1])
    whole = whole[:: len(whole) // _MOST_BEATS + 1]
    if len(whole) < 2 * quality.MIN_BEATS:
        return []
    at = _change(read_at(epochs.samples[whole, :leads], _BODY * epochs.rate_hz))
    if at is None:
        return []
    sides = []
    for side in (whole[:at], whole[at:]):
        reasons = tuple(None if n in side else "elsewhere" for n in range(len(epochs.reasons)))
        sides.append(signal.replace(epochs=dataclasses.replace(epochs, reasons=reasons)))
    return [features.extract(side, leads) for side in sides]


def _change(beats: Floats) -> int | None:
    """How many of the beats come before the change."""
    smooth, count = scipy.ndimage.uniform_filter1d(beats, _SMOOTH), len(beats)
    slopes = unit((smooth[..., _LAG:] - smooth[..., :-_LAG]).reshape(count, -1))
    noise = scipy.ndimage.uniform_filter1d(np.median(np.diff(slopes, axis=0) ** 2, axis=0), 9)
    cuts = np.arange(quality.MIN_BEATS, count - quality.MIN_BEATS + 1)
    across, within = _distances(slopes / np.sqrt(noise + 0.3 * noise.mean() + 1e-12), cuts)
    # A side of few beats stands out more easily by chance.
    weight = np.sqrt(np.minimum(cuts * (count - cuts) / count, 8) / 2)
    contrast = np.log(across / within) * weight
    best = contrast.argmax()
    across, within = _distances(slopes, cuts[[best]])
    abrupt = contrast[best] >= _LEAST_CONTRAST and across[0] - within[0] >= _LEAST_DISTANCE
    return int(cuts[best]) if abrupt else None


def _distances(rows: Floats, cuts: Indices) -> tuple[Floats, Floats]:
    """For each cut, the usual squared distance of two rows across it, and of two on one side.

    The means are geometric, so that a few odd rows count for little.
    """
    squares, apart = np.vecdot(rows, rows), 1 - np.eye(len(rows))
    logs = np.log(np.maximum(squares[:, None] + squares - 2 * rows @ rows.T, 1e-9)) * apart
    before = (np.arange(len(rows)) < cuts[:, None]).astype(float)
    after = 1 - before

    def usual(some: Floats, others: Floats) -> Floats:
        return np.asarray(np.exp(np.vecdot(some @ logs, others) / np.vecdot(some @ apart, others)))

    return usual(before, after), (usual(before, before) + usual(after, after)) / 2
