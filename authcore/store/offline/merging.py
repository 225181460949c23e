"""Merging a door's writes into a store that has moved on since the door last saw it.

A row that is still as the door found it takes the door's value. Otherwise the server's stands,
except that counts of failures add up, no sketch is dropped, and a kiosk knows its own status best.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from authcore.policy.lockout import LockoutState
from authcore.policy.person import PinHash
from authcore.store import people
from authcore.store.connection import marks
from authcore.store.people import Account
from authcore.store.records import LEARNED, REFERENCES, SKETCHES
from authcore.store.sealing import Sealer, Tampered
from authcore.store.transaction import Transaction

_LOCKOUT, _KIOSK_STATUS = "standing", "pulse"


@dataclass(frozen=True)
class Write:
    """One row's sealed value before and after. None is no row."""

    source: str
    kind: str
    id: bytes
    modality: str
    number: int
    old: bytes | None
    new: bytes | None

    @property
    def lock(self) -> bytes:
        """What a writer of this row holds."""
        return self.kind.encode() + self.id if self.source == "site_records" else self.id


@dataclass(frozen=True)
class Enrolled:
    """What a learned day rests on. An operator who changes any of it means the day to go."""

    badge: str | None
    pin: PinHash | None
    references: frozenset[int]
    latest_day: int | None


def enrollments(tx: Transaction, writes: Sequence[Write]) -> dict[bytes, Enrolled]:
    """For each person of whom `writes` learn a day."""
    found = {}
    for write in writes:
        is_new_day = write.kind == LEARNED.kind and write.old is None
        if is_new_day and (account := people.by_id(tx, write.id)):
            days = LEARNED.numbers(tx, account, write.modality) - {write.number}
            references = REFERENCES.numbers(tx, account, write.modality)
            person = account.person
            found[write.id] = Enrolled(
                person.badge, person.pin, references, max(days, default=None)
            )
    return found


def merge(tx: Transaction, writes: Sequence[Write], enrolled: dict[bytes, Enrolled]) -> set[bytes]:
    """Gives the people whose learned day was dropped. Each `Write.lock` must be held."""
    dropped = set()
    for write in writes:
        with contextlib.suppress(Tampered):  # A damaged row is for `store check` to report.
            if write.source == "site_records":
                _site_record(tx, write)
            elif (account := people.by_id(tx, write.id)) is None:
                continue
            elif write.source == "people":
                place = account.sealer, _LOCKOUT
                before, after = _lockout(write.old, *place), _lockout(write.new, *place)
                people.save_lockout(tx, account, account.lockout.merged(before, after))
            elif write.kind == LEARNED.kind and not _holds(tx, account, write, enrolled):
                dropped.add(write.id)
            else:
                _record(tx, account, write)
    return dropped


def _holds(tx: Transaction, account: Account, day: Write, enrolled: dict[bytes, Enrolled]) -> bool:
    if (then := enrolled.get(account.id)) is None:
        return True
    return (
        (then.badge, then.pin) == (account.person.badge, account.person.pin)
        and then.references == REFERENCES.numbers(tx, account, day.modality)
        and then.latest_day in {None, *LEARNED.numbers(tx, account, day.modality)}
    )


def _lockout(sealed: bytes | None, sealer: Sealer, *place: str | bytes) -> LockoutState:
    return LockoutState() if sealed is None else sealer.open(sealed, LockoutState, *place)


def _site_record(tx: Transaction, write: Write) -> None:
    key = {"kind": write.kind, "id": write.id}
    query = "SELECT sealed FROM site_records WHERE kind = ? AND id = ?"
    current, old, new = tx.connection.value(query, write.kind, write.id), write.old, write.new
    if write.kind == _LOCKOUT:
        place = write.kind, write.id
        now, before, after = (_lockout(each, tx.keys.site, *place) for each in (current, old, new))
        new = tx.keys.site.seal(now.merged(before, after), *place)
    if current != new and (current == old or write.kind in (_LOCKOUT, _KIOSK_STATUS)):
        _swap(tx, "site_records", key, current, new)


def _record(tx: Transaction, account: Account, write: Write) -> None:
    kind, modality, number = write.kind, write.modality, write.number
    if kind == SKETCHES.kind and write.new and not write.old:  # Doors number them alike.
        sketch = account.sealer.open(write.new, bytes, kind, modality, number)
        free = max(SKETCHES.numbers(tx, account, modality), default=0) + 1
        SKETCHES.add(tx, account, modality, free, sketch)
    elif kind == SKETCHES.kind:
        SKETCHES.delete(tx, account, modality, through=number)
    else:
        key = {"person": account.id, "kind": kind, "modality": modality, "number": number}
        _swap(tx, "records", key, write.old, write.new)


def _swap(
    tx: Transaction, table: str, key: Mapping[str, object], old: bytes | None, new: bytes | None
) -> None:
    """Change the row from `old` to `new`, if it is still `old`."""
    values = *key.values(), new if old is None else old
    unchanged = " AND ".join(f"{column} = ?" for column in (*key, "sealed"))
    if old is None:
        insert = f"INSERT INTO {table} VALUES ({marks(values)}) ON CONFLICT DO NOTHING"
        tx.connection.execute(insert, *values)
    elif new is None:
        tx.connection.execute(f"DELETE FROM {table} WHERE {unchanged}", *values)
    else:
        tx.connection.execute(f"UPDATE {table} SET sealed = ? WHERE {unchanged}", new, *values)
