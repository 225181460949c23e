"""Opening everything in a store, to find damage before a person at the door does."""

from __future__ import annotations

from collections import Counter
from typing import Any

from sqlalchemy import func, select

from authcore.store import people, schema
from authcore.store.people import Account
from authcore.store.records import REFERENCES, TEMPLATES
from authcore.store.sealing import Tampered
from authcore.store.slots import WrappedRoot
from authcore.store.store import Transaction

_ANYTHING: Any = Any
_MOST_NAMED = 10

Held = Counter[tuple[bytes, str, str]]
"""How many records there are of each person, kind and modality."""


def check(tx: Transaction) -> int:
    """Count the sealed records outside the audit. Raises `Tampered`, which says what is damaged."""
    tx.database.check(tx.connection)
    count = _slots(tx) + _site_records(tx)
    held, damaged = _records(tx)
    names, everyone = [], 0
    try:
        for account in people.everyone(tx):
            everyone += 1
            if account.id in damaged or not _complete(account, held):
                names.append(account.person.name)
                damaged.discard(account.id)
        keys = select(func.count()).select_from(schema.person_keys)
        if damaged or everyone != tx.connection.execute(keys).scalar():
            raise Tampered
    except Tampered:
        raise Tampered("Someone's name or key", "remove them if you know who it is") from None
    if names:
        more = " and others" if len(names) > _MOST_NAMED else ""
        raise Tampered(
            f"The enrolment of {', '.join(sorted(names)[:_MOST_NAMED])}{more}",
            "remove them and enrol them again",
        )
    return count + everyone + held.total()


def _slots(tx: Transaction) -> int:
    rows = tx.connection.execute(select(schema.slots)).all()
    if len(rows) != len(tx.keys.ring.slots) or any(
        tx.keys.tag(WrappedRoot(*row[:-1])) != row.tag for row in rows
    ):
        raise Tampered("A key slot", "write them all anew with `authcore key rotate`")
    return len(rows)


def _site_records(tx: Transaction) -> int:
    rows = tx.connection.execute(select(schema.site_records)).all()
    for kind, id, sealed in rows:
        try:
            tx.keys.site.open(sealed, _ANYTHING, kind, id)
        except Tampered:
            raise Tampered(f"The site's {kind} record", "keep the store as evidence") from None
    return len(rows)


def _records(tx: Transaction) -> tuple[Held, set[bytes]]:
    """What everyone holds, and the ids of those who hold something that does not open."""
    held, damaged, keys = Held(), set(), schema.person_keys
    query = select(schema.records, keys.c.sealed).outerjoin(
        keys, keys.c.person == schema.records.c.person
    )
    with tx.connection.execute(query, execution_options={"yield_per": 500}) as rows:
        for person, kind, modality, number, sealed, key in rows:
            held[person, kind, modality] += 1
            try:
                tx.keys.sealer_of(person, key).open(sealed, _ANYTHING, kind, modality, number)
            except Tampered:
                damaged.add(person)
    return held, damaged


def _complete(account: Account, held: Held) -> bool:
    return all(
        held[account.id, TEMPLATES.kind, modality] == count
        and held[account.id, REFERENCES.kind, modality] == 1
        for modality, count in account.person.templates.items()
    )
