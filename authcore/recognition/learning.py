"""The rule by which a reference learns from the days on which its owner gets in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.recognition.scorer import Scorer

MAX_DAYS = 8
MAX_AGE_S = 365 * 86400.0
# Half of the strangers who get in by chance teach nothing, and fewer at a lax site.
_CONFIDENCE, _LOOSEST_FMR = 0.5, 0.001
_DRIFT_FMR = 0.1


@dataclass(frozen=True, eq=False)
class LearnedDay:
    """What one day's accept taught."""

    time: float
    embedding: Embedding


def teaches(score: float, scorer: Scorer, fmr: float) -> bool:
    """Whether an accept with this score is confident enough to learn from."""
    return score >= scorer.threshold(_CONFIDENCE * min(fmr, _LOOSEST_FMR))


def kept(days: Sequence[LearnedDay], now: float) -> list[LearnedDay]:
    """The latest few that have not aged out, oldest first. They are the objects that were given."""
    fresh = [day for day in days if now - day.time <= MAX_AGE_S]
    return sorted(fresh, key=lambda day: day.time)[-MAX_DAYS:]


def admissible(
    recognizer: Recognizer,
    scorer: Scorer,
    fmr: float,
    supervised: Sequence[Embedding],
    new: Embedding,
) -> bool:
    """Whether `new` resembles the supervised templates alone, whatever was learned since."""
    score = recognizer.compare(new, recognizer.combine(supervised)[None])[0]
    return bool(score >= scorer.threshold(max(fmr, _DRIFT_FMR)))


def reference(
    recognizer: Recognizer, supervised: Sequence[Embedding], learned: Sequence[Embedding]
) -> Embedding:
    """One reference, of which the supervised templates make up more than half.

    A single learned day is a quarter of it, so someone who gets in once cannot take it over.
    """
    anchor = recognizer.combine(supervised)
    return recognizer.combine([*learned, *[anchor] * (len(learned) + 2)]) if learned else anchor
