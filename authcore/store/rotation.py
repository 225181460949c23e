"""Changing a store's keys: a new root, and slots added or removed."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

from sqlalchemy import Connection, select

from authcore.store import schema
from authcore.store.database import Database
from authcore.store.keyring import Keys
from authcore.store.sealing import new_key
from authcore.store.slots import Slot
from authcore.store.store import Transaction


def set_slots(tx: Transaction, slots: Iterable[Slot], *, new_root: bool) -> None:
    """Make these the store's slots. Whoever held a removed one knows the root, so replace it."""
    old = tx.keys
    ring = dataclasses.replace(old.ring, slots=tuple(slots))
    tx.keys = Keys(old.store, old.generation + 1, new_key() if new_root else old.root, ring)
    if new_root:
        rewrap(tx.connection, old, tx.keys)
    save(tx.database, tx.connection, tx.keys)


def save(database: Database, connection: Connection, keys: Keys) -> None:
    """Write the keys, leaving nothing of the earlier ones in the database's pages."""
    keys.save(connection)
    database.scrub(connection, schema.meta)


def rewrap(connection: Connection, old: Keys, new: Keys) -> None:
    """Move every person's key from one root to another."""
    rows = [
        {"person": person, "sealed": new.wrap(person, old.unwrap(person, sealed))}
        for person, sealed in connection.execute(select(schema.person_keys))
    ]
    connection.execute(schema.person_keys.delete())
    if rows:
        connection.execute(schema.person_keys.insert(), rows)
