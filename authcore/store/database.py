"""The store's tables, and what `sqlite.py` and `postgresql.py` each provide to hold them."""

import contextlib
import os
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal, Protocol

from authcore.errors import StoreError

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

CREATE = (
    *(
        f"CREATE TABLE IF NOT EXISTS {table} ({columns}, PRIMARY KEY ({key}))"
        for table, (columns, key) in _DEFINITIONS.items()
    ),
    "CREATE INDEX IF NOT EXISTS records_by_kind ON records (kind, modality, number)",
    "CREATE INDEX IF NOT EXISTS ix_audit_time_ms ON audit (time_ms)",
    "CREATE INDEX IF NOT EXISTS ix_audit_person ON audit (person)",
)
CREATE_CHANGES = (
    "CREATE TABLE authcore_changes (source VARCHAR NOT NULL, kind VARCHAR NOT NULL, "
    "id BLOB NOT NULL, stamp BIGINT NOT NULL, PRIMARY KEY (source, kind, id))"
)
"""On PostgreSQL, and in a door's copy: the transaction that last changed each record."""
PEOPLE_WITH_KEYS = (
    "SELECT id, name_hash, badge_hash, details, standing, sealed "
    "FROM people LEFT JOIN person_keys ON person = id"
)
RECORDS_WITH_KEYS = (
    "SELECT records.person, kind, modality, number, records.sealed, person_keys.sealed "
    "FROM records LEFT JOIN person_keys USING (person)"
)

WAIT_S = 10
"""How long to wait for another program's lock."""
PATIENCE_S: ContextVar[float | None] = ContextVar("patience", default=None)
"""How long a server may be silent, in a thread that can do without it."""

Mode = Literal["read", "write", "exclusive"]
"""A reader sees one snapshot. Writers lock what they change. An exclusive writer is alone."""
Row = tuple[Any, ...]


class Unreadable(StoreError):
    """The file is there, but it is not a sound database."""


class DiskFull(StoreError):
    """The database's disk has no room for this change."""


class Stale(StoreError):
    """The connection is to a file or a session that has gone. A new one may work."""


def select(table: str) -> str:
    """A query for every row. It names the columns, so that a damaged name is an error."""
    return f"SELECT {', '.join(TABLES[table])} FROM {table}"


class Connection(Protocol):
    """One connection, used by one thread at a time. Statements mark their values with `?`."""

    def execute(self, sql: str, *values: object) -> int:
        """Run a statement, and count the rows that it changed."""

    def execute_many(self, sql: str, rows: Sequence[Row]) -> None: ...

    def rows(self, sql: str, *values: object) -> list[Row]: ...

    def stream(self, sql: str, *values: object) -> Iterator[Row]:
        """The rows of a query that may not fit in memory. They end with the transaction."""

    def begin(self, mode: Mode) -> None:
        """Raises `Stale` if a new connection may do better."""

    def commit(self) -> None: ...

    def release(self) -> bool:
        """Roll back whatever is unfinished, and say whether this connection can be used again."""

    def close(self) -> None: ...

    def columns(self, table: str) -> set[str]:
        """Empty if there is no such table."""

    def create_tables(self, *, afresh: bool = False) -> None:
        """Make the tables that are missing. `afresh` empties the others."""

    def drop_tables(self) -> None:
        for table in TABLES:
            self.execute(f"DROP TABLE IF EXISTS {table}")

    def value(self, sql: str, *values: object) -> Any:
        """The first column of the first row, or None."""
        rows = self.rows(sql, *values)
        return rows[0][0] if rows else None

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        if rows:
            marks = ", ".join("?" * len(rows[0]))
            self.execute_many(f"INSERT INTO {table} VALUES ({marks})", rows)

    def site_record(self, kind: str, id: bytes) -> bytes | None:
        query = "SELECT sealed FROM site_records WHERE kind = ? AND id = ?"
        sealed: bytes | None = self.value(query, kind, id)
        return sealed

    def put_site_record(self, kind: str, id: bytes, sealed: bytes | None) -> bool:
        """Add or replace a site record, or with None delete it. Says whether a row changed."""
        if sealed is None:
            return self.execute("DELETE FROM site_records WHERE kind = ? AND id = ?", kind, id) > 0
        upsert = "VALUES (?, ?, ?) ON CONFLICT (kind, id) DO UPDATE SET sealed = excluded.sealed"
        return self.execute(f"INSERT INTO site_records {upsert}", kind, id, sealed) > 0

    def lock(self, name: bytes) -> None:
        """On PostgreSQL, keep other writers from `name` until the transaction ends."""
        return

    def restamp(self) -> None:
        """On PostgreSQL, make every door's copy fetch the whole store again."""
        return

    def check(self) -> None:
        """On SQLite, raise `Unreadable` if pages, indexes or tables are damaged."""
        return

    def scrub(self, table: str) -> None:
        """On SQLite, leave no trace of a table's deleted rows."""
        return


