"""Error rates, with confidence intervals from resampling people."""

from __future__ import annotations

from typing import Any

import numpy as np

from authcore.evaluation.trials import Trials
from authcore.signal import FloatArray

CONFIDENCE = 0.95
_RESAMPLES = 500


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


def summarize(trials: Trials, threshold: float, seed: int = 0) -> dict[str, Any]:
    """The fields of `evaluate --json`. Every rate is a fraction."""
    best, genuine, owners = trials.best, trials.genuine, trials.owners
    people = len(trials.enrolled)
    rng = np.random.default_rng(seed)
    draws = rng.multinomial(people, np.full(people, 1 / people), _RESAMPLES).astype(np.float64)
    probes, claimed = np.nonzero(~genuine)
    impostor, own = best[~genuine], best[genuine]
    false_match = impostor >= threshold

    def pair_weights(draw: FloatArray) -> FloatArray:
        return np.asarray(draw[owners[probes]] * draw[claimed])

    draws = draws[[pair_weights(draw).any() for draw in draws]]
    report: dict[str, Any] = {
        "people": people,
        "threshold": threshold,
        "impostor_trials": len(impostor),
        "fmr": float(false_match.mean()),
        "fmr_ci": _interval(
            [np.average(false_match, weights=pair_weights(d)) for d in draws], len(impostor)
        ),
        "failure_to_acquire": float((~trials.acquired).mean()),
        "failure_to_enrol": float((~trials.enrolled).mean()),
    }
    seconds = trials.seconds_to_accept(threshold)
    cross = trials.cross_session
    for name, chosen in (("same_session", ~cross), ("cross_session", cross)):
        figures = dict.fromkeys(("eer", "eer_ci", "fnmr", "fnmr_ci", "median_seconds"))
        if chosen.any():
            curve, missed = Curve(own[chosen], impostor), ~(own[chosen] >= threshold)
            weighted = [(w, draw) for draw in draws if (w := draw[owners[chosen]]).any()]
            count = len(missed)
            figures = {
                "eer": curve.eer(),
                "eer_ci": _interval([curve.eer(w, pair_weights(d)) for w, d in weighted], count),
                "fnmr": float(missed.mean()),
                "fnmr_ci": _interval([np.average(missed, weights=w) for w, _ in weighted], count),
                "median_seconds": None if missed.all() else float(np.nanmedian(seconds[chosen])),
            }
        report[name] = {"trials": int(chosen.sum()), **figures}
    return report


def _interval(values: list[Any], trials: int) -> list[float]:
    """Where no trial failed, or every one did, resampling would claim certainty.

    The exact binomial interval stands in there.
    """
    tail = (1 - CONFIDENCE) / 2
    if max(values) == 0:
        return [0.0, 1 - tail ** (1 / trials)]
    if min(values) == 1:
        return [tail ** (1 / trials), 1.0]
    return [float(end) for end in np.quantile(values, [tail, 1 - tail])]
