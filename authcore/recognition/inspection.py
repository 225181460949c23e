"""What each step of a profile does to one recording."""

import os
from dataclasses import dataclass
from typing import Any

from authcore.errors import Refused, Retry
from authcore.recognition import pipeline
from authcore.recognition.profile import Profile, load_profile
from authcore.recognition.recognizer import Recognizer
from authcore.signal import Signal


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
        beats = result.events.get("beats")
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
            "beats": [] if beats is None else beats.round(4).tolist(),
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
