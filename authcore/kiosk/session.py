"""The kiosk without its screen: keys go in, and what to show comes out. No call here blocks."""

from __future__ import annotations

import os
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

from authcore.errors import AuthcoreError
from authcore.kiosk.door import Door
from authcore.kiosk.entry import Line, TypedLine
from authcore.kiosk.health import Health
from authcore.kiosk.sensor import KioskSensor
from authcore.kiosk.verdicts import LOCKED_DOWN, STALLED, UNOPENED, Verdict, advice_line
from authcore.kiosk.visit import AGREE, DECLINE, PinPrompt, Stage, Timing, Visit
from authcore.kiosk.watch import Watch
from authcore.policy.entry import looks_like_badge
from authcore.recognition.stopping import STEP_UP_HOLD_S
from authcore.sensing.capture import Capture
from authcore.sensing.enrollment_capture import Prompt
from authcore.text import printable

MASK = "•"
_DOUBLE_SWIPE_S = 2.0
_CLOSING_S = 2.0
_NO_ANSWER = "A visit got no answer in {:g} s; check the store, or restart the kiosk."


@dataclass(frozen=True)
class KioskLabels:
    """What a kiosk's screen always says.

    `notice` warns of a sensor that measures nobody, or of an experimental profile. `trial_pid` is
    the process to end, for a kiosk that opens no door.
    """

    door: str
    contact: str
    badge_only: bool = False
    modality: str = "ecg"
    notice: str = ""
    trial_pid: int | None = None
    learns: bool = False


@dataclass(frozen=True)
class KioskView:
    """All that the screen may show now.

    `typed` is masked already. While idle, a `verdict` says why the door would stay shut.
    `progress` is the share of the longest measurement that has passed: time, and never a score.
    `prompt` is what an enrolment asks of the hands.
    """

    stage: Stage = "idle"
    typed: str = ""
    verdict: Verdict | None = None
    invited: str | None = None
    advice: str = ""
    outputs_failing: bool = False
    pin_prompt: PinPrompt = "first"
    prompt: Prompt | None = None
    progress: float = field(default=0.0, compare=False)
    capture: Capture | None = field(default=None, compare=False)


