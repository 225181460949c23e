"""`evaluate`, for the command line and for Python alike."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from authcore.errors import InputError
from authcore.evaluation.breakdown import by_person, by_time
from authcore.evaluation.embedding import EmbeddedManifest, Progress, embed_manifest
from authcore.evaluation.manifest import Manifest
from authcore.evaluation.rates import summarize
from authcore.evaluation.trials import Trials, matcher_trials, site_trials
from authcore.policy.policy import MAX_FMR, MIN_FMR
from authcore.reading import read_with
from authcore.recognition.calibration import Calibration
from authcore.recognition.inheritance import in_force
from authcore.recognition.profile import Profile, load_profile_with
from authcore.recognition.recognizer import Recognizer
from authcore.registry import Registry
from authcore.signal import FloatArray


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One profile's results on one manifest."""

    profile: str
    target_fmr: float
    calibrated: bool
    trials: Trials

    @property
    def genuine_scores(self) -> FloatArray:
        """The score of each genuine trial, and NaN where nothing was compared."""
        return self.trials.best[self.trials.genuine]

    @property
    def impostor_scores(self) -> FloatArray:
        """The same for each impostor trial."""
        return self.trials.best[self.trials.impostor]

    def to_json(self) -> dict[str, Any]:
        """The fields of `evaluate --json`."""
        return {
            "profile": self.profile,
            "target_fmr": self.target_fmr,
            "calibrated": self.calibrated,
            **summarize(self.trials),
            "by_time": by_time(self.trials),
            "by_person": by_person(self.trials),
        }


@dataclass(frozen=True)
class Experiment:
    """A manifest, and how its recordings are read and played."""

    manifest: Manifest
    registry: Registry
    rate: float | None = None
    channel: str | int | None = None
    seconds: float | None = None
    learn: bool = False

    def __post_init__(self) -> None:
        if self.learn and self.manifest.all_pairs:
            raise InputError("--learn plays sessions in order and --all-pairs has none; pass one.")
        if self.seconds is not None and not 0 < self.seconds < math.inf:
            raise InputError(f"{self.seconds} is not a length of time; pass a positive number.")

    def embedded(
        self, profile: Profile, calibration: Calibration | None, progress: Progress
    ) -> EmbeddedManifest:
        """Every recording, through that profile."""
        read = functools.partial(
            read_with,
            self.registry,
            rate=self.rate,
            channel=self.channel,
            modality=profile.modality,
            channels=profile.channels,
        )
        return embed_manifest(
            self.manifest,
            Recognizer(profile),
            read,
            calibration,
            seconds=self.seconds,
            progress=progress,
        )

    def matcher_trials(self, profile: Profile, progress: Progress) -> Trials:
        """The matcher's own scores, for a calibration."""
        return matcher_trials(self.embedded(profile, None, progress), Recognizer(profile))

    def run(
        self,
        profile: Profile,
        calibration: Calibration | None,
        fmr: float,
        progress: Progress = lambda *_: None,
    ) -> Evaluation:
        """The results of that profile, at the threshold that a site would have for `fmr`."""
        if not MIN_FMR <= fmr <= MAX_FMR:
            raise InputError(f"{fmr} is no rate to ask for; pass {MIN_FMR:g} to {MAX_FMR:g}.")
        embedded = self.embedded(profile, calibration, progress)
        trials = site_trials(embedded, Recognizer(profile), calibration, fmr, learn=self.learn)
        return Evaluation(profile.name, fmr, calibration is not None, trials)


def evaluate(
    manifest: str | os.PathLike[str],
    profile: Profile | str | os.PathLike[str] = "ecg",
    *,
    fmr: float = 0.001,
    enroll_sessions: int | None = None,
    all_pairs: bool = False,
    learn: bool = False,
    seconds: float | None = None,
    rate: float | None = None,
    channel: str | int | None = None,
    plugins: Collection[str] = (),
) -> Evaluation:
    """Measure error rates as `authcore evaluate` does, with the calibration that ships.

    It needs no store or site file. `plugins` names the third parties' plugins that may load.
    """
    registry = Registry(plugins)
    if not isinstance(profile, Profile):
        profile = load_profile_with(registry, profile)
    rows = Manifest.read(Path(manifest), enroll_sessions=enroll_sessions, all_pairs=all_pairs)
    experiment = Experiment(rows, registry, rate, channel, seconds, learn)
    return experiment.run(profile, in_force(profile), fmr)
