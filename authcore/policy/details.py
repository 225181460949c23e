"""A person's details: parsing them, showing them, and comparing the access that they give."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import date, tzinfo
from typing import Any

from authcore.errors import InputError
from authcore.options import suggest
from authcore.policy.person import Person, PinHash, normalize_badge, normalize_name, normalize_note
from authcore.policy.policy import NO_GROUP, is_among
from authcore.policy.schedule import parse_hours, parse_time, show_time

LIMITS = ("groups", "doors", "hours", "starts", "expires")
"""The fields that say where and when someone may pass."""
STAFF_FIELDS = (
    "name", "first_name", "last_name", "employee_id", "badge", *LIMITS,
    "disabled", "status", "left",
)  # fmt: skip
"""What a column of a staff list may give."""
Names = str | Iterable[str]
"""Doors or groups: a list, or text with commas between them."""
DETAILS = ("name", "employee_id", "badge", "pin", *LIMITS, "exempt_until", "disabled")
_MAX_ID = 64
_WHOLE_DAY = {"starts": "00:00:00", "expires": "23:59:59", "exempt_until": "23:59:59"}


def parse_details(given: Mapping[str, object], zone: tzinfo | None) -> dict[str, Any]:
    return {field: parse_detail(field, value, zone) for field, value in given.items()}


def parse_detail(field: str, value: object, zone: tzinfo | None) -> Any:
    """A field of `Person`, from text or from a typed value. None or empty text clears it.

    Raises:
        InputError: There is no such field, or the value does not fit it.
    """
    if field not in DETAILS:
        raise InputError(f"A person has no detail called {field}; {suggest(field, DETAILS)}")
    if field == "disabled":
        if not isinstance(value, bool):
            raise InputError("Give disabled as True or False.")
        return value
    if field in ("doors", "groups") and isinstance(value, list | tuple | set | frozenset):
        return parse_names(value, field[:-1])
    if field in _WHOLE_DAY and isinstance(value, date | float):
        return parse_time(value, zone, end_of_day=field != "starts")
    if field in ("badge", "employee_id") and type(value) is int:
        value = str(value)
    if not isinstance(value, str | None):
        raise InputError(f'Give {field} as text, or "" to clear it.')
    if field == "name":
        return normalize_name(value or "")
    text = " ".join((value or "").split())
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


def parse_names(given: Names, kind: str) -> tuple[str, ...]:
    """The doors or groups in a list, or in text with commas or semicolons between them."""
    if not isinstance(given, str):
        listed = list(given)
        if not all(isinstance(name, str) and name.strip() for name in listed):
            raise InputError(f"The list of {kind}s holds something that is not a name; correct it.")
        given = ",".join(listed)
    parts = re.split("[,;]", normalize_note(given, f"The list of {kind}s"))
    names = tuple(part.strip() for part in parts if part.strip())
    if given.strip() and not names:  # No names would mean no limit.
        raise InputError(f"{given!r} names no {kind}; name some, or leave it empty for no limit.")
    return names


def checked_hours(text: str) -> str:
    """New weekly hours, as they are stored."""
    text = " ".join(text.split())
    parse_hours(text, new=True)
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
    if employee_id.isdecimal():
        return employee_id.lstrip("0") or "0"
    return employee_id.casefold()


def detail_text(person: Person, field: str, zone: tzinfo | None) -> str:
    """A field as text. `parse_detail` reads it back, unless it is a PIN or `disabled`."""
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
    if field == "groups" and not value:
        return NO_GROUP
    return ", ".join(value) if isinstance(value, tuple) else str(value)


def access_text(person: Person, zone: tzinfo | None) -> str:
    """Where and when they may pass, in one line."""
    groups, doors, hours, starts, expires = (detail_text(person, each, zone) for each in LIMITS)
    if person.groups == ():
        return "none, since they are in no group"
    if groups:
        parts = [f"through {groups}", doors and f"only at {doors}", hours and f"only {hours}"]
    else:
        parts = [f"at {doors or 'every door'}", hours or "any time"]
    parts += [starts and f"from {starts}", expires and f"until {expires}"]
    return ", ".join(filter(None, parts))


def widened(before: Person, after: Person, now: float) -> list[str]:
    """The fields that allow more than before. Any new group counts, whatever it allows."""
    wider = {
        "disabled": before.disabled and not after.disabled,
        "doors": _has_more_names(before.doors or None, after.doors or None),
        "groups": _has_more_names(before.groups, after.groups),
        "hours": _has_more_hours(before.hours, after.hours),
        "starts": max(after.starts or now, now) < (before.starts or now),
        "expires": (after.expires or math.inf) > (before.expires or math.inf),
    }
    return [field for field, is_wider in wider.items() if is_wider]


def _has_more_names(before: tuple[str, ...] | None, after: tuple[str, ...] | None) -> bool:
    if before is None or after is None:
        return before is not None
    return not all(is_among(name, before) for name in after)


def _has_more_hours(before: str, after: str) -> bool:
    if not (before and after):
        return bool(before)
    return bool(parse_hours(after) & ~parse_hours(before))
