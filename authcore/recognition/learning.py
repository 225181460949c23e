"""What a reference is learned from: an enrolment of one heart, then days when its owner got in."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

from authcore.errors import Retry
from authcore.recognition.calibration import Calibration
from authcore.recognition.recognizer import Embedding, Recognizer, Sample
from authcore.recognition.scorer import Scorer, StoppingRule
from authcore.signal import Signal

Stretches = list[tuple[float, float]]

_CLEAR_S = 0.2
_SHORTEST_END_S = 2.5
MAX_DAYS = 8
MAX_AGE_S = 365 * 86400.0
_CONFIDENT_FMR = 0.0005
_DRIFT_FMR = 0.1
_VISIT_WEIGHT = 3  # Of a PIN-confirmed day. Any other day has a weight of 1.


def enrollment_samples(
    recognizer: Recognizer,
    signals: Sequence[Signal],
    calibration: Calibration | None,
    *,
    others_enrolled: bool = False,
) -> list[Sample]:
    """A sample of each whole recording. Raises `Retry` unless they can be enrolled together.

    A fault that a step only suspects of the sensor is put down to this person's own beat if there
    are `others_enrolled`, who show that the site's sensor is sound, or if a recording lacks it.
    """
    samples = []
    for number, signal in enumerate(signals, 1):
        try:
            samples.append(_sample(recognizer, signal, calibration))
        except Retry as retry:
            if len(signals) > 1:
                retry.advice += f" (recording {number})"
                retry.args = (f"{retry.reason}: {retry.advice}",)
            raise
    suspected = [sample.signal.notes.get("suspected_fault") for sample in samples]
    if suspected and all(suspected) and not others_enrolled:
        fault = samples[0].signal.notes["suspected_fault"]
        advice = f"{fault['advice']}. If the sensor is sound, enrol someone else first"
        raise Retry(fault["reason"], advice, signal=samples[0].signal, unfit_sensor=True)
    if not consistent(recognizer, [sample.embedding for sample in samples], calibration):
        raise Retry("inconsistent", "the recordings do not look like one person; check them")
    return samples


def _sample(recognizer: Recognizer, signal: Signal, calibration: Calibration | None) -> Sample:
    sample = recognizer.sample(signal)
    needed = recognizer.profile.enrolment.min_seconds
    if signal.seconds < needed:
        raise Retry("too short", f"enrolment needs at least {needed:g} s")
    if calibration is None:
        return sample
    sides = recognizer.split(sample.signal)
    if sides is None:
        middle = signal.seconds / 2
        parts = _usable(recognizer, signal, [(0, middle), (middle, signal.seconds)])
    else:
        parts = [sample.embedding, *_usable(recognizer, signal, _unused_ends(sample.signal))]
    # An abrupt change is evidence in itself, so its two sides must be more alike to outweigh it.
    sides_alike = consistent(recognizer, sides or [], calibration, strictness=2)
    if not (sides_alike and consistent(recognizer, parts, calibration)):
        raise Retry("inconsistent", "its start and end do not look like one person; record again")
    return sample


def _usable(recognizer: Recognizer, signal: Signal, stretches: Stretches) -> list[Embedding]:
    """The embedding of each stretch that is usable. Nothing of the others can be enrolled."""
    embeddings = []
    for start, end in stretches:
        with contextlib.suppress(Retry):
            embeddings.append(recognizer.sample(signal.crop(start, end)).embedding)
    return embeddings


def _unused_ends(processed: Signal) -> Stretches:
    """The time before the first epoch and after the last, where a fainter heart goes unnoticed."""
    epochs = processed.epochs
    if epochs is None or not epochs.kept.any():
        return []
    starts = epochs.starts[epochs.kept]
    ends = [(0, starts[0] - _CLEAR_S), (starts[-1] + epochs.seconds + _CLEAR_S, processed.seconds)]
    return [(start, end) for start, end in ends if end - start >= _SHORTEST_END_S]


def consistent(
    recognizer: Recognizer,
    embeddings: Sequence[Embedding],
    calibration: Calibration | None,
    strictness: float = 1,
) -> bool:
    """Whether each resembles the others together. Without a calibration there is no telling."""
    if calibration is None or len(embeddings) < 2:
        return True
    threshold = calibration.threshold(recognizer.profile.enrolment.consistency_fmr / strictness)
    for row, one in enumerate(embeddings):
        rest = recognizer.combine([*embeddings[:row], *embeddings[row + 1 :]])
        if recognizer.compare(one, rest[None])[0] < threshold:
            return False
    return True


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
