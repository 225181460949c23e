"""Sealed records that belong to no person: calibrations, rate limits, codes, signs of life."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

from sqlalchemy import bindparam, select

from authcore.store.schema import site_records as table
from authcore.store.store import Transaction

T = TypeVar("T")

_ONE = (table.c.kind == bindparam("of_kind")) & (table.c.id == bindparam("of_id"))
_GET = select(table.c.sealed).where(_ONE)
_UPDATE = table.update().where(_ONE)
_DELETE = table.delete().where(_ONE)


@dataclass(frozen=True)
class SiteRecords(Generic[T]):
    """The records of one kind, each found by an id."""

    kind: str
    type: type[T]

    def get(self, tx: Transaction, id: bytes, *, lock: bool = False) -> T | None:
        """The record, if there is one. With `lock`, no other writer changes it meanwhile."""
        if lock:
            tx.lock(self.kind.encode() + id)
        sealed = tx.connection.execute(_GET, {"of_kind": self.kind, "of_id": id}).scalar()
        return None if sealed is None else tx.keys.site.open(sealed, self.type, self.kind, id)

    def all(self, tx: Transaction) -> dict[bytes, T]:
        """Every record, by id."""
        rows = tx.connection.execute(select(table).where(table.c.kind == self.kind))
        return {r.id: tx.keys.site.open(r.sealed, self.type, self.kind, r.id) for r in rows}

    def put(self, tx: Transaction, id: bytes, value: T) -> None:
        """Add or replace a record. A writer that is not exclusive must have locked it."""
        sealed = tx.keys.site.seal(value, self.kind, id)
        changes = {"of_kind": self.kind, "of_id": id, "sealed": sealed}
        if not tx.connection.execute(_UPDATE, changes).rowcount:
            tx.connection.execute(table.insert(), {"kind": self.kind, "id": id, "sealed": sealed})

    def delete(self, tx: Transaction, id: bytes) -> bool:
        """Delete a record, and say whether there was one."""
        return bool(tx.connection.execute(_DELETE, {"of_kind": self.kind, "of_id": id}).rowcount)
