"""Reading the audit onwards from a place in it.

Time gives no such place: a device with a slow clock, or one that was offline, writes into the past.
Each device's entries are committed in sequence, so the place is a sequence for each device.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator, Mapping

from authcore.store import audit
from authcore.store.audit import CHAINS, AuditEntry
from authcore.store.transaction import Transaction

_AFTER = (
    "SELECT device, sequence, time_ms, audit.person, audit.sealed, personal, person_keys.sealed "
    "FROM audit LEFT JOIN person_keys USING (person) WHERE device = ? AND sequence > ? AND {} "
    "ORDER BY sequence LIMIT ?"
)


def ends(tx: Transaction) -> dict[bytes, int]:
    """Each device's latest sequence."""
    return {device: chain.sequence for device, chain in CHAINS.all(tx).items()}


def entries_after(
    tx: Transaction, places: Mapping[bytes, int], most: int, conditions: Mapping[str, object]
) -> Iterator[tuple[bytes, AuditEntry]]:
    """Each of those devices' later entries in sequence, with its id, merged by time."""
    query = _AFTER.format(" AND ".join(conditions) or "TRUE")
    chains = [
        tx.connection.rows(query, device, sequence, *conditions.values(), most)
        for device, sequence in places.items()
    ]
    merged = heapq.merge(*chains, key=lambda row: row[2] if isinstance(row[2], int) else 0)
    return ((row[0], audit._open(tx, row)) for row in itertools.islice(merged, most))
