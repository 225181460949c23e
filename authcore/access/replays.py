"""The replay guard's memory: which recordings a person has already enrolled or got in with."""

import itertools
import math
from collections.abc import Sequence

from authcore.recognition.recognizer import Recognizer
from authcore.signal import Signal
from authcore.store.people import Account
from authcore.store.records import SKETCHES, Template
from authcore.store.store import Transaction

HISTORY = 500
_NEGLIGIBLE_S = 0.5
_PIECE_S = 1800.0


def fingerprints_of(recognizer: Recognizer, whole: Signal, start: float, end: float) -> list[bytes]:
    """A fingerprint of the part of a recording that was used and then, if there is more, of it all.

    A long recording is fingerprinted in pieces, which bounds the memory that it takes.
    """
    if not recognizer.guards_replay:
        return []
    if whole.seconds <= min(end - start + _NEGLIGIBLE_S, _PIECE_S):
        return [recognizer.fingerprint(whole)]
    count = math.ceil(whole.seconds / _PIECE_S)
    edges = [whole.seconds * number / count for number in range(count + 1)]
    spans = [(start, min(end, start + _PIECE_S)), *itertools.pairwise(edges)]
    return [recognizer.fingerprint(whole.crop(*span)) for span in spans]


def use(
    tx: Transaction,
    account: Account,
    recognizer: Recognizer,
    enrolled: Sequence[Template],
    fingerprints: Sequence[bytes],
) -> bool:
    """Remember a probe by its `fingerprints_of`. False if it is a replay, which is not stored."""
    if not fingerprints:
        return True
    key = recognizer.profile.template_key
    used = SKETCHES.get(tx, account, key)
    history = [*(template.sketch for template in enrolled if template.sketch), *used.values()]
    if any(recognizer.is_replay(fingerprint, history) for fingerprint in fingerprints):
        return False
    part, *whole = fingerprints
    # The part needs a fingerprint of its own only where the rest of the recording drowns it out.
    if whole and recognizer.is_replay(part, whole):
        fingerprints = whole
    remember(tx, account, key, fingerprints)
    return True


def remember(tx: Transaction, account: Account, key: str, fingerprints: Sequence[bytes]) -> None:
    """Add to a person's history under a profile's `template_key`, and drop the oldest."""
    last = max(SKETCHES.numbers(tx, account, key), default=0)
    for number, fingerprint in enumerate(fingerprints, last + 1):
        SKETCHES.add(tx, account, key, number, fingerprint)
    oldest = last + len(fingerprints) - HISTORY
    if oldest > 0:
        SKETCHES.delete(tx, account, key, through=oldest)
