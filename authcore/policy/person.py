"""What is known about a person, and how each detail is parsed, shown and compared."""

import hmac
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date, tzinfo
from typing import Any, Self

from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from authcore.errors import InputError
from authcore.options import suggest
from authcore.policy import refusals
from authcore.policy.schedule import Moment, parse_hours, parse_time, show_time
from authcore.text import printable

MAX_NAME = 128
MAX_NOTE = 1000
BY_OPERATOR, AT_KIOSK = "confirmed by the operator", "given at the kiosk"
NO_GROUP = "none"
"""Written for someone who has left their last group, and so has no access."""
NO_LIMIT = "any"
"""Written in a staff list to lift a limit, which an empty cell never does."""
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
_SIGNALS = {"ecg": "heartbeat", "eeg": "brain activity", "emg": "muscle activity"}
_WITHOUT_JOINERS = str.maketrans("", "", "\u200c\u200d")  # Persian and Indic spelling needs them.
# What the keys 1 to 0 type without Shift.
_DIGIT_ROWS = {
    "French": "&é\"'(-è_çà",
    "Belgian French": "&é\"'(§è!çà",
    "French BÉPO": '"«»()@+-/*',
    "Czech or Slovak": "+ěľščřťžýáíé",
    "Lithuanian": "ąčęėįšųū90",
}


@dataclass(frozen=True)
class Consent:
    time: float
    note: str


def signal_name(modality: str) -> str:
    """What is measured, as it is put to the person."""
    return _SIGNALS.get(modality, "signal")


def consent_terms(modality: str, contact: str, *, learns: bool) -> list[str]:
    """What a person is told before they enroll, a paragraph each. They can ask `contact`."""
    learning = " The template learns from days on which you get in." if learns else ""
    return [
        f"We record your {signal_name(modality)}, to recognise you.{learning}",
        "We keep an encrypted template, which is health data, and a log of your attempts. "
        "We do not keep the recording, and this is no medical check.",
        f"You may refuse. At any time you may ask {contact} for a copy of your data, "
        "or to delete it.",
    ]


@dataclass(frozen=True)
class PinHash:
    """A PIN through Argon2id, with the cost that it was hashed at."""

    salt: bytes
    digest: bytes = field(repr=False)
    memory_kib: int = 19456
    passes: int = 2

    @classmethod
    def of(cls, pin: str) -> Self:
        if not is_pin(pin):
            raise InputError("A PIN is 4 to 32 digits; choose another.")
        return cls.of_any(pin)

    @classmethod
    def of_any(cls, secret: str) -> Self:
        """Hash any text, such as an operator's secret."""
        blank = cls(os.urandom(16), b"")
        return cls(blank.salt, blank._derive(secret))

    def matches(self, pin: str) -> bool:
        return hmac.compare_digest(self._derive(pin), self.digest)

    def _derive(self, pin: str) -> bytes:
        return Argon2id(
            salt=self.salt, length=32, iterations=self.passes, lanes=1, memory_cost=self.memory_kib
        ).derive(pin.encode(errors="replace"))


NO_PIN = PinHash(bytes(16), b"")
"""No PIN matches it, but finding that out takes as long as with a real one."""


@dataclass(frozen=True)
class Person:
    """The details that an operator sets. Times are seconds since the epoch.

    `templates` counts them by modality; with none, the person awaits enrolment. Empty `doors` or
    `hours` mean every door, or any time. With `groups`, one of them must let the person in too, so
    none at all means no access, and None that groups have no say.
    """

    name: str
    created: float
    templates: dict[str, int] = field(default_factory=dict)
    consent: Consent | None = None
    badge: str | None = None
    pin: PinHash | None = None
    disabled: bool = False
    expires: float | None = None
    doors: tuple[str, ...] = ()
    hours: str = ""
    exempt_until: float | None = None
    starts: float | None = None
    groups: tuple[str, ...] | None = None
    employee_id: str | None = None
    lost_badges: tuple[str, ...] = ()

    def wrong_factor(self, badge: str | None, pin: str | None) -> refusals.Refusal | None:
        """Whether a presented badge or PIN is not theirs. It takes as long if they have none."""
        wrong_pin = pin is not None and not (self.pin or NO_PIN).matches(pin)
        if badge is not None and not hmac.compare_digest(badge, self.badge or ""):
            return refusals.WRONG_BADGE
        return refusals.WRONG_PIN if wrong_pin else None

    def is_exempt(self, moment: Moment) -> bool:
        """Whether badge and PIN alone let them in, by both the clock and the audit's time."""
        until = self.exempt_until
        return until is not None and moment.trusted and max(moment.now, moment.latest) <= until


