"""The audit log: a keyed chain over ciphertext for each device."""

import contextlib
import dataclasses
import heapq
import hmac
import itertools
import math
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from authcore.store.database import DiskFull, Row, select
from authcore.store.keys import Tampered, keyed_hash
from authcore.store.kinds import REMOVED, SiteRecords
from authcore.store.manifest import GENESIS, ChainHead
from authcore.store.people import Account
from authcore.store.store import Store, Transaction

_ENTRIES = (
    "SELECT device, sequence, time_ms, audit.person, audit.sealed, personal, person_keys.sealed "
    "FROM audit LEFT JOIN person_keys USING (person)"
)
_UP_TO = "FROM audit WHERE device = ? AND sequence <= ?"
_MOST_PER_COMMIT = 20_000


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
    personal: PersonalPart | None = None
    removed: bool = False
    person: bytes | None = None


@dataclass(frozen=True)
class Chain:
    """Where one device's chain ends, where it starts after pruning, and its latest time.

    `gaps` are the first and last sequences of entries whose loss `store accept` has accepted.
    """

    door: str = ""
    sequence: int = 0
    link: bytes = GENESIS
    pruned: int = 0
    pruned_link: bytes = GENESIS
    time: float = 0.0
    gaps: tuple[tuple[int, int], ...] = ()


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
    head = tx.new_head or _current_head(tx, tx.head_file.read())
    # Carry on from the head if the database has fallen behind it, so that the cut stays visible.
    last = head if head.sequence >= chain.sequence else chain
    sequence, time_ms = last.sequence + 1, round(time * 1000)
    person = account.id if account else removed
    sealed = tx.keys.audit.seal(event, device, sequence, time_ms, person)
    sealed_personal = account and account.sealer.seal(personal, "audit", device, sequence)
    row = device, sequence, time_ms, person, sealed, sealed_personal
    link = _link_after(tx, last.link, *row)
    tx.connection.insert("audit", [(*row, link)])
    latest = max(chain.time, time)
    moved = dataclasses.replace(chain, door=event.door, sequence=sequence, link=link, time=latest)
    CHAINS.put(tx, device, moved)
    tx.new_head = ChainHead(device, tx.keys.ring.restored, sequence, link, max(head.time, time))


def latest_time(tx: Transaction) -> float:
    """The latest time that any device has written to the audit."""
    return max([tx.head_file.read().time, *(chain.time for chain in CHAINS.all(tx).values())])


def forget_times_after(tx: Transaction, time: float) -> None:
    """Take later times for a clock's mistake. Their entries stay. Only for an exclusive writer."""
    for device, chain in CHAINS.all(tx).items():
        CHAINS.put(tx, device, dataclasses.replace(chain, time=min(chain.time, time)))
    tx.new_head = (tx.new_head or tx.head_file.read())._replace(time=time)


def conditions(person: bytes | None, since: float | None, until: float | None) -> dict[str, object]:
    """SQL conditions, with their values, for one person's entries and for a period."""
    wanted: dict[str, object] = {}
    if person is not None:
        wanted["audit.person = ?"] = person
    if since is not None:
        wanted["time_ms >= ?"] = math.ceil(since * 1000)
    if until is not None:
        wanted["time_ms < ?"] = math.ceil((until + 1) * 1000)
    return wanted


def entries(
    tx: Transaction, wanted: Mapping[str, object], *, newest_first: bool = False
) -> Generator[AuditEntry]:
    """The entries that meet these `conditions`, in order of time."""
    way = "DESC" if newest_first else "ASC"
    where = " AND ".join(wanted) or "TRUE"
    query = f"{_ENTRIES} WHERE {where} ORDER BY time_ms {way}, device {way}, sequence {way}"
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
        return AuditEntry(_short_id(device), sequence, time_ms / 1000, DAMAGED)
    removed = person is not None and personal is None
    return AuditEntry(_short_id(device), sequence, time_ms / 1000, event, personal, removed, person)


def _short_id(device: object) -> str:
    return device.hex()[:8] if isinstance(device, bytes) else "unknown"


def _current_head(tx: Transaction, head: ChainHead) -> ChainHead:
    """A head from before the latest restore says nothing about the chain as it now is."""
    if head.restored < tx.keys.ring.restored:
        return ChainHead(head.device, time=head.time)
    return head


def _link_after(tx: Transaction, previous: bytes, *fields: Any) -> bytes:
    return keyed_hash(tx.keys.ring.audit, "link", tx.keys.store, previous, *fields)


def ends(tx: Transaction) -> dict[bytes, int]:
    """Each device's latest sequence."""
    return {device: chain.sequence for device, chain in CHAINS.all(tx).items()}


def entries_after(
    tx: Transaction, places: Mapping[bytes, int], most: int, conditions: Mapping[str, object]
) -> Iterator[tuple[bytes, AuditEntry]]:
    """Each device's entries after its sequence in `places`, with its id, merged by time.

    Time cannot mark a place, because a slow clock or an offline door writes into the past.
    """
    wanted = " AND ".join(["device = ?", "sequence > ?", *conditions])
    query = f"{_ENTRIES} WHERE {wanted} ORDER BY sequence LIMIT ?"
    chains = [
        tx.connection.rows(query, device, sequence, *conditions.values(), most)
        for device, sequence in places.items()
    ]
    merged = heapq.merge(*chains, key=lambda row: row[2] if isinstance(row[2], int) else 0)
    return ((row[0], _open(tx, row)) for row in itertools.islice(merged, most))


@dataclass(frozen=True)
class ChainReport:
    """How many entries were checked, on how many devices, and what is wrong with them."""

    entries: int
    devices: int
    problems: tuple[str, ...]


