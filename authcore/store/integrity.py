"""Opening everything in a store, to find damage before a person at the door does."""

from __future__ import annotations

from collections import Counter
from typing import Any

from authcore.store import people, schema
from authcore.store.people import Account
from authcore.store.records import REFERENCES, TEMPLATES
from authcore.store.sealing import Tampered
from authcore.store.slots import WrappedRoot
from authcore.store.transaction import Transaction

_ANYTHING: Any = Any
_MOST_NAMED = 10

Held = Counter[tuple[bytes, str, str]]
"""How many records there are of each person, kind and modality."""


def check(tx: Transaction) -> int:
    """Count the sealed records outside the audit. Raises `Tampered`, which says what is damaged."""
    tx.connection.check()
    count = _slots(tx) + _site_records(tx)
    held, damaged = _records(tx)
    names, everyone = [], 0
    try:
        for account in people.everyone(tx):
            everyone += 1
            if account.id in damaged or not _complete(account, held):
                names.append(account.person.name)
                damaged.discard(account.id)
        if damaged or everyone != tx.connection.value("SELECT count(*) FROM person_keys"):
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
    rows = tx.connection.rows(schema.select("slots"))
    if len(rows) != len(tx.keys.ring.slots) or any(
        tx.keys.tag(WrappedRoot(*row[:-1])) != row[-1] for row in rows
    ):
        raise Tampered("A key slot", "write them all anew with `authcore key rotate`")
    return len(rows)


def _site_records(tx: Transaction) -> int:
    rows = tx.connection.rows(schema.select("site_records"))
    for kind, id, sealed in rows:
        try:
            tx.keys.site.open(sealed, _ANYTHING, kind, id)
        except Tampered:
            raise Tampered(f"The site's {kind} record", "keep the store as evidence") from None
    return len(rows)


def _records(tx: Transaction) -> tuple[Held, set[bytes]]:
    """What everyone holds, and the ids of those who hold something that does not open."""
    held, damaged = Held(), set()
    for person, kind, modality, number, sealed, key in tx.connection.stream(
        "SELECT records.person, kind, modality, number, records.sealed, person_keys.sealed "
        "FROM records LEFT JOIN person_keys USING (person)"
    ):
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
