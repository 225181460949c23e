"""What a door has written to its copy, queued on its disk until the server has it exactly once.

Each of the door's transactions is one batch with a random id. The server's transaction that merges
a batch also stores that id as a receipt, so a batch that is offered again is recognised.

A row that is still as the door found it takes the door's value. Otherwise the server's stands,
except that failures add up, no replay fingerprint is dropped, and a kiosk's own status wins.
"""

import contextlib
import dataclasses
import os
from dataclasses import dataclass

from authcore.policy.lockout import LockoutState
from authcore.policy.person import PinHash
from authcore.store import audit, people
from authcore.store.audit import AuditEvent, PersonalPart
from authcore.store.database import Connection
from authcore.store.keys import Sealer, Tampered
from authcore.store.kinds import COPIES, KIOSK_STATUSES, LOCKOUTS, REMOVED, CopyReport, door_id
from authcore.store.migrations import canonical_badge
from authcore.store.people import Account
from authcore.store.records import LEARNED, REFERENCES, SKETCHES, TEMPLATES
from authcore.store.store import Transaction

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


@dataclass(frozen=True)
class Enrolled:
    """What a learned day rests on. An operator who changes any of it means the day to go."""

    badge: str | None
    pin: PinHash | None
    references: frozenset[int]
    latest_day: int | None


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
    batch = _Batch(writes, [], {})
    local.execute("INSERT OR IGNORE INTO written SELECT source, kind, id FROM journal")
    local.execute("DELETE FROM journal")
    for time, event, account, personal in tx.queued or ():
        who = (account.id, account.sealer.seal(personal, "queued")) if account else ()
        batch.entries.append(QueuedEntry(time, dataclasses.replace(event, offline=offline), *who))
    for write in batch.writes:
        is_new_day = write.kind == LEARNED.kind and write.old is None
        if is_new_day and (account := people.by_id(tx, write.id)):
            days = LEARNED.numbers(tx, account, write.modality) - {write.number}
            references = REFERENCES.numbers(tx, account, write.modality)
            badge, pin, latest = account.person.badge, account.person.pin, max(days, default=None)
            batch.enrolled[write.id] = Enrolled(badge, pin, references, latest)
    if batch.writes or batch.entries:
        id = os.urandom(12)
        local.insert("outbox", [(None, id, tx.keys.site.seal(batch, "outbox", id))])


def take_turn(server: Transaction) -> CopyReport | None:
    """Keep this device's other programs from handing in. It comes before every other lock."""
    return COPIES.get(server, server.head_file.read().device, lock=True)


def hand_in(server: Transaction, local: Connection, report: CopyReport) -> tuple[list[bytes], int]:
    """Merge the oldest batches. Returns their ids, and how many audit entries were new."""
    earlier = take_turn(server)
    receipts = earlier.receipts if earlier else ()
    rows = local.rows(f"SELECT id, sealed FROM outbox ORDER BY number LIMIT {_BATCHES_PER_COMMIT}")
    batches = [_opened(server, id, sealed, report) for id, sealed in rows if id not in receipts]
    # Lock in the order that every writer does: people, site records, and last the chain.
    writes = [write for batch in batches for write in batch.writes]
    of_people = {each.id for each in writes if each.source != "site_records"}
    of_site = {each.kind.encode() + each.id for each in writes if each.source == "site_records"}
    for name in sorted(of_people) + sorted(of_site):
        server.lock(name)
    for batch in batches:
        dropped = _merge(server, batch)
        for entry in batch.entries:
            _append(server, entry, day_dropped=entry.person in dropped)
    ids = [id for id, _ in rows]
    kept = tuple(dict.fromkeys([*receipts[-_RECENT_RECEIPTS:], *ids]))
    COPIES.put(server, server.head_file.read().device, dataclasses.replace(report, receipts=kept))
    return ids, sum(len(batch.entries) for batch in batches)


def _opened(server: Transaction, id: bytes, sealed: bytes, report: CopyReport) -> _Batch:
    try:
        return server.keys.site.open(sealed, _Batch, "outbox", id)
    except Tampered:
        lost = AuditEvent("outage", "error", "something that was queued is damaged", report.door)
        return _Batch([], [QueuedEntry(report.time, lost)], {})


