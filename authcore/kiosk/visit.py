"""One person's time at the door, from their badge to the verdict. It runs on a worker thread."""

from __future__ import annotations

import contextlib
import queue
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from authcore.engine import PULSE_S
from authcore.errors import Retry
from authcore.kiosk.door import Door
from authcore.kiosk.sensor import KioskSensor
from authcore.kiosk.verdicts import DECLINED, UNTOUCHED, Verdict, advice_line, fault
from authcore.recognition.profile import Profile
from authcore.sensing.enrollment_capture import EnrollmentCapture
from authcore.sensing.touch import TouchSource
from authcore.signal import Signal

Stage = Literal["idle", "checking", "pin", "consent", "touch", "measuring", "result"]
AGREE, DECLINE = ("1", "y", "yes"), ("0", "n", "no")


@dataclass(frozen=True)
class Timing:
    """How long the kiosk waits: for each thing that a visitor does, and between its own checks."""

    typing_s: float = 8.0
    pin_s: float = 15.0
    consent_s: float = 60.0
    touch_s: float = 15.0
    stalled_s: float = 20.0
    granted_s: float = 4.0
    result_s: float = 8.0
    pulse_s: float = PULSE_S
    recheck_s: float = 2.0
    outage_s: float = 5.0


class _Over(Exception):
    """The visit ended before there was anything to decide, so nothing counts against anyone."""

    def __init__(self, verdict: Verdict | None = None) -> None:
        self.verdict = verdict


class Visit:
    """The door's `Visitor`. The screen's thread reads its fields, and calls `answer` and `end`.

    `since` is when it last moved on: to another stage, or through the signal.
    """

    def __init__(
        self,
        typed: str,
        door: Door,
        sensor: KioskSensor,
        touch: Profile,
        timing: Timing,
        clock: Callable[[], float],
        on_output_failure: Callable[[Visit], None],
    ) -> None:
        self.typed, self._door = typed, door
        self.stage: Stage = "checking"
        self.began = self.since = clock()
        self.invited: str | None = None
        self.presence: TouchSource | None = None
        self.enrolment: EnrollmentCapture | None = None
        self.second_chance = False
        self.advice = ""
        self.verdict: Verdict | None = None
        self._sensor, self._touch, self._timing, self._clock = sensor, touch, timing, clock
        self._on_output_failure = on_output_failure
        self._answers: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._ended = threading.Event()
        self._held = contextlib.ExitStack()

    def answer(self, line: str) -> None:
        """Give the PIN, or the reply to the consent screen."""
        self._move("checking")
        self._answers.put(line)

    def end(self) -> None:
        """Stop as if they had walked away. A comparison that was made still counts."""
        self._ended.set()
        self._answers.put("")

    def run(self, on_error: Callable[[Exception], None]) -> None:
        """Take the visit to its verdict. Whatever goes wrong, the door stays shut."""
        try:
            with self._held:
                self.verdict = self._steps()
        except _Over as over:
            self.verdict = over.verdict
        except Exception as error:
            self.verdict = fault(error)
            on_error(error)
        self.presence = self.enrolment = None
        self._move("result")

    def pin(self, *, second_chance: bool = False) -> str | None:
        self._held.close()  # They let go of the sensor to type.
        self.presence, self.second_chance, self.advice = None, second_chance, ""
        return self._ask("pin")

    def touch(self) -> TouchSource:
        presence = self._watch_sensor()
        if not presence.wait_for_touch(self._timing.touch_s):
            raise _Over(UNTOUCHED)
        self._move("measuring")
        return presence

    def record(self) -> list[Signal]:
        presence = self._watch_sensor()
        self.enrolment = EnrollmentCapture(presence, self._door.profile, self._timing.touch_s)
        return self.enrolment.record()

    def advise(self, retry: Retry | None) -> None:
        self.advice = advice_line(retry.advice) if retry else ""

    def still_there(self) -> bool:
        return self.presence.still_there() if self.presence else not self._ended.is_set()

    def output_failed(self, message: str) -> None:
        self._on_output_failure(self)

    def _watch_sensor(self) -> TouchSource:
        capture = self._held.enter_context(self._sensor.fresh())
        self.presence = TouchSource(capture, self._touch, self._ended, self._stir)
        self._move("touch")
        return self.presence

    def _steps(self) -> Verdict | None:
        if self._ended.is_set():
            return None
        self.invited = self._door.invited(self.typed)
        if self.invited is None:
            return self._door.attempt(self.typed, self)
        if (reply := self._ask("consent")) is None:
            return None
        return self._door.enroll(self.typed, self) if reply.lower() in AGREE else DECLINED

    def _ask(self, stage: Stage) -> str | None:
        self._move(stage)
        line = self._answers.get()
        return None if self._ended.is_set() else line

    def _move(self, stage: Stage) -> None:
        self._stir()
        self.stage = stage

    def _stir(self) -> None:
        self.since = self._clock()
