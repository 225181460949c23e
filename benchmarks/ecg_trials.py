"""What the ECG benchmarks share: the recordings, and scoring all pairs of them."""

import csv
import dataclasses
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from running import data
from scipy.io import loadmat
from scipy.signal import resample_poly

import authcore
from authcore import Signal
from authcore.evaluation.manifest import Manifest
from authcore.evaluation.trials import (
    DoorRules,
    EmbeddedManifest,
    ManifestSite,
    Trials,
    embed_manifest,
)
from authcore.recognition.calibration import Calibration, builtin_calibration
from authcore.recognition.looks import Recording, observe
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Recognizer
from authcore.signal import BoolArray, FloatArray

FMR = 1e-3


def read(path: Path) -> Signal:
    """The first channel of a recording."""
    return authcore.read(path, channel=0)


def cinc(every: int = 1) -> Iterable[tuple[str, Signal]]:
    """The label and signal of CinC 2017 recordings. Every sixth is held out of training."""
    with (data() / "cinc2017" / "labels.csv").open(newline="") as file:
        for row in list(csv.DictReader(file))[::every]:
            yield row["label"], read(data() / "cinc2017" / row["path"])


def recorded_noise(key: str) -> Signal:
    """Half an hour of "BW", "EM" or "MA", from the MIT-BIH Noise Stress Test."""
    return Signal(loadmat(data() / "noise" / f"{key}.mat")[key][:, 0], 360)


def mitdb_parts(seconds: float, stride_s: float) -> list[list[Signal]]:
    """Parts of each MIT-BIH record."""
    records = [read(path) for path in sorted((data() / "mitdb").glob("*.hea"))]
    return [
        [record.crop(at, at + seconds) for at in np.arange(0, record.seconds - seconds, stride_s)]
        for record in records
    ]


def resampled(signal: Signal, rate_hz: float) -> Signal:
    """As another sensor would have sampled it, by SciPy's resampler and not by authcore's."""
    ratio = Fraction(rate_hz) / Fraction(signal.rate_hz)
    samples = resample_poly(signal.samples[0], ratio.numerator, ratio.denominator, padtype="line")
    return Signal(samples, rate_hz)


def shipped(profile: Profile) -> Calibration:
    """The calibration that ships with it."""
    if (calibration := builtin_calibration(profile)) is None:
        sys.exit("The profile has no calibration; run `make calibrate`.")
    return calibration


def embedded(
    name: str,
    profile: Profile,
    sensor: Callable[[Signal], Signal] = lambda signal: signal,
    seconds: float | None = None,
    **options: Any,
) -> EmbeddedManifest:
    """A data set's manifest, with every recording put through `sensor`."""
    manifest = Manifest.read(data() / name / "manifest.csv", **options)

    def sensed(path: Path) -> Signal:
        return sensor(authcore.read(path, channel=profile.channels or 0))

    return embed_manifest(manifest, Recognizer(profile), sensed, shipped(profile), seconds=seconds)


def as_site(recordings: EmbeddedManifest, only: Collection[str] = (), **rules: Any) -> Trials:
    """What `evaluate` finds. Where `only` some people are enrolled, the others are strangers."""
    if only:
        enrollments = tuple(row for row in recordings.manifest.enrollments if row.person in only)
        manifest = dataclasses.replace(recordings.manifest, enrollments=enrollments)
        recordings = dataclasses.replace(recordings, manifest=manifest)
    return ManifestSite(recordings, shipped(recordings.recognizer.profile)).play(DoorRules(**rules))


def all_pairs(
    profile: Profile, enrollments: Sequence[Signal], probes: Sequence[Signal]
) -> FloatArray:
    """Each probe's best score over its looks against each enrolment. NaN is a retry."""
    recognizer = Recognizer(profile)

    def embeddings(signals: Iterable[Signal]) -> dict[int, FloatArray]:
        found = {}
        for index, signal in enumerate(signals):
            try:
                found[index] = recognizer.sample(signal).embedding
            except authcore.Retry:
                continue
        return found  # type: ignore[return-value]

    enrolled = embeddings(enrollments)
    references = np.array(list(enrolled.values()), dtype=np.float32)
    scores = np.full((len(probes), len(enrollments)), np.nan)
    for row, probe in zip(scores, probes, strict=True):
        looks = [s.sample.embedding for s in observe(recognizer, Recording(probe)) if s.sample]
        if looks and enrolled:
            each = [recognizer.compare(look.astype(np.float32), references) for look in looks]
            row[list(enrolled)] = np.max(each, axis=0)
    return scores


class EcgId:
    """The ECG-ID recordings, and which ordered pairs of them are which kind of trial."""

    def __init__(self) -> None:
        self.manifest = Manifest.read(data() / "ecgid" / "manifest.csv")
        rows = [*self.manifest.enrollments, *self.manifest.probes]
        self.signals = [read(row.path) for row in rows]
        person, day = np.array([(row.person, row.session) for row in rows]).T
        self.impostor: BoolArray = person[:, None] != person
        self.same_day: BoolArray = ~self.impostor & (day[:, None] == day)
        self.other_day: BoolArray = ~self.impostor & ~self.same_day
        np.fill_diagonal(self.same_day, False)

    def own_threshold(self, scores: FloatArray, fmr: float) -> float:
        """The threshold at which these impostors match at `fmr`."""
        return float(np.quantile(np.nan_to_num(scores[self.impostor], nan=-9), 1 - fmr))


def share(scores: FloatArray, at: float) -> float:
    """The share of scores that reach a threshold."""
    return float(np.mean(scores >= at))
