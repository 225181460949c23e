"""Recording an enrolment at a sensor, for the console and the kiosk alike."""

from typing import Literal

from authcore.errors import Retry
from authcore.recognition.feedback import EnrollmentProgress, Feedback, assess, longest_enrollment_s
from authcore.recognition.profile import Profile
from authcore.sensing.touch import TouchSource
from authcore.signal import Signal

Prompt = Literal["touch", "hold", "lift", "touch again"]
# Two touches of this share, and the lift between them, take as long as one long touch.
_SHARE_PER_TOUCH = 0.4
_ASSESSMENTS = 40
_GIVE_UP_S = 8.0


class EnrollmentCapture:
    """Takes two short touches, since the fingers never land the same way twice.

    Someone who does not lift their hands, or cannot, gives one long touch. Another thread may read
    `prompt`, `progress` and `feedback`, whose times are those of the capture.
    """

    def __init__(self, source: TouchSource, profile: Profile, patience_s: float) -> None:
        self.source = source
        self.prompt: Prompt = "touch"
        self.feedback = Feedback()
        self.progress = EnrollmentProgress()
        self._profile, self._patience_s = profile, patience_s
        self._touches: list[Signal] = []
        self._earlier_good = 0
        self._unusable: Signal | None = None
        rules, capture = profile.enrolment, source.capture
        self._asks_to_lift = (
            profile.modality == "ecg"
            and capture.live
            and not capture.worn
            and rules.seconds * _SHARE_PER_TOUCH >= rules.min_seconds
        )

    def record(self) -> list[Signal]:
        """Each touch's signal. An unusable one comes back too, so that enrolling says why."""
        source, longest_s = self.source, longest_enrollment_s(self._profile)
        began_s = None
        while source.wait_for_touch(self._patience_s):
            if began_s is None:
                began_s = source.start_s
            if self._hold():
                return self._touches
            if source.watched_s - began_s > longest_s:
                break
            self.prompt = "touch again"
        if self._unusable and not source.cancelled:
            return [self._unusable]
        if began_s is None:
            raise Retry("no contact", "touch the sensor, and hold still")
        raise Retry("too short", "hold on until you are told to let go")

    def _hold(self) -> bool:
        """Follow one touch to its end, and say whether there is enough."""
        source, rules = self.source, self._profile.enrolment
        step_s, self.prompt = rules.seconds / _ASSESSMENTS, "hold"
        goal_s = rules.seconds * (2 * _SHARE_PER_TOUCH if self._touches else 1)
        earlier_s = sum(touch.seconds for touch in self._touches)
        signal, kept, kept_good, usable_at = source.until(0), None, 0, 0.0
        while True:
            longer = source.until(signal.seconds + step_s)
            if longer.seconds <= signal.seconds:
                break
            signal = longer
            feedback = assess(signal, self._profile)
            self.feedback = feedback.later_by(source.start_s)
            self.progress = self.progress.after(
                feedback, self._profile, goal_s, earlier=(self._earlier_good, earlier_s)
            )
            if feedback.usable:
                usable_at = signal.seconds
            elif signal.seconds - usable_at > _GIVE_UP_S and kept is None:
                self._unusable = signal
                return False
            if feedback.usable and self.prompt == "hold" and signal.seconds >= rules.min_seconds:
                kept, kept_good = signal, self.progress.good
                due = signal.seconds >= rules.seconds * _SHARE_PER_TOUCH
                if due and self._asks_to_lift and not self._touches:
                    self.prompt = "lift"
            if self.progress.enough:
                break
        if not source.released:  # It is enough, or a recording has come to its end.
            self._touches.append(signal)
            return True
        if kept:
            self._touches.append(kept)
            self._earlier_good, self._unusable = kept_good, None
        return False
