"""Fit the shipped ECG calibrations: python training/calibrate_ecg.py

Every held-out CinC 2017 recording of a normal rhythm is enrolled, and probes all the others at the
profile's looks. Healthy hearts are more alike than sick ones, so they are the harder impostors.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from ecg_corpus import ROOT, recordings
from scipy.sparse.csgraph import connected_components
from scipy.stats import norm

import authcore
from authcore.recognition.calibration import Calibration
from authcore.recognition.looks import Recording, observe
from authcore.recognition.profile import Profile, configure
from authcore.recognition.recognizer import Recognizer
from authcore.registry import builtin_registry
from authcore.signal import BoolArray
from authcore_ecg.waves import Floats

MATCHERS = ("ecg_embedding", "ecg_linear", "ecg_correlation")
SOURCE = "held-out CinC 2017 recordings"

Person = tuple[authcore.Features, list[authcore.Features]]


def measure(profile: Profile) -> list[Person]:
    """Each usable recording's features: as an enrolment, and at each look that passes the gate."""
    recognizer = Recognizer(profile)

    def features_of(signal: authcore.Signal) -> list[authcore.Features]:
        try:
            return [recognizer.sample(signal).features]
        except authcore.Retry:
            return []

    people = []
    for label, signal in recordings(held_out=True):
        if label == "normal" and (whole := features_of(signal)):
            looks = [s.sample.features for s in observe(recognizer, Recording(signal)) if s.sample]
            if looks:
                people.append((whole[0], looks))
    return people


def all_scores(recognizer: Recognizer, people: Sequence[Person]) -> Floats:
    """Each probe's best score over its looks, against everyone."""
    references = np.stack([recognizer.embed(whole) for whole, _ in people])
    return np.array(
        [
            np.max([recognizer.compare(recognizer.embed(f), references) for f in looks], axis=0)
            for _, looks in people
        ]
    )


def different_people(scores: Floats) -> BoolArray:
    """Which pairs are not one person. CinC names nobody, and a few people are in it twice.

    By Chauvenet's rule, they are the pairs beyond the score that a normal tail gives less than one
    pair of strangers. Any that it misses can only raise a threshold.
    """
    others = scores[~np.eye(len(scores), dtype=bool)]
    deviates = norm.isf([0.1, 1e-3, 2 / len(others)])
    line = np.polyfit(deviates[:2], np.quantile(others, [0.9, 1 - 1e-3]), 1)
    _, person = connected_components(scores > np.polyval(line, deviates[2]), directed=False)
    return np.asarray(person[:, None] != person)


def main() -> None:
    default = authcore.load_profile(ROOT / "config" / "ecg.toml")
    people = measure(default)
    matchers = [configure({"use": name}, builtin_registry(), name, "matcher") for name in MATCHERS]
    profiles = [dataclasses.replace(default, matcher=matcher) for matcher in matchers]
    scored = {profile.digest: all_scores(Recognizer(profile), people) for profile in profiles}
    impostor = different_people(scored[default.digest])
    for name, profile in zip(MATCHERS, profiles, strict=True):
        scores = scored[profile.digest][impostor]
        fitted = Calibration.fit(scores, profile=profile, source=SOURCE, people=len(people))
        stem = "ecg" if profile.digest == default.digest else name
        (ROOT / "config" / f"{stem}.calibration.json").write_bytes(fitted.to_json())
        thresholds = ", ".join(f"{fitted.threshold(r):.3f} at {r:.2%}" for r in (1e-3, 1e-4))
        print(f"{name}: {len(people)} people, thresholds {thresholds}")


if __name__ == "__main__":
    main()
