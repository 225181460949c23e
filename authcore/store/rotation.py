"""Changing a store's keys: a new root, slots added or removed, or another format."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

from authcore.store import migrations
from authcore.store.connection import Connection
from authcore.store.keyring import Keys
from authcore.store.sealing import new_key
from authcore.store.slots import Slot
from authcore.store.transaction import Transaction


def set_slots(tx: Transaction, slots: Iterable[Slot], *, new_root: bool) -> None:
    """Make these the store's slots. Whoever held a removed one knows the root, so replace it."""
    old = tx.keys
    ring = dataclasses.replace(old.ring, slots=tuple(slots))
    root = new_key() if new_root else old.root
    tx.keys = Keys(old.store, old.format, old.generation + 1, root, ring)
    if new_root:
        rewrap(tx.connection, old, tx.keys)
    tx.keys.save(tx.connection)


def set_format(tx: Transaction, format: int) -> None:
    """Migrate the store, in an exclusive transaction."""
    old = tx.keys
    if format != old.format:
        migrations.migrate(tx.connection, old.format, format)
        tx.keys = Keys(old.store, format, old.generation, old.root, old.ring)
        tx.keys.save(tx.connection)


def rewrap(connection: Connection, old: Keys, new: Keys) -> None:
    """Move every person's key from one root to another."""
    rows = [
        (person, new.wrap(person, old.unwrap(person, sealed)))
        for person, sealed in connection.rows("SELECT person, sealed FROM person_keys")
    ]
    connection.execute("DELETE FROM person_keys")
    connection.insert("person_keys", rows)
