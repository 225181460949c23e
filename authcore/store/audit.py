"""The audit log: a keyed chain over ciphertext, one for each device."""

from __future__ import annotations

import dataclasses
import hmac
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Row, func, select

from authcore.store.head import GENESIS, ChainHead
from authcore.store.people import REMOVED, Account
from authcore.store.schema import audit, person_keys
from authcore.store.sealing import Tampered, keyed_hash
from authcore.store.site_records import SiteRecords
from authcore.store.store import Transaction

_INSERT = audit.insert()
_STREAMED = {"yield_per": 2000}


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


DAMAGED = AuditEvent("damaged", "error", "this entry was altered; run `authcore audit verify`", "")
"""Stands in for an entry that does not open, so that the rest can still be read as evidence."""


@dataclass(frozen=True)
class PersonalPart:
    """The part of an entry that is sealed under its person's key."""

    name: str
    score: float | None = None
    threshold: float | None = None
    seconds: float | None = None


@dataclass(frozen=True)
class AuditEntry:
    """An entry, opened. `removed` says that it was about someone whose key is destroyed."""

    device: str
    sequence: int
    time: float
    event: AuditEvent
    personal: PersonalPart | None
    removed: bool


@dataclass(frozen=True)
class _Chain:
    """Where one device's chain ends, where it starts after pruning, and its latest time."""

    door: str = ""
    sequence: int = 0
    link: bytes = GENESIS
    pruned: int = 0
    pruned_link: bytes = GENESIS
    time: float = 0.0


_CHAINS = SiteRecords("chain", _Chain)


def append(
    tx: Transaction,
    time: float,
    event: AuditEvent,
    account: Account | None = None,
    personal: PersonalPart | None = None,
) -> None:
    """Add an entry to this device's chain. `personal` is kept only with an account's key."""
    device = tx.head_file.read().device
    chain = _CHAINS.get(tx, device, lock=True) or _Chain()
    head = tx.new_head or _current(tx, tx.head_file.read())
    # Carry on from the head if the database has fallen behind it, so that the cut stays visible.
    last = head if head.sequence >= chain.sequence else chain
    sequence, time_ms = last.sequence + 1, round(time * 1000)
    person = account.id if account else None
    row: dict[str, Any] = {
        "device": device,
        "sequence": sequence,
        "time_ms": time_ms,
        "person": person,
        "sealed": tx.keys.audit.seal(event, device, sequence, time_ms, person),
        "personal": account
        and account.sealer.seal(
            personal or PersonalPart(account.person.name), "audit", device, sequence
        ),
    }
    link = _link(tx, last.link, *row.values())
    tx.connection.execute(_INSERT, {**row, "link": link})
    moved: dict[str, Any] = {
        "door": event.door,
        "sequence": sequence,
        "link": link,
        "time": max(chain.time, time),
    }
    _CHAINS.put(tx, device, dataclasses.replace(chain, **moved))
    tx.new_head = ChainHead(device, tx.keys.ring.restored, sequence, link, max(head.time, time))


def latest_time(tx: Transaction) -> float:
    """The latest time that any device has written to the audit."""
    return max([tx.head_file.read().time, *(chain.time for chain in _CHAINS.all(tx).values())])


def forget_times_after(tx: Transaction, time: float) -> None:
    """Take later times for a clock's mistake. Their entries stay. Only for an exclusive writer."""
    for device, chain in _CHAINS.all(tx).items():
        _CHAINS.put(tx, device, dataclasses.replace(chain, time=min(chain.time, time)))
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
    order = (audit.c.time_ms, audit.c.device, audit.c.sequence)
    query = (
        select(audit, person_keys.c.sealed.label("key"))
        .outerjoin(person_keys, person_keys.c.person == audit.c.person)
        .order_by(*(column.desc() if newest_first else column for column in order))
    )
    if person is not None:
        query = query.where(audit.c.person == person)
    if since is not None:
        query = query.where(audit.c.time_ms >= since * 1000)
    if until is not None:
        query = query.where(audit.c.time_ms < (until + 1) * 1000)
    with tx.connection.execute(query, execution_options=_STREAMED) as rows:
        for row in rows:
            yield _open(tx, row)


