"""A person's details as an operator writes them, and as they are written back."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import tzinfo
from typing import Any

from authcore.errors import InputError
from authcore.options import suggest
from authcore.policy.groups import NO_GROUP
from authcore.policy.person import Person, PinHash, normalize_badge, normalize_name, normalize_note
from authcore.policy.schedule import WeeklyHours, parse_time, show_time

LIMITS = ("groups", "doors", "hours", "starts", "expires")
"""The fields that say where and when someone may pass."""
_DETAILS = ("name", "employee_id", "badge", "pin", *LIMITS, "exempt_until")
_MAX_ID = 64
_WHOLE_DAY = {"starts": "00:00:00", "expires": "23:59:59", "exempt_until": "23:59:59"}


def parse_details(texts: Mapping[str, str], zone: tzinfo | None) -> dict[str, Any]:
    """Fields of a `Person`, from what an operator typed. Empty text clears a field."""
    return {field: parse_detail(field, typed, zone) for field, typed in texts.items()}


def parse_detail(field: str, typed: str, zone: tzinfo | None) -> Any:
    """One of them."""
    if field not in _DETAILS:
        raise InputError(f"A person has no detail called {field}; {suggest(field, _DETAILS)}")
    if not isinstance(typed, str):
        raise InputError(f'Give {field} as text, or "" to clear it.')
    text = " ".join(typed.split())
    if field == "name":
        return normalize_name(typed)
    if field == "doors":
        return parse_names(text, "door")
    if field == "hours":
        return checked_hours(text)
    if not text:
        return None
    if field == "badge":
        return normalize_badge(text)
    if field == "pin":
        return PinHash.of(text)
    if field == "groups":
        return () if text.casefold() == NO_GROUP else parse_names(text, "group")
    if field == "employee_id":
        return _employee_id(text)
    return parse_time(text, zone, end_of_day=field != "starts")


def parse_names(text: str, kind: str) -> tuple[str, ...]:
    """Doors or groups, with commas or semicolons between them."""
    parts = re.split("[,;]", normalize_note(text, f"The list of {kind}s"))
    names = tuple(part.strip() for part in parts if part.strip())
    if text.strip() and not names:  # None at all would mean no limit.
        raise InputError(f"{text!r} names no {kind}; name some, or leave it empty for no limit.")
    return names


def checked_hours(text: str) -> str:
    """New weekly hours, as they are stored."""
    text = " ".join(text.split())
    WeeklyHours.parse(text, new=True)
    return text


def _employee_id(text: str) -> str:
    text = re.sub(r"^([0-9]+)\.0$", r"\1", normalize_note(text, "The employee ID"))
    rounded = re.fullmatch(r"[0-9][.,][0-9]+E\+[0-9]+", text, re.IGNORECASE)
    if rounded or len(text) > _MAX_ID or not re.match(r"\w", text):
        raise InputError(f"{text[:70]!r} is not an employee ID; write it out in full.")
    return text


def employee_key(employee_id: str) -> str:
    """An ID as it is compared: spreadsheets strip a number's zeros, and group its digits."""
    if re.fullmatch(r"[0-9]{1,3}([,. '][0-9]{3})+", employee_id):
        employee_id = re.sub("[^0-9]", "", employee_id)
    return employee_id.lstrip("0") or "0" if employee_id.isdecimal() else employee_id.casefold()


def detail_text(person: Person, field: str, zone: tzinfo | None) -> str:
    """What `parse_detail` reads back as that field, but for a PIN."""
    value = getattr(person, field)
    if value is None:
        return ""
    if field in _WHOLE_DAY:
        time = show_time(value, zone)
        return time[:10] if time[11:19] == _WHOLE_DAY[field] else time
    if isinstance(value, PinHash):
        return "a PIN"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple):
        return ", ".join(value) or (NO_GROUP if field == "groups" else "")
    return str(value)


def access_text(person: Person, zone: tzinfo | None) -> str:
    """Where and when they may pass, in a line."""
    groups, doors, hours, starts, expires = (detail_text(person, each, zone) for each in LIMITS)
    if person.groups == ():
        return "none, since they are in no group"
    if groups:
        parts = [f"through {groups}", doors and f"only at {doors}", hours and f"only {hours}"]
    else:
        parts = [f"at {doors or 'every door'}", hours or "any time"]
    parts += [starts and f"from {starts}", expires and f"until {expires}"]
    return ", ".join(filter(None, parts))
