"""A SQLite file, also on a disk that is full or read-only."""

import contextlib
import os
import sqlite3
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from authcore.errors import StoreError
from authcore.files import make_folder
from authcore.store import database
from authcore.store.database import Connection, Database, Mode, Row, Unreadable

if sys.platform != "win32":
    import fcntl

HAS_WAL_RESET_BUG = sqlite3.sqlite_version_info < (3, 51, 3)
"""Whether a checkpoint beside a writer can lose a commit. A lock of our own avoids that."""
_DAMAGE = (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_NO_SHARED_MEMORY = ("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR", "SQLITE_FULL")
_INCREMENTAL = 2


class SQLiteDatabase(Database):
    """The database in one file. A missing file is never taken for a new, empty one."""

    file: Path

    def has_store(self) -> bool:
        return os.path.lexists(self.file) and super().has_store()

    def _create(self) -> None:
        with self._explained():
            make_folder(self.file.parent)
            if not self.file.exists():
                self.file.touch(mode=0o600)  # SQLite gives its log the permissions of this file.
            with contextlib.closing(self._connect()) as connection:
                if not connection.value("PRAGMA page_count"):
                    connection.rows(f"PRAGMA auto_vacuum = {_INCREMENTAL}")
                connection.rows("PRAGMA journal_mode = WAL")

    def empty_log(self, *, wait: bool = True) -> bool:
        with self._explained(), contextlib.closing(self._connect()) as connection:
            connection.take_turn()
            if not wait:
                connection.rows("PRAGMA busy_timeout = 50")
            return not connection.value("PRAGMA wal_checkpoint(TRUNCATE)")

    def reclaim(self, table: str, deleted: int) -> None:
        with self._explained(), contextlib.closing(self._connect()) as connection:
            connection.take_turn()
            free, steps = connection.value("PRAGMA freelist_count"), []
            if connection.value("PRAGMA auto_vacuum") == _INCREMENTAL:
                # Each step makes room on the disk for one of twice its size.
                steps = [f"PRAGMA incremental_vacuum({2**n})" for n in range(free.bit_length())]
            elif 10 * free >= connection.value("PRAGMA page_count"):
                steps = [f"PRAGMA auto_vacuum = {_INCREMENTAL}; VACUUM"]
            for step in steps:
                connection.raw.executescript(f"{step}; PRAGMA wal_checkpoint(TRUNCATE)")

    def _connect(self) -> "_Connection":
        """Connections share memory through a file. Where that cannot be made, one works alone."""
        try:
            return _Connection(self.file, "mode=rw", alone=False)
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith(_NO_SHARED_MEMORY):
                raise
        if os.access(self.file.resolve().parent, os.W_OK):
            return _Connection(self.file, "mode=rw", alone=True)
        if _log_of(self.file).exists():  # `immutable` would ignore the commits that it holds.
            return _Connection(self.file, "mode=ro&vfs=unix-none", alone=True)
        return _Connection(self.file, "mode=ro&immutable=1", alone=True)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            problem = f"{error.filename or self.name} cannot be written ({error.strerror})"
            raise StoreError(f"{problem}; check its folder's permissions and free space.") from None
        except (sqlite3.Error, UnicodeDecodeError) as error:  # A message may quote damaged bytes.
            cause = str(error).strip().partition("\n")[0]
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            if code in _DAMAGE:
                raise Unreadable(f"{self.name} is damaged ({cause}); restore a backup.") from None
            kind, remedy = StoreError, "check its permissions, its disk and the free space"
            if code == sqlite3.SQLITE_FULL:
                kind, remedy = database.DiskFull, "free some disk space"
            elif code == sqlite3.SQLITE_BUSY:
                remedy = "wait for the other program that is using it"
            raise kind(f"The store {self.name} is unavailable ({cause}); {remedy}.") from None


def _log_of(path: Path) -> Path:
    return Path(f"{path.resolve()}-wal")


def _identity(path: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None


class _Connection(Connection):
    """A connection to the file that had the store's name when it was opened."""

    def __init__(self, path: Path, options: str, *, alone: bool) -> None:
        self._path, self._alone, self._identity = path, alone, _identity(path)
        self._log, self._held = _log_of(path), contextlib.ExitStack()
        uri = f"{path.absolute().as_uri()}?{options}"
        self.raw = sqlite3.connect(
            uri, timeout=database.WAIT_S, isolation_level=None, check_same_thread=False, uri=True
        )
        try:
            if alone:
                self.rows("PRAGMA locking_mode = EXCLUSIVE")
            self.rows("PRAGMA synchronous = FULL")
            self.rows("PRAGMA fullfsync = ON")  # On macOS, fsync stops at the disk's cache.
            self.rows("PRAGMA secure_delete = ON")
        except BaseException:
            self.raw.close()
            raise

    def execute(self, sql: str, *values: object) -> int:
        return self.raw.execute(sql, values).rowcount

    def execute_many(self, sql: str, rows: Sequence[Row]) -> None:
        self.raw.executemany(sql, rows)

    def rows(self, sql: str, *values: object) -> list[Row]:
        return self.raw.execute(sql, values).fetchall()

    def stream(self, sql: str, *values: object) -> Iterator[Row]:
        return self._held.enter_context(contextlib.closing(self.raw.execute(sql, values)))

    def begin(self, mode: Mode) -> None:
        self._require_in_place()
        if mode != "read":
            self.take_turn()
        self.execute("BEGIN" if mode == "read" else "BEGIN IMMEDIATE")

    def commit(self) -> None:
        self.execute("COMMIT")
        self._require_in_place()  # What went into a file that was set aside is not on record.

    def release(self) -> bool:
        with contextlib.suppress(sqlite3.Error), self._held:
            self.raw.rollback()
            return not self._alone
        return False

    def close(self) -> None:
        self.release()
        self.raw.close()

    def columns(self, table: str) -> set[str]:
        return {name for (name,) in self.rows("SELECT name FROM pragma_table_info(?)", table)}

    def create_tables(self, *, afresh: bool = False) -> None:
        if afresh:
            self.drop_tables()
        for statement in database.CREATE:
            self.execute(statement)

    def check(self) -> None:
        found = self.value("PRAGMA integrity_check(1)")
        if found != "ok":
            raise sqlite3.DatabaseError(str(found).splitlines()[-1])
        for table in database.TABLES:
            self.rows(f"{database.select(table)} LIMIT 0")

    def scrub(self, table: str) -> None:
        # `secure_delete` zeroes a deleted row, but not copies that rebalancing left in the unused
        # part of other pages. Emptying the table zeroes every one of its pages.
        rows = self.rows(f"SELECT * FROM {table}")
        self.execute(f"DELETE FROM {table}")
        self.insert(table, rows)

    def take_turn(self) -> None:
        """Lock out other writers until `release`. SQLite's own lock ends before its checkpoint.

        The log is the file to lock: closing the database's own would drop SQLite's locks on it.
        """
        if sys.platform == "win32" or not HAS_WAL_RESET_BUG or self._alone:
            return None
        try:
            log = self._held.enter_context(self._log.open("rb"))
        except FileNotFoundError:  # A new file has no log yet.
            return None
        started = time.monotonic()
        while (waited := time.monotonic() - started) < database.WAIT_S:
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
            time.sleep(min(0.0005 + waited / 4, 0.01))
        raise StoreError(f"{self._path} is locked; wait for the other program that is using it.")

    def _require_in_place(self) -> None:
        if _identity(self._path) != self._identity:
            raise database.Stale(f"The store {self._path} was just replaced; try again.")