def verify(tx: Transaction, head: ChainHead) -> ChainReport:
    """Check every chain. `head` must have been read before the transaction began."""
    chains = CHAINS.all(tx)
    head = _current_head(tx, head)
    devices = _devices(tx)
    if head.sequence:
        devices.add(head.device)
    total, problems = 0, []
    for device in sorted(devices, key=repr):
        chain = chains.get(device, Chain())
        checked, found = _check(tx, device, chain, head)
        total += checked
        name = f"device {_short_id(device)} ({chain.door or 'no door'})"
        problems += [f"{name}: {problem}" for problem in found]
    keyless = tx.connection.rows(
        "SELECT person FROM audit WHERE person IS NOT NULL EXCEPT SELECT person FROM person_keys"
    )
    if erased := {person for (person,) in keyless} - REMOVED.all(tx).keys():
        problems.append(f"people in the log were deleted, but not by authcore ({len(erased)})")
    return ChainReport(total, len(devices), tuple(problems))


def _devices(tx: Transaction) -> set[bytes]:
    chains = "SELECT id FROM site_records WHERE kind = 'chain'"
    return {id for (id,) in tx.connection.rows(f"SELECT DISTINCT device FROM audit UNION {chains}")}


def _check(tx: Transaction, device: bytes, chain: Chain, head: ChainHead) -> tuple[int, list[str]]:
    ends = [(chain.sequence, chain.link)]
    if device == head.device:
        ends.append((head.sequence, head.link))
    query = f"{select('audit')} WHERE device = ? ORDER BY sequence"
    previous, link, checked, problems = chain.pruned, chain.pruned_link, 0, []
    for *fields, stored in tx.connection.stream(query, device):
        checked, sequence = checked + 1, fields[1]
        if not isinstance(sequence, int) or not isinstance(stored, bytes):
            problems.append(f"the entry after {previous} was altered")
            continue
        if sequence > previous + 1:
            if (previous + 1, sequence - 1) not in chain.gaps:
                problems.append(f"entries {previous + 1} to {sequence - 1} were removed")
        elif not hmac.compare_digest(_link_after(tx, link, *fields), stored):
            problems.append(f"entry {sequence} was altered or moved")
        elif any(end == sequence and known != stored for end, known in ends):
            problems.append(f"entry {sequence} is not the one that this device wrote")
        previous, link = sequence, stored
    last = max(end for end, _ in ends)
    if previous < last:
        problems.append(f"entries {previous + 1} to {last} were cut off the end")
    elif previous > chain.sequence:
        problems.append("the record of where this chain ends was removed or rolled back")
    return checked, problems


def accept_gaps(tx: Transaction) -> int:
    """Let each chain go on from its last entry, and count the entries that are newly missing."""
    lost, chains = 0, CHAINS.all(tx)
    for device in _devices(tx):
        chain = chains.get(device, Chain())
        last, link, gaps = chain.pruned, chain.pruned_link, []
        query = "SELECT sequence, link FROM audit WHERE device = ? ORDER BY sequence"
        for sequence, stored in tx.connection.stream(query, device):
            if sequence > last + 1:
                gaps.append((last + 1, sequence - 1))
            last, link = sequence, stored
        lost += sum(end - start + 1 for start, end in set(gaps) - set(chain.gaps))
        lost += max(chain.sequence - last, 0)
        mended = dataclasses.replace(chain, sequence=last, link=link, gaps=tuple(gaps))
        CHAINS.put(tx, device, mended)
    return lost


def prune(store: Store, before: float, log: Callable[[Transaction, int], None]) -> int:
    """Delete each chain's entries up to its first one at or after `before`, and count them.

    `log` is given the count before anything goes. The deletion is in steps, each of which leaves
    the chains whole: doors get their turn, and a nearly full disk needs room for one step only.
    """
    store.database.empty_log()
    with store.transaction("exclusive") as tx:
        restored, ends, count = tx.keys.ring.restored, {}, 0
        for device, chain in CHAINS.all(tx).items():
            query = "SELECT min(sequence) FROM audit WHERE device = ? AND time_ms >= ?"
            kept = tx.connection.value(query, device, math.ceil(before * 1000))
            ends[device] = kept - 1 if kept else chain.sequence
            count += tx.connection.value(f"SELECT count(*) {_UP_TO}", device, ends[device])
        log(tx, count)
    step = _MOST_PER_COMMIT
    for device, end in ends.items():
        done = False
        while not done:
            try:
                with store.transaction("exclusive") as tx:
                    done = tx.keys.ring.restored != restored or _delete(tx, device, end, step)
            except DiskFull:
                done = False
                if step == 1:
                    raise
                step = max(step // 4, 1)
            store.database.empty_log(wait=step < _MOST_PER_COMMIT)
    if count:
        with contextlib.suppress(DiskFull):  # The space is then reused, if not given back.
            store.database.reclaim("audit", count)
    return count


def _delete(tx: Transaction, device: bytes, end: int, most: int) -> bool:
    """Delete the next entries up to `end`, and say whether that was all of them."""
    chain = CHAINS.get(tx, device) or Chain()
    query = f"SELECT sequence, link {_UP_TO} ORDER BY sequence LIMIT {most}"
    rows = tx.connection.rows(query, device, end)
    done = len(rows) < most
    if done and end == chain.sequence:  # Even where the last entries were cut off.
        rows.append((end, chain.link))
    if rows:
        through, link = rows[-1]
        tx.connection.execute(f"DELETE {_UP_TO}", device, through)
        CHAINS.put(tx, device, dataclasses.replace(chain, pruned=through, pruned_link=link))
    return done
