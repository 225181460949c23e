"""A site's thresholds, from a calibration and from how alike the site's own people score.

A few people cannot show a rate of one in a thousand, but they do show how far their scores lie
above those that the calibration expects. That shift is measured in the calibration's standard
deviates, so it means the same for any matcher, and is carried out to the rate that is asked.
"""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from authcore.recognition.calibration import RULE_OF_THREE, Calibration, deviate, just_above
from authcore.signal import FloatArray

_RATES = 10 ** (-np.arange(1, 71) / 10)
_DEVIATES = np.array([deviate(rate) for rate in _RATES])
_REACH = 4  # Of these rates, on each side.
_FIRST = 2  # A half. Lower scores say nothing of the highest.
_FEWEST_SCORES = 4
_HALF_TRUST_PEOPLE = 3
# Where everyone scores more alike, their scores also spread more.
_SPREAD = 0.2
# An estimate that errs both ways still raises the mean rate. The margin for that shrinks as more
# pairs would pass at the rate, and is gone once they are enough to show it.
_MARGIN, _MOST_MARGIN = 0.12, 0.2
# A threshold may fall below the calibration's where half a pair would pass at the rate.
_MOST_EASING, _EASING_PAIRS = 0.4, 0.5


@dataclass(frozen=True)
class Evidence:
    """The scores that falling shares of a site's people reach against each other."""

    people: int = 0
    quantiles: tuple[float, ...] = ()

    @classmethod
    def of(cls, impostor_scores: FloatArray, people: int) -> Evidence:
        """From each person's best score against each other person."""
        if not len(impostor_scores):
            return cls(people)
        count = max(int((_RATES * len(impostor_scores) >= _FEWEST_SCORES).sum()), _FIRST + 1)
        quantiles = np.quantile(impostor_scores, 1 - _RATES[:count], method="hazen")
        return cls(people, tuple(quantiles.tolist()))

    @property
    def pairs(self) -> int:
        """How many pairs of people it rests on."""
        return math.comb(self.people, 2)

    @property
    def lowest_fmr(self) -> float:
        """The smallest rate that so many pairs can show."""
        return min(RULE_OF_THREE / max(self.pairs, 1), 1.0)


def in_deviates(calibration: Calibration, scores: ArrayLike) -> FloatArray:
    """How far out each score lies among the calibration's impostors."""
    beyond = _DEVIATES[-1] + np.arange(1, 40)
    deviates = np.concatenate([_DEVIATES, beyond])
    return np.asarray(np.interp(np.asarray(scores), _scores_at(calibration, deviates), deviates))


def _scores_at(calibration: Calibration, deviates: FloatArray) -> FloatArray:
    known = [deviate(rate) for rate in calibration.rates]
    scores = np.interp(deviates, known, calibration.thresholds)
    scores += calibration.slope * np.maximum(deviates - known[-1], 0)
    if calibration.floor:
        scores = np.maximum(scores, _scores_at(calibration.floor, deviates))
    return np.asarray(scores)


def site_thresholds(calibration: Calibration, evidence: Evidence) -> Calibration:
    """`calibration`, moved as far as the evidence asks. With little of it, that errs strict."""
    shifts = _shifts(calibration, evidence)
    thresholds = _scores_at(calibration, _DEVIATES + shifts)
    # Whatever the shape of the scores, the site's own may not pass at twice the rate.
    shown = int((2 * evidence.lowest_fmr <= _RATES).sum())
    barred = [just_above(score) for score in evidence.quantiles[: max(shown - 3, 0)]]
    barring = slice(3, 3 + len(barred))
    if not shifts.any() and (thresholds[barring] >= barred).all():
        return calibration
    thresholds[barring] = np.maximum(thresholds[barring], barred)
    return msgspec.structs.replace(
        calibration,
        rates=tuple(_RATES.tolist()),
        thresholds=tuple(np.maximum.accumulate(thresholds).tolist()),
        floor=None if calibration.doubt else calibration,
    )


def _shifts(calibration: Calibration, evidence: Evidence) -> FloatArray:
    """For each of `_RATES`, by how many deviates its threshold must move."""
    people, last = evidence.people, len(evidence.quantiles) - 1
    if last < 0:
        return np.full(len(_RATES), calibration.doubt)
    seen = in_deviates(calibration, evidence.quantiles) - _DEVIATES[: last + 1]
    # A rate is judged by the rates around it, or else by the last few that were measured.
    ends = np.clip(np.arange(len(_RATES)) + _REACH, _FIRST, last) + 1
    windows = [slice(max(end - 2 * _REACH - 1, _FIRST), end) for end in ends]
    # By their median, because one pair of look-alikes can make up the highest few.
    shifts = np.array([statistics.median(seen[window]) for window in windows])
    beyond = np.maximum(_DEVIATES - _DEVIATES[max(last - _REACH, _FIRST)], 0)
    beyond[: last + 1] = 0
    error, trust = people**-0.5, (people - 1) / (people - 1 + _HALF_TRUST_PEOPLE)
    if not calibration.doubt:
        # It was made for this sensor, so only a rise beyond twice its standard error counts.
        shifts *= np.clip(shifts / error - 2, 0, 1)
    shifts += _SPREAD * np.minimum(beyond, 2) * np.maximum(shifts, 0)
    if not calibration.doubt:
        return np.asarray(np.where(evidence.lowest_fmr <= _RATES, 1, trust) * shifts)
    lacking = 1 / (evidence.pairs * _RATES) - 1 / RULE_OF_THREE
    margins = np.clip(_MARGIN * lacking, 0, _MOST_MARGIN)
    shifts = trust * (shifts + margins) + (1 - trust) * calibration.doubt
    lowest = np.where(evidence.pairs * _RATES >= _EASING_PAIRS, -_MOST_EASING, 0)
    return np.asarray(np.maximum(shifts, lowest))
