"""One person's time at the door, from their badge to the verdict. It runs on a worker thread."""

from __future__ import annotations

import contextlib
import queue
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from authcore.decision import Decision
from authcore.engine import PULSE_S, Claim, Invitation, Prompts
from authcore.errors import InputError, Refused, Retry
from authcore.kiosk import verdicts
from authcore.kiosk.door import Door
from authcore.kiosk.entry import Line
from authcore.kiosk.sensor import KioskSensor
from authcore.kiosk.verdicts import Verdict
from authcore.policy.consent import AT_KIOSK
from authcore.policy.entry import looks_like_badge, uses_pins
from authcore.policy.lockout import LockoutState
from authcore.policy.person import is_pin
from authcore.recognition.looks import Look
from authcore.sensing.enrollment_capture import EnrollmentCapture
from authcore.sensing.touch import TouchSource

Stage = Literal["idle", "checking", "pin", "consent", "touch", "measuring", "result"]
PinPrompt = Literal["first", "after", "choose", "change", "repeat", "too short", "differ"]
"""A PIN is asked for `first` or `after` measuring. The others are for choosing one."""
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
    """The screen's thread reads its fields, and calls `answer` and `end`.

    Attributes:
        since: When it last moved on: to another stage, or through the signal.
        next_visitor: A badge or ID that came where a PIN was asked for, and so ended this visit.
        output_failed: When an output failed on its decision, which may be after the verdict.
    """

    def __init__(
        self,
        typed: str,
        door: Door,
        sensor: KioskSensor,
        timing: Timing,
        clock: Callable[[], float],
    ) -> None:
        self.typed = typed
        self.stage: Stage = "checking"
        self.began = self.since = clock()
        self.invited: str | None = None
        self.presence: TouchSource | None = None
        self.enrollment: EnrollmentCapture | None = None
        self.pin_prompt: PinPrompt = "first"
        self.advice = ""
        self.verdict: Verdict | None = None
        self.next_visitor: Line | None = None
        self.output_failed: float | None = None
        self._door, self._sensor, self._timing, self._clock = door, sensor, timing, clock
        self._answers: queue.SimpleQueue[Line] = queue.SimpleQueue()
        self._ended = threading.Event()
        self._held = contextlib.ExitStack()
        self._retry: Retry | None = None
        self._lockout: LockoutState | None = None
        self._gave_pin = False
        self._last_seen: float | None = None

    def answer(self, line: Line) -> None:
        """Give a PIN, or the reply to the consent screen."""
        self._move("checking")
        self._answers.put(line)

    def end(self) -> None:
        """Stop as if they had walked away. A comparison that was made still counts."""
        self._ended.set()
        self._answers.put(Line(""))

    def run(self, on_error: Callable[[Exception], None]) -> None:
        """Take the visit to its verdict. Whatever goes wrong, the door stays shut."""
        try:
            with self._held:
                if self._ended.is_set():
                    raise _Over
                invitation = self._door.engine.invitation(self.typed)
                self.verdict = self._enroll(invitation) if invitation else self._attempt(on_error)
        except _Over as over:
            self.verdict = over.verdict
        except Exception as error:
            self.verdict = verdicts.fault(error)
            on_error(error)
        self.presence = self.enrollment = None
        self._move("result")

    def _attempt(self, on_error: Callable[[Exception], None]) -> Verdict:
        door = self._door
        prompts = Prompts(
            self._touch, self._pin, self._on_look, self._on_charge, self._still_there, self._open
        )
        decision = door.engine.attempt(Claim(typed=self.typed, discreet=True), prompts, door.place)
        if decision.code == "keyboard_layout":
            on_error(InputError(decision.reason.partition(": ")[2]))
        if decision.accepted:
            left = self._last_seen is not None and not decision.opened
            return verdicts.LEFT if left else verdicts.granted(decision)
        verdict = verdicts.told(decision)
        if verdict is None and not self._still_there():
            verdict = verdicts.LEFT
        elif verdict is None and decision.outcome == "retry":
            verdict = verdicts.poor_signal(self._retry or Retry("no signal"))
        elif verdict is None:
            badge = looks_like_badge(self.typed, door.policy)
            verdict = verdicts.denied(self.typed, badge=badge, pin=self._gave_pin)
        return verdicts.with_warning(verdict, self._lockout, door.engine.now())

    def _touch(self) -> contextlib.nullcontext[TouchSource]:
        presence = self._watch_sensor()
        if not presence.wait_for_touch(self._timing.touch_s):
            raise _Over(verdicts.UNTOUCHED)
        self._move("measuring")
        return contextlib.nullcontext(presence)

    def _pin(self) -> str | None:
        measured = self.presence is not None
        self._held.close()  # They let go of the sensor to type.
        self.presence, self.advice = None, ""
        pin = self._ask_pin("after" if measured else "first")
        if pin is None and not measured:
            raise _Over
        self._gave_pin = pin is not None
        return pin

    def _on_look(self, look: Look) -> None:
        self._retry = look.retry or self._retry
        self.advice = verdicts.advice_line(look.retry.advice) if look.retry else ""

    def _on_charge(self, lockout: LockoutState) -> None:
        self._lockout = lockout

    def _still_there(self) -> bool:
        self._last_seen = time.monotonic()
        return self.presence.still_there() if self.presence else not self._ended.is_set()

    def _open(self, decision: Decision) -> None:
        def on_failure(_message: str) -> None:
            self.output_failed = self._clock()

        self._door.outputs.send(decision, on_failure, since=self._last_seen)

    def _enroll(self, invitation: Invitation) -> Verdict:
        door, engine = self._door, self._door.engine
        door.policy = engine.policy.in_force()  # The terms of consent depend on it.
        self.invited = invitation.name
        reply = self._ask("consent")
        if reply is None:
            raise _Over
        if reply.text.lower() not in AGREE:
            return verdicts.DECLINED
        if engine.invitation(self.typed) is None:
            return verdicts.SPENT
        factors, pin = engine.factors_of(invitation), None
        if uses_pins(door.policy) and not ("pin" in factors and invitation.mode == "add"):
            pin = self._choose_pin("change" if "pin" in factors else "choose")
        self.enrollment = EnrollmentCapture(
            self._watch_sensor(), door.profile, self._timing.touch_s
        )
        try:
            engine.enroll_invited(self.typed, self.enrollment.record(), AT_KIOSK, pin)
        except Retry as retry:
            return verdicts.poor_signal(retry, then="Then enter your code again.")
        except Refused:
            return verdicts.NOT_ENROLLED if engine.invitation(self.typed) else verdicts.SPENT
        has_pin = pin is not None or "pin" in factors
        return verdicts.enrolled(
            invitation.name, door.policy, badge="badge" in factors, pin=has_pin
        )

    def _choose_pin(self, prompt: PinPrompt) -> str | None:
        """A new PIN, typed twice, or None if they choose none."""
        while (pin := self._ask_pin(prompt)) is not None:
            if pin.lower() in DECLINE:
                return None
            if not is_pin(pin):
                prompt = "too short"
            elif self._ask_pin("repeat") == pin:
                return pin
            else:
                prompt = "differ"
        raise _Over

    def _ask_pin(self, prompt: PinPrompt) -> str | None:
        """None if they went away, or if the next person came instead."""
        self.pin_prompt = prompt
        line = self._ask("pin")
        if line and self._is_next_visitor(line):
            self.next_visitor = line
            self.end()
            return None
        return line.text if line else None

    def _is_next_visitor(self, line: Line) -> bool:
        """Two of three signs make a swipe. One is not enough: some keypads send a PIN all at once,
        a PIN may be long, and it may happen to be someone's badge number."""
        text = line.text
        if text == self.typed and self.pin_prompt == "after":
            return True  # They are starting again.
        if not any(map(str.isdigit, text)):
            return text.lower() not in DECLINE
        unlike_a_pin = not re.fullmatch(r"[0-9]{1,6}", text)
        return sum([line.fast, unlike_a_pin, self._door.engine.knows_badge(text)]) >= 2

    def _watch_sensor(self) -> TouchSource:
        capture = self._held.enter_context(self._sensor.fresh())
        self.presence = TouchSource(capture, self._sensor.touch, self._ended, self._stir)
        self._move("touch")
        return self.presence

    def _ask(self, stage: Stage) -> Line | None:
        if self._ended.is_set():
            return None
        self._move(stage)
        line = self._answers.get()
        return None if self._ended.is_set() else line

    def _move(self, stage: Stage) -> None:
        self._stir()
        self.stage = stage

    def _stir(self) -> None:
        self.since = self._clock()
