"""The tables. Nothing in them names a person or shows a waveform."""

from __future__ import annotations

from typing import Any

from sqlalchemy import BigInteger, Column, Index, Integer, LargeBinary, MetaData, String, Table

FORMAT_VERSION = 1
"""Of a store and of its backups. It rises with any field that an older reader must not ignore."""

metadata = MetaData()


def _blob(name: str, *, nullable: bool = False, **options: Any) -> Column[bytes]:
    return Column(name, LargeBinary, nullable=nullable, **options)


meta = Table(
    "meta",
    metadata,
    _blob("store", primary_key=True),
    Column("format", Integer, nullable=False),
    Column("generation", Integer, nullable=False),  # Rises whenever the keyring changes.
    Column("revision", BigInteger, nullable=False),  # Rises whenever a reference changes.
    _blob("keyring"),
)

slots = Table(
    "slots",
    metadata,
    _blob("id", primary_key=True),
    Column("kind", String, nullable=False),
    _blob("salt"),
    _blob("ephemeral"),
    _blob("sealed"),
    _blob("tag"),  # Shows damage to a slot whose secret is not at hand.
)

people = Table(
    "people",
    metadata,
    _blob("id", primary_key=True),
    _blob("name_hash", unique=True),
    _blob("badge_hash", unique=True, nullable=True),
    _blob("details"),
    _blob("standing"),
)

# Apart from `people`, so that it is small enough to rewrite whole when a key is destroyed.
person_keys = Table("person_keys", metadata, _blob("person", primary_key=True), _blob("sealed"))

records = Table(
    "records",
    metadata,
    _blob("person", primary_key=True),
    Column("kind", String, primary_key=True),
    Column("modality", String, primary_key=True),
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    _blob("sealed"),
    Index("records_by_kind", "kind", "modality", "number"),
)

site_records = Table(
    "site_records",
    metadata,
    Column("kind", String, primary_key=True),
    _blob("id", primary_key=True),
    _blob("sealed"),
)

audit = Table(
    "audit",
    metadata,
    _blob("device", primary_key=True),
    Column("sequence", BigInteger, primary_key=True, autoincrement=False),
    Column("time_ms", BigInteger, nullable=False, index=True),
    _blob("person", nullable=True, index=True),
    _blob("sealed"),
    _blob("personal", nullable=True),
    _blob("link"),
)
