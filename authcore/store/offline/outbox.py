"""What a door has written to its copy, queued on its disk until the server has it exactly once.

Each of the door's transactions is one batch with a random id. The server's transaction that merges
a batch also stores that id as a receipt, so whichever side is cut off, and when, a batch that is
offered again is known.
"""

from __future__ import annotations

import dataclasses
import os
from dataclasses import dataclass

from authcore.store import audit, people
from authcore.store.audit import AuditEvent, PersonalPart
from authcore.store.connection import Connection
from authcore.store.kinds import REMOVED
from authcore.store.offline import merging
from authcore.store.offline.merging import Enrolled, Write
from authcore.store.sealing import Tampered
from authcore.store.site_records import SiteRecords
from authcore.store.transaction import Transaction

_BATCHES_PER_COMMIT = 100
_RECENT_RECEIPTS = 16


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
        batch = _Batch(writes, entries, merging.enrollments(tx, writes))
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
        dropped = merging.merge(server, batch.writes, batch.enrolled)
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
