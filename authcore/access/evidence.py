"""What the looks of one attempt add up to. Nothing here depends on a PIN, or touches the store."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Self

from authcore.access import replays
from authcore.access.claim import ClaimRecord
from authcore.access.gallery import PersonReference
from authcore.access.learned import embedding_of, template_of
from authcore.decision import SourceKind
from authcore.errors import Retry
from authcore.policy.lockout import Miss
from authcore.recognition import learning
from authcore.recognition.calibration import per_comparison
from authcore.recognition.feedback import vitals
from authcore.recognition.looks import Look, Observation, Recording, Source, kind_of, warnings_of
from authcore.recognition.recognizer import Recognizer, Sample
from authcore.store.records import Template

_NEAR_FMR = 0.05


class AttemptEvidence:
    """The best look so far, and whose reference it is `nearest`.

    A decoy's scores say when to stop, and nothing else: they never match, and are never shown.
    """

    def __init__(self, recognizer: Recognizer, record: ClaimRecord, *, search: bool) -> None:
        policy, candidates = record.conditions.policy, record.candidates
        self._recognizer, self._scorer, self._candidates = recognizer, record.scorer, candidates
        self._fmr = per_comparison(policy.fmr, len(candidates.ids)) if search else policy.fmr
        self._step_up_fmr = 0.0 if search else policy.step_up_rate(at_kiosk=False, with_badge=False)
        self._decoy = record.lacking is not None
        self._best, self._best_score = Observation(0, 0, None, None), -math.inf
        self._whole: Source | None = None
        self.threshold = self._scorer.threshold(self._fmr)
        self.source: SourceKind | None = None
        self.seconds = 0.0
        self.usable = False
        self.retry: Retry | None = None
        self.nearest: bytes | None = None
        self.warnings = [*filter(None, [recognizer.profile.notice]), *candidates.warnings]
        if self._scorer.extrapolates(self._fmr):
            self.warnings.append(
                f"The threshold is extrapolated: it needs a false-match rate of {self._fmr:.2g} "
                "for each comparison, which is below what the calibration could measure."
            )

    @contextlib.contextmanager
    def taken_from(self, source: Source) -> Iterator[Self]:
        """While the source is open. Afterwards, all that it gave is kept for the replay guard."""
        self.source, self._whole = kind_of(source), source
        try:
            yield self
        finally:
            self._whole = Recording(source.so_far())
            self.warnings += warnings_of(source)

    def add(self, seen: Observation) -> Look:
        """Score one look."""
        self.seconds, self.retry, score = seen.end, seen.retry or self.retry, None
        self.usable = self.usable or seen.sample is not None
        if seen.sample and (ids := self._candidates.ids):
            scores = self._scorer.scores(seen.sample.embedding, self._candidates.references, ids)
            score = float(scores[row := int(scores.argmax())])
            if score > self._best_score:
                self._best, self._best_score, self.nearest = seen, score, ids[row]
        return Look(seen.end, self.threshold, None if self._decoy else score, seen.retry)

    @property
    def is_clear(self) -> bool:
        """Whether to stop: it is a match, or so far from one that holding on would not help."""
        if not self.usable or self._best_score >= self.threshold:
            return self.usable
        return self._best_score < min(self._scorer.hopeless(self._fmr), self._step_up_threshold)

    @property
    def score(self) -> float | None:
        """The best score, if anyone was compared."""
        return None if self._decoy or self.nearest is None else self._best_score

    @property
    def sample(self) -> Sample | None:
        """The best look's."""
        return self._best.sample

    @property
    def matched(self) -> bool:
        """Whether it reached the threshold."""
        return self.score is not None and self.score >= self.threshold

    @property
    def has_second_chance(self) -> bool:
        """Whether the policy lets a PIN make up for a near miss."""
        return self._step_up_fmr > 0

    @property
    def earns_second_chance(self) -> bool:
        """Whether it was near enough for that."""
        return self.score is not None and self.score >= self._step_up_threshold

    @property
    def _step_up_threshold(self) -> float:
        return self._scorer.threshold(self._step_up_fmr) if self._step_up_fmr else math.inf

    def sketches(self) -> list[bytes]:
        """Fingerprints of the best look and, last, of the whole."""
        if self._whole is None:
            return []
        whole = self._whole.so_far()
        return replays.sketches_of(self._recognizer, whole, self._best.start, self._best.end)

    def miss(self, now: float) -> Miss | None:
        """What an operator may want to know of a rejection."""
        if self.score is None or self.sample is None or self.matched:
            return None
        near = self.score >= self._scorer.threshold(max(_NEAR_FMR, self._step_up_fmr))
        return Miss(now, near, *vitals(self.sample.signal))

    def lesson(self, enrolled: PersonReference, now: float, *, by_pin: bool) -> Template | None:
        """What an accept teaches, if it is live, confident, and like the supervised templates."""
        recognizer, scorer, sample = self._recognizer, self._scorer, self.sample
        if self.source != "live" or sample is None:
            return None
        if not (by_pin or learning.teaches(self._best_score, scorer, self._fmr)):
            return None
        supervised = [embedding_of(recognizer, template) for template in enrolled.templates]
        fmr = self._step_up_fmr if by_pin else self._fmr
        if not learning.admissible(recognizer, scorer, fmr, supervised, sample.embedding):
            return None
        return dataclasses.replace(
            template_of(recognizer, sample, now, None, learned=True), by_pin=by_pin
        )
