"""What a profile's steps make of a signal, for an operator and for the person at the sensor."""

import os
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from authcore.errors import Refused, Retry
from authcore.recognition import pipeline
from authcore.recognition.profile import Profile, load_profile
from authcore.recognition.recognizer import Recognizer
from authcore.signal import FloatArray, Signal, Span
from authcore.text import sentence

RECENT_S = 5.0
GOOD, FAIR = 0.75, 0.4
# The newest epoch is always cut off by the end of the signal so far, which is nobody's fault.
_UNFINISHED = "cut off"
_SETTLING_S = 2.5
_PULSE_INTERVALS = 8
_LIKELY_BPM = (45.0, 110.0)
_NEARLY = 0.8


@dataclass(frozen=True)
class Inspection:
    """The signal at each stage, from the input on, and the `retry` that ended it, if any."""

    stages: tuple[tuple[str, Signal], ...]
    retry: Retry | None

    @property
    def usable(self) -> bool:
        """Whether the recording passes the quality gate."""
        return self.retry is None

    @property
    def result(self) -> Signal:
        """The signal after the last step that ran."""
        return self.stages[-1][1]

    def to_json(self) -> dict[str, Any]:
        """The fields of `inspect --json`, but for the path."""
        original, result = self.stages[0][1], self.result
        rejected = []
        for span in result.rejected:
            start, end = round(span.start, 4), round(min(span.end, original.seconds), 4)
            rejected.append({"step": span.step, "reason": span.reason, "start": start, "end": end})
        return {
            "rate_hz": original.rate_hz,
            "seconds": original.seconds,
            "channels": list(original.channels),
            "warnings": list(original.warnings),
            "usable": self.usable,
            "reason": str(self.retry) if self.retry else None,
            "beats": _beats(result).round(4).tolist(),
            "rejected": rejected,
        }


def inspect(signal: Signal, profile: Profile | str | os.PathLike[str] = "ecg") -> Inspection:
    """Run the profile on the whole recording, keeping every stage. It needs no store.

    Args:
        signal: The recording.
        profile: A loaded profile, the name of a built-in one, or a path.

    Raises:
        InputError: The profile is wrong, or the signal lacks one of its channels.
    """
    if not isinstance(profile, Profile):
        profile = load_profile(profile)
    stages: list[tuple[str, Signal]] = []
    try:
        stages.extend(pipeline.stages(profile.select(signal), profile.steps))
        if profile.matcher is not None:
            Recognizer(profile).extract(stages[-1][1])
    except Refused as refusal:
        return Inspection(tuple(stages), Retry("refused", str(refusal)))
    except Retry as retry:
        if retry.step and retry.signal is not None:
            stages.append((retry.step, retry.signal))
        return Inspection(tuple(stages), retry.with_traceback(None))
    return Inspection(tuple(stages), None)


@dataclass(frozen=True)
class Feedback:
    """A signal so far, as the profile's steps see it. Times are seconds from its start.

    `beats` holds every beat found, and `dropped` those of them that were left out. `good_beats`
    counts the kept epochs, which for an ECG are beats. `quality`, from 0 to 1, is the share of the
    last `RECENT_S` that was kept. `usable` says whether the whole passes the quality gate, and
    `good_seconds` how much of it then lies outside the rejected spans.
    """

    seconds: float = 0.0
    usable: bool = False
    quality: float = 0.0
    good_beats: int = 0
    heart_rate_bpm: float | None = None
    advice: str = "Touch the sensor, and hold still."
    beats: tuple[float, ...] = ()
    dropped: tuple[float, ...] = ()
    rejected: tuple[Span, ...] = ()
    good_seconds: float = 0.0

    @property
    def grade(self) -> str:
        if self.quality >= GOOD:
            return "good"
        return "fair" if self.quality >= FAIR else "poor"

    def later_by(self, seconds: float) -> Self:
        """The same, of a signal that began that far into a longer one."""
        beats = tuple(time + seconds for time in self.beats)
        dropped = tuple(time + seconds for time in self.dropped)
        spans = (replace(s, start=s.start + seconds, end=s.end + seconds) for s in self.rejected)
        return replace(self, beats=beats, dropped=dropped, rejected=tuple(spans))


