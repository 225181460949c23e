"""The scores and thresholds by which one site decides. docs/thresholds.md has the formulas."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import msgspec
import numpy as np

from authcore.recognition.calibration import RULE_OF_THREE, USUAL_FMR, Calibration, deviate
from authcore.recognition.normalization import Normalization
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.signal import FloatArray

_PER_DECADE = 10
_RATES = 0.5 * 10 ** (-np.arange(8 * _PER_DECADE) / _PER_DECADE)
_DEVIATES = np.array([deviate(rate) for rate in _RATES])
_FEWEST_PAIRS = 2  # That must reach a quantile of the site's scores, for it to be used.
_HALF_WEIGHT_PAIRS = 0.1  # Where so many pairs would pass at a rate, the site counts for half.
_SHORTLIST = 32


@dataclass(frozen=True)
class Evidence:
    """The impostor scores among a site's people, as their quantiles at falling rates."""

    people: int = 0
    quantiles: tuple[float, ...] = ()

    @classmethod
    def of(cls, scores: FloatArray) -> Self:
        """From the square matrix of each person's scores against each, for two people or more."""
        people = len(scores)
        count = max(np.count_nonzero(math.comb(people, 2) * _RATES >= _FEWEST_PAIRS), 1)
        impostors = scores[~np.eye(people, dtype=bool)]
        quantiles = np.quantile(impostors, 1 - _RATES[:count], method="hazen")
        return cls(people, tuple(quantiles.tolist()))

    @property
    def lowest_fmr(self) -> float:
        """The smallest rate that the pairs among so many people can show."""
        return min(RULE_OF_THREE / max(math.comb(self.people, 2), 1), 1.0)


@dataclass(frozen=True, eq=False)
class Scorer:
    """One site's scores and thresholds. With the defaults, nobody is enrolled at it yet."""

    recognizer: Recognizer
    calibration: Calibration
    evidence: Evidence = Evidence()
    normalization: Normalization | None = None

    def scores(self, probe: Embedding, references: Embedding) -> FloatArray:
        """One score for each row of `references`.

        A large search scores only the likeliest few. That can lose a match, but never adds one.
        """
        rows = np.arange(len(references))
        if self.recognizer.cohort and len(references) > _SHORTLIST:
            rows = np.argsort(self.recognizer.raw_scores(probe, references))[-_SHORTLIST:]
        scores = np.full(len(references), -np.inf)
        scores[rows] = self.recognizer.scores([probe], references[rows], self.normalization)[0]
        return scores

    def threshold(self, fmr: float) -> float:
        """The score that a share `fmr` of impostor attempts reach at this site."""
        shift = np.interp(deviate(fmr), _DEVIATES, self._shifts)
        return self.calibration.threshold(fmr, float(shift))

    def extrapolates(self, fmr: float) -> bool:
        """Whether `fmr` is smaller than either the calibration or the site could measure."""
        return self.calibration.extrapolates(fmr) and fmr < self.evidence.lowest_fmr

    def as_calibration(self) -> Calibration:
        """The thresholds that are in force now, as a calibration."""
        rates = tuple(_RATES.tolist())
        thresholds = tuple(map(self.threshold, rates))
        return msgspec.structs.replace(
            self.calibration, rates=rates, thresholds=thresholds, floor=None
        )

    @functools.cached_property
    def _shifts(self) -> FloatArray:
        """For each of `_RATES`, by how many of the calibration's deviates its threshold rises."""
        # Another sensor widens the impostors' scores, so the margin grows with the deviates.
        margin = self.calibration.unknown_sensor_margin * _DEVIATES / deviate(USUAL_FMR)
        quantiles = self.evidence.quantiles
        if not quantiles:
            return np.asarray(margin)
        seen = self.calibration.deviates_of(quantiles) - _DEVIATES[: len(quantiles)]
        # The lowest decade that was measured is noisy, so its mean stands for it and all below.
        measured = np.full(len(_RATES), seen[-_PER_DECADE:].mean())
        measured[: len(seen[:-_PER_DECADE])] = seen[:-_PER_DECADE]
        pairs = math.comb(self.evidence.people, 2)
        weight = pairs * _RATES / (pairs * _RATES + _HALF_WEIGHT_PAIRS)
        # A sensor that is far from the calibration's shows even among a few people.
        standard_error = np.sqrt((1 + _DEVIATES**2 / 2) / pairs)
        shifts = np.maximum(measured - (1 - weight) * standard_error, 0)
        if margin.any():  # The mean of a normal posterior, plus its standard deviation.
            shifts = np.maximum(shifts, weight * measured + np.sqrt(1 - weight) * margin)
        # A smaller rate never has a lower threshold.
        return np.asarray(np.maximum.accumulate(_DEVIATES + shifts) - _DEVIATES)
