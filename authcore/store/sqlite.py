"""A SQLite file, also on a disk that is full or read-only."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from authcore.errors import StoreError
from authcore.files import make_folder
from authcore.store import schema
from authcore.store.connection import Connection, DiskFull, Mode, Row, Stale, Unreadable

if sys.platform != "win32":
    import fcntl

_DAMAGE = (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_NO_SHARED_MEMORY = (
    sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_FULL
)  # fmt: skip
_INCREMENTAL = 2
_WAIT = "wait for the other program that is using it"

HAS_WAL_RESET_BUG = sqlite3.sqlite_version_info < (3, 51, 3)
"""Whether a checkpoint beside a writer can lose a commit."""
TAKES_TURNS = HAS_WAL_RESET_BUG and sys.platform != "win32"
"""Whether writes and checkpoints take turns under a lock of our own, which avoids that."""


class SQLiteFile:
    """Where the database is. A missing file is never taken for a new, empty one."""

    def __init__(self, path: Path, wait_s: float) -> None:
        self.path = path
        self.name = str(path)
        self.wait_s = wait_s

    def connect(self) -> SQLiteConnection:
        """Connections share memory through a file. Where that cannot be made, one works alone."""
        try:
            return SQLiteConnection(self, "mode=rw", alone=False)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF not in _NO_SHARED_MEMORY:
                raise
        if os.access(self.path.resolve().parent, os.W_OK):
            return SQLiteConnection(self, "mode=rw", alone=True)
        # `immutable` would ignore the commits that are still in a log.
        logged = Path(f"{self.path.resolve()}-wal").exists()
        return SQLiteConnection(
            self, "mode=ro&vfs=unix-none" if logged else "mode=ro&immutable=1", alone=True
        )

    def create(self) -> None:
        """Make the file, unless it exists."""
        make_folder(self.path.parent)
        if not self.path.exists():
            self.path.touch(mode=0o600)  # SQLite gives its log the permissions of this file.
        with contextlib.closing(self.connect()) as connection:
            if not connection.value("PRAGMA page_count"):
                connection.rows(f"PRAGMA auto_vacuum = {_INCREMENTAL}")
            connection.rows("PRAGMA journal_mode = WAL")

    def identity(self) -> tuple[int, int] | None:
        """Changes when another file takes this one's name."""
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_dev, status.st_ino

    def explain(self, error: Exception) -> StoreError | None:
        """The error in an operator's words, if it is SQLite's."""
        if isinstance(error, UnicodeDecodeError):  # SQLite's message quoted damaged bytes.
            return self.damaged("its schema is not text")
        if not isinstance(error, sqlite3.Error):
            return None
        cause = str(error).strip().partition("\n")[0]
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
        if code == sqlite3.SQLITE_FULL:
            return DiskFull(self.unavailable(cause, "free some disk space"))
        if isinstance(error, sqlite3.DatabaseError) and code in _DAMAGE:
            return self.damaged(cause)
        if code == sqlite3.SQLITE_BUSY:
            return StoreError(self.unavailable(cause, _WAIT))
        remedy = "check its permissions, its disk and the free space"
        return StoreError(self.unavailable(cause, remedy))

    def unavailable(self, cause: str, remedy: str) -> str:
        """The message for a store that is sound, but cannot be used now."""
        return f"The store {self.name} is unavailable ({cause}); {remedy}."

    def damaged(self, cause: str) -> Unreadable:
        """The error for a file that is not sound."""
        return Unreadable(f"The store {self.name} is damaged ({cause}); restore it from a backup.")


