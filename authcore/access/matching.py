"""Scoring each look at a signal against the subject's references, until the answer is clear."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from authcore.access import replays
from authcore.access.subject import Subject
from authcore.decision import SourceKind
from authcore.errors import Refused, Retry
from authcore.policy import refusals
from authcore.policy.lockout import LockoutState
from authcore.policy.refusals import Refusal, Result
from authcore.recognition import looks
from authcore.recognition.recognizer import Sample
from authcore.recognition.scorer import StoppingRule
from authcore.signal import Signal
from authcore.text import printable

OpenSource = Callable[[], AbstractContextManager[looks.Source]]


@dataclass(frozen=True)
class Prompts:
    """What a front end does for an attempt. Any of them may raise, which ends the attempt.

    Attributes:
        touch: Opens the signal. It is not called when there is nothing to measure.
        pin: Asks for the PIN, before measuring or after it. None means that none was given.
            It is handed a test of whether a line is the person's PIN, for one that may be a swipe.
        on_look: Is told of each look.
        on_charge: Is told of the failure count, which now includes this attempt.
        still_there: Says whether the person is still at the door, just before the audit is written.
        on_output_failure: Is told why an output failed, which may be after the attempt has ended.
        seconds: How much of the signal may be compared.
    """

    touch: OpenSource
    pin: Callable[[Callable[[str], bool]], str | None] = lambda _: None
    on_look: looks.OnLook = lambda _: None
    on_charge: Callable[[LockoutState], None] = lambda _: None
    still_there: Callable[[], bool] = lambda: True
    on_output_failure: Callable[[str], None] = lambda _: None
    seconds: float | None = None


@dataclass
class Match:
    """What measuring found. It is empty if nothing was measured.

    Attributes:
        whole: All the signal that the source gave, for the replay guard.
        sample: The usable look with the highest `score`, against the person `nearest`. It covers
            the seconds in `span`. A decoy's score only says when to stop, so it is left out.
        retry: Why the latest unusable look was so.
        refusal: What stopped the measurement: a lock, a wrong PIN, or one of the profile's steps.
    """

    rule: StoppingRule = field(default_factory=StoppingRule)
    source: SourceKind | None = None
    whole: Signal | None = None
    seconds: float = 0.0
    usable: bool = False
    sample: Sample | None = None
    span: tuple[float, float] = 0.0, 0.0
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

    @property
    def unusable(self) -> Result:
        """The result if no look was usable."""
        return Result("unusable", str(self.retry or "no signal"), outcome="retry")

    def fingerprints(self, subject: Subject) -> list[bytes]:
        """For the replay guard. They are slow to make, so make them before taking a lock."""
        if not (subject.policy.replay_guard and self.whole and self.sample):
            return []
        return replays.fingerprints_of(subject.scorer.recognizer, self.whole, *self.span)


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
    match, best_score = Match(rule, warnings=_warnings(subject, fmr)), -math.inf
    scorer, candidates = subject.scorer, subject.candidates
    limit = min(prompts.seconds or math.inf, rule.max_seconds)
    with prompts.touch() as source:
        try:
            for seen in looks.observe(scorer.recognizer, source, limit, subject.notes):
                match.seconds, length, shown = seen.end, seen.end - seen.start, None
                if seen.sample and not match.usable:
                    match.refusal, match.usable = before_first_comparison(), True
                if match.refusal:
                    break
                if seen.sample and candidates.ids:
                    scores = scorer.scores(seen.sample.embedding, candidates.references)
                    score = float(scores.max())
                    shown = None if subject.no_reference else score
                    if score > best_score and shown is not None:
                        match.sample, match.span = seen.sample, (seen.start, seen.end)
                        match.score, match.nearest = score, candidates.ids[int(scores.argmax())]
                    best_score = max(best_score, score)
                match.retry = seen.retry or match.retry
                prompts.on_look(looks.Look(seen.end, rule.threshold, shown, seen.retry))
                if seen.sample and rule.stops(best_score, length):
                    break
        except Refused as refused:
            barred = None if match.usable else before_first_comparison()
            why = printable(" ".join(str(refused).split())) or "a step would not accept it"
            match.refusal = barred or refusals.SIGNAL_REFUSED.of(why)
        match.source, match.whole = looks.kind_of(source), source.so_far()
        match.warnings += looks.warnings_of(source)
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
