"""`evaluate`, for the command line and for Python alike."""

import functools
import math
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from authcore.channel_names import ChannelChoice
from authcore.errors import InputError
from authcore.evaluation.embedding import EmbeddedManifest, Progress, embed_manifest
from authcore.evaluation.manifest import Manifest
from authcore.evaluation.rates import by_person, by_time, summarize
from authcore.evaluation.trials import DoorRules, ManifestSite, Trials
from authcore.policy.policy import MAX_FMR, MIN_FMR
from authcore.reading import read_with
from authcore.recognition.calibration import Calibration, in_force
from authcore.recognition.profile import Profile, load_profile_with
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.stopping import longest_hold_s
from authcore.registry import Registry
from authcore.signal import FloatArray


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One profile's results on one manifest."""

    profile: str
    rules: DoorRules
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
            "target_fmr": self.rules.fmr,
            "step_up_fmr": self.rules.step_up_fmr,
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
    channel: ChannelChoice = None
    seconds: float | None = None
    learn: bool = False
    step_up: bool = False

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
        seconds = self.seconds
        if self.step_up:
            seconds = min(seconds or math.inf, longest_hold_s(profile))
        return embed_manifest(
            self.manifest, Recognizer(profile), read, calibration, seconds, progress
        )

    def run(
        self,
        profile: Profile,
        calibration: Calibration | None,
        fmr: float,
        step_up_fmr: float | None = None,
        progress: Progress = lambda *_: None,
    ) -> Evaluation:
        """The results of that profile, at the threshold that a site would have for `fmr`."""
        if not MIN_FMR <= fmr <= MAX_FMR:
            raise InputError(f"{fmr} is no rate to ask for; pass {MIN_FMR:g} to {MAX_FMR:g}.")
        rules = DoorRules(fmr, step_up_fmr or DoorRules.step_up_fmr, self.step_up, self.learn)
        site = ManifestSite(self.embedded(profile, calibration, progress), calibration)
        return Evaluation(profile.name, rules, calibration is not None, site.play(rules))


def evaluate(
    manifest: str | os.PathLike[str],
    profile: Profile | str | os.PathLike[str] = "ecg",
    *,
    fmr: float = 0.001,
    enroll_sessions: int | None = None,
    all_pairs: bool = False,
    learn: bool = False,
    step_up: bool = False,
    seconds: float | None = None,
    rate: float | None = None,
    channel: ChannelChoice = None,
    plugins: Collection[str] = (),
) -> Evaluation:
    """Measure error rates as `authcore evaluate` does, with the calibration that ships.

    It needs no store or site file.

    Args:
        manifest: A CSV of `path,person,session`, and perhaps `role`.
        profile: A profile, a built-in one's name, or a TOML file.
        fmr: The false-match rate to ask for.
        enroll_sessions: Enroll each person's first so many sessions, in place of their first row.
        all_pairs: Try every recording against every other.
        learn: Play each person's sessions in order, and learn as a door does.
        step_up: Play a kiosk that offers the PIN fallback, to people who all have badge and PIN.
        seconds: Use at most this much of each probe.
        rate: The sampling rate, for files that do not state it.
        channel: The channel or channels to read, such as "I,II".
        plugins: The third parties' plugins that may load.

    Raises:
        InputError: The manifest, a recording or an argument is unusable.
    """
    registry = Registry(plugins)
    if not isinstance(profile, Profile):
        profile = load_profile_with(registry, profile)
    rows = Manifest.read(Path(manifest), enroll_sessions=enroll_sessions, all_pairs=all_pairs)
    experiment = Experiment(rows, registry, rate, channel, seconds, learn, step_up)
    return experiment.run(profile, in_force(profile), fmr)
