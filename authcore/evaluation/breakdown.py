"""Whose errors they are, and how they grow with the time since enrolment."""

from __future__ import annotations

import bisect
from typing import Any

import numpy as np

from authcore.evaluation.trials import Trials
from authcore.signal import BoolArray

_SPANS = {"same day": 0, "a week": 7, "a month": 31, "a year": 366, "longer": np.inf}


def by_person(trials: Trials) -> list[dict[str, Any]]:
    """Each person's rejections, the strangers accepted as them, and their own as a stranger."""
    accepted, (probers, claimed) = trials.best >= trials.threshold, trials.owners

    def count(which: BoolArray, axis: int) -> list[int]:
        owners = probers if axis else claimed
        return [int(n) for n in np.bincount(owners, which.sum(axis=axis), len(trials.people))]

    columns = {
        "person": trials.people,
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
    scores: dict[str, list[float]] = {span: [] for span in _SPANS}
    for probe, column in np.argwhere(trials.genuine):
        enrolled = [row.time for row in manifest.references[column] if row.time is not None]
        if enrolled and (time := manifest.probes[probe].time) is not None:
            days = min(abs(time // 86400 - each // 86400) for each in enrolled)
            scores[list(_SPANS)[bisect.bisect_left(limits, days)]].append(
                trials.best[probe, column]
            )
    return [
        {
            "within": span,
            "trials": len(own),
            "fnmr": float(np.mean(~(np.array(own) >= trials.threshold))),
            "fnmr_step_up": float(np.mean(~(np.array(own) >= trials.step_up_threshold))),
        }
        for span, own in scores.items()
        if own
    ]
