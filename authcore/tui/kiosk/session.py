"""The kiosk without its screen: keys go in, visits run, and what to show comes out."""

import contextlib
import os
import queue
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from authcore.engine import Claim, Invitation, Prompts
from authcore.errors import AuthcoreError, InputError, Refused, Retry
from authcore.policy.lockout import LockoutState
from authcore.policy.person import AT_KIOSK, MAX_NAME, consent_terms, is_pin
from authcore.recognition.looks import Look
from authcore.recognition.scorer import longest_hold_s
from authcore.sensing.capture import Capture
from authcore.sensing.touch import EnrollmentCapture, TouchSource
from authcore.text import printable
from authcore.tui.kiosk import pages
from authcore.tui.kiosk.door import Door
from authcore.tui.kiosk.pages import Page, Stage

AGREE, DECLINE = ("1", "y", "yes"), ("0", "n", "no")
_LONGEST_USUAL_PIN = 6
MASK = "•"
_READER_GAP_S = 0.05
_PAUSE_S = 1.0
_BADGE = re.compile(r"(?=.*[0-9])[\w:-]{4,}|[A-Fa-f]{6,}")
_DOUBLE_SWIPE_S = 2.0
_ADVICE_AFTER_S = 4
_CLOSING_S = 2.0
_AFTER_A_MISS = pages.PIN_AFTER, pages.PIN_LAST_TRY


@dataclass(frozen=True)
class Line:
    """What came before an Enter. It is `fast` if it came quicker than anyone types."""

    text: str
    fast: bool = False


