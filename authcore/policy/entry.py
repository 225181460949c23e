"""Who may pass, whatever their heartbeat. Pure rules: the caller brings the state and the time."""

import hmac
import re
from datetime import datetime

from authcore.policy import refusals
from authcore.policy.groups import Group, is_among
from authcore.policy.person import NO_PIN, Person
from authcore.policy.policy import Place, Policy, SiteRules
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import Moment, WeeklyHours
from authcore.policy.settings import DoorSettings


def missing_factor(
    policy: Policy, place: Place | None, *, badge: bool = False, pin: str | None = None
) -> Refusal | None:
    """What an attempt at `place` needs beside the heartbeat and has not brought, if anything."""
    if "badge" in policy.required_factors and not badge:
        return refusals.BADGE_NEEDED
    if "pin" in policy.required_factors and pin is None:
        return refusals.PIN_NEEDED
    if policy.needs_badge_or_pin(place) and not badge and pin is None:
        return refusals.BADGE_OR_PIN_NEEDED
    return None


def wrong_factor(person: Person, badge: str | None, pin: str | None) -> Refusal | None:
    """Whether a presented badge or PIN is not this person's. It takes as long if they have none."""
    wrong_pin = pin is not None and not (person.pin or NO_PIN).matches(pin)
    if badge is not None and not hmac.compare_digest(badge, person.badge or ""):
        return refusals.WRONG_BADGE
    return refusals.WRONG_PIN if wrong_pin else None


def fallback_fmr(policy: Policy, place: Place | None, *, badge: bool) -> float:
    """The rate at which the right PIN makes up for a near miss in this attempt, or 0."""
    if policy.step_up_is_default and not (badge and place in ("kiosk", "live-kiosk")):
        return 0.0
    return policy.step_up_fmr


def uses_pins(policy: Policy) -> bool:
    """Whether a PIN can let anyone in, so that people should choose one when they enrol."""
    return policy.factors is None or "pin" in policy.factors or policy.step_up_fmr > 0


def looks_like_badge(typed: str, policy: Policy) -> bool:
    """Whether a line at a kiosk is likelier a badge than a name, by the look of it alone."""
    digit_or_long_hex = re.search(r"\d|^[A-Fa-f:-]{6,}$", typed)
    return "badge" in policy.required_factors or digit_or_long_hex is not None


def no_entry(
    person: Person, rules: SiteRules, door: DoorSettings, moment: Moment
) -> Refusal | None:
    """Why this person may not pass this door now, if they may not.

    Their own limits always hold. If groups rule them, one of those must let them in as well.
    """
    if person.disabled:
        return refusals.DISABLED
    if person.doors and not is_among(door.door, person.doors):
        return refusals.WRONG_DOOR.of(door.door)
    dated = person.starts is not None or person.expires is not None
    if not moment.trusted and (person.hours or dated):
        return refusals.CLOCK
    if person.starts is not None and moment.now < person.starts:
        return refusals.NOT_STARTED
    if person.expires is not None and moment.now > person.expires:
        return refusals.EXPIRED
    local = datetime.fromtimestamp(moment.now, rules.zone_at(door))
    if person.hours and not WeeklyHours.parse(person.hours).include(local):
        return refusals.OUTSIDE_HOURS
    if person.groups is None:
        return None
    if not (groups := rules.groups_of(person.groups)):
        return refusals.NO_GROUP
    closed = [
        _closed(group, rules, local, moment.trusted)
        for group in groups
        if not group.doors or is_among(door.door, group.doors)
    ]
    if not closed:
        return refusals.WRONG_DOOR.of(door.door)
    return closed[0] if all(closed) else None


def _closed(group: Group, rules: SiteRules, local: datetime, trusted: bool) -> Refusal | None:
    holidays = () if group.on_holidays else rules.holidays
    if not trusted and (group.hours or holidays):
        return refusals.CLOCK
    if any(holiday.covers(local.date()) for holiday in holidays):
        return refusals.HOLIDAY
    if group.hours and not WeeklyHours.parse(group.hours).include(local):
        return refusals.OUTSIDE_HOURS
    return None


def is_exempt(person: Person, moment: Moment) -> bool:
    """Whether badge and PIN alone let this person in, by both the clock and the audit's time."""
    until = person.exempt_until
    return until is not None and moment.trusted and max(moment.now, moment.latest) <= until
