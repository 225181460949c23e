"""Sealed records that belong to no person. `kinds.py` declares them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

from authcore.policy.policy import SiteRules
from authcore.store.manifest import VOUCHED_KINDS
from authcore.store.schema import PUT_SITE_RECORD, SITE_RECORD
from authcore.store.transaction import Transaction

T = TypeVar("T")


@dataclass(frozen=True)
class SiteRecords(Generic[T]):
    """The records of one kind, each found by an id. One that is not sound raises `Tampered`."""

    kind: str
    type: type[T]

    def get(self, tx: Transaction, id: bytes, *, lock: bool = False) -> T | None:
        """The record, if there is one. With `lock`, no other writer changes it meanwhile."""
        if lock:
            tx.lock(self.kind.encode() + id)
        sealed = tx.connection.value(SITE_RECORD, self.kind, id)
        if sealed is not None:
            return self._open(tx, id, sealed)
        if self.kind in VOUCHED_KINDS:
            tx.manifest.check(self.kind, id, None)
        return None

    def all(self, tx: Transaction) -> dict[bytes, T]:
        """Every record, by id."""
        rows = tx.connection.rows("SELECT id, sealed FROM site_records WHERE kind = ?", self.kind)
        return {id: self._open(tx, id, sealed) for id, sealed in rows}

    def put(self, tx: Transaction, id: bytes, value: T) -> None:
        """Add or replace a record. A writer that is not exclusive must have locked it."""
        sealed = tx.keys.site.seal(value, self.kind, id)
        if self.kind in VOUCHED_KINDS:
            tx.vouch(self.kind, id, tx.manifest.site_version(self.kind, id, sealed))
        tx.connection.execute(PUT_SITE_RECORD, self.kind, id, sealed)

    def delete(self, tx: Transaction, id: bytes) -> bool:
        """Delete a record, and say whether there was one."""
        if self.kind in VOUCHED_KINDS:
            tx.vouch(self.kind, id, None)
        delete = "DELETE FROM site_records WHERE kind = ? AND id = ?"
        return bool(tx.connection.execute(delete, self.kind, id))

    def _open(self, tx: Transaction, id: bytes, sealed: bytes) -> T:
        if self.kind in VOUCHED_KINDS:
            tx.manifest.check(self.kind, id, tx.manifest.site_version(self.kind, id, sealed))
        return tx.keys.site.open(sealed, self.type, self.kind, id)


class StoredRules:
    """The rules in the site record. Where that is lost, they are the defaults, and doors shut."""

    def get(self, tx: Transaction, id: bytes = b"") -> SiteRules:
        """The site's rules."""
        return tx.manifest.record.rules

    def put(self, tx: Transaction, id: bytes, rules: SiteRules) -> None:
        """Replace them, in an exclusive transaction."""
        assert tx.mode == "exclusive"
        tx.manifest.set_rules(rules)
