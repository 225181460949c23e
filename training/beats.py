"""Each training recording as a few mean beats: all that the later stages need of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import authcore
from authcore.recognition import pipeline
from authcore.recognition.profile import Profile, Step
from authcore_ecg import features, quality, shape
from authcore_ecg.beats import join_by_ramp
from authcore_ecg.features import RATE_HZ, TIMES
from authcore_ecg.normalization import BeatNormalization
from authcore_ecg.waves import Floats, Spectrum, cut, detrended, median, unit
from training.corpus import Entry

# The views of a recording: all its beats, each half, and as few as a first look has at each end.
WHOLE, HALVES, ENDS = 0, slice(1, 3), slice(3, 5)
_FEW = 4


@dataclass(frozen=True)
class Beats:
    """One row for each usable recording.

    `waves` is shaped (recordings, views, 2, samples), at a resting heart rate. The two leads are
    I and II, and the second is zero where there was only one. `disturbances` are the quality
    gate's, and NaN where its other tests refuse the recording, whose `waves` are then zero.
    """

    waves: Floats
    intervals: Floats
    counts: NDArray[np.intp]
    disturbances: Floats
    source: NDArray[np.str_]
    person: NDArray[np.str_]
    day: NDArray[np.str_]
    label: NDArray[np.str_]

    def where(self, chosen: NDArray[Any]) -> "Beats":
        """These rows alone."""
        return Beats(**{name: array[chosen] for name, array in vars(self).items()})

    def save(self, path: Path) -> None:
        np.savez(path, allow_pickle=False, **vars(self))

    @staticmethod
    def load(path: Path) -> "Beats":
        with np.load(path, allow_pickle=False) as file:
            return Beats(**file)


def extract(entries: Sequence[Entry], profile: Profile) -> Beats:
    """Run the profile's steps, less the fitted parts of the gate, which are fitted from these."""
    at = next(i for i, s in enumerate(profile.steps) if isinstance(s.plugin, BeatNormalization))
    columns = zip(*(_row(entry, profile.steps, at) for entry in entries), strict=True)
    named = ([getattr(e, name) for e in entries] for name in ("source", "person", "day", "label"))
    return Beats(*map(np.array, (*columns, *named)))


def _row(entry: Entry, steps: Sequence[Step], at: int) -> tuple[Floats, float, int, Floats]:
    finder: BeatNormalization = steps[at].plugin
    disturbances = np.full(4, np.nan)
    try:
        leads = [pipeline.run(entry.read(), steps[:at])]
        found = finder.analyse(leads[0])
        if quality.fault(*found):
            raise authcore.Retry("unusable", "leave it out")
        disturbances = quality.disturbances(*found)
        stored = features.extract(pipeline.run(found[0], steps[at + 1 :]))
        if entry.source == "ptbxl":
            leads.append(pipeline.run(entry.read(1), steps[:at]))
    except authcore.Retry:
        return np.zeros((5, 2, len(TIMES)), np.float32), 0.0, 0, disturbances
    beats = np.zeros((len(stored["times"]), 2, len(TIMES)))
    if len(leads) == 1:
        beats[:, 0] = stored["beats"]
    else:
        beats[:] = np.stack([_cut(lead, stored["times"], finder) for lead in leads], axis=1)
    interval = float(median(stored["intervals"]))
    return _views(beats, interval).astype(np.float32), interval, len(beats), disturbances


def _cut(lead: authcore.Signal, times: Floats, finder: BeatNormalization) -> Floats:
    """A lead's beats at another lead's times, with its own sign and size, so that the two mix."""
    ecg = Spectrum(lead.samples[0], RATE_HZ).band(finder.low_hz, finder.high_hz)
    beats = cut(ecg, (times + TIMES[0]) * RATE_HZ, len(TIMES))
    return join_by_ramp(beats - beats[:, :1], RATE_HZ)


def _views(beats: Floats, interval: float) -> Floats:
    count = len(beats)
    shapes = unit(detrended(beats).reshape(count, -1))
    parts = (
        slice(None),
        slice(count // 2),
        slice(count // 2, None),
        slice(_FEW),
        slice(-_FEW, None),
    )
    weights = shape.beat_weights(shapes)
    means = np.array([weights[p] @ shapes[p] / weights[p].sum() for p in parts])
    leads = means.reshape(len(parts), 2, -1)
    middles = shape.qrs_middle(leads).repeat(2)
    rested = shape.at_rest(leads.reshape(-1, len(TIMES)), np.full(len(middles), interval), middles)
    return rested.reshape(leads.shape)
