"""A manifest's enrolled people as one site, with the scores and thresholds that it would have."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from authcore.evaluation.comparison import Comparison
from authcore.evaluation.embedding import EmbeddedManifest, ProbeLooks
from authcore.evaluation.manifest import Row
from authcore.recognition.calibration import Calibration
from authcore.recognition.learning import LearnedDay
from authcore.recognition.measurement import Measurement, Member, measure
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer
from authcore.signal import FloatArray

STEP_UP_FMR = 0.05


def id_of(person: str) -> bytes:
    """As random as a store's ids, so that a large site is measured on a fair sample."""
    return hashlib.sha256(person.encode()).digest()[:16]


@dataclass(frozen=True)
class Outcomes:
    """Attempts' scores, and how much signal each took. A score is NaN if nothing was compared.

    `unstopped` is the highest over all looks. So is `best`, unless a door would have ended the
    attempt as a clear mismatch before it came near enough for a second chance.
    """

    best: FloatArray
    unstopped: FloatArray
    seconds: FloatArray


@dataclass(frozen=True)
class Limits:
    """The scores of a match, of a second chance, and below which a mismatch is clear."""

    threshold: float = np.inf
    step_up: float = np.inf
    hopeless: float = -np.inf

    @classmethod
    def of(cls, scorer: Scorer | None, fmr: float) -> Limits:
        """Without a scorer, no attempt ends early."""
        if scorer is None:
            return cls()
        step_up = scorer.threshold(max(fmr, STEP_UP_FMR))
        return cls(scorer.threshold(fmr), step_up, scorer.hopeless(fmr))

    def outcomes(self, scores: FloatArray, looks: ProbeLooks) -> Outcomes:
        """What a door makes of `scores`, which are shaped (looks, references)."""
        so_far = np.maximum.accumulate(scores)
        first, highest = so_far[0], so_far[-1]
        stopped = first < self.hopeless  # The best so far never falls, so no later look can.
        ends = np.append(looks.seconds, looks.last_s)[(so_far < self.threshold).sum(axis=0)]
        best = np.where(stopped & (highest >= self.step_up), first, highest)
        return Outcomes(best, highest, np.where(stopped, looks.seconds[0], ends))


class ManifestSite:
    """The site as it stands once each person has `learned` those days.

    Without a calibration it has the matcher's own scores, and no attempt ends early. With
    `measures` off, it keeps to the calibration.
    """

    def __init__(
        self,
        embedded: EmbeddedManifest,
        recognizer: Recognizer,
        calibration: Calibration | None,
        learned: Mapping[str, Sequence[LearnedDay]] | None = None,
        *,
        measures: bool = True,
    ) -> None:
        self._embedded, self._width = embedded, len(embedded.manifest.references)
        members: dict[int, Member] = {}
        self._notes: dict[str | None, list[int]] = {}
        for column, rows in enumerate(embedded.manifest.references):
            if templates := embedded.templates(rows):
                members[column] = Member.of(
                    recognizer,
                    id_of(rows[0].person),
                    [template.embedding for template in templates],
                    (learned or {}).get(rows[0].person, ()),
                    templates[-1].stand_ins,
                )
                for notes in (None, templates[-1].notes):
                    self._notes.setdefault(notes, []).append(len(members) - 1)
        self._columns = np.array(list(members), dtype=np.intp)
        self.measured = Measurement()
        if calibration and measures:
            firsts = {member.id: member for member in reversed(members.values())}
            self.measured = measure(recognizer, calibration, list(firsts.values()))
        self.scorer = self.measured.scorer(recognizer, calibration) if calibration else None
        self._comparison = None
        if members:
            references = np.stack([member.reference for member in members.values()])
            ids = [member.id for member in members.values()]
            self._comparison = Comparison(recognizer, self.measured, references, ids)

    def attempts(self, probe: Row, limits: Limits) -> Outcomes:
        """That probe against every reference. To all but its own person's, it is a stranger."""
        found = np.full((3, self._width), np.nan)
        for notes, looks in self._embedded.looks[probe].items():
            if looks.embeddings and self._comparison and (rows := self._notes.get(notes)):
                scores = self._comparison.scores(looks.embeddings, id_of(probe.person))[:, rows]
                each = limits.outcomes(scores, looks)
                found[:, self._columns[rows]] = each.best, each.unstopped, each.seconds
        return Outcomes(*found)
