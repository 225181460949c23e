"""A site measures itself: each of its people is tried, as a stranger, against all the others."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from authcore.recognition import learning
from authcore.recognition.calibration import Calibration
from authcore.recognition.cohort import MIN_PEOPLE, Blend, Cohort, CohortView, Population
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.recognition.scorer import Scorer
from authcore.recognition.thresholds import Evidence, in_deviates
from authcore.signal import BoolArray, FloatArray

MOST_PEOPLE = 400
"""A larger site is measured on this many, which bounds the time that it takes."""
_MOST_PAIRS = 10
_FOLDS = 10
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
        learned: Sequence[learning.LearnedDay],
        looks: Sequence[Embedding],
    ) -> Member:
        """With the reference that a verification would use."""
        reference = learning.reference(recognizer, supervised, learned)
        return cls(id, reference, looks, [*supervised, *(day.embedding for day in learned)])


@dataclass(frozen=True)
class AlikePair:
    """Two people, and the higher of their scores against each other."""

    one: bytes
    other: bytes
    score: float


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a site knows about itself. `alike` has the most alike pairs first.

    The `population` that the cohort was made of is not needed to decide, and is never stored.
    """

    evidence: Evidence = Evidence()  # noqa: RUF009
    cohort: Cohort | None = None
    alike: tuple[AlikePair, ...] = ()
    population: Population | None = None

    def scorer(self, recognizer: Recognizer, calibration: Calibration) -> Scorer:
        """The scores and thresholds that follow from it."""
        return Scorer(recognizer, calibration, self.evidence, self.cohort)


def measure(
    recognizer: Recognizer, calibration: Calibration, members: Sequence[Member]
) -> Measurement:
    """Measure the site of these people, of whom the first `MOST_PEOPLE` by id count."""
    members = sorted(members, key=lambda member: member.id)[:MOST_PEOPLE]
    if len(members) < 2:
        return Measurement(Evidence(len(members)))
    # In an order that ids do not set, so that the same people always give the same threshold.
    members.sort(key=lambda member: member.reference.tolist())
    looks = against_each_other(recognizer, members)
    best = looks.max(axis=1)
    distinct = _distinct(calibration, members, best)
    count, pairs = int(distinct.sum()), distinct[:, None] & distinct
    if not recognizer.has_directions or count < MIN_PEOPLE:
        evidence = Evidence.of(best[pairs & ~np.eye(len(members), dtype=bool)], count)
        return Measurement(evidence, None, _alike(members, best))
    population = _population(recognizer, list(itertools.compress(members, distinct)))
    folds = np.cumsum(distinct) % _FOLDS
    ratios = _as_strangers(recognizer, members, population, folds)
    pairs &= folds[:, None] != folds
    blend = Blend.fit(best[pairs], ratios.max(axis=1)[pairs], count)
    cohort = dataclasses.replace(population.cohort(), blend=blend)
    best = blend(looks, ratios).max(axis=1)
    return Measurement(Evidence.of(best[pairs], count), cohort, _alike(members, best), population)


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


def _population(recognizer: Recognizer, members: Sequence[Member]) -> Population:
    directions = recognizer.directions(np.stack([member.reference for member in members]))
    return Population(
        {member.id: row for member, row in zip(members, directions, strict=True)},
        {m.id: recognizer.directions(np.stack(m.templates)) for m in members if m.templates[1:]},
    )


def _as_strangers(
    recognizer: Recognizer, members: Sequence[Member], population: Population, folds: NDArray[Any]
) -> FloatArray:
    """Everyone's ratios against everyone, each by a cohort that their own fold has no part in.

    Someone in a cohort scores lower against the others than a stranger does, who is the danger.
    """
    ids = [member.id for member in members]
    references = recognizer.directions(np.stack([member.reference for member in members]))
    ratios = np.empty((len(members), len(members[0].looks), len(members)))
    for fold in range(_FOLDS):
        left_out = list(itertools.compress(members, folds == fold))
        cohort = population.cohort(without={member.id for member in left_out})
        probes = recognizer.directions(np.concatenate([member.looks for member in left_out]))
        found = CohortView(cohort, references, ids).ratios(probes)
        ratios[folds == fold] = found.reshape(len(left_out), -1, len(members))
    return ratios


def _alike(members: Sequence[Member], best: FloatArray) -> tuple[AlikePair, ...]:
    ones, others = np.triu_indices(len(members), 1)
    scores = np.maximum(best, best.T)[ones, others]
    return tuple(
        AlikePair(members[ones[at]].id, members[others[at]].id, float(scores[at]))
        for at in np.argsort(scores)[: -_MOST_PAIRS - 1 : -1]
    )
