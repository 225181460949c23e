"""`evaluate`: the error rates of a manifest's trials, with intervals and breakdowns."""

import bisect
import csv
import functools
import io
import math
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from authcore.channel_names import ChannelChoice
from authcore.errors import InputError
from authcore.evaluation.manifest import Manifest
from authcore.evaluation.trials import DoorRules, ManifestSite, Progress, Trials, embed_manifest
from authcore.policy.policy import MAX_FMR, MIN_FMR
from authcore.reading import read_with
from authcore.recognition.calibration import Calibration, in_force
from authcore.recognition.profile import Profile, load_profile_with
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import longest_hold_s
from authcore.registry import Registry
from authcore.signal import BoolArray, FloatArray, Signal
from authcore.text import inert

CONFIDENCE = 0.95
_RESAMPLES = 300
_SPANS = {"same day": 0, "a week": 7, "a month": 31, "a year": 366, "longer": np.inf}
_COLUMNS = ("bio_ref_subject_id", "probe_subject_id", "probe_key", "score", "accepted")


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


def run(
    manifest: Manifest,
    profile: Profile,
    read: Callable[[Path], Signal],
    calibration: Calibration | None,
    rules: DoorRules,
    seconds: float | None = None,
    progress: Progress = lambda *_: None,
) -> Evaluation:
    """The results of that profile, on at most the first `seconds` of each probe."""
    if rules.learn and manifest.all_pairs:
        raise InputError("--learn plays sessions in order and --all-pairs has none; pass one.")
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"{seconds} is not a length of time; pass a positive number.")
    if not MIN_FMR <= rules.fmr <= MAX_FMR:
        raise InputError(f"{rules.fmr} is no rate to ask for; pass {MIN_FMR:g} to {MAX_FMR:g}.")
    if rules.step_up:
        seconds = min(seconds or math.inf, longest_hold_s(profile))
    embedded = embed_manifest(manifest, Recognizer(profile), read, calibration, seconds, progress)
    trials = ManifestSite(embedded, calibration).play(rules)
    return Evaluation(profile.name, rules, calibration is not None, trials)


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
    """Measure error rates as `authcore evaluate` does, with no store and the shipped calibration.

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
    chosen: Any = {"rate": rate, "channel": channel, "channels": profile.channels}
    read = functools.partial(read_with, registry, modality=profile.modality, **chosen)
    rules = DoorRules(fmr, step_up=step_up, learn=learn)
    return run(rows, profile, read, in_force(profile), rules, seconds)


class Curve:
    """FMR and FNMR at every threshold that matters. A NaN score passes at none."""

    def __init__(self, genuine: FloatArray, impostor: FloatArray) -> None:
        genuine, impostor = (np.nan_to_num(s, nan=-np.inf) for s in (genuine, impostor))
        scores = np.concatenate([genuine, impostor])
        self.thresholds = np.append(np.unique(scores[scores > -np.inf]), np.inf)
        # How many thresholds each score reaches, so that reweighting needs no sorting.
        self._genuine = np.searchsorted(self.thresholds, genuine, side="right")
        self._impostor = np.searchsorted(self.thresholds, impostor, side="right")

    def rates(
        self, genuine_weights: FloatArray | None = None, impostor_weights: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """FMR and FNMR at each of `thresholds`."""
        fnmr = self._share_below(self._genuine, genuine_weights)
        return 1 - self._share_below(self._impostor, impostor_weights), fnmr

    def _share_below(self, reached: Any, weights: FloatArray | None) -> FloatArray:
        counts = np.bincount(reached, weights, minlength=len(self.thresholds)).cumsum()
        return np.asarray(counts / counts[-1], dtype=np.float64)

    def eer(self, *weights: FloatArray) -> float:
        """The mean of FMR and FNMR where they are closest."""
        fmr, fnmr = self.rates(*weights)
        closest = np.abs(fmr - fnmr).argmin()
        return float((fmr[closest] + fnmr[closest]) / 2)


def summarize(trials: Trials) -> dict[str, Any]:
    """The rates of `evaluate --json`, as fractions."""
    people, impostor = len(trials.manifest.people), trials.best[trials.impostor]
    chances = np.full(people, 1 / people)
    draws = np.random.default_rng(0).multinomial(people, chances, _RESAMPLES).astype(np.float64)
    probers, claimed = trials.manifest.owners

    def pair_weights(draw: FloatArray) -> FloatArray:
        return np.asarray(np.outer(draw[probers], draw[claimed])[trials.impostor])

    draws = draws[[pair_weights(draw).any() for draw in draws]]
    held = np.where(np.isfinite(trials.best), trials.seconds, np.nan)
    false_match = impostor >= trials.threshold
    resampled_fmr = [np.average(false_match, weights=pair_weights(draw)) for draw in draws]
    report: dict[str, Any] = {
        "people": len(set(claimed.tolist())),
        "threshold": trials.threshold,
        "impostor_trials": len(impostor),
        "fmr": float(false_match.mean()),
        "fmr_ci": _interval(resampled_fmr, len(impostor)),
        "failure_to_acquire": float((~trials.acquired).mean()),
        "failure_to_enrol": float((~trials.enrolled).mean()),
        "rank1": _rank1(trials, trials.genuine),
        "fmr_step_up": float((impostor >= trials.step_up_threshold).mean()),
        "impostor_median_seconds": _seconds(np.median, held[trials.impostor]),
    }
    cross = trials.cross_session
    for name, chosen in (("same_session", trials.genuine & ~cross), ("cross_session", cross)):
        own, owners = trials.best[chosen], probers[np.nonzero(chosen)[0]]
        missed, count = ~(own >= trials.threshold), len(own)
        others = trials.impostor & chosen.any(axis=1, keepdims=True)
        report[name] = {
            "trials": count,
            **dict.fromkeys(("eer", "eer_ci", "fnmr", "fnmr_ci", "fnmr_step_up")),
            "rank1": _rank1(trials, chosen),
            "median_seconds": _seconds(np.median, held[chosen][~missed]),
            "mean_seconds": _seconds(np.mean, trials.seconds[chosen]),
            "impostor_median_seconds": _seconds(np.median, held[others]),
        }
        if count:
            curve = Curve(own, impostor)
            weighted = [(draw[owners], draw) for draw in draws if draw[owners].any()]
            report[name] |= _misses(trials, own) | {
                "eer": curve.eer(),
                "eer_ci": _interval([curve.eer(w, pair_weights(d)) for w, d in weighted], count),
                "fnmr_ci": _interval([np.average(missed, weights=w) for w, _ in weighted], count),
            }
    return report


def _misses(trials: Trials, genuine: FloatArray) -> dict[str, float]:
    limits = {"fnmr": trials.threshold, "fnmr_step_up": trials.step_up_threshold}
    return {name: float(np.mean(~(genuine >= limit))) for name, limit in limits.items()}


def _rank1(trials: Trials, chosen: BoolArray) -> float | None:
    """The share of probes with such a genuine trial, in which it beats every impostor trial."""
    scores = np.nan_to_num(trials.unstopped, nan=-np.inf)
    own, others = (
        scores.max(axis=1, where=mask, initial=-np.inf) for mask in (chosen, trials.impostor)
    )
    return float(np.mean(own > others, where=chosen.any(axis=1))) if chosen.any() else None


def _seconds(average: Callable[[FloatArray], Any], seconds: FloatArray) -> float | None:
    compared = seconds[np.isfinite(seconds)]
    return round(float(average(compared)), 3) if len(compared) else None


def _interval(values: list[Any], trials: int) -> list[float]:
    """From resampled rates. If they are all 0 or all 1, the exact binomial interval stands in."""
    tail = (1 - CONFIDENCE) / 2
    if max(values, default=0) == 0:
        return [0.0, 1 - tail ** (1 / trials)]
    if min(values) == 1:
        return [tail ** (1 / trials), 1.0]
    return [float(end) for end in np.quantile(values, [tail, 1 - tail])]


def by_person(trials: Trials) -> list[dict[str, Any]]:
    """Each person's rejections, the strangers accepted as them, and their own as a stranger."""
    accepted, (probers, claimed) = trials.best >= trials.threshold, trials.manifest.owners
    people = trials.manifest.people

    def count(which: BoolArray, axis: int) -> Any:
        owners = probers if axis else claimed
        return np.bincount(owners, which.sum(axis=axis), len(people)).astype(int).tolist()

    columns = {
        "person": people,
        "trials": count(trials.genuine, 1),
        "false_non_matches": count(trials.genuine & ~accepted, 1),
        "impostor_trials": count(trials.impostor, 0),
        "false_matches": count(trials.impostor & accepted, 0),
        "matched_others": count(trials.impostor & accepted, 1),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def by_time(trials: Trials) -> list[dict[str, Any]]:
    """The FNMR by the days from the nearest enrolled session, for sessions that are dates."""
    manifest, limits = trials.manifest, list(_SPANS.values())
    spans: list[list[float]] = [[] for _ in _SPANS]
    for probe, column in np.argwhere(trials.genuine):
        enrolled = [row.time for row in manifest.references[column] if row.time is not None]
        time = manifest.probes[probe].time
        if enrolled and time is not None:
            days = min(abs(time // 86400 - each // 86400) for each in enrolled)
            spans[bisect.bisect_left(limits, days)].append(trials.best[probe, column])
    return [
        {"within": span, "trials": len(own), **_misses(trials, np.array(own))}
        for span, own in zip(_SPANS, spans, strict=True)
        if own
    ]


def scores_csv(profiles: Sequence[tuple[str, Trials]]) -> bytes:
    """One row for each trial. `score` is `nan` where the probe or the enrolment failed.

    All pairs add the column `bio_ref_key`, and several profiles the column `profile`.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    keyed, named = profiles[0][1].manifest.all_pairs, len(profiles) > 1
    writer.writerow((*_COLUMNS, *["bio_ref_key"] * keyed, *["profile"] * named))
    for name, trials in profiles:
        for row, column in np.argwhere(trials.genuine | trials.impostor).tolist():
            probe, claimed = trials.manifest.probes[row], trials.manifest.references[column][0]
            score = float(trials.best[row, column])
            first = map(inert, (claimed.person, probe.person, probe.key))
            last = map(inert, [claimed.key] * keyed + [name] * named)
            writer.writerow((*first, score, int(score >= trials.threshold), *last))
    return text.getvalue().encode()
