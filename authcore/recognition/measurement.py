"""Measuring a site: each enrolled person is scored, as an impostor, against all the others."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from authcore.recognition.calibration import Calibration
from authcore.recognition.normalization import Normalization
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.recognition.scorer import Evidence
from authcore.signal import BoolArray, FloatArray

MOST_PEOPLE = 400
"""A larger site is measured on this many, which bounds the time that it takes."""
_MOST_ALIKE_PAIRS = 10
_FOLDS = 10
_SAME_PERSON_DEVIATES = 4.0

AlikePair = tuple[bytes, bytes, float]
"""Two people's ids, and the higher of their scores against each other."""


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
    if len(members) < 2:
        return Measurement(Evidence(len(members)), adapted(recognizer, members), (), members)
    # For no site at first, because one person under many names would distort a normalization.
    scores = _best_scores(recognizer, members, members, None)
    is_distinct = _distinct(calibration, members, scores)
    distinct, evidence = list(itertools.compress(members, is_distinct)), Evidence(1)
    if len(distinct) > 1:
        among = against_each_other(recognizer, distinct)
        scores[np.ix_(is_distinct, is_distinct)], evidence = among, Evidence.of(among)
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