class TypedLine:
    """What a person or a badge reader is typing. It is forgotten when left for `patience_s`."""

    def __init__(self, patience_s: float) -> None:
        self.text, self.last_key = "", 0.0
        self._patience_s = patience_s
        self._resumed = 0, 0.0  # Where in the text, and when, the latest pause ended.

    def add(self, character: str, now: float) -> None:
        self.expire(now)
        if not self.text or now - self.last_key > _PAUSE_S:
            self._resumed = len(self.text), now
        # One past the longest name, so that a longer line is not cut down to someone's name.
        self.text, self.last_key = (self.text + character)[: MAX_NAME + 1], now

    def erase(self, now: float) -> None:
        self.expire(now)
        self.text, self.last_key = self.text[:-1], now

    def take(self, now: float) -> Line:
        """The line, on Enter. A swipe stands alone, whatever someone had left typed before it."""
        self.expire(now)
        text, self.text = self.text, ""
        start, since = self._resumed
        fast = now - since <= _READER_GAP_S * len(text[start:])
        if fast and (start == 0 or _BADGE.fullmatch(text[start:])):
            return Line(text[start:].strip(), fast=True)
        return Line(text.strip())

    def expire(self, now: float) -> None:
        if now - self.last_key > self._patience_s:
            self.text = ""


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
        self.page = pages.CHECKING
        self.began = self.since = self._clock()
        self.enrolling = False
        self.presence: TouchSource | None = None
        self.enrollment: EnrollmentCapture | None = None
        self.verdict: Page | None = None
        self.next_visitor: Line | None = None
        self.output_failed: float | None = None
        self._answers: queue.SimpleQueue[Line] = queue.SimpleQueue()
        self._ended = threading.Event()
        self._held = contextlib.ExitStack()
        self._retry = Retry("no signal")
        self._charged: LockoutState | None = None
        self._gave_pin = False

    def answer(self, line: Line) -> None:
        """Give a PIN, or the reply to the consent screen."""
        self._move("checking", pages.CHECKING)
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
            self.verdict = pages.fault(error)
            self._door.note_error(error)
        self.presence = self.enrollment = None
        self._move("result", pages.CHECKING)

    def _attempt(self) -> Page:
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
        if decision.accepted and door.opens and not decision.opened:
            return pages.LEFT
        if decision.accepted:
            step = "Please go in." if decision.opened else "This is a trial, so no door opens."
            return Page("granted", "Access granted", step, decision.person)
        verdict = pages.told(decision.code, decision.retry_after_s)
        if verdict is None and not self._still_there():
            verdict = pages.LEFT
        elif verdict is None and decision.outcome == "retry":
            verdict = pages.poor_signal(self._retry)
        elif verdict is None:
            badge = door.policy.looks_like_badge(self.typed)
            verdict = pages.denied(self.typed, badge=badge, pin=self._gave_pin)
        if self._charged:
            return pages.with_warning(verdict, self._charged, door.engine.now())
        return verdict

    def _touch(self) -> contextlib.nullcontext[TouchSource]:
        presence = self._watch_sensor()
        if not presence.wait_for_touch(self._door.timing.touch_s):
            self.verdict = pages.UNTOUCHED
            raise _Over
        self._move("measuring", pages.hold(self._door.modality))
        return contextlib.nullcontext(presence)

    def _pin(self, is_theirs: Callable[[str], bool]) -> str | None:
        measured = self.presence is not None
        self._held.close()  # They let go of the sensor to type.
        self.presence = None
        prompt = pages.PIN_AFTER if measured else pages.PIN_FIRST
        if self._charged and self._charged.lock_left_s(self._door.engine.now()):
            prompt = pages.PIN_LAST_TRY  # Whoever swipes again here sees no verdict to warn them.
        line = self._ask("pin", prompt)
        if line and line.text:
            # Some keypads send a PIN all at once, and it may be long or equal someone's badge.
            if not self._may_be_swipe(line) or (is_pin(line.text) and is_theirs(line.text)):
                self._gave_pin = True
                return line.text
            self._make_way(line)
        if not measured:
            raise _Over
        return None

    def _may_be_swipe(self, line: Line) -> bool:
        """Whether a line at a PIN prompt could be the next person's badge, name or code."""
        text = line.text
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
        advice = pages.advice_line(look.retry.advice) if look.retry else ""
        self.page = pages.hold(self._door.modality, advice)

    def _on_charge(self, lockout: LockoutState) -> None:
        self._charged = lockout

    def _on_output_failure(self, _message: str) -> None:
        self.output_failed = self._clock()

    def _still_there(self) -> bool:
        return self.presence.still_there() if self.presence else not self._ended.is_set()

    def _enroll(self, invitation: Invitation) -> Page:
        door, engine = self._door, self._door.engine
        door.policy = engine.policy.in_force()  # The terms of consent depend on it.
        self.enrolling = True
        terms = consent_terms(door.modality, engine.site.door.contact, learns=door.policy.learn)
        reply = self._ask("consent", pages.consent(invitation.name, terms))
        if reply is None:
            raise _Over
        if reply.text.lower() not in AGREE:
            return pages.DECLINED
        if engine.invitation(self.typed) is None:
            return pages.SPENT
        factors, pin = engine.factors_of(invitation), None
        if door.policy.uses_pins and not ("pin" in factors and invitation.mode == "add"):
            pin = self._choose_pin(pages.PIN_CHANGE if "pin" in factors else pages.PIN_CHOOSE)
        if pin:
            factors.add("pin")
        source = self._watch_sensor()
        self.enrollment = EnrollmentCapture(source, engine.profile, door.timing.touch_s)
        try:
            engine.enroll_invited(self.typed, self.enrollment.record(), AT_KIOSK, pin)
        except Retry as retry:
            return pages.poor_signal(retry, then="Then enter your code again.")
        except Refused:
            return pages.NOT_ENROLLED if engine.invitation(self.typed) else pages.SPENT
        return pages.enrolled(invitation.name, door.policy, factors)

    def _choose_pin(self, prompt: Page) -> str | None:
        """A new PIN, typed twice, or None if they choose none."""
        while True:
            pin = self._ask_new_pin(prompt)
            if pin.lower() in DECLINE:
                return None
            if not is_pin(pin):
                prompt = pages.PIN_TOO_SHORT
            elif self._ask_new_pin(pages.PIN_REPEAT) == pin:
                return pin
            else:
                prompt = pages.PIN_DIFFER

    def _ask_new_pin(self, prompt: Page) -> str:
        line = self._ask("pin", prompt)
        if line and line.fast and self._door.engine.knows_badge(line.text):
            self._make_way(line)
        elif line:
            return line.text
        raise _Over

    def _ask(self, stage: Stage, page: Page) -> Line | None:
        """The next line, or None if they went away."""
        if self._ended.is_set():
            return None
        self._move(stage, page)
        line = self._answers.get()
        return None if self._ended.is_set() else line

    def _watch_sensor(self) -> TouchSource:
        capture = self._held.enter_context(self._door.fresh_capture())
        self.presence = TouchSource(capture, self._door.touch, self._ended, self._note_progress)
        self._move("touch", pages.touch(self._door.modality))
        return self.presence

    def _move(self, stage: Stage, page: Page) -> None:
        self._note_progress()
        self.page, self.stage = page, stage

    def _note_progress(self) -> None:
        self.since = self._clock()


