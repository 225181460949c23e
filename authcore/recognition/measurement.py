"""Measuring a site: each enrolled person is scored, as an impostor, against all the others."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from authcore.recognition import learning
from authcore.recognition.calibration import Calibration
from authcore.recognition.learning import LearnedDay
from authcore.recognition.normalization import Normalization
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.recognition.scorer import Evidence, Scorer
from authcore.signal import BoolArray, FloatArray

MOST_PEOPLE = 400
"""A larger site is measured on this many, which bounds the time that it takes."""
_MOST_ALIKE_PAIRS = 10
_FOLDS = 10
_SAME_PERSON_DEVIATES = 4.0


@dataclass(frozen=True, eq=False)
class Member:
    """An enrolled person: their reference, a probe at each look, and each template's embedding."""

    id: bytes
    reference: Embedding
    looks: Sequence[Embedding]
    templates: Sequence[Embedding]

    @classmethod
    def of(
        cls,
        recognizer: Recognizer,
        id: bytes,
        supervised: Sequence[Embedding],
        days: Sequence[LearnedDay],
        looks: Sequence[Embedding],
    ) -> Member:
        """With the reference that a verification would use."""
        reference = learning.reference(recognizer, supervised, days)
        return cls(id, reference, looks, [*supervised, *(day.embedding for day in days)])


@dataclass(frozen=True)
class AlikePair:
    """Two people, and the higher of their scores against each other."""

    one: bytes
    other: bytes
    score: float


@dataclass(frozen=True, eq=False)
class Measurement:
    """What is known of a site from its people. `alike` has the most alike pairs first.

    The `members` that it rests on are not needed to decide, and are never stored.
    """

    evidence: Evidence = Evidence()  # noqa: RUF009
    normalization: Normalization | None = None
    alike: tuple[AlikePair, ...] = ()
    members: Sequence[Member] = ()

    def scorer(self, recognizer: Recognizer, calibration: Calibration) -> Scorer:
        """The scores and thresholds that follow from it."""
        return Scorer(recognizer, calibration, self.evidence, self.normalization)


def measure(
    recognizer: Recognizer, calibration: Calibration | None, members: Sequence[Member]
) -> Measurement:
    """Measure the site of these people, of whom the first `MOST_PEOPLE` by id count."""
    members = sorted(members, key=lambda member: member.id)[:MOST_PEOPLE]
    if len(members) < 2:
        return Measurement(Evidence(len(members)), adapted(recognizer, members), (), members)
    # In an order that ids do not set, so that the same people always give the same threshold.
    members.sort(key=lambda member: member.reference.tolist())
    # For no site at first, because one person under many names would distort a normalization.
    scores = _best_scores(recognizer, members, members, None)
    is_distinct = _distinct(calibration, members, scores)
    distinct = list(itertools.compress(members, is_distinct))
    among = against_each_other(recognizer, distinct)
    scores[np.ix_(is_distinct, is_distinct)] = among
    evidence = Evidence.of(among[~np.eye(len(distinct), dtype=bool)], len(distinct))
    alike = _most_alike(members, scores)
    return Measurement(evidence, adapted(recognizer, distinct), alike, distinct)


def adapted(recognizer: Recognizer, members: Sequence[Member]) -> Normalization | None:
    """The normalization for a site of these people, if the matcher has a cohort."""
    if recognizer.cohort is None or not members:
        return None
    references = np.stack([member.reference for member in members])
    return recognizer.cohort.adapted(references, [np.stack(each.templates) for each in members])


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
    seconds = recognizer.profile.looks_s if len(impostors[0].looks) > 1 else (math.inf,)
    probes = [look for member in impostors for look in member.looks]
    references = np.stack([member.reference for member in claimed])
    scores = recognizer.scores(probes, seconds * len(impostors), references, site)
    return np.asarray(scores.reshape(len(impostors), len(seconds), -1).max(axis=1))


def _distinct(
    calibration: Calibration | None, members: Sequence[Member], scores: FloatArray
) -> BoolArray:
    """Who is not an earlier member under another name, which would pass for a false match.

    Such a pair has the same reference, or scores further out than so many strangers would.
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


def _most_alike(members: Sequence[Member], scores: FloatArray) -> tuple[AlikePair, ...]:
    ones, others = np.triu_indices(len(members), 1)
    higher = np.maximum(scores, scores.T)[ones, others]
    return tuple(
        AlikePair(members[ones[pair]].id, members[others[pair]].id, float(higher[pair]))
        for pair in np.argsort(-higher)[:_MOST_ALIKE_PAIRS]
    )
