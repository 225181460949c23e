"""A site measures itself: each of its people is tried, as a stranger, against all the others."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from authcore.recognition import learning
from authcore.recognition.calibration import Calibration
from authcore.recognition.cohort import MIN_PEOPLE, Cohort, CohortView, blended
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.recognition.scorer import Scorer
from authcore.recognition.thresholds import Evidence, in_deviates
from authcore.signal import BoolArray, FloatArray

MOST_PEOPLE = 400
"""A larger site is measured on this many, which bounds the time that it takes."""
_MOST_PAIRS = 10
_ALIGNED_AT = 0.98
_ONE_PERSON_DEVIATES = 4.0


@dataclass(frozen=True, eq=False)
class Member:
    """An enrolled person: their reference, a probe at each look, and each template's embedding."""

    id: bytes
    reference: Embedding
    looks: Sequence[Embedding]
    templates: Sequence[Embedding] = ()

    @classmethod
    def of(
        cls,
        recognizer: Recognizer,
        id: bytes,
        supervised: Sequence[Embedding],
        learned: Sequence[Embedding],
        looks: Sequence[Embedding],
    ) -> Member:
        """With the reference that a verification would use."""
        reference = learning.reference(recognizer, supervised, learned)
        return cls(id, reference, looks, [*supervised, *learned])


@dataclass(frozen=True)
class AlikePair:
    """Two people, and the higher of their scores against each other."""

    one: bytes
    other: bytes
    score: float


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a site knows about itself. `alike` has the most alike pairs first."""

    evidence: Evidence = Evidence()  # noqa: RUF009
    cohort: Cohort | None = None
    alike: tuple[AlikePair, ...] = ()

    def scorer(self, recognizer: Recognizer, calibration: Calibration) -> Scorer:
        """The scores and thresholds that follow from it."""
        return Scorer(recognizer, calibration, self.evidence, self.cohort)


class Comparison:
    """Scores against a fixed set of references, with the probe's owner left out of the cohort."""

    def __init__(
        self,
        recognizer: Recognizer,
        cohort: Cohort | None,
        references: Embedding,
        ids: Sequence[bytes],
    ) -> None:
        self._recognizer, self._cohort, self._references = recognizer, cohort, references
        self._view = cohort and CohortView(cohort, recognizer.directions(references), ids)

    def scores(self, probes: Sequence[Embedding], owner: bytes | None) -> FloatArray:
        """Shaped (probes, references)."""
        scores = np.array([self._recognizer.compare(each, self._references) for each in probes])
        if self._cohort and self._view:
            ratios = self._view.ratios(self._recognizer.directions(np.stack(probes)), owner)
            scores = blended(self._cohort, scores, ratios)
        return np.asarray(scores, dtype=np.float64)


def measure(
    recognizer: Recognizer, calibration: Calibration, members: Sequence[Member]
) -> Measurement:
    """Measure the site of these people, of whom the first `MOST_PEOPLE` by id count."""
    members = sorted(members, key=lambda member: member.id)[:MOST_PEOPLE]
    if len(members) < 2:
        return Measurement(Evidence(len(members)))
    looks = against_each_other(recognizer, members)
    best = looks.max(axis=1)
    distinct = _distinct(calibration, members, best)
    pairs = distinct[:, None] & distinct & ~np.eye(len(members), dtype=bool)
    cohort = None
    if recognizer.has_directions and distinct.sum() >= MIN_PEOPLE:
        cohort, best = _with_cohort(recognizer, members, distinct, pairs, looks)
    return Measurement(Evidence.of(best[pairs], int(distinct.sum())), cohort, _alike(members, best))


def against_each_other(recognizer: Recognizer, members: Sequence[Member]) -> FloatArray:
    """The matcher's own scores, shaped (probes, looks, references)."""
    references = np.stack([member.reference for member in members])
    return np.array(
        [[recognizer.compare(look, references) for look in member.looks] for member in members]
    )


def _distinct(calibration: Calibration, members: Sequence[Member], best: FloatArray) -> BoolArray:
    """Who is not an earlier member under another name, which would pass for a false match.

    Those are the same reference, or lie further out than any of so many pairs of strangers would.
    """
    first = {member.reference.tobytes(): row for row, member in reversed([*enumerate(members)])}
    distinct = np.isin(np.arange(len(members)), list(first.values()))
    if (count := int(distinct.sum())) < 2:
        return distinct
    deviates = in_deviates(calibration, np.maximum(best, best.T))
    usual = np.median(deviates[np.triu(distinct[:, None] & distinct, 1)])
    # Among very few people, the usual score may itself be that of one person.
    limit = max(usual, 0) * min((count - 2) / 6, 1) + math.log10(math.comb(count, 2)) / 2
    return np.asarray(distinct & ~np.tril(deviates > limit + _ONE_PERSON_DEVIATES, -1).any(axis=1))


def _with_cohort(
    recognizer: Recognizer,
    members: Sequence[Member],
    distinct: BoolArray,
    pairs: BoolArray,
    looks: FloatArray,
) -> tuple[Cohort, FloatArray]:
    ids = [member.id for member in members]
    directions = recognizer.directions(np.stack([member.reference for member in members]))
    rows: list[int] = np.flatnonzero(distinct).tolist()
    several = [members[row].templates for row in rows if len(members[row].templates) > 1]
    days = [recognizer.directions(np.stack(templates)) for templates in several]
    cohort = Cohort.of([ids[row] for row in rows], directions[rows], days)
    view = CohortView(cohort, directions, ids)
    ratios = np.array(
        [view.ratios(recognizer.directions(np.stack(m.looks)), m.id) for m in members]
    )
    own, theirs = (np.quantile(each.max(axis=1)[pairs], _ALIGNED_AT) for each in (looks, ratios))
    cohort = dataclasses.replace(cohort, offset=float(own - theirs))
    return cohort, np.asarray(blended(cohort, looks, ratios).max(axis=1), dtype=np.float64)


def _alike(members: Sequence[Member], best: FloatArray) -> tuple[AlikePair, ...]:
    ones, others = np.triu_indices(len(members), 1)
    scores = np.maximum(best, best.T)[ones, others]
    return tuple(
        AlikePair(members[ones[at]].id, members[others[at]].id, float(scores[at]))
        for at in np.argsort(scores)[: -_MOST_PAIRS - 1 : -1]
    )
