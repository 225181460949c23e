"""Verifying the audit's chains, and pruning their starts."""

from __future__ import annotations

import contextlib
import dataclasses
import hmac
import math
from collections.abc import Callable
from dataclasses import dataclass

from authcore.store import schema
from authcore.store.audit import CHAINS, Chain, current_head, link_after, short_id
from authcore.store.connection import DiskFull
from authcore.store.head import ChainHead
from authcore.store.kinds import REMOVED
from authcore.store.store import Store, Transaction

_MOST_PER_COMMIT = 20_000


@dataclass(frozen=True)
class ChainReport:
    """How many entries were checked, on how many devices, and what is wrong with them."""

    entries: int
    devices: int
    problems: tuple[str, ...]


def verify(tx: Transaction, head: ChainHead) -> ChainReport:
    """Check every chain. `head` must have been read before the transaction began."""
    chains = CHAINS.all(tx)
    head = current_head(tx, head)
    devices = {
        *chains,
        *(row[0] for row in tx.connection.rows("SELECT DISTINCT device FROM audit")),
    }
    if head.sequence:
        devices.add(head.device)
    total, problems = 0, []
    for device in sorted(devices, key=repr):
        chain = chains.get(device, Chain())
        checked, found = _check(tx, device, chain, head if device == head.device else None)
        total += checked
        name = f"device {short_id(device)} ({chain.door or 'no door'})"
        problems += [f"{name}: {problem}" for problem in found]
    keyless = tx.connection.rows(
        "SELECT person FROM audit WHERE person IS NOT NULL EXCEPT SELECT person FROM person_keys"
    )
    if erased := {person for (person,) in keyless} - REMOVED.all(tx).keys():
        problems.append(f"people in the log were deleted, but not by authcore ({len(erased)})")
    return ChainReport(total, len(devices), tuple(problems))


def _check(
    tx: Transaction, device: bytes, chain: Chain, head: ChainHead | None
) -> tuple[int, list[str]]:
    ends = [(chain.sequence, chain.link), *([(head.sequence, head.link)] if head else [])]
    query = f"{schema.select('audit')} WHERE device = ? ORDER BY sequence"
    previous, link, checked, problems = chain.pruned, chain.pruned_link, 0, []
    for *fields, stored in tx.connection.stream(query, device):
        checked, sequence = checked + 1, fields[1]
        if not isinstance(sequence, int) or not isinstance(stored, bytes):
            problems.append(f"the entry after {previous} was altered")
            continue
        if sequence > previous + 1:
            problems.append(f"entries {previous + 1} to {sequence - 1} were removed")
        elif not hmac.compare_digest(link_after(tx, link, *fields), stored):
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


def prune(store: Store, before: float, log: Callable[[Transaction, int], None]) -> int:
    """Delete each chain's entries up to its first one at or after `before`, and count them.

    `log` is given the count before anything goes. The deletion is in steps, each of which leaves
    the chains whole: doors get their turn, and a nearly full disk needs room for one step only.
    """
    store.database.empty_log()
    with store.transaction("exclusive") as tx:
        ends = {device: _last_before(tx, device, c, before) for device, c in CHAINS.all(tx).items()}
        query = "SELECT count(*) FROM audit WHERE device = ? AND sequence <= ?"
        count: int = sum(tx.connection.value(query, *end) for end in ends.items())
        log(tx, count)
        restored = tx.keys.ring.restored
    step = _MOST_PER_COMMIT
    while ends:
        device, end = next(iter(ends.items()))
        try:
            with store.transaction("exclusive") as tx:
                done = tx.keys.ring.restored != restored or _delete(tx, device, end, step)
            if done:
                del ends[device]
        except DiskFull:
            if step == 1:
                raise
            step = max(step // 4, 1)
        if step < _MOST_PER_COMMIT:
            store.database.empty_log()
    if count:
        with contextlib.suppress(DiskFull):  # The space is then reused, if not given back.
            store.database.reclaim("audit", count)
    return count


def _last_before(tx: Transaction, device: bytes, chain: Chain, time: float) -> int:
    query = "SELECT min(sequence) FROM audit WHERE device = ? AND time_ms >= ?"
    kept = tx.connection.value(query, device, math.ceil(time * 1000))
    return int(kept or chain.sequence + 1) - 1


def _delete(tx: Transaction, device: bytes, end: int, most: int) -> bool:
    """Delete the next entries up to `end`, and say whether that was all of them."""
    chain = CHAINS.get(tx, device) or Chain()
    rows = tx.connection.rows(
        "SELECT sequence, link FROM audit WHERE device = ? AND sequence <= ? "
        "ORDER BY sequence LIMIT ?",
        *(device, end, most),
    )
    done = len(rows) < most
    if done and end == chain.sequence:  # Even where the last entries were cut off.
        rows.append((end, chain.link))
    if rows:
        through, link = rows[-1]
        delete = "DELETE FROM audit WHERE device = ? AND sequence <= ?"
        tx.connection.execute(delete, device, through)
        CHAINS.put(tx, device, dataclasses.replace(chain, pruned=through, pruned_link=link))
    return done
