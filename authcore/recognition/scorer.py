"""A site's thresholds, and the measurement that moves them. docs/thresholds.md has the rules."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import msgspec
import numpy as np

from authcore.recognition.calibration import RULE_OF_THREE, USUAL_FMR, Calibration, deviate
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Embedding, Normalization, Recognizer
from authcore.signal import BoolArray, FloatArray

_PER_DECADE = 10
_RATES = 0.5 * 10 ** (-np.arange(8 * _PER_DECADE) / _PER_DECADE)
_DEVIATES = np.array([deviate(rate) for rate in _RATES])
_FEWEST_PAIRS = 2  # That must reach a quantile of the site's scores, for it to be used.
_HALF_WEIGHT_PAIRS = 0.1  # Where so many pairs would pass at a rate, the site counts for half.
_MOST_PAIRS = 5000  # More earn no more trust, since enrolled recordings only stand in for probes.
_SHORTLIST = 32
MOST_PEOPLE = 400
"""A larger site is measured on this many, which bounds the time that it takes."""
_MOST_ALIKE_PAIRS = 10
_FOLDS = 10
_SAME_PERSON_DEVIATES = 4.0
STEP_UP_HOLD_S = 9.0  # It leaves a second to notice the touch, within a hold of 10 s.
_EARLIEST_PIN_S = 3.5  # A PIN-confirmed probe is learned, and a shorter one is too noisy for that.
_EARLY_REJECT_FMR = 1 / 3
_ALMOST_FMR_FACTOR = 20

AlikePair = tuple[bytes, bytes, float]
"""Two people's ids, and the higher of their scores against each other."""


@dataclass(frozen=True)
class Evidence:
    """The impostor scores among a site's people, as their quantiles at falling rates."""

    people: int = 0
    quantiles: tuple[float, ...] = ()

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
        pairs = min(math.comb(self.evidence.people, 2), _MOST_PAIRS)
        weight = pairs * _RATES / (pairs * _RATES + _HALF_WEIGHT_PAIRS)
        # A sensor that is far from the calibration's shows even among a few people.
        standard_error = np.sqrt((1 + _DEVIATES**2 / 2) / pairs)
        shifts = np.maximum(measured - (1 - weight) * standard_error, 0)
        if margin.any():  # The mean of a normal posterior, plus its standard deviation.
            shifts = np.maximum(shifts, weight * measured + np.sqrt(1 - weight) * margin)
        # A smaller rate never has a lower threshold.
        return np.asarray(np.maximum.accumulate(_DEVIATES + shifts) - _DEVIATES)


def longest_hold_s(profile: Profile) -> float:
    """How much signal an attempt may take where there is a PIN fallback."""
    return max(STEP_UP_HOLD_S, profile.looks_s[0])


@dataclass(frozen=True)
class StoppingRule:
    """The scores that end one attempt.

    Attributes:
        threshold: The score of a match.
        step_up_threshold: The score from which the right PIN makes up for a miss, or infinity.
        early_reject_threshold: A best score below this is a clear mismatch.
        almost_threshold: Below this, a near miss is unlikely to become a match by holding on.
        max_seconds: How much signal the attempt may take, or infinity.
    """

    threshold: float = math.inf
    step_up_threshold: float = math.inf
    early_reject_threshold: float = -math.inf
    almost_threshold: float = -math.inf
    max_seconds: float = math.inf

    @classmethod
    def of(cls, scorer: Scorer, fmr: float, step_up_fmr: float = 0.0) -> Self:
        """The rule at a site's rates. A `step_up_fmr` of 0 means that there is no PIN fallback."""
        threshold = scorer.threshold(fmr)
        early_reject = scorer.threshold(max(fmr, step_up_fmr, _EARLY_REJECT_FMR))
        if not step_up_fmr:
            return cls(threshold, early_reject_threshold=early_reject)
        almost = scorer.threshold(_ALMOST_FMR_FACTOR * fmr)
        longest_s = longest_hold_s(scorer.recognizer.profile)
        return cls(threshold, scorer.threshold(step_up_fmr), early_reject, almost, longest_s)

    def stops(self, best_score: float, seconds: float) -> bool:
        """Whether to stop after a look of `seconds`, given the best score of all looks so far."""
        return not self.continues(np.array(best_score), seconds)

    def continues(self, best_scores: FloatArray, seconds: float) -> BoolArray:
        """The opposite of `stops`, for many attempts at once."""
        decided = (best_scores >= self.threshold) | (best_scores < self.early_reject_threshold)
        needs_pin = (best_scores >= self.step_up_threshold) & (best_scores < self.almost_threshold)
        decided |= needs_pin & (seconds > _EARLIEST_PIN_S)
        return np.asarray(~decided & (seconds < self.max_seconds))


