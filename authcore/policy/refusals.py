"""Every way in which an attempt can end, most of them refusals: a stable code, and its words."""

from __future__ import annotations

import math
from dataclasses import dataclass

from authcore.decision import Outcome
from authcore.text import printable

_LONGEST_MESSAGE = 200


@dataclass(frozen=True)
class Result:
    """`reason` goes into the audit, where it outlives a person's removal, so it names nobody."""

    code: str
    reason: str
    retry_after_s: int | None = None
    outcome: Outcome = "refused"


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


def signal_refused(message: str) -> Refusal:
    """One of the profile's steps, such as a liveness check, raised `Refused`."""
    why = printable(" ".join(message.split()))[:_LONGEST_MESSAGE]
    return Refusal("signal_refused", f"signal refused: {why or 'a step would not accept it'}")


def not_enrolled(why: str) -> Refusal:
    """They have no template that this profile can use."""
    return Refusal("not_enrolled", f"not enrolled: {why}")


def wrong_door(door: str) -> Refusal:
    """Their access is for other doors."""
    return Refusal("wrong_door", f"wrong door: they have no access at {door}")


def renamed_door(registered: str, named: str) -> Refusal:
    """The site file names another door than the one whose kiosk this device is."""
    return Refusal(
        "renamed_door",
        f"renamed door: this device is the kiosk of {registered}, but its site file says {named}; "
        "an admin sets the name with `authcore doors setup NAME`",
    )


def door_taken(door: str) -> Refusal:
    """Another device is this door's kiosk."""
    return Refusal(
        "door_taken",
        f"door taken: another device is the kiosk of {door}; name this door with `authcore doors "
        f"setup NAME` or, to replace that device, run `authcore doctor --forget-kiosk {door}`",
    )


def offline_too_long(hours: float) -> Refusal:
    """The door's copy is older than it may be."""
    return Refusal(
        "offline",
        f"offline too long: the server has been out of reach for more than {hours:g} h "
        "(offline_hours); bring it back",
    )


def failed_too_often(failures: int) -> Refusal:
    """A lock that only an operator ends."""
    return Refusal("disabled", f"disabled: {failures} failures in a row; an operator must unlock")


def locked(seconds: float) -> Refusal:
    """A lock that time ends."""
    wait = math.ceil(seconds)
    return Refusal("locked", f"locked: too many failures; wait {wait} s", wait)


def rate_limited(seconds: float) -> Refusal:
    """Too many unusable signals or fruitless searches."""
    wait = math.ceil(seconds)
    return Refusal("rate_limited", f"rate-limited: too many tries; wait {wait} s", wait)