def _open(tx: Transaction, row: Row[Any]) -> AuditEntry:
    place, personal = (row.device, row.sequence), None
    try:
        event = tx.keys.audit.open(row.sealed, AuditEvent, *place, row.time_ms, row.person)
        if row.key is not None:
            sealer = tx.keys.sealer_of(row.person, row.key)
            personal = sealer.open(row.personal, PersonalPart, "audit", *place)
    except Tampered:
        # SQLite lets any column hold any type.
        sequence = row.sequence if isinstance(row.sequence, int) else 0
        time_ms = row.time_ms if isinstance(row.time_ms, int) and 0 < row.time_ms < 2**47 else 0
        return AuditEntry(
            _short(row.device), sequence, time_ms / 1000, DAMAGED, None, removed=False
        )
    removed = row.person is not None and personal is None
    return AuditEntry(
        _short(row.device), row.sequence, row.time_ms / 1000, event, personal, removed
    )


def _short(device: object) -> str:
    return device.hex()[:8] if isinstance(device, bytes) else "unknown"


@dataclass(frozen=True)
class ChainReport:
    """How many entries were checked, on how many devices, and what is wrong with them."""

    entries: int
    devices: int
    problems: tuple[str, ...]


def verify(tx: Transaction, head: ChainHead) -> ChainReport:
    """Check every chain. `head` must have been read before the transaction began."""
    chains = _CHAINS.all(tx)
    head = _current(tx, head)
    devices = {*chains, *tx.connection.execute(select(audit.c.device).distinct()).scalars()}
    if head.sequence:
        devices.add(head.device)
    total, problems = 0, []
    for device in sorted(devices, key=repr):
        chain = chains.get(device, _Chain())
        checked, found = _check(tx, device, chain, head if device == head.device else None)
        total += checked
        name = f"device {_short(device)} ({chain.door or 'no door'})"
        problems += [f"{name}: {problem}" for problem in found]
    named = select(audit.c.person).where(audit.c.person.is_not(None))
    keyless = set(tx.connection.execute(named.except_(select(person_keys.c.person))).scalars())
    if erased := keyless - REMOVED.all(tx).keys():
        problems.append(f"people in the log were deleted, but not by authcore ({len(erased)})")
    return ChainReport(total, len(devices), tuple(problems))


def _check(
    tx: Transaction, device: bytes, chain: _Chain, head: ChainHead | None
) -> tuple[int, list[str]]:
    ends = [(chain.sequence, chain.link), *([(head.sequence, head.link)] if head else [])]
    query = select(audit).where(audit.c.device == device).order_by(audit.c.sequence)
    sequence, link, checked, problems = chain.pruned, chain.pruned_link, 0, []
    with tx.connection.execute(query, execution_options=_STREAMED) as rows:
        for row in rows:
            checked += 1
            if not isinstance(row.sequence, int) or not isinstance(row.link, bytes):
                problems.append(f"the entry after {sequence} was altered")
                continue
            if row.sequence > sequence + 1:
                problems.append(f"entries {sequence + 1} to {row.sequence - 1} were removed")
            elif not hmac.compare_digest(_link(tx, link, *row[:-1]), row.link):
                problems.append(f"entry {row.sequence} was altered or moved")
            elif any(end == row.sequence and known != row.link for end, known in ends):
                problems.append(f"entry {row.sequence} is not the one that this device wrote")
            sequence, link = row.sequence, row.link
    last = max(end for end, _ in ends)
    if sequence < last:
        problems.append(f"entries {sequence + 1} to {last} were cut off the end")
    elif sequence > chain.sequence:
        problems.append("the record of where this chain ends was removed or rolled back")
    return checked, problems


def prune(tx: Transaction, before: float) -> int:
    """Delete each chain's entries up to its first one at or after `before`, and count them."""
    deleted = 0
    for device, chain in _CHAINS.all(tx).items():
        own = audit.c.device == device
        kept = select(func.min(audit.c.sequence)).where(own, audit.c.time_ms >= before * 1000)
        through = (tx.connection.execute(kept).scalar() or chain.sequence + 1) - 1
        last = select(audit.c.link).where(own, audit.c.sequence == through)
        link = chain.link if through == chain.sequence else tx.connection.execute(last).scalar()
        if link is not None:
            gone = tx.connection.execute(audit.delete().where(own, audit.c.sequence <= through))
            deleted += gone.rowcount
            _CHAINS.put(tx, device, dataclasses.replace(chain, pruned=through, pruned_link=link))
    return deleted


def _current(tx: Transaction, head: ChainHead) -> ChainHead:
    """A head from before the latest restore says nothing about the chain as it now is."""
    return (
        head if head.restored >= tx.keys.ring.restored else ChainHead(head.device, time=head.time)
    )


def _link(tx: Transaction, previous: bytes, *fields: Any) -> bytes:
    return keyed_hash(tx.keys.ring.audit, "link", tx.keys.store, previous, *fields)
