"""Whether an enrollment is long enough, and all of one person."""

import contextlib
from collections.abc import Sequence

from authcore.errors import Retry
from authcore.recognition.calibration import Calibration
from authcore.recognition.recognizer import Embedding, Recognizer, Sample
from authcore.signal import Signal

Stretches = list[tuple[float, float]]

_CLEAR_S = 0.2
_SHORTEST_END_S = 2.5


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
