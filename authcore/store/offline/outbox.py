"""What a door has written to its copy, queued on its disk until the server has it exactly once.

Each of the door's transactions is one batch with a random id. The server's transaction that merges
a batch also stores that id as a receipt, so a batch that is offered again is recognised.

A row that is still as the door found it takes the door's value. Otherwise the server's stands,
except that failures add up, no replay fingerprint is dropped, and a kiosk's own status wins.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from authcore.policy.lockout import LockoutState
from authcore.policy.person import PinHash
from authcore.store import audit, people
from authcore.store.audit import AuditEvent, PersonalPart
from authcore.store.connection import Connection, marks
from authcore.store.kinds import REMOVED, KioskStatus, door_id
from authcore.store.migrations import canonical_badge
from authcore.store.people import Account
from authcore.store.records import LEARNED, REFERENCES, SKETCHES
from authcore.store.sealing import Sealer, Tampered
from authcore.store.site_records import SiteRecords
from authcore.store.transaction import Transaction

_LOCKOUT, _KIOSK_STATUS = "standing", "pulse"
_BATCHES_PER_COMMIT = 100
_RECENT_RECEIPTS = 16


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
    badge = then.badge and canonical_badge(then.badge)  # It may have been queued in format 2.
    return (
        (badge, then.pin) == (account.person.badge, account.person.pin)
        and then.references == REFERENCES.numbers(tx, account, day.modality)
        and then.latest_day in {None, *LEARNED.numbers(tx, account, day.modality)}
    )


def _lockout(sealed: bytes | None, sealer: Sealer, *place: str | bytes) -> LockoutState:
    return LockoutState() if sealed is None else sealer.open(sealed, LockoutState, *place)


def _site_record(tx: Transaction, write: Write) -> None:
    key = {"kind": write.kind, "id": write.id}
    query = "SELECT sealed FROM site_records WHERE kind = ? AND id = ?"
    current, old, new = tx.connection.value(query, write.kind, write.id), write.old, write.new
    if write.kind == _KIOSK_STATUS and new:
        status = tx.keys.site.open(new, KioskStatus, write.kind, write.id)
        if write.id != door_id(tx, status.door):  # It was queued in format 2.
            return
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


@dataclass(frozen=True)
class CopyReport:
    """What the server knows of one device's copy: when it was last current, and for how long."""

    door: str
    time: float
    offline_hours: float
    receipts: tuple[bytes, ...] = ()


COPIES = SiteRecords("copy", CopyReport)


@dataclass(frozen=True)
class QueuedEntry:
    """An audit entry without its place in a chain. `personal` is under its person's key."""

    time: float
    event: AuditEvent
    person: bytes | None = None
    personal: bytes | None = None


@dataclass(frozen=True)
class _Batch:
    writes: list[Write]
    entries: list[QueuedEntry]
    enrolled: dict[bytes, Enrolled]


def queue(tx: Transaction, *, offline: bool) -> None:
    """At the end of a transaction on the copy, queue what it wrote."""
    local = tx.connection
    writes = [Write(*row) for row in local.rows("SELECT * FROM journal ORDER BY rowid")]
    local.execute("INSERT OR IGNORE INTO written SELECT source, kind, id FROM journal")
    local.execute("DELETE FROM journal")
    entries = [
        QueuedEntry(
            time,
            dataclasses.replace(event, offline=offline),
            account.id if account else None,
            account.sealer.seal(personal, "queued") if account else None,
        )
        for time, event, account, personal in tx.queued or ()
    ]
    if writes or entries:
        id = os.urandom(12)
        batch = _Batch(writes, entries, enrollments(tx, writes))
        insert = "INSERT INTO outbox (id, sealed) VALUES (?, ?)"
        local.execute(insert, id, tx.keys.site.seal(batch, "outbox", id))


def waiting(local: Connection) -> int:
    """How many batches the server is not known to have."""
    return int(local.value("SELECT count(*) FROM outbox"))


def take_turn(server: Transaction) -> CopyReport | None:
    """Keep this device's other programs from handing in. It comes before every other lock."""
    return COPIES.get(server, server.head_file.read().device, lock=True)


def hand_in(
    server: Transaction, local: Connection, earlier: CopyReport | None, report: CopyReport
) -> tuple[list[bytes], int]:
    """Merge the oldest batches. Gives their ids, and how many audit entries were new.

    `earlier` is what `take_turn` gave, and `local` is a snapshot from after that.
    """
    receipts = earlier.receipts if earlier else ()
    oldest = f"SELECT id, sealed FROM outbox ORDER BY number LIMIT {_BATCHES_PER_COMMIT}"
    rows = local.rows(oldest)
    batches = [_opened(server, id, sealed, report) for id, sealed in rows if id not in receipts]
    # In the order in which every writer takes them: people, site records, and last the chain.
    writes = [write for batch in batches for write in batch.writes]
    for _, name in sorted({(write.source == "site_records", write.lock) for write in writes}):
        server.lock(name)
    for batch in batches:
        dropped = merge(server, batch.writes, batch.enrolled)
        for entry in batch.entries:
            if entry.event.action == "learn" and entry.person in dropped:
                why = f"{entry.event.reason}; not kept, since their enrolment changed meanwhile"
                entry = dataclasses.replace(
                    entry, event=dataclasses.replace(entry.event, reason=why)
                )
            _append(server, entry)
    kept = tuple(dict.fromkeys([*receipts[-_RECENT_RECEIPTS:], *(id for id, _ in rows)]))
    COPIES.put(server, server.head_file.read().device, dataclasses.replace(report, receipts=kept))
    return [id for id, _ in rows], sum(len(batch.entries) for batch in batches)


def _opened(server: Transaction, id: bytes, sealed: bytes, report: CopyReport) -> _Batch:
    try:
        return server.keys.site.open(sealed, _Batch, "outbox", id)
    except Tampered:
        lost = AuditEvent("outage", "error", "something that was queued is damaged", report.door)
        return _Batch([], [QueuedEntry(report.time, lost)], {})


def _append(server: Transaction, entry: QueuedEntry) -> None:
    account = personal = removed = None
    try:
        if entry.person and (account := people.by_id(server, entry.person)):
            personal = account.sealer.open(entry.personal or b"", PersonalPart, "queued")
        elif entry.person and REMOVED.get(server, entry.person):
            removed = entry.person
    except Tampered:  # One damaged person must not hold up everything behind them.
        account = None
    audit.append(server, entry.time, entry.event, account, personal, removed=removed)
