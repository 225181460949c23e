"""The kiosk without its screen: keys go in, and what to show comes out. No call here blocks."""

import os
import queue
import re
import threading
from dataclasses import dataclass, field, replace

from authcore.errors import AuthcoreError
from authcore.policy.person import MAX_NAME
from authcore.recognition.scorer import longest_hold_s
from authcore.sensing.capture import Capture
from authcore.sensing.touch import EnrollmentCapture, Prompt
from authcore.text import printable
from authcore.tui.kiosk.door import Door
from authcore.tui.kiosk.verdicts import STALLED, UNOPENED, Verdict, advice_line
from authcore.tui.kiosk.visit import AGREE, DECLINE, Line, PinPrompt, Stage, Visit

MASK = "•"
_READER_GAP_S = 0.05
_PAUSE_S = 1.0
_BADGE = re.compile(r"(?=.*[0-9])[\w:-]{4,}|[A-Fa-f]{6,}")
_DOUBLE_SWIPE_S = 2.0
_ADVICE_AFTER_S = 4
_CLOSING_S = 2.0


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


@dataclass(frozen=True)
class KioskView:
    """All that the screen may show now.

    Attributes:
        typed: The line so far, masked if it may be a badge or a PIN.
        verdict: How the visit ended or, while idle, why the door would stay shut.
        prompt: What an enrollment asks of the hands.
        notice: A warning of a sensor that measures nobody, or of an experimental profile.
        trial_pid: The process to end, for a kiosk that opens no door.
        progress: The share of the longest measurement that has passed. It is never a score.
    """

    stage: Stage = "idle"
    typed: str = ""
    verdict: Verdict | None = None
    invited: str | None = None
    advice: str = ""
    outputs_failing: bool = False
    pin_prompt: PinPrompt = "first"
    prompt: Prompt | None = None
    door: str = ""
    contact: str = ""
    modality: str = "ecg"
    badge_only: bool = False
    learns: bool = False
    notice: str = ""
    trial_pid: int | None = None
    progress: float = field(default=0.0, compare=False)
    capture: Capture | None = field(default=None, compare=False)


class Kiosk:
    """Serves visits at `door` until closed. One thread gives it keys, and asks for the `view`.

    Visits run one at a time on a worker. A new badge or ID ends the visit before it.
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
        """End the visit, and close the door."""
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
        if line.text or (visit and (visit.stage, visit.pin_prompt) == ("pin", "after")):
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
        view = replace(view, stage=stage, invited=visit.invited, advice=visit.advice)
        presence, enrollment = visit.presence, visit.enrollment
        if enrollment:
            return _enrollment_view(view, enrollment)
        if stage == "measuring" and presence:
            profile = self._door.engine.profile
            longest_s = longest_hold_s(profile) if policy.step_up_fmr else profile.looks_s[-1]
            progress = min(1.0, presence.seconds / longest_s)
            return replace(view, progress=progress, capture=presence.capture)
        return replace(view, pin_prompt=visit.pin_prompt)

    def _idle_view(self, typed: str) -> KioskView:
        door, engine = self._door, self._door.engine
        notice = "".join(engine.profile.notice.partition(". ")[:2])  # The rest is for the operator.
        if not door.live:
            source = "simulated" if self._simulated else "not live"
            effect = ", yet it opens the door" if door.opens else ": no door opens"
            notice = f"The sensor is {source}{effect}. {notice}"
        return KioskView(
            typed=typed,
            outputs_failing=engine.outputs.problem is not None,
            door=engine.site.door.door,
            contact=engine.site.door.contact,
            modality=engine.profile.modality,
            badge_only="badge" in door.policy.required_factors,
            learns=door.policy.learn,
            notice=notice.strip(),
            trial_pid=None if door.opens else os.getpid(),
        )

    def _result(self, now: float) -> Verdict | None:
        visit = self._visit
        if self._stalled is not None:
            verdict, since = STALLED, self._stalled
        elif visit is None or visit.verdict is None:
            return None
        elif visit.verdict.kind == "granted" and visit.output_failed is not None:
            verdict, since = UNOPENED, visit.output_failed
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
            patience_s = timing.consent_s if visit.invited else timing.pin_s
            if now - max(visit.since, self._entry.last_key) > patience_s:
                self._entry.text = ""
                if stage == "pin" and visit.pin_prompt == "after":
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


def _enrollment_view(view: KioskView, enrollment: EnrollmentCapture) -> KioskView:
    prompt, reached, feedback = enrollment.prompt, enrollment.progress, enrollment.feedback
    view = replace(view, stage="touch", prompt=prompt)
    if prompt not in ("hold", "lift"):
        return view
    if not feedback.usable and feedback.seconds >= _ADVICE_AFTER_S:
        view = replace(view, advice=advice_line(feedback.advice))
    progress = reached.good / (reached.wanted or 1)
    return replace(view, stage="measuring", progress=progress, capture=enrollment.source.capture)
