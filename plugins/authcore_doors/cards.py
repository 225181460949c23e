"""A badge number as the bits that a card reader would send."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

Format = Literal["wiegand26", "wiegand34", "wiegand37", "raw32", "raw56", "raw64"]

# The bits of the facility code and of the card number. 26 is HID's H10301, and 37 its H10304.
FIELD_BITS: dict[Format, tuple[int, int]] = {
    "wiegand26": (8, 16),
    "wiegand34": (16, 16),
    "wiegand37": (16, 19),
    "raw32": (0, 32),
    "raw56": (0, 56),
    "raw64": (0, 64),
}


@dataclass(frozen=True)
class Card:
    """`bits` bits, first bit first, padded with zeros to whole bytes."""

    data: bytes
    bits: int
    wiegand: bool


def encode(badge: str, card_format: Format, facility: int | None = None) -> Card | None:
    """The card for "NUMBER", "0xNUMBER" or "FACILITY:NUMBER", or None if that does not fit.

    Without any facility code, the number fills the bits of both fields. Nothing is ever cut to
    fit, because that would send someone else's number.
    """
    match = re.fullmatch(r"(?:([0-9]+)[:-])?(?:([0-9]+)|0[xX]([0-9A-Fa-f]+))", badge)
    if match is None:
        return None
    facility_bits, number_bits = FIELD_BITS[card_format]
    value = int(match[2]) if match[2] else int(match[3], 16)
    if (code := int(match[1]) if match[1] else facility) is not None:
        if value >> number_bits:
            return None
        value |= code << number_bits
    bits = facility_bits + number_bits
    if value >> bits:
        return None
    if facility_bits:
        value, bits = _with_parity(value, bits), bits + 2
    return Card((value << -bits % 8).to_bytes((bits + 7) // 8), bits, wiegand=facility_bits > 0)


def _with_parity(value: int, bits: int) -> int:
    """Even parity of the first half in front, odd of the last behind; a middle bit is in both."""
    half = (bits + 1) // 2
    even = (value >> (bits - half)).bit_count() % 2
    odd = 1 - (value % (1 << half)).bit_count() % 2
    return even << (bits + 1) | value << 1 | odd
