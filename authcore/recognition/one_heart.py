"""Whether an enrolment is long enough, and all of one person."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from authcore.errors import Retry
from authcore.recognition.calibration import Calibration
from authcore.recognition.recognizer import Embedding, Recognizer, Sample
from authcore.signal import Signal


def enrolment_samples(
    recognizer: Recognizer, signals: Sequence[Signal], calibration: Calibration | None
) -> list[Sample]:
    """A sample of each whole recording. Raises `Retry` unless they can be enrolled together."""
    samples = []
    for number, signal in enumerate(signals, 1):
        try:
            samples.append(_sample(recognizer, signal, calibration))
        except Retry as retry:
            which = f" (recording {number})" if len(signals) > 1 else ""
            raise Retry(retry.reason, retry.advice + which, signal=retry.signal) from None
    if not consistent(recognizer, [sample.embedding for sample in samples], calibration):
        raise Retry("inconsistent", "the recordings do not look like one person; check them")
    return samples


def _sample(recognizer: Recognizer, signal: Signal, calibration: Calibration | None) -> Sample:
    sample = recognizer.sample(signal)
    needed = recognizer.profile.enrolment.min_seconds
    if signal.seconds < needed:
        raise Retry("too short", f"enrolment needs at least {needed:g} s")
    middle = signal.seconds / 2
    try:
        halves = [recognizer.sample(signal.crop(at, at + middle)).embedding for at in (0, middle)]
    except Retry:
        return sample  # Half of it is unusable and was left out, so nothing can disagree.
    if not consistent(recognizer, halves, calibration):
        raise Retry("inconsistent", "the two halves do not look like one person; record again")
    return sample


def consistent(
    recognizer: Recognizer, embeddings: Sequence[Embedding], calibration: Calibration | None
) -> bool:
    """Whether each resembles the others together. Without a calibration there is no telling."""
    if calibration is None or len(embeddings) < 2:
        return True
    threshold = calibration.threshold(recognizer.profile.enrolment.consistency_fmr)
    others = itertools.combinations(embeddings, len(embeddings) - 1)
    return all(
        recognizer.compare(one, recognizer.combine(rest)[None])[0] >= threshold
        for one, rest in zip(reversed(embeddings), others, strict=True)
    )
