"""A SQLite file or a PostgreSQL server, with its connections and transactions."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from authcore.errors import StoreError
from authcore.registry import missing_extra
from authcore.store import schema
from authcore.store.connection import Connection, Mode, Stale, Unreadable
from authcore.store.sqlite import SQLiteFile

if TYPE_CHECKING:
    from authcore.store.postgresql import PostgreSQLServer

__all__ = ["Database", "Mode", "Unreadable"]

WAIT_S = 10
_MOST_IDLE = 5


class Database:
    """Every failure comes out as a `StoreError`."""

    def __init__(self, location: Path | str) -> None:
        self.location = location
        self.file = location if isinstance(location, Path) else None
        self._driver = _driver(location, WAIT_S)
        self.name = self._driver.name
        self._idle: list[Connection] = []

    def close(self) -> None:
        """Close every connection that is not in use. The next transaction opens a new one."""
        while connection := self._take_idle():
            connection.close()

    def has_store(self) -> bool:
        """Whether a store is here. Another program's tables are never taken for one."""
        if self.file and not os.path.lexists(self.file):
            return False
        with self.transaction("read") as connection:
            if {"store", "format"} <= connection.columns("meta"):
                return True
            taken = sorted(filter(connection.columns, schema.TABLES))
        if taken:
            # A file can be set aside, but a server's tables could only be dropped.
            raise (Unreadable if self.file else StoreError)(
                f"{self.name} has a table named {taken[0]}, but it is damaged or another "
                "program's; give authcore a database of its own, and restore any backup there."
            )
        return False

    @contextlib.contextmanager
    def creating(self, *, afresh: bool = False) -> Iterator[Connection]:
        """An exclusive transaction in which the tables exist. `afresh` empties them."""
        if isinstance(self._driver, SQLiteFile):
            with self._errors():
                self._driver.create()
        with self.transaction("exclusive") as connection:
            connection.create_tables(afresh=afresh)
            yield connection

    @contextlib.contextmanager
    def transaction(self, mode: Mode) -> Iterator[Connection]:
        """Commits, durably, if the block ends without an error."""
        with self._errors():
            connection = self._begun(mode)
            try:
                yield connection
                connection.commit()
            finally:
                self._put_back(connection)

    def empty_log(self, *, wait: bool = True) -> bool:
        """Empty SQLite's write-ahead log. False if another program's reading prevented it."""
        if not self.file:
            return True
        with self._between_transactions() as connection:
            return connection.empty_log(wait=wait)

    def erase_old_keys(self, done: str) -> None:
        """After keys were destroyed, erase their copies in SQLite's log. `done` says what was."""
        if not self.empty_log():
            raise StoreError(
                f"{done}, but another program is reading the store, so its log still holds the "
                "old key; when that has finished, run `authcore store check`."
            )

    def reclaim(self, table: str, deleted: int) -> None:
        """Give the disk back the space of that many rows, which were deleted from `table`."""
        with self._between_transactions() as connection:
            connection.reclaim(table, deleted)

    def set_aside(self) -> str:
        """Rename a damaged SQLite file and its log, to make way for a new one. Gives its name."""
        self.close()
        mark = f".damaged-{os.urandom(3).hex()}"
        with self._errors():
            for ending in ("-shm", "-wal", ""):
                with contextlib.suppress(FileNotFoundError):
                    Path(f"{self.file}{ending}").rename(f"{self.file}{mark}{ending}")
        return f"{self.file}{mark}"

    @contextlib.contextmanager
    def _between_transactions(self) -> Iterator[Connection]:
        with self._errors():
            connection = self._begun("read")
            try:
                connection.release()
                yield connection
            finally:
                self._put_back(connection)

    def _begun(self, mode: Mode) -> Connection:
        """A connection that lay idle may be to a file or a session that has gone since."""
        if connection := self._take_idle():
            with contextlib.suppress(Stale):
                return self._begin(connection, mode)
            self.close()
        return self._begin(self._driver.connect(), mode)

    def _begin(self, connection: Connection, mode: Mode) -> Connection:
        try:
            connection.begin(mode)
        except BaseException:
            self._put_back(connection)
            raise
        return connection

    def _take_idle(self) -> Connection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _put_back(self, connection: Connection) -> None:
        if connection.release() and len(self._idle) < _MOST_IDLE:
            self._idle.append(connection)
        else:
            connection.close()

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"{error.filename or self.name} cannot be written ({error.strerror}); "
                "check its folder's permissions and free space."
            ) from None
        except Exception as error:
            if explained := self._driver.explain(error):
                raise explained from None
            raise


def _driver(location: Path | str, wait_s: float) -> SQLiteFile | PostgreSQLServer:
    if isinstance(location, Path):
        return SQLiteFile(location, wait_s)
    try:
        from authcore.store.postgresql import PostgreSQLServer
    except ImportError:
        raise missing_extra("postgresql") from None
    return PostgreSQLServer(location, wait_s)
