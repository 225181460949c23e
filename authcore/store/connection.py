"""What the store asks of a database. `sqlite.py` and `postgresql.py` each provide it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Literal

from authcore.errors import StoreError, Unreachable
from authcore.store import schema

Mode = Literal["read", "write", "exclusive"]
"""A reader sees one snapshot. Writers lock what they change. An exclusive writer is alone."""
Row = tuple[Any, ...]

PATIENCE_S: ContextVar[float | None] = ContextVar("patience", default=None)
"""How long a server may be silent, for a thread that can do without it."""


class Unreadable(StoreError):
    """The file is there, but it is not a sound database."""


class DiskFull(StoreError):
    """The database's disk has no room for this change."""


class Silent(Unreachable):
    """The server gave no answer at all, so asking again would take as long."""


class Stale(StoreError):
    """The connection is to a file or a session that has gone. A new one may work."""


class Connection(ABC):
    """One connection, used by one thread at a time. Statements mark their values with `?`."""

    @abstractmethod
    def execute(self, sql: str, *values: object) -> int:
        """Run a statement, and count the rows that it changed."""

    @abstractmethod
    def execute_many(self, sql: str, rows: Sequence[Row]) -> None:
        """Run a statement once for each row of values."""

    @abstractmethod
    def rows(self, sql: str, *values: object) -> list[Row]:
        """Every row of a query."""

    @abstractmethod
    def stream(self, sql: str, *values: object) -> Iterator[Row]:
        """The rows of a query that may not fit in memory. They end with the transaction."""

    def value(self, sql: str, *values: object) -> Any:
        """The first column of the first row, or None."""
        rows = self.rows(sql, *values)
        return rows[0][0] if rows else None

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        """Add whole rows."""
        if rows:
            self.execute_many(f"INSERT INTO {table} VALUES ({marks(rows[0])})", rows)

    @abstractmethod
    def begin(self, mode: Mode) -> None:
        """Start a transaction. Raises `Stale` if a new connection may do better."""

    @abstractmethod
    def commit(self) -> None:
        """End the transaction, durably."""

    @abstractmethod
    def release(self) -> bool:
        """Roll back whatever is unfinished, and say whether this connection can be used again."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the database."""

    @abstractmethod
    def columns(self, table: str) -> set[str]:
        """The names of a table's columns. None, if there is no such table."""

    @abstractmethod
    def create_tables(self, *, afresh: bool = False) -> None:
        """Make the tables that are missing. `afresh` empties the others."""

    def drop_tables(self) -> None:
        """Erase the store."""
        for table in schema.TABLES:
            self.execute(f"DROP TABLE {table}")

    # Each database needs only some of the rest.

    def lock(self, name: bytes) -> None:  # noqa: B027
        """Keep other writers from `name` until the transaction ends."""

    def check(self) -> None:  # noqa: B027
        """Raise `Unreadable` if the database's own pages, indexes or tables are damaged."""

    def scrub(self, table: str) -> None:  # noqa: B027
        """Leave no trace of a table's deleted rows, where the database allows that."""

    def restamp(self) -> None:  # noqa: B027
        """Make every door's copy fetch the whole store again."""

    def empty_log(self, *, wait: bool = True) -> bool:
        """Outside a transaction, empty the write-ahead log. False if a reader prevented it."""
        return True

    @abstractmethod
    def reclaim(self, table: str, deleted: int) -> None:
        """Outside a transaction, give the disk back the space of that many deleted rows."""


def marks(values: Sequence[object]) -> str:
    """One `?` for each value."""
    return ", ".join("?" * len(values))
