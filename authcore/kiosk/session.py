"""The kiosk without its screen: keys go in, and what to show comes out. No call here blocks."""

from __future__ import annotations

import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

from authcore.kiosk.door import Door, Verdict
from authcore.kiosk.entry import Entry
from authcore.kiosk.health import Health
from authcore.kiosk.sensor import KioskSensor
from authcore.kiosk.visit import AGREE, DECLINE, Stage, Timing, Visit
from authcore.recognition.profile import load_profile
from authcore.sensing.capture import Capture
from authcore.text import printable

MASK = "•"
_DOUBLE_SWIPE_S = 2.0
_CLOSING_S = 2.0
_UNOPENED = Verdict(
    "fault", "Recognised, but the door may not open", "If it stays shut, please report this."
)


@dataclass(frozen=True)
class Setting:
    """What a kiosk's screen always says. `notice` warns of a sensor that measures nobody."""

    door: str
    contact: str
    badge_only: bool = False
    modality: str = "ecg"
    notice: str = ""


@dataclass(frozen=True)
class View:
    """All that the screen may show now.

    `typed` is masked already. While idle, a `verdict` says why the door would stay shut.
    `progress` is the share of the longest measurement that has passed: time, and never a score.
    """

    stage: Stage = "idle"
    typed: str = ""
    verdict: Verdict | None = None
    invited: str | None = None
    advice: str = ""
    outputs_failing: bool = False
    progress: float = field(default=0.0, compare=False)
    capture: Capture | None = field(default=None, compare=False)


class Kiosk:
    """Runs `door` until closed. One thread gives it keys, and asks for the `view` many times a second.

    Visits run one at a time on a worker. A new badge or ID ends the visit before it.
    """

    def __init__(
        self,
        door: Door,
        timing: Timing | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.setting = _setting(door)
        self._door, self._timing, self._clock = door, timing or Timing(), clock
        self._touch = load_profile("touch")
        self._entry = Entry(self._timing.typing_s)
        self._visit: Visit | None = None
        self._ahead: str | None = None
        self._last_key = 0.0
        self._unopened: tuple[Visit, float] | None = None
        self._sensor = KioskSensor(door.sensor, self._timing.recheck_s)
        self._health = Health(door, self._sensor, self._timing, clock)
        self._visits: queue.SimpleQueue[Visit | None] = queue.SimpleQueue()
        self._worker = threading.Thread(target=self._serve, name="kiosk visits", daemon=True)
        self._worker.start()

    def close(self) -> None:
        """End the visit, let the sensor go, and close the door's outputs and store."""
        self._leave()
        self._visits.put(None)
        self._worker.join(_CLOSING_S)
        self._sensor.close()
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
        if line := self._entry.take(self._key()):
            self._submit(line)

    def cancel(self) -> None:
        """Escape: forget the typing and the visit."""
        self._entry.clear()
        self._leave()

    def view(self) -> View:
        """What to show now. Time-outs take effect here."""
        now = self._settle()
        typed, visit = self._entry.text, self._visit
        stage = visit.stage if visit else "idle"
        secret = stage in ("checking", "pin") or (
            (stage != "consent" or len(typed) > 1) and self._door.hides(typed)
        )
        shown = MASK * len(typed) if secret else printable(typed)
        idle = View(
            "idle", shown, self._health.trouble, outputs_failing=self._health.outputs_failing
        )
        if visit is None:
            return idle
        if stage == "result":
            verdict = self._result(visit, now)
            return replace(idle, stage=stage, verdict=verdict) if verdict else idle
        view = replace(idle, stage=stage, verdict=None, invited=visit.invited, advice=visit.advice)
        if stage == "measuring" and (presence := visit.presence):
            profile = self._door.profile
            longest_s = profile.enrolment.seconds if visit.invited else profile.looks_s[-1]
            progress = min(1.0, presence.seconds / longest_s)
            return replace(view, progress=progress, capture=presence.capture)
        return view

    def _result(self, visit: Visit, now: float) -> Verdict | None:
        verdict, since = visit.verdict, visit.since
        if verdict is None:
            return None
        if verdict.kind == "granted" and self._unopened and self._unopened[0] is visit:
            verdict, since = _UNOPENED, self._unopened[1]
        dwell_s = self._timing.granted_s if verdict.kind == "granted" else self._timing.result_s
        return verdict if now - since < dwell_s else None

    def _key(self) -> float:
        self._last_key = self._settle()
        return self._last_key

    def _settle(self) -> float:
        now, visit = self._clock(), self._visit
        self._entry.expire(now)
        if visit and self._ahead and visit.stage != "checking":
            line, self._ahead = self._ahead, None
            self._submit(line)
        elif visit and (stage := visit.stage) in ("pin", "consent"):
            patience_s = self._timing.pin_s if stage == "pin" else self._timing.consent_s
            if now - max(visit.since, self._last_key) > patience_s:
                self.cancel()
        return now

    def _submit(self, line: str) -> None:
        visit = self._visit
        stage = visit.stage if visit else "idle"
        if visit and line == visit.typed and stage != "result":
            # Readers often send a badge twice. Only later could it be a PIN that is the same.
            if stage != "pin" or self._clock() - visit.began < _DOUBLE_SWIPE_S:
                return
        if stage == "checking":
            self._ahead = line  # It may be a PIN or the next person: the visit cannot tell yet.
        elif visit and (stage == "pin" or (stage == "consent" and line.lower() in AGREE + DECLINE)):
            visit.answer(line)
        else:
            self._leave()
            self._visit = Visit(
                line, self._sensor, self._touch, self._timing, self._clock, self._output_failed
            )
            self._visits.put(self._visit)

    def _leave(self) -> None:
        if self._visit:
            self._visit.end()
        self._visit = self._ahead = None

    def _serve(self) -> None:
        while visit := self._visits.get():
            visit.run(self._door)
            if visit.error:
                self._health.note_error(visit.error)
            elif visit.verdict and visit.verdict.kind == "granted":
                self._health.note_output(bool(self._unopened and self._unopened[0] is visit))

    def _output_failed(self, visit: Visit) -> None:
        self._unopened = visit, self._clock()
        self._health.note_output(True)


def _setting(door: Door) -> Setting:
    capture, site = door.sensor.capture(), door.site
    notices = [door.profile.notice]
    if not capture.live:
        source = "The sensor is simulated" if capture.simulated else "The sensor is not live"
        notices.insert(
            0, f"{source}{', yet it opens the door' if door.opens else ': no door opens'}."
        )
    return Setting(
        site.door.door,
        site.door.contact,
        "badge" in site.policy.factors,
        door.profile.modality,
        " ".join(filter(None, notices)),
    )