def is_pin(text: str) -> bool:
    return re.fullmatch(r"[0-9]{4,32}", text) is not None


def normalize_name(name: str) -> str:
    """The one spelling under which a name is stored and looked up."""
    spaced = "".join(" " if unicodedata.category(char) == "Zs" else char for char in name)
    name = re.sub(" +", " ", unicodedata.normalize("NFC", spaced)).strip()
    visible = name.translate(_WITHOUT_JOINERS)
    if not visible.strip():
        raise InputError("The name is empty; give one.")
    if len(name) > MAX_NAME:
        raise InputError(f"The name has {len(name)} characters; shorten it to {MAX_NAME}.")
    if "\n" in name or printable(visible) != visible:
        raise InputError(f"The name {name!a} holds a control character; type it without.")
    return name


def is_among(name: str, names: Iterable[str]) -> bool:
    """The names of doors and groups ignore case."""
    return name.casefold() in map(str.casefold, names)


def folded(text: str) -> str:
    """Without case and accents, as it is searched."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def normalize_note(note: str, what: str) -> str:
    """Free text that is stored, such as a label, as one line of a bounded length."""
    note = " ".join(note.split())
    if len(note) > MAX_NOTE:
        raise InputError(f"{what} has {len(note)} characters; shorten it to {MAX_NOTE}.")
    visible = note.translate(_WITHOUT_JOINERS)
    if printable(visible) != visible:
        raise InputError(f"{what} holds a control character; type it without.")
    return note


def normalize_badge(badge: str) -> str:
    """The canonical form of a badge, in which it is stored, compared and sent to outputs.

    Readers pad numbers with zeros, and spreadsheets strip them. A `0x` number becomes decimal, and
    a facility code is followed by a colon, because a panel receives the same bits either way.

    Raises:
        InputError: It is not a badge number, or it was typed on the wrong keyboard layout.
    """
    text = unicodedata.normalize("NFKC", badge).strip().upper()
    text = re.sub(r"^([0-9]+)\.0$", r"\1", text)
    # A placeholder such as NONE would be a badge that anyone can type.
    is_word = not re.search(r"[0-9]|^[A-F:-]+$", text)
    if is_word or not re.fullmatch(r"[0-9A-Z][0-9A-Z:_-]{0,63}", text):
        raise InputError(
            keyboard_layout_problem(badge)
            or f"{text[:70]!a} is not a badge number; write it out in full, in digits and letters."
        )
    card = re.fullmatch(r"(?:([0-9]+)[:-])?([0-9]+|0X0*[0-9A-F]{1,32})", text)
    if card:
        facility, digits = card.groups()
        number = int(digits, 16 if "X" in digits else 10)
        return f"{int(facility)}:{number}" if facility else str(number)
    if re.fullmatch(r"[0-9A-F]+(:[0-9A-F]+)?", text):
        return ":".join(part.lstrip("0") or "0" for part in text.split(":"))
    return text


def keyboard_layout_problem(typed: str) -> str | None:
    """A message for the operator, if `typed` is a badge number garbled by the keyboard layout.

    A USB reader presses the keys of a US keyboard. The message does not reveal the number.
    """
    text = unicodedata.normalize("NFC", typed).strip().lower()
    if len(text) < 3 or re.fullmatch(r"[-+*a-z0-9_]+", text):
        return None
    for layout, digit_row in _DIGIT_ROWS.items():
        others = [character for character in text if character not in digit_row]
        # A French layout also turns the hexadecimal digit A into Q, and a colon into M.
        if 2 * len(others) < len(text) and set(others) <= set("abcdefqm"):
            return (
                f"The badge reader typed symbols for digits, as it does on a {layout} keyboard "
                "layout; set the reader to that layout, or give this computer the US layout."
            )
    return None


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
