"""One person's time at the door, from their badge to the verdict. It runs on a worker thread."""

import contextlib
import queue
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from authcore.engine import Claim, Invitation, Prompts
from authcore.errors import InputError, Refused, Retry
from authcore.policy.lockout import LockoutState
from authcore.policy.person import AT_KIOSK, is_pin
from authcore.recognition.looks import Look
from authcore.sensing.touch import EnrollmentCapture, TouchSource
from authcore.tui.kiosk import verdicts
from authcore.tui.kiosk.door import Door
from authcore.tui.kiosk.verdicts import Verdict

Stage = Literal["idle", "checking", "pin", "consent", "touch", "measuring", "result"]
PinPrompt = Literal["first", "after", "choose", "change", "repeat", "too short", "differ"]
"""A PIN is asked for `first` or `after` measuring. The others are for choosing one."""
AGREE, DECLINE = ("1", "y", "yes"), ("0", "n", "no")
_LONGEST_USUAL_PIN = 6


@dataclass(frozen=True)
class Line:
    """What came before an Enter. It is `fast` if it came quicker than anyone types."""

    text: str
    fast: bool = False


class _Over(Exception):
    """The visit ended before there was anything to decide, so nothing counts against anyone."""


class Visit:
    """The screen's thread reads its fields, and calls `answer` and `end`.

    Attributes:
        since: When it last moved on: to another stage, or through the signal.
        next_visitor: A badge or ID that came where a PIN was asked for, and so ended this visit.
        output_failed: When an output failed on its decision, which may be after the verdict.
    """

    def __init__(self, typed: str, door: Door) -> None:
        self.typed, self._door, self._clock = typed, door, door.timing.clock
        self.stage: Stage = "checking"
        self.began = self.since = self._clock()
        self.invited: str | None = None
        self.presence: TouchSource | None = None
        self.enrollment: EnrollmentCapture | None = None
        self.pin_prompt: PinPrompt = "first"
        self.advice = ""
        self.verdict: Verdict | None = None
        self.next_visitor: Line | None = None
        self.output_failed: float | None = None
        self._answers: queue.SimpleQueue[Line] = queue.SimpleQueue()
        self._ended = threading.Event()
        self._held = contextlib.ExitStack()
        self._retry = Retry("no signal")
        self._lock_warning: str | None = None  # None until the attempt has been charged.
        self._gave_pin = False

    def answer(self, line: Line) -> None:
        """Give a PIN, or the reply to the consent screen."""
        self._move("checking")
        self._answers.put(line)

    def end(self) -> None:
        """Stop as if they had walked away. A comparison that was made still counts."""
        self._ended.set()
        self._answers.put(Line(""))

    def run(self) -> None:
        """Take the visit to its verdict. Whatever goes wrong, the door stays shut."""
        try:
            with self._held, contextlib.suppress(_Over):
                if self._ended.is_set():
                    raise _Over
                invitation = self._door.engine.invitation(self.typed)
                self.verdict = self._enroll(invitation) if invitation else self._attempt()
        except Exception as error:
            self.verdict = verdicts.fault(error)
            self._door.note_error(error)
        self.presence = self.enrollment = None
        self._move("result")

    def _attempt(self) -> Verdict:
        door = self._door
        prompts = Prompts(
            touch=self._touch,
            pin=self._pin,
            on_look=self._on_look,
            on_charge=self._on_charge,
            on_output_failure=self._on_output_failure,
            still_there=self._still_there,
        )
        decision = door.engine.attempt(Claim(typed=self.typed, discreet=True), prompts, door.place)
        if decision.code == "keyboard_layout":
            door.note_error(InputError(decision.reason.partition(": ")[2]))
        if decision.opened:
            return verdicts.granted(decision.person, "Please go in.")
        if decision.accepted and door.opens:
            return verdicts.LEFT
        if decision.accepted:
            return verdicts.granted(decision.person, "This is a trial, so no door opens.")
        verdict = verdicts.told(decision.code, decision.retry_after_s)
        if verdict is None and not self._still_there():
            verdict = verdicts.LEFT
        elif verdict is None and decision.outcome == "retry":
            verdict = verdicts.poor_signal(self._retry)
        elif verdict is None:
            badge = door.policy.looks_like_badge(self.typed)
            verdict = verdicts.denied(self.typed, badge=badge, pin=self._gave_pin)
        return verdicts.with_warning(verdict, self._lock_warning)

    def _touch(self) -> contextlib.nullcontext[TouchSource]:
        presence = self._watch_sensor()
        if not presence.wait_for_touch(self._door.timing.touch_s):
            self.verdict = verdicts.UNTOUCHED
            raise _Over
        self._move("measuring")
        return contextlib.nullcontext(presence)

    def _pin(self, is_theirs: Callable[[str], bool]) -> str | None:
        measured = self.presence is not None
        self._held.close()  # They let go of the sensor to type.
        self.presence, self.advice = None, ""
        self.pin_prompt = "after" if measured else "first"
        line = self._ask("pin")
        # Some keypads send a PIN all at once, and it may be long or equal someone's badge.
        if line and self._may_be_swipe(line) and not (is_pin(line.text) and is_theirs(line.text)):
            self._make_way(line)
        elif line and line.text:
            self._gave_pin = True
            return line.text
        if not measured:
            raise _Over
        return None

    def _may_be_swipe(self, line: Line) -> bool:
        """Whether a line at a PIN prompt could be the next person's badge, name or code."""
        text = line.text
        if not text:
            return False
        if text == self.typed or self._door.engine.knows_badge(text):
            return True
        if text.isascii() and text.isdigit():
            return line.fast and len(text) > _LONGEST_USUAL_PIN
        return line.fast or not any(map(str.isdigit, text))  # Otherwise it is a mistyped PIN.

    def _make_way(self, line: Line) -> None:
        self.next_visitor = line
        self.end()

    def _on_look(self, look: Look) -> None:
        self._retry = look.retry or self._retry
        self.advice = verdicts.advice_line(look.retry.advice) if look.retry else ""

    def _on_charge(self, lockout: LockoutState) -> None:
        self._lock_warning = verdicts.lock_warning(lockout, self._door.engine.now())

    def _on_output_failure(self, _message: str) -> None:
        self.output_failed = self._clock()

    def _still_there(self) -> bool:
        return self.presence.still_there() if self.presence else not self._ended.is_set()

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
        if door.policy.uses_pins and not ("pin" in factors and invitation.mode == "add"):
            pin = self._choose_pin("change" if "pin" in factors else "choose")
        if pin:
            factors.add("pin")
        source = self._watch_sensor()
        self.enrollment = EnrollmentCapture(source, engine.profile, door.timing.touch_s)
        try:
            engine.enroll_invited(self.typed, self.enrollment.record(), AT_KIOSK, pin)
        except Retry as retry:
            return verdicts.poor_signal(retry, then="Then enter your code again.")
        except Refused:
            return verdicts.NOT_ENROLLED if engine.invitation(self.typed) else verdicts.SPENT
        return verdicts.enrolled(invitation.name, door.policy, factors)

    def _choose_pin(self, prompt: PinPrompt) -> str | None:
        """A new PIN, typed twice, or None if they choose none."""
        while True:
            pin = self._ask_new_pin(prompt)
            if pin.lower() in DECLINE:
                return None
            if not is_pin(pin):
                prompt = "too short"
            elif self._ask_new_pin("repeat") == pin:
                return pin
            else:
                prompt = "differ"

    def _ask_new_pin(self, prompt: PinPrompt) -> str:
        self.pin_prompt = prompt
        line = self._ask("pin")
        if line and line.fast and self._door.engine.knows_badge(line.text):
            self._make_way(line)
        elif line:
            return line.text
        raise _Over

    def _ask(self, stage: Stage) -> Line | None:
        """The next line, or None if they went away."""
        if self._ended.is_set():
            return None
        self._move(stage)
        line = self._answers.get()
        return None if self._ended.is_set() else line

    def _watch_sensor(self) -> TouchSource:
        capture = self._held.enter_context(self._door.fresh_capture())
        self.presence = TouchSource(capture, self._door.touch, self._ended, self._note_progress)
        self._move("touch")
        return self.presence

    def _move(self, stage: Stage) -> None:
        self._note_progress()
        self.stage = stage

    def _note_progress(self) -> None:
        self.since = self._clock()