def assess(signal: Signal, profile: Profile) -> Feedback:
    """Run the profile on the signal so far. It may be empty, or hold gaps. No store is needed."""
    if signal.seconds < _SETTLING_S:
        return Feedback(signal.seconds, rejected=signal.rejected)
    inspection = inspect(signal, profile)
    result, retry = inspection.result, inspection.retry
    quality = _kept_share(result, RECENT_S)
    if retry:
        quality = min(quality, FAIR / 2)
    return Feedback(
        seconds=signal.seconds,
        usable=retry is None,
        quality=quality,
        good_beats=int(result.epochs.kept.sum()) if result.epochs and not retry else 0,
        heart_rate_bpm=_heart_rate(result) if quality >= FAIR else None,
        advice=_advice(result, retry, quality),
        beats=tuple(_beats(result).tolist()),
        dropped=tuple(dropped_beats(result).tolist()),
        rejected=result.rejected,
        good_seconds=0.0 if retry else float(result.usable.sum() / result.rate_hz),
    )


def vitals(processed: Signal) -> tuple[float | None, float]:
    """The heart rate, if there are beats, and the share that was kept, after the last step."""
    return _heart_rate(processed), _kept_share(processed, processed.seconds)


@dataclass(frozen=True)
class EnrollmentProgress:
    """How far an enrolment at a sensor has come: `good` of the `wanted` beats, or seconds.

    The goal is what a clean recording of the profile's length would hold. In beats, it is set by
    the first pulse that is measured, and `wanted` is 0 until then.
    """

    good: int = 0
    wanted: int = 0
    unit: str = "beat"
    enough: bool = False
    per_s: float = field(default=0.0, compare=False)

    def after(
        self,
        feedback: Feedback,
        profile: Profile,
        goal_s: float | None = None,
        earlier: tuple[int, float] = (0, 0.0),
    ) -> Self:
        """The progress once `feedback` is known. It is `enough`, too, when it takes too long.

        `earlier` is the good count and the seconds of the touches before this one.
        """
        rules = profile.enrolment
        goal_s, per_s = goal_s or rules.seconds, self.per_s
        good, unit = feedback.good_beats, "beat"
        if feedback.usable and not feedback.beats:
            good, per_s, unit = int(feedback.good_seconds), 1.0, "second"
        elif feedback.heart_rate_bpm and not per_s:
            per_s = float(np.clip(feedback.heart_rate_bpm, *_LIKELY_BPM)) / 60
        good, seconds = good + earlier[0], feedback.seconds + earlier[1]
        wanted = round(per_s * goal_s)
        # Each touch loses a beat at either end, which must not make it take longer.
        needed = wanted * _NEARLY if seconds >= goal_s else wanted
        reached = feedback.usable and 0 < needed <= good and feedback.seconds >= rules.min_seconds
        enough = reached or seconds >= rules.longest_s
        good = wanted if reached else min(good, wanted)
        return type(self)(good, wanted, unit if feedback.usable else self.unit, enough, per_s)


def dropped_beats(processed: Signal) -> FloatArray:
    """The times of the beats whose epochs were left out for a fault of their own."""
    beats, epochs = _beats(processed), processed.epochs
    if epochs is None or len(beats) != len(epochs.reasons):
        return np.empty(0)
    return beats[[reason not in (None, _UNFINISHED) for reason in epochs.reasons]]


def _beats(processed: Signal) -> FloatArray:
    return processed.events.get("beats", np.empty(0))


def _kept_share(processed: Signal, last_s: float) -> float:
    """The share of the samples of the last seconds that was kept, or of their epochs if less."""
    share = float(processed.usable[-round(last_s * processed.rate_hz) :].mean())
    epochs = processed.epochs
    if epochs is None:
        return share
    recent = epochs.starts + epochs.seconds > processed.seconds - last_s
    judged = recent & np.array([reason != _UNFINISHED for reason in epochs.reasons], dtype=bool)
    return min(share, float(epochs.kept[judged].mean())) if judged.any() else 0.0


def _heart_rate(processed: Signal) -> float | None:
    kept = ~np.isin(_beats(processed), dropped_beats(processed))
    intervals = np.diff(_beats(processed))[kept[:-1] & kept[1:]][-_PULSE_INTERVALS:]
    return 60 / float(np.median(intervals)) if len(intervals) >= 2 else None


def _advice(processed: Signal, retry: Retry | None, quality: float) -> str:
    if retry:
        return sentence(retry.advice or retry.reason)
    if quality >= GOOD:
        return "Good. Stay just like that."
    recent = {s.reason for s in processed.rejected if s.end > processed.seconds - RECENT_S / 2}
    if recent & {"no contact", "flat", "clipped"}:
        return "Contact is lost. Keep touching the electrodes."
    return "Hold still, and relax your arms."
