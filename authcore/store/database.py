"""Connections and locks: all that differs between SQLite and PostgreSQL."""

from __future__ import annotations

import contextlib
import hashlib
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import sqlalchemy
from sqlalchemy import Connection, Table, exc

from authcore.errors import InputError, StoreError
from authcore.files import make_folder
from authcore.registry import missing_extra
from authcore.store import schema

Mode = Literal["read", "write", "exclusive"]
"""A reader sees one snapshot. Writers lock what they change. An exclusive writer is alone."""

WAIT_S = 10
_CONNECT_S = 3
_SQLITE_DAMAGE = (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_LOCK_NOT_AVAILABLE, _DISK_FULL, _NOT_PERMITTED = "55P03", "53100", "42501"  # SQLSTATEs.
_STORE_LOCK = 0x61757468636F7265
_BEGIN_ALONE = f"SELECT pg_advisory_xact_lock({_STORE_LOCK})"
# A kiosk that loses power in the middle of a decision must soon let go of that person.
_BEGIN_SHARED = (
    f"SELECT pg_advisory_xact_lock_shared({_STORE_LOCK}), "
    f"set_config('idle_in_transaction_session_timeout', '{WAIT_S}s', true)"
)


class Unreadable(StoreError):
    """The file is there, but it is not a sound database."""


class Database:
    """A SQLite file or a PostgreSQL URL. Every failure comes out as a `StoreError`."""

    def __init__(self, location: Path | str) -> None:
        self.file = location if isinstance(location, Path) else None
        if isinstance(location, Path):
            self.name = str(location)
            self._engine = sqlalchemy.create_engine(
                "sqlite://",
                creator=lambda: _connect_sqlite(location),
                poolclass=sqlalchemy.QueuePool,
                hide_parameters=True,
            )
        else:
            try:
                self._engine = _postgresql_engine(location)
            except (exc.ArgumentError, ValueError):
                raise InputError(
                    "The store's URL cannot be read; write it as postgresql://USER@HOST:PORT/NAME."
                ) from None
            url = self._engine.url
            self.name = url.set(drivername="postgresql", query={}).render_as_string()

    def close(self) -> None:
        """Close every connection. The next transaction opens a new one."""
        self._engine.dispose()

    def has_store(self) -> bool:
        """Whether a store was ever made here. Another program's tables are never taken for one."""
        if self.file and not os.path.lexists(self.file):
            return False
        with self.transaction("read") as connection:
            inspector = sqlalchemy.inspect(connection)
            taken = sorted(schema.metadata.tables.keys() & inspector.get_table_names())
            columns = inspector.get_columns(schema.meta.name) if schema.meta.name in taken else []
        if taken and not {"store", "format"} <= {column["name"] for column in columns}:
            # A file can be set aside, but a server's tables could only be dropped.
            raise (Unreadable if self.file else StoreError)(
                f"{self.name} has a table named {taken[0]}, but it is damaged or another "
                "program's; give authcore a database of its own, and restore any backup there."
            )
        return bool(taken)

    @contextlib.contextmanager
    def creating(self, *, afresh: bool = False) -> Iterator[Connection]:
        """An exclusive transaction in which the tables exist. `afresh` empties them."""
        with self._errors():
            if self.file:
                make_folder(self.file.parent)
                # SQLite gives its log and shared memory the permissions of this file.
                if not self.file.exists():
                    self.file.touch(mode=0o600)
                with self._engine.connect() as connection:
                    connection.exec_driver_sql("PRAGMA journal_mode = WAL")
        with self.transaction("exclusive") as connection:
            if afresh and self.file:
                schema.metadata.drop_all(connection)
            schema.metadata.create_all(connection)
            if afresh and not self.file:  # Dropping would lose the tables' owner and grants.
                connection.exec_driver_sql(f"TRUNCATE {', '.join(schema.metadata.tables)}")
            yield connection

    @contextlib.contextmanager
    def transaction(self, mode: Mode) -> Iterator[Connection]:
        """Commits, durably, if the block ends without an error."""
        with self._errors(), self._engine.begin() as connection:
            if self.file:
                begin = "BEGIN" if mode == "read" else "BEGIN IMMEDIATE"
            elif mode == "read":
                begin = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY"
            else:
                begin = _BEGIN_SHARED if mode == "write" else _BEGIN_ALONE
            connection.exec_driver_sql(begin)
            yield connection

    def check(self, connection: Connection) -> None:
        """Raise `Unreadable` if SQLite's own pages, indexes or tables are damaged."""
        if self.file:
            if (found := connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar()) != "ok":
                raise self._damaged(str(found).splitlines()[-1])
            for table in schema.metadata.tables.values():
                connection.execute(table.select().limit(0))

    def set_aside(self) -> str:
        """Rename a damaged SQLite file and its log, to make way for a new one. Gives its name."""
        self.close()
        mark = f".damaged-{os.urandom(3).hex()}"
        with self._errors():
            for ending in ("-shm", "-wal", ""):
                with contextlib.suppress(FileNotFoundError):
                    Path(f"{self.file}{ending}").rename(f"{self.file}{mark}{ending}")
        return f"{self.file}{mark}"

    def lock(self, connection: Connection, name: bytes) -> None:
        """Hold `name` until the transaction ends. A SQLite writer is alone already."""
        if not self.file:
            number = int.from_bytes(hashlib.sha256(name).digest()[:8], signed=True)
            connection.exec_driver_sql("SELECT pg_advisory_xact_lock(%s::bigint)", (number,))

    def scrub(self, connection: Connection, table: Table) -> None:
        """Leave no trace of a table's deleted rows in SQLite's pages.

        `secure_delete` zeroes a deleted row, but not copies that rebalancing left in the unused
        part of other pages. Emptying the table zeroes every one of its pages.
        """
        if self.file:
            rows = [tuple(row) for row in connection.execute(table.select())]
            connection.execute(table.delete())
            if rows:
                marks = ", ".join("?" * len(table.columns))
                connection.exec_driver_sql(f"INSERT INTO {table.name} VALUES ({marks})", rows)

    def empty_log(self) -> bool:
        """Empty SQLite's write-ahead log. False if another program's reading prevented it."""
        if not self.file:
            return True
        with self._errors(), self._engine.connect() as connection:
            return not connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").scalar()

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (exc.SQLAlchemyError, sqlite3.Error) as error:
            raise self._explained(getattr(error, "orig", None) or error) from None
        except UnicodeDecodeError:  # SQLite's message quoted damaged bytes.
            raise self._damaged("its schema is not text") from None
        except OSError as error:
            raise StoreError(
                f"{error.filename or self.name} cannot be written ({error.strerror}); "
                "check its folder's permissions and free space."
            ) from None

    def _explained(self, error: BaseException) -> StoreError:
        cause = str(error).strip().partition("\n")[0]
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
        state = getattr(error, "sqlstate", None)
        if code == sqlite3.SQLITE_BUSY or state == _LOCK_NOT_AVAILABLE:
            remedy = "wait for the other program that is using it"
        elif code == sqlite3.SQLITE_FULL or state == _DISK_FULL:
            remedy = "free some disk space"
        elif state == _NOT_PERMITTED:
            remedy = "make that user the database's owner, or a member of the owner's role"
        elif not self.file:
            remedy = "check that the server is running and that `store.url` is right"
        elif isinstance(error, sqlite3.DatabaseError) and code in _SQLITE_DAMAGE:
            return self._damaged(cause)
        else:
            remedy = "check its permissions, its disk and the free space"
        return StoreError(f"The store {self.name} is unavailable ({cause}); {remedy}.")

    def _damaged(self, cause: str) -> Unreadable:
        return Unreadable(f"The store {self.name} is damaged ({cause}); restore it from a backup.")


def _connect_sqlite(path: Path) -> sqlite3.Connection:
    # mode=rw, so that a mistyped or unmounted path never turns into a new, empty database.
    connection = sqlite3.connect(
        f"{path.absolute().as_uri()}?mode=rw",
        uri=True,
        timeout=WAIT_S,
        isolation_level=None,
        check_same_thread=False,
    )
    try:
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA fullfsync = ON")  # On macOS, fsync stops at the disk's cache.
        connection.execute("PRAGMA secure_delete = ON")
    except BaseException:
        connection.close()
        raise
    return connection


def _postgresql_engine(location: str) -> sqlalchemy.Engine:
    url = sqlalchemy.make_url(location).set(drivername="postgresql+psycopg")
    # A kiosk that dies holding a lock, or a server that stops answering, must not stall the rest.
    settings = (
        f"-c lock_timeout={WAIT_S}s -c idle_in_transaction_session_timeout=5min "
        f"-c synchronous_commit=on {url.query.get('options', '')}"
    )
    patience = {
        "connect_timeout": _CONNECT_S,
        "tcp_user_timeout": WAIT_S * 1000,
        "keepalives_idle": _CONNECT_S,
        "keepalives_interval": 1,
    }
    arguments = {name: value for name, value in patience.items() if name not in url.query}
    try:
        return sqlalchemy.create_engine(
            url,
            connect_args={**arguments, "options": settings},
            isolation_level="READ COMMITTED",
            pool_pre_ping=True,
            hide_parameters=True,
        )
    except ImportError:
        raise missing_extra("postgresql") from None
