"""Who may pass, whatever their heartbeat. Pure rules: the caller brings the state and the time."""

from __future__ import annotations

from datetime import datetime

from authcore.site import refusals
from authcore.site.person import Person
from authcore.site.refusals import Refusal
from authcore.site.schedule import Moment, WeeklyHours
from authcore.site.settings import DoorSettings


def no_entry(person: Person, door: DoorSettings, moment: Moment) -> Refusal | None:
    """Why this person may not pass this door now, if they may not."""
    if person.disabled:
        return refusals.DISABLED
    if person.doors and door.door.casefold() not in map(str.casefold, person.doors):
        return refusals.wrong_door(door.door)
    if not moment.trusted and (person.hours or person.expires is not None):
        return refusals.CLOCK
    if person.expires is not None and moment.now > person.expires:
        return refusals.EXPIRED
    local = datetime.fromtimestamp(moment.now, door.zone)
    if person.hours and not WeeklyHours.parse(person.hours).include(local):
        return refusals.OUTSIDE_HOURS
    return None


def is_exempt(person: Person, moment: Moment) -> bool:
    """Whether badge and PIN alone let this person in, by both the clock and the audit's time."""
    until = person.exempt_until
    return until is not None and moment.trusted and max(moment.now, moment.latest) <= until