def _merge(tx: Transaction, batch: _Batch) -> set[bytes]:
    """Returns the people whose learned day was dropped."""
    dropped = set()
    for write in batch.writes:
        with contextlib.suppress(Tampered):  # A damaged row is for `store check` to report.
            if write.source == "site_records":
                _merge_site_record(tx, write)
            elif (account := people.by_id(tx, write.id)) is None:
                continue
            elif write.source == "people":
                added = _added_up(account.lockout, write, account.sealer, "standing")
                people.save_lockout(tx, account, added)
            elif write.kind == LEARNED.kind and _has_changed(tx, account, write.modality, batch):
                dropped.add(write.id)
            elif write.kind != TEMPLATES.kind:  # Format 2 queued embeddings that it cached there.
                _merge_record(tx, account, write)
    return dropped


def _has_changed(tx: Transaction, account: Account, modality: str, batch: _Batch) -> bool:
    then = batch.enrolled.get(account.id)
    if then is None:
        return False
    badge = then.badge and canonical_badge(then.badge)  # It may have been queued in format 2.
    return (
        (badge, then.pin) != (account.person.badge, account.person.pin)
        or then.references != REFERENCES.numbers(tx, account, modality)
        or then.latest_day not in {None, *LEARNED.numbers(tx, account, modality)}
    )


def _added_up(now: LockoutState, write: Write, sealer: Sealer, *place: str | bytes) -> LockoutState:
    before = sealer.open(write.old, LockoutState, *place) if write.old else LockoutState()
    after = sealer.open(write.new, LockoutState, *place) if write.new else LockoutState()
    return now.merged(before, after)


def _merge_site_record(tx: Transaction, write: Write) -> None:
    place = write.kind, write.id
    if write.kind == LOCKOUTS.kind:
        now = LOCKOUTS.get(tx, write.id) or LockoutState()
        LOCKOUTS.put(tx, write.id, _added_up(now, write, tx.keys.site, *place))
    elif write.kind == KIOSK_STATUSES.kind and write.new:
        status = tx.keys.site.open(write.new, KIOSK_STATUSES.type, *place)
        KIOSK_STATUSES.put(tx, door_id(tx, status.door), status)  # Format 2 queued another id.
    elif tx.connection.site_record(*place) == write.old:
        tx.connection.put_site_record(*place, write.new)


def _merge_record(tx: Transaction, account: Account, write: Write) -> None:
    place = write.kind, write.modality, write.number
    row = "FROM records WHERE person = ? AND kind = ? AND modality = ? AND number = ?"
    if write.kind == SKETCHES.kind and write.new and not write.old:  # Doors number them alike.
        free = max(SKETCHES.numbers(tx, account, write.modality), default=0) + 1
        sketch = account.sealer.open(write.new, bytes, *place)
        # Never below the door's number, by which the door goes on to drop the oldest.
        SKETCHES.add(tx, account, write.modality, max(free, write.number), sketch)
    elif write.kind == SKETCHES.kind:
        SKETCHES.delete(tx, account, write.modality, through=write.number)
    elif tx.connection.value(f"SELECT sealed {row}", account.id, *place) == write.old:
        tx.connection.execute(f"DELETE {row}", account.id, *place)
        if write.new:
            tx.connection.insert("records", [(account.id, *place, write.new)])


def _append(server: Transaction, entry: QueuedEntry, *, day_dropped: bool) -> None:
    event, account, personal, removed = entry.event, None, None, None
    if event.action == "learn" and day_dropped:
        why = f"{event.reason}; not kept, since their enrolment changed meanwhile"
        event = dataclasses.replace(event, reason=why)
    try:
        if entry.person and (account := people.by_id(server, entry.person)):
            personal = account.sealer.open(entry.personal or b"", PersonalPart, "queued")
        elif entry.person and REMOVED.get(server, entry.person):
            removed = entry.person
    except Tampered:  # One damaged person must not hold up everything behind them.
        account = None
    audit.append(server, entry.time, event, account, personal, removed=removed)
