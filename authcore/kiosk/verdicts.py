"""What the person at the door is told: always a next step, never a score or another's name."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Literal

from authcore.decision import Decision
from authcore.errors import SensorError, StoreError
from authcore.text import sentence

Kind = Literal["granted", "denied", "retry", "wait", "closed", "enrolled", "fault"]


@dataclass(frozen=True)
class Verdict:
    """How a visit ended. `person` is set only for someone who has proved who they are."""

    kind: Kind
    headline: str
    next_step: str
    person: str | None = None


DENIED = Verdict("denied", "Not recognised", "Check what you entered, relax and try again.")
LEFT = Verdict("retry", "You let go too soon", "Try again, and hold on until the answer shows.")
UNTOUCHED = Verdict("retry", "No touch was felt", "Start again, and then touch the sensor.")
DECLINED = Verdict("retry", "Nothing was recorded", "If you change your mind, use your code again.")
SPENT = Verdict("closed", "That code is no longer valid", "Ask for a new one.")
UNOPENED = Verdict("fault", "Recognised, but the door may not open", "If it stays shut, report it.")
LOCKED_DOWN = Verdict("closed", "This door is locked down", "Nobody can enter for now.")
_TRY_LATER = "The door stays shut. Try again in a moment."
STALLED = Verdict("fault", "No answer in time", _TRY_LATER)
OUT_OF_ORDER = Verdict("fault", "Out of order", "The door stays shut. Please report this.")

_TOLD = {
    "disabled": Verdict("closed", "Your access is turned off", "Ask for it to be restored."),
    "expired": Verdict("closed", "Your access has ended", "Ask for it to be renewed."),
    "not_started": Verdict("closed", "Your access has not begun", "Come back on your first day."),
    "no_group": Verdict("closed", "You have no access", "Ask for it to be set up."),
    "holiday": Verdict("closed", "Closed for a holiday", "Come back on a working day."),
    "lockdown": LOCKED_DOWN,
    "wrong_door": Verdict("closed", "Your access is for another door", "Use that door."),
    "outside_hours": Verdict(
        "closed", "You have no access at this time", "Come back within your hours."
    ),
    "clock": Verdict("fault", "This door's clock is wrong", OUT_OF_ORDER.next_step),
    "offline": Verdict("fault", "This door has been offline too long", OUT_OF_ORDER.next_step),
    "no_site_file": OUT_OF_ORDER,
    "replayed": Verdict(
        "retry", "That signal was used before", "Try again for a fresh measurement."
    ),
}
_TOO_MANY = {"locked": "Too many failed attempts", "rate_limited": "Too many tries"}
_CODE = re.compile(r"\d{4}([ -]?\d{4}){2}")


def fault(error: Exception) -> Verdict:
    """The verdict for a failure. The door stays shut, and the details are left to the operator."""
    if isinstance(error, SensorError):
        return Verdict("fault", "The sensor is not working", _TRY_LATER)
    if isinstance(error, StoreError):
        return Verdict("fault", "The door cannot reach its records", _TRY_LATER)
    return OUT_OF_ORDER


def poor_signal(reason: str, advice: str) -> Verdict:
    """The verdict for a signal that was not compared."""
    return Verdict("retry", f"No clear reading ({reason})", advice_line(advice))


def advice_line(advice: str) -> str:
    """A step's advice as the screen shows it."""
    return sentence(advice.rstrip(".") or "touch the sensor, and hold still")


def refusal(decision: Decision, typed: str) -> Verdict:
    """Why `decision` lets nobody in. A code that is not known to be harmless is not given away."""
    if decision.code in _TOO_MANY:
        when = _when(decision.retry_after_s)
        return Verdict("wait", _TOO_MANY[decision.code], f"Try again {when}.")
    if decision.code in _TOLD:
        return _TOLD[decision.code]
    if _CODE.fullmatch(typed):
        step = "Try again. If that was an enrolment code, ask for a new one."
        return Verdict("denied", DENIED.headline, step)
    return DENIED


def _when(seconds: int | None) -> str:
    if seconds is None:
        return "later"
    if seconds > 90:
        return f"in {math.ceil(seconds / 60)} minutes"
    return f"in {seconds} seconds" if seconds > 1 else "now"
