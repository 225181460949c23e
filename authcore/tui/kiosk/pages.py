"""What the person at the door is told: always a next step, never a score or another's name."""

import math
import re
from dataclasses import dataclass, replace
from typing import Literal

from authcore.errors import Retry, SensorError, StoreError
from authcore.policy.lockout import LockoutState
from authcore.policy.person import signal_name
from authcore.policy.policy import Factor, Policy
from authcore.text import counted, sentence

Stage = Literal["idle", "checking", "pin", "consent", "touch", "measuring", "result"]
Verdict = Literal["granted", "denied", "retry", "wait", "closed", "enrolled", "fault"]


@dataclass(frozen=True)
class Page:
    """A prompt or a verdict. `person` is set only for someone who has proved who they are."""

    kind: Stage | Literal["lift"] | Verdict
    headline: str
    next_step: str = ""
    person: str | None = None
    terms: str = ""


ASK_BADGE = Page("idle", "Present your badge")
ASK_ID = Page("idle", "Present your badge, or type your ID and press Enter")
CHECKING = Page("checking", "One moment", "Please wait.")
LIFT = Page("lift", "Now lift your hands", "Keep them off until you are asked to touch again.")
_TYPE, _CHOOSE = "Type your PIN, then press Enter", "Choose a PIN, then press Enter"
PIN_FIRST = Page("pin", _TYPE)
_MISSED = "The reading alone was not enough."
PIN_AFTER = Page("pin", _TYPE, f"{_MISSED} If you have no PIN, just press Enter.")
PIN_LAST_TRY = Page("pin", _TYPE, f"{_MISSED} This is your last try before a wait.")
PIN_CHOOSE = Page("pin", _CHOOSE, "At least four digits that only you know. For no PIN, type 0.")
PIN_CHANGE = Page("pin", _CHOOSE, "At least four digits that only you know. To keep yours, type 0.")
PIN_REPEAT = Page("pin", "Type the same PIN again")
PIN_TOO_SHORT = Page("pin", _CHOOSE, "A PIN has at least four digits, and nothing else.")
PIN_DIFFER = Page("pin", _CHOOSE, "Those two were not the same, so start again.")

LEFT = Page("retry", "You let go too soon", "Try again, and hold on until the answer shows.")
UNTOUCHED = Page("retry", "No touch was felt", "Start again, and then touch the sensor firmly.")
DECLINED = Page("retry", "Nothing was recorded", "If you change your mind, use your code again.")
SPENT = Page("closed", "That code is no longer valid", "Ask for a new one.")
NOT_ENROLLED = Page("closed", "That could not be enrolled", "Try your code again, or ask for help.")
UNOPENED = Page("fault", "Recognised, but the door may not open", "If it stays shut, report it.")
_TRY_LATER = "The door stays shut. Try again in a moment."
STALLED = Page("fault", "No answer in time", _TRY_LATER)
NO_SENSOR = Page("fault", "The sensor is not working", _TRY_LATER)
NO_STORE = Page("fault", "The door cannot reach its records", _TRY_LATER)
OUT_OF_ORDER = Page("fault", "Out of order", "The door stays shut. Please report this.")

