"""The tables of a store. Nothing in them names a person or shows a waveform."""

from __future__ import annotations

FORMAT_VERSION = 3
"""Of a store and of its backups. It rises with anything that an older reader must not ignore."""

_DEFINITIONS = {
    # `generation` rises whenever the keyring changes, and `revision` whenever a reference does.
    "meta": (
        "store BLOB NOT NULL, format INTEGER NOT NULL, generation INTEGER NOT NULL, "
        "revision BIGINT NOT NULL, keyring BLOB NOT NULL",
        "store",
    ),
    # `tag` shows damage to a slot whose secret is not at hand.
    "slots": (
        "id BLOB NOT NULL, kind VARCHAR NOT NULL, salt BLOB NOT NULL, ephemeral BLOB NOT NULL, "
        "sealed BLOB NOT NULL, tag BLOB NOT NULL",
        "id",
    ),
    "people": (
        "id BLOB NOT NULL, name_hash BLOB NOT NULL UNIQUE, badge_hash BLOB UNIQUE, "
        "details BLOB NOT NULL, standing BLOB NOT NULL",
        "id",
    ),
    # Apart from `people`, so that it is small enough to rewrite whole when a key is destroyed.
    "person_keys": ("person BLOB NOT NULL, sealed BLOB NOT NULL", "person"),
    "records": (
        "person BLOB NOT NULL, kind VARCHAR NOT NULL, modality VARCHAR NOT NULL, "
        "number BIGINT NOT NULL, sealed BLOB NOT NULL",
        "person, kind, modality, number",
    ),
    "site_records": ("kind VARCHAR NOT NULL, id BLOB NOT NULL, sealed BLOB NOT NULL", "kind, id"),
    "audit": (
        "device BLOB NOT NULL, sequence BIGINT NOT NULL, time_ms BIGINT NOT NULL, person BLOB, "
        "sealed BLOB NOT NULL, personal BLOB, link BLOB NOT NULL",
        "device, sequence",
    ),
}

TABLES = {
    table: tuple(column.split()[0] for column in columns.split(","))
    for table, (columns, _) in _DEFINITIONS.items()
}
"""The columns of each table that a backup holds, `meta` first."""

PRIMARY_KEYS = {table: tuple(key.split(", ")) for table, (_, key) in _DEFINITIONS.items()}

CREATE_CHANGES = (
    "CREATE TABLE authcore_changes (source VARCHAR NOT NULL, kind VARCHAR NOT NULL, "
    "id BLOB NOT NULL, stamp BIGINT NOT NULL, PRIMARY KEY (source, kind, id))"
)
"""On PostgreSQL, and in a door's copy: the transaction that last changed each record."""
SITE_RECORD = "SELECT sealed FROM site_records WHERE kind = ? AND id = ?"
PUT_SITE_RECORD = (
    "INSERT INTO site_records VALUES (?, ?, ?) "
    "ON CONFLICT (kind, id) DO UPDATE SET sealed = excluded.sealed"
)

CREATE = (
    *(
        f"CREATE TABLE IF NOT EXISTS {table} ({columns}, PRIMARY KEY ({key}))"
        for table, (columns, key) in _DEFINITIONS.items()
    ),
    "CREATE INDEX IF NOT EXISTS records_by_kind ON records (kind, modality, number)",
    "CREATE INDEX IF NOT EXISTS ix_audit_time_ms ON audit (time_ms)",
    "CREATE INDEX IF NOT EXISTS ix_audit_person ON audit (person)",
)


def select(table: str) -> str:
    """A query for every row. It names the columns, so that a damaged name is an error."""
    return f"SELECT {', '.join(TABLES[table])} FROM {table}"
