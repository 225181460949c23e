"""The replay guard's memory: which recordings a person has already enrolled or got in with."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from authcore.recognition.recognizer import Recognizer
from authcore.signal import Signal
from authcore.store.people import Account
from authcore.store.records import SKETCHES
from authcore.store.store import Transaction

HISTORY = 500
_NEGLIGIBLE_S = 0.5
_PIECE_S = 1800.0


def sketches_of(recognizer: Recognizer, whole: Signal, start: float, end: float) -> list[bytes]:
    """Sketches of the part of a recording that was used and then, if there is more, of it all.

    A long recording is sketched in pieces, which bounds the memory that it takes.
    """
    if not recognizer.guards_replay:
        return []
    if whole.seconds <= min(end - start + _NEGLIGIBLE_S, _PIECE_S):
        return [recognizer.fingerprint(whole)]
    count = math.ceil(whole.seconds / _PIECE_S)
    edges = [whole.seconds * number / count for number in range(count + 1)]
    spans = [(start, min(end, start + _PIECE_S)), *itertools.pairwise(edges)]
    return [recognizer.fingerprint(whole.crop(*span)) for span in spans]


def to_remember(recognizer: Recognizer, sketches: Sequence[bytes]) -> list[bytes]:
    """The whole, and the part too if what surrounds it drowns its beats there."""
    part, *whole = sketches
    return whole if whole and recognizer.is_replay(part, whole) else list(sketches)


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
