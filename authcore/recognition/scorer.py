"""The scores and thresholds by which one site decides. docs/thresholds.md has the formulas."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import msgspec
import numpy as np

from authcore.recognition.calibration import RULE_OF_THREE, Calibration, deviate
from authcore.recognition.normalization import Normalization
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.signal import FloatArray

_PER_DECADE = 10
_RATES = 0.5 * 10 ** (-np.arange(8 * _PER_DECADE) / _PER_DECADE)
_DEVIATES = np.array([deviate(rate) for rate in _RATES])
_FEWEST_PAIRS = 2  # That must reach a quantile of the site's scores, for it to be used.
_HALF_WEIGHT_PAIRS = 0.3  # Where so many pairs would pass at a rate, the site counts for half.
_SHORTLIST = 32


@dataclass(frozen=True)
class Evidence:
    """The scores that falling shares of a site's people reach as impostors of each other."""

    people: int = 0
    quantiles: tuple[float, ...] = ()

    @classmethod
    def of(cls, impostor_scores: FloatArray, people: int) -> Evidence:
        """From each person's best score against each other person."""
        if not len(impostor_scores):
            return cls(people)
        count = max(np.count_nonzero(math.comb(people, 2) * _RATES >= _FEWEST_PAIRS), 1)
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


@dataclass(frozen=True, eq=False)
class Scorer:
    """One site's scores and thresholds. With the defaults, nobody is enrolled at it yet."""

    recognizer: Recognizer
    calibration: Calibration
    evidence: Evidence = Evidence()
    normalization: Normalization | None = None

    def scores(
        self,
        probe: Embedding,
        references: Embedding,
        ids: object = None,
        seconds: float = math.inf,
    ) -> FloatArray:
        """One score for each row of `references`, of a probe that lasted so many `seconds`.

        In a large search, only the likeliest few are normalized, and the rest rank below them.
        That can lose a match, but never adds one.
        """
        recognizer = self.recognizer
        if recognizer.cohort is None or len(references) <= _SHORTLIST:
            return recognizer.scores([probe], [seconds], references, self.normalization).ravel()
        ranks = recognizer.raw_scores(probe, references)
        rows = np.argpartition(ranks, -_SHORTLIST)[-_SHORTLIST:]
        likeliest = self.scores(probe, references[rows], seconds=seconds)
        scores = np.full(len(references), -np.inf)
        scores[rows] = likeliest
        return scores

    def threshold(self, fmr: float) -> float:
        """The score that a share `fmr` of impostor attempts reach at this site."""
        asked = deviate(fmr)
        return self.calibration.score_at(asked + float(np.interp(asked, _DEVIATES, self._shifts)))

    def extrapolates(self, fmr: float) -> bool:
        """Whether `fmr` is smaller than either the calibration or the site could measure."""
        return self.calibration.extrapolates(fmr) and fmr < self.evidence.lowest_fmr

    def as_calibration(self) -> Calibration:
        """The thresholds that are in force now, as a calibration that no evidence moves."""
        rates = tuple(_RATES.tolist())
        thresholds = tuple(self.threshold(rate) for rate in rates)
        return msgspec.structs.replace(
            self.calibration, rates=rates, thresholds=thresholds, floor=None
        )

    @functools.cached_property
    def _shifts(self) -> FloatArray:
        """For each of `_RATES`, by how many of the calibration's deviates its threshold rises."""
        margin, pairs = self.calibration.unknown_sensor_margin, self.evidence.pairs
        if not self.evidence.quantiles:
            return np.full(len(_RATES), margin)
        measured = self._measured_shifts()
        weight = pairs * _RATES / (pairs * _RATES + _HALF_WEIGHT_PAIRS)
        standard_error = np.sqrt((1 + _DEVIATES**2 / 2) / pairs)
        # A sensor that is far from the calibration's shows even among a few people.
        shifts = np.maximum(measured - (1 - weight) * standard_error, 0)
        if margin:
            shifts = np.maximum(shifts, weight * measured + (1 - weight) * margin)
        # A smaller rate never has a lower threshold.
        return np.asarray(np.maximum.accumulate(_DEVIATES + shifts) - _DEVIATES)

    def _measured_shifts(self) -> FloatArray:
        """How far the site's quantiles lie above the calibration's, in deviates.

        Where few pairs would pass at a rate, it is the mean over the lowest decade measured.
        """
        count = len(self.evidence.quantiles)
        seen = self.calibration.deviates_of(self.evidence.quantiles) - _DEVIATES[:count]
        shifts = np.full(len(_RATES), seen[-_PER_DECADE:].mean())
        shifts[: len(seen[:-_PER_DECADE])] = seen[:-_PER_DECADE]
        return shifts