class Kiosk:
    """Runs `door` until closed. One thread gives it keys, and keeps asking for the `view`.

    Visits run one at a time on a worker. A new badge or ID ends the visit before it.
    """

    def __init__(
        self,
        door: Door,
        timing: Timing | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._labels = door.policy, _setting(door)
        self._door, self._timing, self._clock = door, timing or Timing(), clock
        self._entry = TypedLine(self._timing.typing_s)
        self._visit: Visit | None = None
        self._ahead: Line | None = None
        self._last_key = 0.0
        self._stalled: float | None = None
        self._sensor = KioskSensor(door.sensor, door.profile.modality, self._timing.recheck_s)
        self._watch = Watch(door, self._sensor, self._timing)
        self._health = Health(door, self._sensor, self._timing, clock)
        self._visits: queue.SimpleQueue[Visit | None] = queue.SimpleQueue()
        self._worker = threading.Thread(target=self._serve, name="kiosk visits", daemon=True)
        self._worker.start()

    @property
    def setting(self) -> KioskLabels:
        """What the screen always says, by the policy that is now in force."""
        if self._labels[0] != self._door.policy:
            self._labels = self._door.policy, _setting(self._door)
        return self._labels[1]

    def close(self) -> None:
        """End the visit, let the sensor go, and close the door's outputs and store."""
        self._leave()
        self._visits.put(None)
        self._worker.join(_CLOSING_S)
        self._sensor.close()
        self._watch.close()
        self._health.close()
        self._door.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def type(self, character: str) -> None:
        """A printable key."""
        self._entry.add(character, self._key())

    def erase(self) -> None:
        """Backspace."""
        self._entry.erase(self._key())

    def enter(self) -> None:
        """Enter, from a person or a reader."""
        line = self._entry.take(self._key())
        if line.text:
            self._submit(line)

    def cancel(self) -> None:
        """Escape: forget the typing and the visit."""
        self._entry.text = ""
        self._leave()

    def view(self) -> KioskView:
        """What to show now. Time-outs take effect here."""
        now = self._settle()
        typed, visit = self._entry.text, self._visit
        stage = visit.stage if visit else "idle"
        secret = stage in ("checking", "pin") or (
            (stage != "consent" or len(typed) > 1) and looks_like_badge(typed, self._door.policy)
        )
        shown = MASK * len(typed) if secret else printable(typed)
        shut = LOCKED_DOWN if self._watch.locked_down else self._health.trouble
        idle = KioskView("idle", shown, shut, outputs_failing=self._health.outputs_failing)
        if visit is None or stage == "result":
            # The next person's first key clears the last one's result away.
            verdict = None if typed else self._result(now)
            return replace(idle, stage="result", verdict=verdict) if verdict else idle
        view = replace(idle, stage=stage, verdict=None, invited=visit.invited, advice=visit.advice)
        if enrollment := visit.enrollment:
            prompt, reached, feedback = enrollment.prompt, enrollment.progress, enrollment.feedback
            return replace(
                view,
                stage="measuring" if prompt in ("hold", "lift") else "touch",
                prompt=prompt,
                advice=""
                if feedback.usable or feedback.seconds < 4
                else advice_line(feedback.advice),
                progress=reached.good / (reached.wanted or 1),
                capture=enrollment.source.capture if prompt in ("hold", "lift") else None,
            )
        if stage == "measuring" and (presence := visit.presence):
            progress = min(1.0, presence.seconds / self._longest_hold_s)
            return replace(view, progress=progress, capture=presence.capture)
        return replace(view, pin_prompt=visit.pin_prompt)

    @property
    def _longest_hold_s(self) -> float:
        longest_s = self._door.profile.looks_s[-1]
        return min(longest_s, STEP_UP_HOLD_S) if self._door.policy.step_up_fmr else longest_s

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
        dwell_s = self._timing.granted_s if verdict.kind == "granted" else self._timing.result_s
        return verdict if now - since < dwell_s else None

    def _key(self) -> float:
        self._last_key = self._settle()
        return self._last_key

    def _settle(self) -> float:
        now, visit = self._clock(), self._visit
        self._entry.expire(now)
        if visit is None:
            return now
        stage, timing = visit.stage, self._timing
        if visit.next_visitor:
            ahead = self._ahead
            self._begin(visit.next_visitor)
            self._ahead = ahead
        elif self._ahead and stage != "checking":
            line, self._ahead = self._ahead, None
            self._submit(line)
        elif stage in ("pin", "consent"):
            patience_s = timing.consent_s if visit.invited else timing.pin_s
            if now - max(visit.since, self._last_key) > patience_s:
                self.cancel()
        elif stage != "result" and now - visit.since > timing.stalled_s:
            # Ended, it can no longer open the door, whenever its worker comes back.
            self.cancel()
            self._stalled = now
            self._health.note_error(AuthcoreError(_NO_ANSWER.format(timing.stalled_s)))
        return now

    def _submit(self, line: Line) -> None:
        visit = self._visit
        if visit is None or visit.stage == "result":
            self._begin(line)
            return
        stage, just_began = visit.stage, self._clock() - visit.began < _DOUBLE_SWIPE_S
        if line.text == visit.typed and (just_began or stage != "pin"):
            return  # Readers often send a badge twice.
        if stage == "checking":
            self._ahead = line  # It may be a PIN or the next person: the visit cannot tell yet.
        elif stage == "pin" or (stage == "consent" and line.text.lower() in AGREE + DECLINE):
            visit.answer(line)
        else:
            self._begin(line)

    def _begin(self, line: Line) -> None:
        self._leave()
        self._visit = Visit(line.text, self._door, self._sensor, self._timing, self._clock)
        self._visits.put(self._visit)

    def _leave(self) -> None:
        if self._visit:
            self._visit.end()
        self._visit = self._ahead = self._stalled = None

    def _serve(self) -> None:
        while visit := self._visits.get():
            visit.run(self._health.note_error)
            if visit.verdict and visit.verdict.kind == "granted":
                self._health.last_let_in = visit


def _setting(door: Door) -> KioskLabels:
    capture, site = door.sensor.capture(), door.site
    # The rest of a profile's notice is figures for the operator.
    notices = ["".join(door.profile.notice.partition(". ")[:2]).strip()]
    if not capture.live:
        source = "The sensor is simulated" if capture.simulated else "The sensor is not live"
        notices.insert(
            0, f"{source}{', yet it opens the door' if door.opens else ': no door opens'}."
        )
    return KioskLabels(
        site.door.door,
        site.door.contact,
        "badge" in door.policy.required_factors,
        door.profile.modality,
        " ".join(filter(None, notices)),
        None if door.opens else os.getpid(),
        bool(door.policy.learn),
    )
