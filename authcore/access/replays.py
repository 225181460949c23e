"""The replay guard's memory: which recordings a person has already enrolled or got in with."""

from __future__ import annotations

from collections.abc import Sequence

from authcore.recognition.recognizer import Recognizer
from authcore.signal import Signal
from authcore.store.people import Account
from authcore.store.records import SKETCHES
from authcore.store.store import Transaction

HISTORY = 500
_NEGLIGIBLE_S = 0.5


def sketches_of(recognizer: Recognizer, whole: Signal, start: float, end: float) -> list[bytes]:
    """Sketches of the part of a recording that was used and then, if there is more, of it all."""
    if not recognizer.guards_replay:
        return []
    parts = [whole.crop(start, end)] if whole.seconds > end - start + _NEGLIGIBLE_S else []
    return [recognizer.sketch(signal) for signal in (*parts, whole)]


def to_remember(recognizer: Recognizer, sketches: Sequence[bytes]) -> list[bytes]:
    """The whole, and the part too if what surrounds it drowns its beats there."""
    *parts, whole = sketches
    return [*(part for part in parts if not recognizer.is_replay(part, [whole])), whole]


def remember(
    tx: Transaction,
    account: Account,
    modality: str,
    sketches: Sequence[bytes],
    last: int | None = None,
) -> None:
    """Add to a person's history. `last` is the highest number in it, if that has been read."""
    if last is None:
        last = max(SKETCHES.get(tx, account, modality), default=0) if sketches else 0
    for number, sketch in enumerate(sketches, last + 1):
        SKETCHES.add(tx, account, modality, number, sketch)
    if (oldest := last + len(sketches) - HISTORY) > 0:
        SKETCHES.delete(tx, account, modality, through=oldest)