class Database(contextlib.AbstractContextManager["Database"]):
    """A pool of connections. Every failure comes out as a `StoreError`."""

    def __init__(self, location: Path | str, name: str = "") -> None:
        self.location, self.name = location, name or str(location)
        self.file = location if isinstance(location, Path) else None
        self._idle: list[Connection] = []

    @abstractmethod
    def _connect(self) -> Connection: ...

    @abstractmethod
    def _explained(self) -> contextlib.AbstractContextManager[None]:
        """Turns the driver's errors into a `StoreError` that names the remedy."""

    @abstractmethod
    def reclaim(self, table: str, deleted: int) -> None:
        """Give the disk back the space of that many rows, which were deleted from `table`."""

    def _create(self) -> None:
        """Make SQLite's file, unless it exists."""

    def empty_log(self, *, wait: bool = True) -> bool:
        """Empty SQLite's write-ahead log. False if another program's reading prevented it."""
        return True

    def set_aside(self) -> str:
        """Rename a damaged SQLite file and its log, to make way for a new one. Returns its name."""
        self.close()
        name = f"{self.file}.damaged-{os.urandom(3).hex()}"
        for ending in ("-shm", "-wal", ""):
            with self._explained(), contextlib.suppress(FileNotFoundError):
                Path(f"{self.file}{ending}").rename(f"{name}{ending}")
        return name

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close every connection that is not in use. The next transaction opens a new one."""
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop().close()

    def has_store(self) -> bool:
        """Whether a store is here. Another program's tables are never taken for one."""
        with self.transaction("read") as connection:
            if {"store", "format"} <= connection.columns("meta"):
                return True
            taken = sorted(filter(connection.columns, TABLES))
        if taken:
            # A file can be set aside, but a server's tables could only be dropped.
            problem = f"has a table {taken[0]} that is damaged or another program's"
            remedy = "give authcore a database of its own, and restore any backup there"
            raise (Unreadable if self.file else StoreError)(f"{self.name} {problem}; {remedy}.")
        return False

    @contextlib.contextmanager
    def creating(self, *, afresh: bool = False) -> Iterator[Connection]:
        """An exclusive transaction in which the tables exist. `afresh` empties them."""
        self._create()
        with self.transaction("exclusive") as connection:
            connection.create_tables(afresh=afresh)
            yield connection

    @contextlib.contextmanager
    def transaction(self, mode: Mode) -> Iterator[Connection]:
        """Commits, durably, if the block ends without an error. A stale connection is replaced."""
        with self._explained():
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = self._connect()
            try:
                try:
                    connection.begin(mode)
                except Stale:
                    self.close()
                    stale, connection = connection, self._connect()
                    stale.close()
                    connection.begin(mode)
                yield connection
                connection.commit()
            finally:
                if connection.release():
                    self._idle.append(connection)
                else:
                    connection.close()