@dataclass(frozen=True)
class KioskView:
    """All that the screen may show now.

    Attributes:
        typed: The line so far, masked if it may be a badge or a PIN.
        verdict: How the visit ended, or why the door would stay shut. It replaces `prompt`.
        notice: A warning of a sensor that measures nobody, or of an experimental profile.
        trial_pid: The process to end, for a kiosk that opens no door.
        progress: The share of the longest measurement that has passed. It is never a score.
    """

    stage: Stage = "idle"
    typed: str = ""
    verdict: Page | None = None
    prompt: Page = pages.ASK_ID
    outputs_failing: bool = False
    door: str = ""
    contact: str = ""
    notice: str = ""
    trial_pid: int | None = None
    progress: float = field(default=0.0, compare=False)
    capture: Capture | None = field(default=None, compare=False)


class Kiosk:
    """Serves visits at `door` until closed. One thread gives it keys, and asks for the `view`.

    No call blocks: visits take turns on a worker. A new badge or ID ends the visit before it.
    """

    def __init__(self, door: Door) -> None:
        self._door, self._timing = door, door.timing
        self._simulated = door.sensor.capture().simulated
        self._entry = TypedLine(self._timing.typing_s)
        self._visit: Visit | None = None
        self._typed_ahead: Line | None = None
        self._stalled: float | None = None
        self._visits: queue.SimpleQueue[Visit | None] = queue.SimpleQueue()
        self._worker = threading.Thread(target=self._serve, name="kiosk visits", daemon=True)
        self._worker.start()
        door.start()

    def close(self) -> None:
        self.cancel()
        self._visits.put(None)
        self._worker.join(_CLOSING_S)
        self._door.close()

    def type(self, character: str) -> None:
        self._entry.add(character, self._advance())

    def erase(self) -> None:
        self._entry.erase(self._advance())

    def enter(self) -> None:
        """Enter, from a person or a reader. Alone, it only declines the PIN fallback."""
        line, visit = self._entry.take(self._advance()), self._visit
        if line.text or (visit and visit.stage == "pin" and visit.page in _AFTER_A_MISS):
            self._submit(line)

    def cancel(self) -> None:
        """Escape: forget the typing and the visit."""
        self._entry.text = ""
        self._leave()

    def view(self) -> KioskView:
        """What to show now. Time-outs take effect here."""
        now = self._advance()
        typed, visit, policy = self._entry.text, self._visit, self._door.policy
        stage = visit.stage if visit else "idle"
        is_reply = stage == "consent" and len(typed) == 1
        secret = stage in ("checking", "pin") or (policy.looks_like_badge(typed) and not is_reply)
        view = self._idle_view(MASK * len(typed) if secret else printable(typed))
        if visit is None or stage == "result":
            verdict = self._result(now)
            if verdict and not typed:  # The next person's first key clears the result away.
                return replace(view, stage="result", verdict=verdict)
            return replace(view, verdict=self._door.trouble)
        view = replace(view, stage=stage, prompt=visit.page)
        presence, enrollment = visit.presence, visit.enrollment
        if enrollment:
            return _enrollment_view(view, enrollment, self._door.modality)
        if stage == "measuring" and presence:
            profile = self._door.engine.profile
            longest_s = longest_hold_s(profile) if policy.step_up_fmr else profile.looks_s[-1]
            progress = min(1.0, presence.seconds / longest_s)
            return replace(view, progress=progress, capture=presence.capture)
        return view

    def _idle_view(self, typed: str) -> KioskView:
        door, engine = self._door, self._door.engine
        notice = "".join(engine.profile.notice.partition(". ")[:2])  # The rest is for the operator.
        if not door.live:
            source = "simulated" if self._simulated else "not live"
            effect = ", yet it opens the door" if door.opens else ": no door opens"
            notice = f"The sensor is {source}{effect}. {notice}"
        return KioskView(
            typed=typed,
            prompt=pages.ASK_BADGE if "badge" in door.policy.required_factors else pages.ASK_ID,
            outputs_failing=engine.outputs.problem is not None,
            door=engine.site.door.door,
            contact=engine.site.door.contact,
            notice=notice.strip(),
            trial_pid=None if door.opens else os.getpid(),
        )

    def _result(self, now: float) -> Page | None:
        visit = self._visit
        if self._stalled is not None:
            verdict, since = pages.STALLED, self._stalled
        elif visit is None or visit.verdict is None:
            return None
        elif visit.verdict.kind == "granted" and visit.output_failed is not None:
            verdict, since = pages.UNOPENED, visit.output_failed
        else:
            verdict, since = visit.verdict, visit.since
        shown_s = self._timing.granted_s if verdict.kind == "granted" else self._timing.result_s
        return verdict if now - since < shown_s else None

    def _advance(self) -> float:
        """Apply the time-outs and any line that was waiting, and give the time."""
        timing, visit = self._timing, self._visit
        now = timing.clock()
        self._entry.expire(now)
        if visit is None:
            return now
        stage, ahead = visit.stage, self._typed_ahead
        if visit.next_visitor:
            self._begin(visit.next_visitor)
            self._typed_ahead = ahead
        elif ahead and stage != "checking":
            self._typed_ahead = None
            self._submit(ahead)
        elif stage in ("pin", "consent"):
            patience_s = timing.consent_s if visit.enrolling else timing.pin_s
            if now - max(visit.since, self._entry.last_key) > patience_s:
                self._entry.text = ""
                if visit.page in _AFTER_A_MISS:
                    visit.answer(Line(""))  # The miss has counted, so its verdict must be shown.
                else:
                    self._leave()
        elif stage != "result" and now - visit.since > timing.stalled_s:
            self.cancel()  # It can no longer open the door, whenever its worker comes back.
            self._stalled = now
            problem = f"A visit got no answer in {timing.stalled_s:g} s; check the store."
            self._door.note_error(AuthcoreError(problem))
        return now

    def _submit(self, line: Line) -> None:
        visit = self._visit
        if visit is None or visit.stage == "result":
            self._begin(line)
            return
        stage, just_began = visit.stage, self._timing.clock() - visit.began < _DOUBLE_SWIPE_S
        if line.text == visit.typed and (just_began or stage != "pin"):
            return  # Readers often send a badge twice.
        if stage == "checking":
            self._typed_ahead = line  # It may be a PIN or the next person: it is too soon to tell.
        elif stage == "pin" or (stage == "consent" and line.text.lower() in AGREE + DECLINE):
            visit.answer(line)
        else:
            self._begin(line)

    def _begin(self, line: Line) -> None:
        self._leave()
        self._visit = Visit(line.text, self._door)
        self._visits.put(self._visit)

    def _leave(self) -> None:
        if self._visit:
            self._visit.end()
        self._visit = self._typed_ahead = self._stalled = None

    def _serve(self) -> None:
        for visit in iter(self._visits.get, None):
            visit.run()


def _enrollment_view(view: KioskView, enrollment: EnrollmentCapture, modality: str) -> KioskView:
    asked, reached, feedback = enrollment.prompt, enrollment.progress, enrollment.feedback
    if asked not in ("hold", "lift"):
        return replace(view, prompt=pages.touch(modality, again=asked == "touch again"))
    advice = ""
    if not feedback.usable and feedback.seconds >= _ADVICE_AFTER_S:
        advice = pages.advice_line(feedback.advice)
    prompt = pages.LIFT if asked == "lift" else pages.hold(modality, advice, "Recording")
    progress, capture = reached.good / (reached.wanted or 1), enrollment.source.capture
    return replace(view, stage="measuring", prompt=prompt, progress=progress, capture=capture)
