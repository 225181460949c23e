"""One person's turn at a sensor: their touch, their release, and the touches of an enrolment."""

import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Literal

from authcore.errors import Retry
from authcore.recognition import pipeline
from authcore.recognition.inspection import EnrollmentProgress, Feedback, assess
from authcore.recognition.profile import Profile, load_profile
from authcore.sensing.capture import Capture
from authcore.signal import Signal, Span

Prompt = Literal["touch", "hold", "lift", "touch again"]

_WINDOW_S = 2.0
_SHORTEST_WINDOW_S = 1.0
_STEP_S = 0.25
# Now and then one reading takes noise for a touch, or a noisy heartbeat for a release.
_READINGS_TO_START = 2
_READINGS_TO_END = 4
_LONGEST_PAUSE_S = 1.6
_POLL_S = 0.05
# Two touches of this share, and the lift between them, take as long as one long touch.
_SHARE_PER_TOUCH = 0.4
_ASSESSMENTS = 40
_GIVE_UP_S = 8.0


def touch_profile(modality: str) -> Profile:
    """The steps that leave out the time when nobody is on a sensor of this kind."""
    # A resting muscle is as quiet as no muscle, so only lost contact can tell.
    return contact_profile() if modality == "emg" else load_profile("touch")


def contact_profile() -> Profile:
    """The same, for a signal of which nothing is known but that it is not flat or clipped."""
    profile = load_profile("touch")
    steps = tuple(step for step in profile.steps if step.name == "contact")
    return dataclasses.replace(profile, steps=steps)


def _judged(window: Signal, touch: Profile) -> Signal:
    """`window`, with the time when nobody touched the sensor left out."""
    try:
        return pipeline.run(window, touch.steps)
    except Retry:
        return window.replace(rejected=[Span(0, window.seconds, "untouched")])


class TouchSource:
    """One person's signal, from their touch to their release: a `Source` for the engine.

    It reads the capture at fixed steps of signal time, so what it finds depends neither on the
    machine's load nor on a replay's speed. Setting `cancelled` counts as a release. `on_poll`
    is called for as long as someone waits for signal.
    """

    def __init__(
        self,
        capture: Capture,
        touch: Profile,
        cancelled: threading.Event,
        on_poll: Callable[[], None] = lambda: None,
    ) -> None:
        self.capture = capture
        self.live, self.simulated = capture.live, capture.simulated
        self._touch = touch
        self.cancelled = cancelled
        self._on_poll = on_poll
        # In samples, since a live sensor's measured rate can be corrected meanwhile.
        self._start = self._read = self._given = 0
        self._rate_hz = 1.0
        self._misses = 0

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the sensor has to say about this visit, for the decision to carry."""
        return self.capture.warnings

    @property
    def start_s(self) -> float:
        """How far into the capture the touch began."""
        return self._start / self._rate_hz

    @property
    def released(self) -> bool:
        """Whether they had let go by the latest reading."""
        return self._misses >= _READINGS_TO_END or self.cancelled.is_set()

    @property
    def seconds(self) -> float:
        """How much has been captured since the touch."""
        return max(0.0, self.capture.seconds - self.start_s)

    @property
    def watched_s(self) -> float:
        """How far into the capture the latest reading was."""
        return self._read / self._rate_hz

    def wait_until_free(self, within_s: float) -> bool:
        """Whether the sensor was plainly untouched within the next `within_s` of the capture.

        A touch that follows is a fresh one. Signal with a gap, or a poor beat, is not untouched.
        """
        for window in self._windows(within_s):
            last = window.crop(window.seconds - _SHORTEST_WINDOW_S, window.seconds)
            dead = not last.usable.any() or last.samples.min() == last.samples.max()
            if dead and window.seconds >= _SHORTEST_WINDOW_S:
                return True
            if window.seconds > _LONGEST_PAUSE_S and not _judged(window, self._touch).usable.any():
                return True
        return False

    def wait_for_touch(self, within_s: float) -> bool:
        """Whether someone touched the sensor within the next `within_s` of the capture."""
        hits, earliest = 0, self._read
        for window in self._windows(within_s):
            judged = _judged(window, self._touch)
            hits = hits + 1 if window.seconds >= _SHORTEST_WINDOW_S and judged.usable[-1] else 0
            if hits == _READINGS_TO_START:
                since = max((span.end for span in judged.rejected), default=0.0)
                began = self._read - round((window.seconds - since) * self._rate_hz)
                if began < _LONGEST_PAUSE_S * self._rate_hz:
                    # With a first beat this early they were touching it all along, or since the
                    # sensor last reported an open lead.
                    ends = (span.end for span in self._part(0, began).rejected)
                    began = round(max(ends, default=0) * self._rate_hz)
                self._start = self._given = max(began, earliest)
                self._misses = 0
                return True
        return False

    def until(self, seconds: float) -> Signal:
        """The first `seconds` of the touch. After a release, no more than was given before it."""
        while not self.released:
            missing_s = seconds - (self._read - self._start) / self._rate_hz
            if missing_s * self._rate_hz < 0.5 or not self._watch(min(missing_s, _STEP_S)):
                break
        if not self.released:
            self._given = min(self._read, self._start + round(seconds * self._rate_hz))
        return self._part(self._start, self._given)

    def so_far(self) -> Signal:
        """The touch as far as it has been watched."""
        return self._part(self._start, self._read)

    def still_there(self) -> bool:
        """Whether they have held on until now, however long the engine was busy."""
        now = self.capture.seconds if self.capture.live else 0.0
        while not self.released and self.watched_s + _STEP_S < now:
            self._watch(_STEP_S)
        return not self.released

    def _windows(self, within_s: float) -> Iterator[Signal]:
        deadline = self.watched_s + within_s
        while self.watched_s < deadline:
            window = self._next(_STEP_S)
            if window is None:
                return
            yield window

    def _watch(self, step_s: float) -> bool:
        window = self._next(step_s)
        if window is None:
            return False
        self._misses = 0 if _judged(window, self._touch).usable[-1] else self._misses + 1
        return True

    def _next(self, step_s: float) -> Signal | None:
        """The window that ends `step_s` later. None once cancelled, or at a recording's end."""
        while not self.cancelled.is_set():
            self._on_poll()
            ended = self.capture.ended
            whole = self.capture.so_far()
            held, self._rate_hz = whole.samples.shape[1], whole.rate_hz
            wanted = self._read + max(1, round(step_s * whole.rate_hz))
            if held >= wanted or (ended and held > self._read):
                self._read = min(held, wanted)
                end_s = self._read / whole.rate_hz
                return whole.crop(end_s - _WINDOW_S, end_s)
            if ended:
                break
            if self.capture.failure:
                raise self.capture.failure
            self.cancelled.wait(_POLL_S)
        return None

    def _part(self, first: int, end: int) -> Signal:
        whole = self.capture.so_far()
        return whole.crop(first / whole.rate_hz, end / whole.rate_hz)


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
        source, longest_s = self.source, self._profile.enrolment.longest_s
        began_s = None
        while source.wait_for_touch(self._patience_s):
            if began_s is None:
                began_s = source.start_s
            if self._hold():
                return self._touches
            if source.watched_s - began_s > longest_s:
                break
            self.prompt = "touch again"
        if self._unusable and not source.cancelled.is_set():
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
