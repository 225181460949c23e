"""Sealed records that belong to no person: calibrations, rate limits, codes, signs of life."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

from authcore.store.transaction import Transaction

T = TypeVar("T")

_ONE = "WHERE kind = ? AND id = ?"
_PUT = (
    "INSERT INTO site_records VALUES (?, ?, ?) "
    "ON CONFLICT (kind, id) DO UPDATE SET sealed = excluded.sealed"
)


@dataclass(frozen=True)
class SiteRecords(Generic[T]):
    """The records of one kind, each found by an id."""

    kind: str
    type: type[T]

    def get(self, tx: Transaction, id: bytes, *, lock: bool = False) -> T | None:
        """The record, if there is one. With `lock`, no other writer changes it meanwhile."""
        if lock:
            tx.lock(self.kind.encode() + id)
        sealed = tx.connection.value(f"SELECT sealed FROM site_records {_ONE}", self.kind, id)
        return None if sealed is None else tx.keys.site.open(sealed, self.type, self.kind, id)

    def all(self, tx: Transaction) -> dict[bytes, T]:
        """Every record, by id."""
        rows = tx.connection.rows("SELECT id, sealed FROM site_records WHERE kind = ?", self.kind)
        return {id: tx.keys.site.open(sealed, self.type, self.kind, id) for id, sealed in rows}

    def put(self, tx: Transaction, id: bytes, value: T) -> None:
        """Add or replace a record. A writer that is not exclusive must have locked it."""
        tx.connection.execute(_PUT, self.kind, id, tx.keys.site.seal(value, self.kind, id))

    def delete(self, tx: Transaction, id: bytes) -> bool:
        """Delete a record, and say whether there was one."""
        return bool(tx.connection.execute(f"DELETE FROM site_records {_ONE}", self.kind, id))
