"""What the person at the door is told: always a next step, never a score or another's name."""

import math
import re
from dataclasses import dataclass, replace
from typing import Literal

from authcore.errors import Retry, SensorError, StoreError
from authcore.policy.lockout import LockoutState
from authcore.policy.policy import Factor, Policy
from authcore.text import counted, sentence

Kind = Literal["granted", "denied", "retry", "wait", "closed", "enrolled", "fault"]


@dataclass(frozen=True)
class Verdict:
    """How a visit ended. `person` is set only for someone who has proved who they are."""

    kind: Kind
    headline: str
    next_step: str
    person: str | None = None


LEFT = Verdict("retry", "You let go too soon", "Try again, and hold on until the answer shows.")
UNTOUCHED = Verdict("retry", "No touch was felt", "Start again, and then touch the sensor firmly.")
DECLINED = Verdict("retry", "Nothing was recorded", "If you change your mind, use your code again.")
SPENT = Verdict("closed", "That code is no longer valid", "Ask for a new one.")
NOT_ENROLLED = Verdict(
    "closed", "That could not be enrolled", "Try your code again, or ask for help."
)
UNOPENED = Verdict("fault", "Recognised, but the door may not open", "If it stays shut, report it.")
_TRY_LATER = "The door stays shut. Try again in a moment."
STALLED = Verdict("fault", "No answer in time", _TRY_LATER)
NO_SENSOR = Verdict("fault", "The sensor is not working", _TRY_LATER)
NO_STORE = Verdict("fault", "The door cannot reach its records", _TRY_LATER)
OUT_OF_ORDER = Verdict("fault", "Out of order", "The door stays shut. Please report this.")

_TOLD = {
    "disabled": Verdict("closed", "Your access is turned off", "Ask for it to be restored."),
    "expired": Verdict("closed", "Your access has ended", "Ask for it to be renewed."),
    "not_started": Verdict("closed", "Your access has not begun", "Come back on your first day."),
    "no_group": Verdict("closed", "You have no access", "Ask for it to be set up."),
    "holiday": Verdict("closed", "Closed for a holiday", "Come back on a working day."),
    "lockdown": Verdict("closed", "This door is locked down", "Nobody can enter for now."),
    "wrong_door": Verdict("closed", "Your access is for another door", "Use that door."),
    "outside_hours": Verdict(
        "closed", "You have no access at this time", "Come back within your hours."
    ),
    "clock": Verdict("fault", "This door's clock is wrong", OUT_OF_ORDER.next_step),
    "offline": Verdict("fault", "This door has been offline too long", OUT_OF_ORDER.next_step),
    "keyboard_layout": Verdict(
        "fault", "The badge reader is set up wrongly", "Please report this."
    ),
    "replayed": Verdict(
        "retry", "That signal was used before", "Try again for a fresh measurement."
    ),
}
# These must all look alike, or the screen would show which IDs exist and which PINs are right.
_SECRET = (
    "no_match", "unusable", "unknown", "not_enrolled", "lost_badge", "wrong_badge", "wrong_pin",
    "badge_needed", "pin_needed", "signal_refused", "changed",
)  # fmt: skip
_TOO_MANY = {"locked": "Too many failed attempts", "rate_limited": "Too many tries"}
_ENROLLMENT_CODE = re.compile(r"\d{4}([ -]?\d{4}){2}")
# A step's advice may be meant for whoever set the sensor up, or has a file to mend.
_FOR_AN_OPERATOR = re.compile(r"\b(check|record|recordings?|samples|sensor's|filter|Hz|ECG)\b|--")
_WARNED_TRIES = 2


def fault(error: Exception) -> Verdict:
    """The verdict for a failure. The door stays shut, and the details are left to the operator."""
    if isinstance(error, SensorError):
        return NO_SENSOR
    if isinstance(error, StoreError):
        return NO_STORE
    return OUT_OF_ORDER


def granted(person: str | None, next_step: str) -> Verdict:
    return Verdict("granted", "Access granted", next_step, person)


def told(code: str, retry_after_s: int | None = None) -> Verdict | None:
    """The verdict for a decision's code, unless it would give something away."""
    if code in _SECRET:
        return None
    if code in _TOO_MANY:
        return Verdict("wait", _TOO_MANY[code], f"Try again {_when(retry_after_s or 0)}.")
    return _TOLD.get(code, OUT_OF_ORDER)


def denied(typed: str, *, badge: bool, pin: bool) -> Verdict:
    """The one verdict for a wrong person, ID or PIN. It rests only on what they entered."""
    if _ENROLLMENT_CODE.fullmatch(typed):
        step = "Try again. If that was an enrolment code, ask for a new one."
    elif badge and not pin:
        step = "Relax your arms, and try again."
    elif badge:
        step = "The PIN or the reading did not match. Relax, and try again."
    else:
        step = f"Check your ID{' and PIN' if pin else ''}, relax and try again."
    return Verdict("denied", "Not recognised", step)


def lock_warning(lockout: LockoutState, now: float) -> str:
    """That a lock is near or has begun, if it is so."""
    wait_s = lockout.lock_left_s(now)
    if wait_s:
        return f"After so many failures, you can try again {_when(math.ceil(wait_s))}."
    if lockout.tries_left <= _WARNED_TRIES:
        return f"You have {counted(lockout.tries_left, 'try', 'tries')} before a wait."
    return ""


def with_warning(verdict: Verdict, warning: str | None) -> Verdict:
    """Add the `lock_warning` of an attempt that counted as a failure. None means it did not."""
    if warning is None:
        return verdict
    step = verdict.next_step
    if verdict == LEFT:
        step = "That counts as a failed try. Hold on until the answer shows."
    return replace(verdict, next_step=f"{step} {warning}".strip())


def poor_signal(retry: Retry, then: str = "") -> Verdict:
    """The verdict for a signal that was not compared."""
    step = advice_line(retry.advice)
    if retry.unfit_sensor:
        step = "The sensor may be at fault. If this happens again, please report it."
    return Verdict("retry", f"No clear reading ({retry.reason})", f"{step} {then}".strip())


def advice_line(advice: str) -> str:
    """A step's advice, if it is something that a person at a door can do."""
    if not advice or _FOR_AN_OPERATOR.search(advice):
        return "Keep still, with your skin firmly on the sensor."
    return sentence(advice)


def enrolled(name: str, policy: Policy, factors: set[Factor]) -> Verdict:
    """The verdict for an enrollment, with how they get in, given the factors that they have."""
    required, badge, pin = policy.required_factors, "badge" in factors, "pin" in factors
    if "badge" in required and not badge:
        step = "Ask for a badge: you need one to get in."
    elif not pin and ("pin" in required or (policy.factors is None and not badge)):
        step = "Ask for a PIN: you need one to get in."
    else:
        step = f"From now on, {'present your badge' if badge else 'type your ID'} here."
    return Verdict("enrolled", "You are enrolled", step, name)


def _when(seconds: int) -> str:
    if seconds > 90:
        return f"in {math.ceil(seconds / 60)} minutes"
    return f"in {seconds} seconds" if seconds > 1 else "now"
