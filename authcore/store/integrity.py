"""Opening everything in a store, to find damage before a person at the door does."""

from __future__ import annotations

from typing import Any

from sqlalchemy import select

from authcore.store import people, schema
from authcore.store.sealing import Tampered
from authcore.store.slots import WrappedRoot
from authcore.store.store import Transaction


def check(tx: Transaction) -> int:
    """Count the sealed records outside the audit. Raises `Tampered` at the first bad one."""
    slots = tx.connection.execute(select(schema.slots)).all()
    if len(slots) != len(tx.keys.ring.slots):
        raise Tampered
    if any(tx.keys.tag(WrappedRoot(*row[:-1])) != row.tag for row in slots):
        raise Tampered
    count = len(slots) + sum(1 for _ in people.everyone(tx))
    anything: Any = Any
    for kind, id, sealed in tx.connection.execute(select(schema.site_records)):
        tx.keys.site.open(sealed, anything, kind, id)
        count += 1
    keys = schema.person_keys
    query = select(schema.records, keys.c.sealed).outerjoin(
        keys, keys.c.person == schema.records.c.person
    )
    with tx.connection.execute(query, execution_options={"yield_per": 500}) as rows:
        for person, kind, modality, number, sealed, key in rows:
            tx.keys.sealer_of(person, key).open(sealed, anything, kind, modality, number)
            count += 1
    return count
