"""What is known about a person, and the rules for each detail."""

import hmac
import os
import re
import unicodedata
from dataclasses import dataclass, field
from typing import Self

from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from authcore.errors import InputError
from authcore.policy import refusals
from authcore.policy.schedule import Moment
from authcore.text import printable

MAX_NAME = 128
MAX_NOTE = 1000
BY_OPERATOR, AT_KIOSK = "confirmed by the operator", "given at the kiosk"
_SIGNALS = {"ecg": "heartbeat", "eeg": "brain activity", "emg": "muscle activity"}
_JOINERS = "\u200c\u200d"  # Part of ordinary spelling in Persian and in Indic scripts.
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
    visible = _without_joiners(name)
    if not visible.strip():
        raise InputError("The name is empty; give one.")
    if len(name) > MAX_NAME:
        raise InputError(f"The name has {len(name)} characters; shorten it to {MAX_NAME}.")
    if "\n" in name or printable(visible) != visible:
        raise InputError(f"The name {name!a} holds a control character; type it without.")
    return name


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
    if printable(visible := _without_joiners(note)) != visible:
        raise InputError(f"{what} holds a control character; type it without.")
    return note


def _without_joiners(text: str) -> str:
    return text.translate(dict.fromkeys(map(ord, _JOINERS)))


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
