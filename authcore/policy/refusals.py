"""Every way in which an attempt can end, most of them refusals: a stable code, and its words."""

import math
from dataclasses import dataclass, replace
from typing import Self

from authcore.decision import Outcome


@dataclass(frozen=True)
class Result:
    """`reason` goes into the audit, where it outlives a person's removal, so it names nobody."""

    code: str
    reason: str
    retry_after_s: int | None = None
    outcome: Outcome = "refused"

    def of(self, *values: object) -> Self:
        """With the placeholders in its reason filled in."""
        return replace(self, reason=self.reason.format(*values))

    def waiting(self, seconds: float) -> Self:
        wait = math.ceil(seconds)
        return replace(self, reason=f"{self.reason}; wait {wait} s", retry_after_s=wait)


Refusal = Result
"""A result whose outcome is `refused`."""

MATCH = Result("match", "match", outcome="accept")
STEP_UP = Result("step_up", "step-up: a near miss, and the right PIN", outcome="accept")
EXEMPT = Result("exempt", "exempt: badge and PIN, without a measurement", outcome="accept")
NO_MATCH = Result("no_match", "no match", outcome="reject")
NOBODY_ENROLLED = Result("no_match", "nobody is enrolled", outcome="reject")

UNKNOWN = Refusal("unknown", "unknown: nobody has that name or badge")
BADGE_NEEDED = Refusal("badge_needed", "badge needed: this site asks for a badge as well")
PIN_NEEDED = Refusal("pin_needed", "PIN needed: this site asks for a PIN as well")
BADGE_OR_PIN_NEEDED = Refusal("pin_needed", "badge or PIN needed: a heartbeat alone opens no door")
WRONG_BADGE = Refusal("wrong_badge", "wrong badge: it is not this person's")
WRONG_PIN = Refusal("wrong_pin", "wrong PIN: it is not this person's")
DISABLED = Refusal("disabled", "disabled: an operator turned their access off")
EXPIRED = Refusal("expired", "expired: their access has ended")
NOT_STARTED = Refusal("not_started", "not started: their access begins on a later day")
NO_GROUP = Refusal("no_group", "no group: they are in no group that could let them in")
HOLIDAY = Refusal("holiday", "holiday: their groups have no access today")
LOCKDOWN = Refusal("lockdown", "lockdown: an operator has locked this door down")
LOST_BADGE = Refusal("lost_badge", "lost badge: it was reported lost")
OUTSIDE_HOURS = Refusal("outside_hours", "outside hours: they have no access at this time")
REPLAYED = Refusal("replayed", "replayed: this recording was used before; measure again")
CHANGED = Refusal(
    "changed", "changed: their enrolment, badge or PIN changed during the attempt; try again"
)
CLOCK = Refusal(
    "clock",
    "clock: it is behind the audit, so hours and dates cannot be checked; "
    "correct it, or run `authcore doctor --trust-clock`",
)
OFFLINE_CLOCK = Refusal(
    "clock",
    "clock: it has gone back, so the age of this door's offline copy is unknown; "
    "correct it, or bring the server back",
)
NO_SITE_FILE = Refusal(
    "no_site_file", "no site file: this device's authcore.toml is missing; put it back, and restart"
)
SIGNAL_REFUSED = Refusal("signal_refused", "signal refused: {:.200}")
KEYBOARD_LAYOUT = Refusal("keyboard_layout", "keyboard layout: {}")
NOT_ENROLLED = Refusal("not_enrolled", "not enrolled: {}")
WRONG_DOOR = Refusal("wrong_door", "wrong door: they have no access at {}")
RENAMED_DOOR = Refusal(
    "renamed_door",
    "renamed door: this device is the kiosk of {}, but its site file says {}; "
    "an admin sets the name with `authcore doors setup NAME`",
)
DOOR_TAKEN = Refusal(
    "door_taken",
    "door taken: another device is the kiosk of {0}; name this door with `authcore doors "
    "setup NAME` or, to replace that device, run `authcore doctor --forget-kiosk {0}`",
)
OFFLINE = Refusal(
    "offline",
    "offline too long: the server has been out of reach for more than {:g} h (offline_hours); "
    "bring it back",
)
FAILED_TOO_OFTEN = Refusal("disabled", "disabled: {} failures in a row; an operator must unlock")
LOCKED = Refusal("locked", "locked: too many failures")
RATE_LIMITED = Refusal("rate_limited", "rate-limited: too many tries")
