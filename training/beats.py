"""Each training recording as a few mean beats: all that the later stages need of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import authcore
from authcore.recognition import pipeline
from authcore.recognition.profile import Profile
from authcore_ecg import features, quality
from authcore_ecg.beat_normalization import BeatNormalization
from authcore_ecg.waves import TIMES, Floats, Indices
from training.corpus import Entry

VIEWS = (slice(None), slice(4), slice(-4, None))
"""Which beats are averaged: all of them, and as few as a first look has, at each end."""
WHOLE = 0


@dataclass(frozen=True)
class Beats:
    """One row for each recording.

    `waves` is shaped (recordings, views, 2, samples), at a resting heart rate. The two leads are
    I and II, and the second is zero where there was only one. `disturbances` are the quality
    gate's, and NaN where its other tests refuse the recording, whose `counts` of beats is then 0.
    """

    waves: Floats
    intervals: Floats
    counts: Indices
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


def analyse(
    signal: authcore.Signal, profile: Profile
) -> tuple[authcore.Signal, list[quality.Lead]]:
    """Run the profile up to its beats, less the fitted parts of the gate, which these will fit."""
    last = [step.name for step in profile.steps].index("beat_normalization")
    cleaned = pipeline.run(signal, profile.steps[:last])
    return BeatNormalization(leads=len(signal.channels)).analyse(cleaned)


def extract(entries: Sequence[Entry], profile: Profile) -> Beats:
    """The mean beats of each recording. PTB-XL's have two leads."""
    columns = zip(*(_row(entry, profile) for entry in entries), strict=True)
    named = ([getattr(e, name) for e in entries] for name in ("source", "person", "day", "label"))
    return Beats(*map(np.array, (*columns, *named)))


def _row(entry: Entry, profile: Profile) -> tuple[Floats, float, int, Floats]:
    count = 2 if entry.source == "ptbxl" else 1
    waves = np.zeros((len(VIEWS), 2, len(TIMES)), np.float32)
    refused = waves, 0.0, 0, np.full(4, np.nan)
    try:
        signal, leads = analyse(entry.read(count), profile)
    except authcore.Retry:
        return refused
    if all(quality.fault(signal, lead) for lead in leads):
        return refused
    stored = features.extract(signal, count)
    beats = stored["lead_beats"] if count == 2 else stored["beats"][:, None]
    interval = float(np.median(stored["intervals"]))
    means = np.array([features.mean_beat(beats[view]) for view in VIEWS])
    waves[:, :count] = features.at_rest(means, np.full(len(means), interval))
    return waves, interval, len(beats), quality.disturbances(signal, leads[0])
