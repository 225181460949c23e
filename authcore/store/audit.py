"""The audit log: a keyed chain over ciphertext, one for each device."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

from authcore.store.connection import Row
from authcore.store.head import GENESIS, ChainHead
from authcore.store.people import Account
from authcore.store.sealing import Tampered, keyed_hash
from authcore.store.site_records import SiteRecords
from authcore.store.transaction import Transaction


@dataclass(frozen=True)
class AuditEvent:
    """What happened. Nothing in it names an enrolled person, so it outlives their removal.

    `via` is the front end that it came through. The fields from `code` on are a decision's.
    """

    action: str
    outcome: str
    reason: str
    door: str
    via: str | None = None
    operator: str | None = None
    code: str | None = None
    source: str | None = None
    retry_after_s: int | None = None
    opened: bool = False
    offline: bool = False
    changes: dict[str, tuple[str | None, str | None]] = field(default_factory=dict)


DAMAGED = AuditEvent("damaged", "error", "this entry was altered; run `authcore audit verify`", "")
"""Stands in for an entry that does not open, so that the rest can still be read as evidence."""


@dataclass(frozen=True)
class PersonalPart:
    """The part of an entry that is sealed under its person's key."""

    name: str
    score: float | None = None
    threshold: float | None = None
    seconds: float | None = None
    changes: dict[str, tuple[str | None, str | None]] = field(default_factory=dict)


@dataclass(frozen=True)
class AuditEntry:
    """An entry, opened. `removed` says that it was about someone whose key is destroyed."""

    device: str
    sequence: int
    time: float
    event: AuditEvent
    personal: PersonalPart | None
    removed: bool
    person: bytes | None = None


@dataclass(frozen=True)
class Chain:
    """Where one device's chain ends, where it starts after pruning, and its latest time."""

    door: str = ""
    sequence: int = 0
    link: bytes = GENESIS
    pruned: int = 0
    pruned_link: bytes = GENESIS
    time: float = 0.0


CHAINS = SiteRecords("chain", Chain)


def append(
    tx: Transaction,
    time: float,
    event: AuditEvent,
    account: Account | None = None,
    personal: PersonalPart | None = None,
    *,
    removed: bytes | None = None,
) -> None:
    """Add an entry to this device's chain. `personal` is kept only with an account's key.

    `removed` is the id of the person that it was about, if their key has been destroyed since.
    """
    if account and personal is None:
        personal = PersonalPart(account.person.name)
    if tx.queued is not None:
        tx.queued.append((time, event, account, personal))
        return
    device = tx.head_file.read().device
    chain = CHAINS.get(tx, device, lock=True) or Chain()
    head = tx.new_head or current_head(tx, tx.head_file.read())
    # Carry on from the head if the database has fallen behind it, so that the cut stays visible.
    last = head if head.sequence >= chain.sequence else chain
    sequence, time_ms = last.sequence + 1, round(time * 1000)
    person = account.id if account else removed
    row = (
        device,
        sequence,
        time_ms,
        person,
        tx.keys.audit.seal(event, device, sequence, time_ms, person),
        account and account.sealer.seal(personal, "audit", device, sequence),
    )
    link = link_after(tx, last.link, *row)
    tx.connection.insert("audit", [(*row, link)])
    moved: dict[str, Any] = {
        "door": event.door,
        "sequence": sequence,
        "link": link,
        "time": max(chain.time, time),
    }
    CHAINS.put(tx, device, dataclasses.replace(chain, **moved))
    tx.new_head = ChainHead(device, tx.keys.ring.restored, sequence, link, max(head.time, time))


def latest_time(tx: Transaction) -> float:
    """The latest time that any device has written to the audit."""
    return max([tx.head_file.read().time, *(chain.time for chain in CHAINS.all(tx).values())])


def forget_times_after(tx: Transaction, time: float) -> None:
    """Take later times for a clock's mistake. Their entries stay. Only for an exclusive writer."""
    for device, chain in CHAINS.all(tx).items():
        CHAINS.put(tx, device, dataclasses.replace(chain, time=min(chain.time, time)))
    tx.new_head = dataclasses.replace(tx.new_head or tx.head_file.read(), time=time)


def entries(
    tx: Transaction,
    *,
    person: bytes | None = None,
    since: float | None = None,
    until: float | None = None,
    newest_first: bool = False,
) -> Generator[AuditEntry]:
    """Entries in order of time."""
    conditions = {
        "audit.person = ?": person,
        "time_ms >= ?": None if since is None else math.ceil(since * 1000),
        "time_ms < ?": None if until is None else math.ceil((until + 1) * 1000),
    }
    wanted = {sql: value for sql, value in conditions.items() if value is not None}
    way = "DESC" if newest_first else "ASC"
    query = (
        "SELECT device, sequence, time_ms, audit.person, audit.sealed, personal, "
        "person_keys.sealed FROM audit LEFT JOIN person_keys USING (person) "
        f"WHERE {' AND '.join(wanted) or 'TRUE'} "
        f"ORDER BY time_ms {way}, device {way}, sequence {way}"
    )
    for row in tx.connection.stream(query, *wanted.values()):
        yield _open(tx, row)


def _open(tx: Transaction, row: Row) -> AuditEntry:
    device, sequence, time_ms, person, sealed, sealed_personal, key = row
    place, personal = (device, sequence), None
    try:
        event = tx.keys.audit.open(sealed, AuditEvent, *place, time_ms, person)
        if key is not None:
            sealer = tx.keys.sealer_of(person, key)
            personal = sealer.open(sealed_personal, PersonalPart, "audit", *place)
    except Tampered:
        # SQLite lets any column hold any type.
        sequence = sequence if isinstance(sequence, int) else 0
        time_ms = time_ms if isinstance(time_ms, int) and 0 < time_ms < 2**47 else 0
        return AuditEntry(short_id(device), sequence, time_ms / 1000, DAMAGED, None, removed=False)
    removed = person is not None and personal is None
    return AuditEntry(short_id(device), sequence, time_ms / 1000, event, personal, removed, person)


def short_id(device: object) -> str:
    """How a device is shown."""
    return device.hex()[:8] if isinstance(device, bytes) else "unknown"


def current_head(tx: Transaction, head: ChainHead) -> ChainHead:
    """A head from before the latest restore says nothing about the chain as it now is."""
    return (
        head if head.restored >= tx.keys.ring.restored else ChainHead(head.device, time=head.time)
    )


def link_after(tx: Transaction, previous: bytes, *fields: Any) -> bytes:
    """The link of an entry with these columns."""
    return keyed_hash(tx.keys.ring.audit, "link", tx.keys.store, previous, *fields)
