"""An evaluation's results: error rates with their intervals and breakdowns, and the score file."""

import bisect
import csv
import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from authcore.evaluation.trials import Trials
from authcore.signal import BoolArray, FloatArray
from authcore.text import inert

CONFIDENCE = 0.95
_RESAMPLES, _FEWEST_RESAMPLES = 500, 200
_MOST_WORK = 20_000_000  # Trials times resamples.
_SPANS = {"same day": 0, "a week": 7, "a month": 31, "a year": 366, "longer": np.inf}
_COLUMNS = ("bio_ref_subject_id", "probe_subject_id", "probe_key", "score", "accepted")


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


def summarize(trials: Trials, seed: int = 0) -> dict[str, Any]:
    """The rates of `evaluate --json`, as fractions."""
    people, impostor = len(trials.manifest.people), trials.best[trials.impostor]
    resamples = int(np.clip(_MOST_WORK // len(impostor), _FEWEST_RESAMPLES, _RESAMPLES))
    chances = np.full(people, 1 / people)
    draws = np.random.default_rng(seed).multinomial(people, chances, resamples).astype(np.float64)
    probers, claimed = trials.manifest.owners

    def pair_weights(draw: FloatArray) -> FloatArray:
        return np.asarray(np.outer(draw[probers], draw[claimed])[trials.impostor])

    draws = draws[[pair_weights(draw).any() for draw in draws]]
    held = np.where(np.isfinite(trials.best), trials.seconds, np.nan)
    false_match = impostor >= trials.threshold
    report: dict[str, Any] = {
        "people": len(set(claimed.tolist())),
        "threshold": trials.threshold,
        "impostor_trials": len(impostor),
        "fmr": float(false_match.mean()),
        "fmr_ci": _interval(
            [np.average(false_match, weights=pair_weights(d)) for d in draws], len(impostor)
        ),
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
    """Where no trial failed, or every one did, resampling would claim certainty.

    The exact binomial interval stands in there.
    """
    tail = (1 - CONFIDENCE) / 2
    if max(values, default=0) == 0:
        return [0.0, 1 - tail ** (1 / trials)]
    if min(values) == 1:
        return [tail ** (1 / trials), 1.0]
    return [float(end) for end in np.quantile(values, [tail, 1 - tail])]


def by_person(trials: Trials) -> list[dict[str, Any]]:
    """Each person's rejections, the strangers accepted as them, and their own as a stranger."""
    accepted, (probers, claimed) = trials.best >= trials.threshold, trials.manifest.owners

    def count(which: BoolArray, axis: int) -> list[int]:
        owners = probers if axis else claimed
        return [
            int(n) for n in np.bincount(owners, which.sum(axis=axis), len(trials.manifest.people))
        ]

    columns = {
        "person": trials.manifest.people,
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
        references = [
            (inert(rows[0].person), [inert(rows[0].key)] * keyed + [inert(name)] * named)
            for rows in trials.manifest.references
        ]
        counted = (trials.genuine | trials.impostor).tolist()
        for probe, *row in zip(trials.manifest.probes, trials.best.tolist(), counted, strict=True):
            prober = inert(probe.person), inert(probe.key)
            writer.writerows(
                (claimed, *prober, score, int(score >= trials.threshold), *more)
                for (claimed, more), score, counts in zip(references, *row, strict=True)
                if counts
            )
    return text.getvalue().encode()