_TOLD = {
    "disabled": Page("closed", "Your access is turned off", "Ask for it to be restored."),
    "expired": Page("closed", "Your access has ended", "Ask for it to be renewed."),
    "not_started": Page("closed", "Your access has not begun", "Come back on your first day."),
    "no_group": Page("closed", "You have no access", "Ask for it to be set up."),
    "holiday": Page("closed", "Closed for a holiday", "Come back on a working day."),
    "lockdown": Page("closed", "This door is locked down", "Nobody can enter for now."),
    "wrong_door": Page("closed", "Your access is for another door", "Use that door."),
    "outside_hours": Page(
        "closed", "You have no access at this time", "Come back within your hours."
    ),
    "clock": Page("fault", "This door's clock is wrong", OUT_OF_ORDER.next_step),
    "offline": Page("fault", "This door has been offline too long", OUT_OF_ORDER.next_step),
    "keyboard_layout": Page("fault", "The badge reader is set up wrongly", "Please report this."),
    "replayed": Page("retry", "That signal was used before", "Try again for a fresh measurement."),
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
_MEANWHILE = dict.fromkeys(("ecg", "eeg"), "Hold still, and breathe as usual.")


def consent(name: str, terms: list[str]) -> Page:
    reply = "Type 1 to agree or 0 to refuse, then press Enter."
    return Page("consent", f"Enrol as {name}?", reply, terms="\n\n".join(terms))


def touch(modality: str, *, again: bool = False) -> Page:
    how = "Rest a finger of each hand on it." if modality == "ecg" else "Keep it on."
    return Page("touch", "Touch the sensor once more" if again else "Touch the sensor", how)


def hold(modality: str, advice: str = "", verb: str = "Measuring") -> Page:
    step = advice or _MEANWHILE.get(modality, "Keep touching the sensor.")
    return Page("measuring", f"{verb} your {signal_name(modality)}", step)


def fault(error: Exception) -> Page:
    """The verdict for a failure. The door stays shut, and the details are left to the operator."""
    if isinstance(error, SensorError):
        return NO_SENSOR
    if isinstance(error, StoreError):
        return NO_STORE
    return OUT_OF_ORDER


def told(code: str, retry_after_s: int | None = None) -> Page | None:
    """The verdict for a decision's code, unless it would give something away."""
    if code in _SECRET:
        return None
    if code in _TOO_MANY:
        return Page("wait", _TOO_MANY[code], f"Try again {_when(retry_after_s or 0)}.")
    return _TOLD.get(code, OUT_OF_ORDER)


def denied(typed: str, *, badge: bool, pin: bool) -> Page:
    """The one verdict for a wrong person, ID or PIN. It rests only on what they entered."""
    if _ENROLLMENT_CODE.fullmatch(typed):
        step = "Try again. If that was an enrolment code, ask for a new one."
    elif badge and not pin:
        step = "Relax your arms, and try again."
    elif badge:
        step = "The PIN or the reading did not match. Relax, and try again."
    else:
        step = f"Check your ID{' and PIN' if pin else ''}, relax and try again."
    return Page("denied", "Not recognised", step)


def with_warning(verdict: Page, lockout: LockoutState, now: float) -> Page:
    """For an attempt that counted as a failure: say so, and that a lock is near or has begun."""
    step, wait_s = verdict.next_step, math.ceil(lockout.lock_left_s(now))
    if verdict == LEFT:
        step = "That counts as a failed try. Hold on until the answer shows."
    if wait_s:
        step += f" After so many failures, you can try again {_when(wait_s)}."
    elif lockout.tries_left <= _WARNED_TRIES:
        step += f" You have {counted(lockout.tries_left, 'try', 'tries')} before a wait."
    return replace(verdict, next_step=step)


def poor_signal(retry: Retry, then: str = "") -> Page:
    step = advice_line(retry.advice)
    if retry.unfit_sensor:
        step = "The sensor may be at fault. If this happens again, please report it."
    return Page("retry", f"No clear reading ({retry.reason})", f"{step} {then}".strip())


def advice_line(advice: str) -> str:
    """A step's advice, if it is something that a person at a door can do."""
    if not advice or _FOR_AN_OPERATOR.search(advice):
        return "Keep still, with your skin firmly on the sensor."
    return sentence(advice)


def enrolled(name: str, policy: Policy, factors: set[Factor]) -> Page:
    """The verdict for an enrollment, with how they get in, given the factors that they have."""
    required, badge, pin = policy.required_factors, "badge" in factors, "pin" in factors
    if "badge" in required and not badge:
        step = "Ask for a badge: you need one to get in."
    elif not pin and ("pin" in required or (policy.factors is None and not badge)):
        step = "Ask for a PIN: you need one to get in."
    else:
        step = f"From now on, {'present your badge' if badge else 'type your ID'} here."
    return Page("enrolled", "You are enrolled", step, name)


def _when(seconds: int) -> str:
    if seconds > 90:
        return f"in {math.ceil(seconds / 60)} minutes"
    return f"in {seconds} seconds" if seconds > 1 else "now"
