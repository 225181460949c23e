"""How a reference learns from the days on which its owner gets in (template adaptation)."""

from collections.abc import Sequence
from dataclasses import dataclass

from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.recognition.scorer import Scorer, StoppingRule

MAX_DAYS = 8
MAX_AGE_S = 365 * 86400.0
_CONFIDENT_FMR = 0.0005
_DRIFT_FMR = 0.1
_VISIT_WEIGHT = 3  # Of a PIN-confirmed day. Any other day has a weight of 1.


@dataclass(frozen=True, eq=False)
class LearnedDay:
    """What one day's accept taught. It is `by_pin` if the right PIN came with it."""

    time: float
    embedding: Embedding
    by_pin: bool = False


def should_learn(
    scorer: Scorer,
    rule: StoppingRule,
    supervised: Sequence[Embedding],
    probe: Embedding,
    score: float,
    *,
    by_pin: bool,
) -> bool:
    """Whether an accepted `probe` of that `score` may join the `supervised` (enrolled) templates.

    Unless the right PIN came with it, the match must be confident.
    """
    if not by_pin and score < max(rule.threshold, scorer.threshold(_CONFIDENT_FMR)):
        return False
    # Against the enrolled templates alone, so that learned days cannot lead the reference away.
    likeness = scorer.scores(probe, scorer.recognizer.combine(supervised)[None])[0]
    needed = min(scorer.threshold(_DRIFT_FMR), rule.threshold, rule.step_up_threshold)
    return bool(likeness >= needed)


def kept(days: Sequence[LearnedDay], now: float) -> list[LearnedDay]:
    """The latest few that have not aged out, oldest first. They are the objects that were given."""
    fresh = [day for day in days if now - day.time <= MAX_AGE_S]
    return sorted(fresh, key=lambda day: day.time)[-MAX_DAYS:]


def reference(
    recognizer: Recognizer, supervised: Sequence[Embedding], days: Sequence[LearnedDay]
) -> Embedding:
    """One reference, of which the supervised templates always make up at least half.

    A PIN-confirmed day weighs as much as they do together. Any other single day is a quarter of
    the reference, so that someone who gets in once by chance cannot take it over.
    """
    anchor = recognizer.combine(supervised)
    if not days:
        return anchor
    # A matcher's `combine` takes no weights, so a row is repeated as often as its weight.
    learned = []
    for day in days:
        learned += [day.embedding] * (_VISIT_WEIGHT if day.by_pin else 1)
    anchor_weight = len(learned)
    if not any(day.by_pin for day in days):
        anchor_weight += _VISIT_WEIGHT - 1
    return recognizer.combine([*learned, *[anchor] * anchor_weight])
