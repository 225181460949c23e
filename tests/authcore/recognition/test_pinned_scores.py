"""A digest vouches for a threshold, so no score may change while the digest stays.

After raising a `scoring_revision` or training, calibrate again, and pin the new scores with
AUTHCORE_PIN_SURFACE=1. That never replaces the scores of a digest that is pinned already.
"""

import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from authcore import Signal, load_profile
from authcore.recognition.profile import configure
from authcore.recognition.recognizer import Recognizer
from authcore.registry import builtin_registry

PINNED = Path(__file__).with_name("pinned_scores.json")


def ecg():
    """Simulated people, as the folder of format 1 keeps them for good."""
    with np.load(Path(__file__).parents[2] / "formats/1/probes.npz") as file:
        return [Signal(file[who], float(file["rate_hz"])) for who in ("ada", "stranger", "used")]


def noise(seed, channels, count):
    random = np.random.RandomState(seed)  # Unlike a Generator's, its stream never changes.
    mixing = np.eye(channels) + 0.3 * random.normal(size=(channels, channels))
    return mixing @ random.normal(size=(channels, count))


def eeg():
    names = ("TP9", "AF7", "AF8", "TP10")
    falling = [lfilter([1], [1, -0.9], noise(seed, 4, 20 * 256)) for seed in range(3)]
    return [Signal(samples, 256, names) for samples in falling]


def emg():
    clenched = np.where(np.arange(4000) % 2000 > 1000, 15, 1)
    return [Signal(np.diff(noise(seed, 8, 4001)) * clenched, 200) for seed in range(3)]


@pytest.mark.parametrize(
    ("signals", "matcher"),
    [
        (ecg, "ecg_embedding"),
        (ecg, "ecg_linear"),
        (ecg, "ecg_correlation"),
        (eeg, "eeg_spectrum"),
        (emg, "emg_pattern"),
    ],
)
def test_scores_change_only_with_the_digest(signals, matcher):
    step = configure({"use": matcher}, builtin_registry(), matcher, "matcher")
    profile = dataclasses.replace(load_profile(signals.__name__), matcher=step)
    recognizer, recordings = Recognizer(profile), signals()
    probe = recognizer.sample(recordings[0].crop(0, 9)).embedding
    each = [recognizer.sample(recording).embedding for recording in recordings]
    scores = recognizer.compare(probe, np.stack([*each, recognizer.combine(each[1:])])).tolist()

    pinned = json.loads(PINNED.read_text())
    if os.environ.get("AUTHCORE_PIN_SURFACE") and pinned[matcher]["digest"] != profile.digest:
        pinned[matcher] = {"digest": profile.digest, "scores": [round(s, 4) for s in scores]}
        PINNED.write_text(json.dumps(pinned, indent=1) + "\n")
    assert pinned[matcher]["digest"] == profile.digest, "pin the new digest's scores"
    expected = pytest.approx(pinned[matcher]["scores"], rel=2e-3, abs=2e-3)
    assert scores == expected, "raise the `scoring_revision` of the plugin that changed"