@dataclass(frozen=True, eq=False)
class Member:
    """An enrolled person: their reference without learned days, and a probe at each look."""

    id: bytes
    reference: Embedding
    looks: Sequence[Embedding]


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a site's distinct `members` show of it. `alike` has the most alike pairs first."""

    evidence: Evidence
    normalization: Normalization | None
    alike: tuple[AlikePair, ...]
    members: Sequence[Member] = ()


def measure(
    recognizer: Recognizer, calibration: Calibration | None, members: Sequence[Member]
) -> Measurement:
    """Measure the site of these people, of whom the first `MOST_PEOPLE` by id count."""
    members = sorted(members, key=lambda member: member.id)[:MOST_PEOPLE]
    # In an order that ids do not set, so that the same people always give the same threshold.
    members.sort(key=lambda member: member.reference.tolist())
    if not members:
        return Measurement(Evidence(), None, ())
    # For no site at first, because one person under many names would distort a normalization.
    scores = _best_scores(recognizer, members, members, None)
    is_distinct = _distinct(calibration, members, scores)
    distinct, quantiles = list(itertools.compress(members, is_distinct)), []
    if len(distinct) > 1:
        among = against_each_other(recognizer, distinct)
        scores[np.ix_(is_distinct, is_distinct)] = among
        count = np.count_nonzero(math.comb(len(distinct), 2) * _RATES >= _FEWEST_PAIRS) or 1
        impostors = among[~np.eye(len(distinct), dtype=bool)]
        quantiles = np.quantile(impostors, 1 - _RATES[:count], method="hazen").tolist()
    evidence = Evidence(len(distinct), tuple(quantiles))
    ones, others = np.triu_indices(len(members), 1)
    higher = np.maximum(scores, scores.T)[ones, others]
    highest = np.argsort(-higher)[:_MOST_ALIKE_PAIRS]
    alike = [(members[ones[i]].id, members[others[i]].id, float(higher[i])) for i in highest]
    return Measurement(evidence, adapted(recognizer, distinct), tuple(alike), distinct)


def adapted(recognizer: Recognizer, members: Sequence[Member]) -> Normalization | None:
    """The normalization for a site of these people, if the matcher has a cohort."""
    if recognizer.cohort is None or not members:
        return None
    return recognizer.cohort.adapted(np.stack([member.reference for member in members]))


def against_each_other(recognizer: Recognizer, members: Sequence[Member]) -> FloatArray:
    """Each member's best score over their looks against each reference, one member to a row.

    They are left out of the normalization in turn, a tenth at a time. Someone who is part of it
    scores lower against the others than a stranger would.
    """
    scores = np.empty((len(members), len(members)))
    for fold in range(min(_FOLDS, len(members))):
        site = adapted(recognizer, [m for row, m in enumerate(members) if row % _FOLDS != fold])
        scores[fold::_FOLDS] = _best_scores(recognizer, members[fold::_FOLDS], members, site)
    return scores


def _best_scores(
    recognizer: Recognizer,
    impostors: Sequence[Member],
    claimed: Sequence[Member],
    site: Normalization | None,
) -> FloatArray:
    probes = [look for member in impostors for look in member.looks]
    scores = recognizer.scores(probes, np.stack([member.reference for member in claimed]), site)
    return np.asarray(scores.reshape(len(impostors), -1, len(claimed)).max(axis=1))


def _distinct(
    calibration: Calibration | None, members: Sequence[Member], scores: FloatArray
) -> BoolArray:
    """Who is not an earlier member under another name, which would pass for a false match.

    Such a pair has the same reference, or a score that is too high for so few pairs of strangers.
    """
    references = np.stack([member.reference for member in members])
    firsts = np.unique(references, axis=0, return_index=True)[1]
    distinct, count = np.isin(np.arange(len(members)), firsts), len(firsts)
    if count < 2 or calibration is None:
        return distinct
    deviates = calibration.deviates_of(np.maximum(scores, scores.T))
    usual = float(np.median(deviates[np.triu(distinct[:, None] & distinct, 1)]))
    # Among very few people, the usual score may itself be that of one person.
    usual = max(usual, 0) * min((count - 2) / 6, 1)
    limit = usual + math.log10(math.comb(count, 2)) / 2 + _SAME_PERSON_DEVIATES
    return np.asarray(distinct & ~np.tril(deviates > limit, -1).any(axis=1))