class SQLiteConnection(Connection):
    """A connection to the file that had the store's name when it was opened."""

    def __init__(self, file: SQLiteFile, options: str, *, alone: bool) -> None:
        self._file, self._alone, self._identity = file, alone, file.identity()
        self._streams: list[sqlite3.Cursor] = []
        self._turn: int | None = None
        self._raw = sqlite3.connect(
            f"{file.path.absolute().as_uri()}?{options}",
            uri=True,
            timeout=file.wait_s,
            isolation_level=None,
            check_same_thread=False,
        )
        try:
            if alone:
                self.rows("PRAGMA locking_mode = EXCLUSIVE")
            self.rows("PRAGMA synchronous = FULL")
            self.rows("PRAGMA fullfsync = ON")  # On macOS, fsync stops at the disk's cache.
            self.rows("PRAGMA secure_delete = ON")
            self._log = f"{file.path.resolve()}-wal"
        except BaseException:
            self._raw.close()
            raise

    def execute(self, sql: str, *values: object) -> int:
        return self._raw.execute(sql, values).rowcount

    def execute_many(self, sql: str, rows: Sequence[Row]) -> None:
        self._raw.executemany(sql, rows)

    def rows(self, sql: str, *values: object) -> list[Row]:
        return self._raw.execute(sql, values).fetchall()

    def stream(self, sql: str, *values: object) -> Iterator[Row]:
        self._streams.append(self._raw.execute(sql, values))
        return self._streams[-1]

    def begin(self, mode: Mode) -> None:
        self._require_in_place()
        if mode != "read":
            self._take_turn()
        self._raw.execute("BEGIN" if mode == "read" else "BEGIN IMMEDIATE")

    def commit(self) -> None:
        self._raw.execute("COMMIT")
        self._require_in_place()  # What went into a file that was set aside is not on record.

    def release(self) -> bool:
        try:
            while self._streams:
                self._streams.pop().close()
            self._raw.rollback()
        except sqlite3.Error:
            return False
        finally:
            if self._turn is not None:
                os.close(self._turn)
                self._turn = None
        return not self._alone

    def close(self) -> None:
        self._raw.close()

    def columns(self, table: str) -> set[str]:
        return {name for (name,) in self.rows("SELECT name FROM pragma_table_info(?)", table)}

    def create_tables(self, *, afresh: bool = False) -> None:
        for table in schema.TABLES if afresh else ():
            self.execute(f"DROP TABLE IF EXISTS {table}")
        for statement in schema.CREATE:
            self.execute(statement)

    def check(self) -> None:
        if (found := self.value("PRAGMA integrity_check(1)")) != "ok":
            raise self._file.damaged(str(found).splitlines()[-1])
        for table in schema.TABLES:
            self.rows(f"{schema.select(table)} LIMIT 0")

    def scrub(self, table: str) -> None:
        # `secure_delete` zeroes a deleted row, but not copies that rebalancing left in the unused
        # part of other pages. Emptying the table zeroes every one of its pages.
        rows = self.rows(f"SELECT * FROM {table}")
        self.execute(f"DELETE FROM {table}")
        self.insert(table, rows)

    def empty_log(self, *, wait: bool = True) -> bool:
        self._take_turn()
        usual = self.value("PRAGMA busy_timeout")
        self.rows(f"PRAGMA busy_timeout = {usual if wait else 50}")
        try:
            return not self.value("PRAGMA wal_checkpoint(TRUNCATE)")
        finally:
            self.rows(f"PRAGMA busy_timeout = {usual}")

    def reclaim(self, table: str, deleted: int) -> None:
        self._take_turn()
        free = self.value("PRAGMA freelist_count")
        if self.value("PRAGMA auto_vacuum") == _INCREMENTAL:
            for done in range(free.bit_length()):  # Each step makes room for one twice its size.
                self._raw.executescript(f"PRAGMA incremental_vacuum({2**done})")
                self.empty_log()
        elif 10 * free >= self.value("PRAGMA page_count"):
            # A file without auto-vacuum shrinks only by being written anew, which turns that on.
            self.rows(f"PRAGMA auto_vacuum = {_INCREMENTAL}")
            self.execute("VACUUM")
            self.empty_log()

    def _require_in_place(self) -> None:
        if self._file.identity() != self._identity:
            raise Stale(self._file.unavailable("it was just replaced", "try again"))

    def _take_turn(self) -> None:
        """SQLite checkpoints after a commit has let go of its own lock, so hold one across both.

        The log is the file to lock: closing the database's own would drop SQLite's locks on it.
        """
        if sys.platform == "win32" or not TAKES_TURNS or self._turn is not None or self._alone:
            return None
        try:
            self._turn = os.open(self._log, os.O_RDONLY)
        except FileNotFoundError:  # A new file has no log yet.
            return None
        started = time.monotonic()
        while True:
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(self._turn, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if (waited := time.monotonic() - started) > self._file.wait_s:
                raise StoreError(self._file.unavailable("database is locked", _WAIT))
            time.sleep(min(0.0005 + waited / 4, 0.01))
