"""The replay guard's memory: which recordings a person has already enrolled or got in with."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from authcore.errors import Refused
from authcore.recognition.recognizer import Recognizer
from authcore.signal import Signal
from authcore.store.people import Account
from authcore.store.records import SKETCHES, Template
from authcore.store.store import Transaction

HISTORY = 500
_NEGLIGIBLE_S = 0.5


def sketches_of(recognizer: Recognizer, whole: Signal, used_s: float) -> list[bytes]:
    """Sketches of the part of a recording that was used and then, if there is more, of it all."""
    if not recognizer.guards_replay:
        return []
    parts = [whole.crop(0, used_s)] if whole.seconds > used_s + _NEGLIGIBLE_S else []
    return [recognizer.sketch(signal) for signal in (*parts, whole)]


def guard(
    tx: Transaction,
    account: Account,
    recognizer: Recognizer,
    templates: Iterable[Template],
    sketches: Sequence[bytes],
) -> None:
    """Refuse a replay, or remember the recording. `sketches` are of its part, then its whole."""
    modality = recognizer.profile.modality
    used = SKETCHES.get(tx, account, modality)
    history = [*(template.sketch for template in templates if template.sketch), *used.values()]
    if any(recognizer.is_replay(sketch, history) for sketch in sketches):
        raise Refused("replayed: this recording was used before; measure again")
    *parts, whole = sketches
    # What follows the part that matched can drown it, so that the whole keeps none of its beats.
    uncovered = [part for part in parts if not recognizer.is_replay(part, [whole])]
    _append(tx, account, modality, max(used, default=0), [*uncovered, whole])


def remember(tx: Transaction, account: Account, modality: str, sketches: Sequence[bytes]) -> None:
    """Add to a person's history."""
    if sketches:
        last = max(SKETCHES.get(tx, account, modality), default=0)
        _append(tx, account, modality, last, sketches)


def _append(
    tx: Transaction, account: Account, modality: str, last: int, sketches: Sequence[bytes]
) -> None:
    for number, sketch in enumerate(sketches, last + 1):
        SKETCHES.add(tx, account, modality, number, sketch)
    if (oldest := last + len(sketches) - HISTORY) > 0:
        SKETCHES.delete(tx, account, modality, through=oldest)
