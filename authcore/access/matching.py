"""Scoring each look at a signal against the subject's references, until the answer is clear."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from authcore.access.subject import Subject
from authcore.decision import Decision, SourceKind
from authcore.errors import Refused, Retry
from authcore.policy import refusals
from authcore.policy.lockout import LockoutState
from authcore.policy.refusals import Refusal
from authcore.recognition.looks import (
    Look,
    Observation,
    OnLook,
    Source,
    kind_of,
    observe,
    warnings_of,
)
from authcore.recognition.stopping import StoppingRule
from authcore.signal import Signal

OpenSource = Callable[[], AbstractContextManager[Source]]


@dataclass(frozen=True)
class Prompts:
    """What a front end does for an attempt. Any of them may raise, which ends the attempt.

    Attributes:
        touch: Opens the signal. It is not called when there is nothing to measure.
        pin: Asks for the PIN, before measuring or after it. None means that none was given.
        on_look: Is told of each look.
        on_charge: Is told of the failure count, which now includes this attempt.
        still_there: Says whether the person is still at the door, just before the audit is written.
        to_outputs: Hands the audited decision to the outputs.
        seconds: How much of the signal may be compared.
    """

    touch: OpenSource
    pin: Callable[[], str | None] = lambda: None
    on_look: OnLook = lambda _: None
    on_charge: Callable[[LockoutState], None] = lambda _: None
    still_there: Callable[[], bool] = lambda: True
    to_outputs: Callable[[Decision], None] = lambda _: None
    seconds: float | None = None


@dataclass
class Match:
    """What measuring found. It is empty if nothing was measured.

    Attributes:
        whole: All the signal that the source gave, for the replay guard.
        best: The usable look with the highest `score`, which was against the person `nearest`.
            A decoy's score says when to stop and nothing else, so it is left out.
        retry: Why the latest unusable look was so.
        refusal: What stopped the measurement: a lock, a wrong PIN, or one of the profile's steps.
    """

    rule: StoppingRule = field(default_factory=StoppingRule)
    source: SourceKind | None = None
    whole: Signal | None = None
    seconds: float = 0.0
    usable: bool = False
    best: Observation | None = None
    score: float | None = None
    nearest: bytes | None = None
    retry: Retry | None = None
    refusal: Refusal | None = None
    warnings: list[str] = field(default_factory=list)

    def reaches(self, threshold: float) -> bool:
        """Whether the best score is at least that."""
        return self.score is not None and self.score >= threshold

    @property
    def matched(self) -> bool:
        """Whether the heartbeat alone was enough."""
        return self.reaches(self.rule.threshold)


def measure(
    subject: Subject,
    prompts: Prompts,
    fmr: float,
    rule: StoppingRule,
    before_first_comparison: Callable[[], Refusal | None],
) -> Match:
    """Take the signal and score its looks, until `rule` says to stop.

    `before_first_comparison` charges the attempt, and may refuse it. A step that raises `Refused`,
    as a liveness check does, is charged too.
    """
    recognizer, candidates = subject.scorer.recognizer, subject.candidates
    match, best_score = Match(rule, warnings=_warnings(subject, fmr)), -math.inf
    limit = min(prompts.seconds or math.inf, rule.max_seconds)
    with prompts.touch() as source:
        looks = observe(recognizer, source, limit, subject.notes)
        while True:
            try:
                seen = next(looks)
            except StopIteration:
                break
            except Refused as refused:
                barred = None if match.usable else before_first_comparison()
                match.refusal = barred or refusals.signal_refused(str(refused))
                break
            match.seconds = seen.end
            if seen.sample is None:
                match.retry = seen.retry
                prompts.on_look(Look(seen.end, rule.threshold, None, seen.retry))
                continue
            if not match.usable:
                match.refusal = before_first_comparison()
                if match.refusal:
                    break
            match.usable, length, shown = True, seen.end - seen.start, None
            if candidates.ids:
                probe = seen.sample.embedding
                scores = subject.scorer.scores(probe, candidates.references)
                score = float(scores.max())
                shown = None if subject.no_reference else score
                if score > best_score and shown is not None:
                    match.best, match.score = seen, score
                    match.nearest = candidates.ids[int(scores.argmax())]
                best_score = max(best_score, score)
            prompts.on_look(Look(seen.end, rule.threshold, shown, None))
            if rule.stops(best_score, length):
                break
        match.source, match.whole = kind_of(source), source.so_far()
        match.warnings += warnings_of(source)
    return match


def _warnings(subject: Subject, fmr: float) -> list[str]:
    notice = subject.scorer.recognizer.profile.notice
    warnings = [notice] if notice else []
    if subject.scorer.extrapolates(fmr):
        warnings.append(
            f"The threshold is extrapolated: it needs a false-match rate of {fmr:.2g} "
            "for each comparison, which is below what the calibration could measure."
        )
    return warnings + subject.candidates.warnings
