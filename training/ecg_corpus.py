"""The CinC 2017 recordings, split by recording, and the mean beats that training starts from."""

import csv
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import authcore
from authcore.recognition import pipeline
from authcore.recognition.profile import Profile
from authcore_ecg import features, shape
from authcore_ecg.waves import Floats, median

ROOT = Path(__file__).resolve().parent.parent
HELD_OUT_EVERY = 6
# The beats in each view of half a recording: a first look, a later one, and all of that half.
VIEW_BEATS = (3, 3, 4, 4, 8, 8, 60, 60)


def data_folder() -> Path:
    """The folder that holds cinc2017/ and noise/."""
    folder = Path(os.environ.get("AUTHCORE_TEST_DATA", ""))
    if not (folder / "cinc2017" / "labels.csv").is_file():
        sys.exit("Set AUTHCORE_TEST_DATA to the folder that holds cinc2017/labels.csv.")
    return folder


def recordings(*, held_out: bool) -> Iterator[tuple[str, authcore.Signal]]:
    """The label and signal of each recording on one side of the split."""
    folder = data_folder() / "cinc2017"
    with (folder / "labels.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    for index, row in enumerate(rows):
        if (index % HELD_OUT_EVERY == 0) == held_out:
            yield row["label"], authcore.read(folder / row["path"])


def views(profile: Profile) -> tuple[Floats, Floats]:
    """Mean beats at rest of all training people, and of those with a normal rhythm.

    Both are shaped (people, 2 halves, views, samples).
    """
    random, waves, normal = np.random.default_rng(0), [], []
    for label, signal in recordings(held_out=False):
        try:
            stored = features.extract(pipeline.run(signal, profile.steps))
        except authcore.Retry:
            continue
        if label != "noisy" and len(stored["beats"]) >= 10:
            waves.append(_views_of(stored, random))
            normal.append(label == "normal")
    everyone = np.array(waves, np.float32)
    return everyone, everyone[normal]


def _views_of(stored: authcore.Features, random: np.random.Generator) -> Floats:
    means, intervals = [], []
    for half in np.array_split(np.arange(len(stored["beats"])), 2):
        for count in VIEW_BEATS:
            first = random.integers(max(len(half) - count, 0) + 1)
            chosen = half[first : first + count]
            means.append(shape.mean_beat(stored["beats"][chosen]))
            intervals.append(median(stored["intervals"][chosen]))
    waves = shape.at_rest(np.array(means), np.array(intervals))
    return waves.reshape(2, len(VIEW_BEATS), -1)
