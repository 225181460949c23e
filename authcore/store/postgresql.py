"""A PostgreSQL server, directly or through a pooler such as PgBouncer.

A pooler hands each transaction to any of its sessions. So every setting and lock here lasts for one
transaction, and no statement is prepared.
"""

from __future__ import annotations

import contextlib
import hashlib
import re
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import TransactionStatus

from authcore.errors import InputError, StoreError, Unreachable
from authcore.store import schema
from authcore.store.connection import PATIENCE_S, Connection, DiskFull, Mode, Row, Silent, Stale
from authcore.store.sealing import new_id

_CONNECT_S = 3
_ROWS_PER_FETCH = 500
_LOCK_NOT_AVAILABLE, _DISK_FULL, _NOT_PERMITTED = "55P03", "53100", "42501"  # SQLSTATEs.
_NOT_NOW = ("25P03", "25006")  # The session was ended for idling, or the server is a standby.
_STORE_LOCK = 0x61757468636F7265
_DEFAULTS = {
    "connect_timeout": _CONNECT_S,
    "tcp_user_timeout": 10_000,
    "keepalives_idle": _CONNECT_S,
    "keepalives_interval": 1,
}

# The server stamps whatever changes with its transaction's id, for doors' copies to follow.
_FOLLOWED = ("people", "records", "site_records")
_NOTE_CHANGE = """
CREATE FUNCTION authcore_note_change() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE changed record; of_kind varchar := ''; of_id bytea;
BEGIN
    IF TG_OP = 'DELETE' THEN changed := OLD; ELSE changed := NEW; END IF;
    IF TG_TABLE_NAME <> 'people' THEN of_kind := changed.kind; END IF;
    IF TG_TABLE_NAME = 'records' THEN of_id := changed.person; ELSE of_id := changed.id; END IF;
    INSERT INTO authcore_changes AS known VALUES (TG_TABLE_NAME, of_kind, of_id, txid_current())
    ON CONFLICT (source, kind, id) DO UPDATE SET stamp = excluded.stamp
    WHERE known.stamp <> excluded.stamp;
    RETURN NULL;
END $$
"""
_NOTE_EVERYTHING = """
INSERT INTO authcore_changes
SELECT 'people', '', id, txid_current() FROM people
UNION SELECT 'records', kind, person, txid_current() FROM records
UNION SELECT 'site_records', kind, id, txid_current() FROM site_records
"""
# Whoever upgrades, the doors' logins must be able to use what is new as they use the rest.
_LIKE_PEOPLE = """
DO $$ DECLARE owner text; grantee text; privilege text;
BEGIN
    SELECT relowner::regrole INTO owner FROM pg_class WHERE oid = 'people'::regclass;
    EXECUTE 'ALTER TABLE authcore_changes OWNER TO ' || owner;
    EXECUTE 'ALTER FUNCTION authcore_note_change() OWNER TO ' || owner;
    FOR grantee, privilege IN
        SELECT CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::regrole::text END,
            CASE acl.privilege_type WHEN 'UPDATE' THEN 'INSERT, UPDATE' ELSE acl.privilege_type END
        FROM pg_class, aclexplode(relacl) acl WHERE oid = 'people'::regclass
    LOOP
        EXECUTE 'GRANT ' || privilege || ' ON authcore_changes TO ' || grantee;
    END LOOP;
END $$
"""


class PostgreSQLServer:
    """Where the server is, and how long to wait for a lock there."""

    def __init__(self, url: str, wait_s: float) -> None:
        self.wait_s = wait_s
        given = _parse(url)
        self._settings = _DEFAULTS | given
        user = f"{given['user']}@" if "user" in given else ""
        port = f":{given['port']}" if "port" in given else ""
        self.name = f"postgresql://{user}{given.get('host', '')}{port}/{given.get('dbname', '')}"

    def connect(self) -> PostgreSQLConnection:
        """A new session."""
        if (patience_s := PATIENCE_S.get()) is None:
            return self._connect()
        # libpq waits for at least 2 s, and for a name server without any limit.
        outcome: Future[PostgreSQLConnection] = Future()
        threading.Thread(target=self._connect_into, args=(outcome,), daemon=True).start()
        try:
            return outcome.result(patience_s)
        except TimeoutError:
            outcome.add_done_callback(
                lambda late: None if late.exception() else late.result().close()
            )
            raise _NoAnswer(patience_s) from None

    def _connect_into(self, outcome: Future[PostgreSQLConnection]) -> None:
        try:
            outcome.set_result(self._connect())
        except Exception as error:
            outcome.set_exception(error)

    def _connect(self) -> PostgreSQLConnection:
        raw = _ImpatientSession.connect(autocommit=True, prepare_threshold=None, **self._settings)
        return PostgreSQLConnection(raw, self.wait_s)

    def explain(self, error: Exception) -> StoreError | None:
        """The error in an operator's words, if it is the server's or its driver's."""
        if not isinstance(error, psycopg.Error):
            return None
        kind: type[StoreError] = StoreError
        remedy = "check that the server is running and that `store.url` is right"
        if error.sqlstate == _LOCK_NOT_AVAILABLE:
            kind, remedy = Unreachable, "wait for the other program that is using it"
        elif error.sqlstate == _DISK_FULL:
            kind, remedy = DiskFull, "free some disk space"
        elif error.sqlstate == _NOT_PERMITTED:
            remedy = "make that user the database's owner, or a member of the owner's role"
        elif "root certificate file" in str(error):
            kind, remedy = Unreachable, "name the server's CA file with `sslrootcert=` in the URL"
        elif isinstance(error, _NoAnswer | psycopg.errors.ConnectionTimeout):
            kind = Silent
        elif isinstance(error, psycopg.OperationalError) or error.sqlstate in _NOT_NOW:
            kind = Unreachable
        cause = str(error).strip().partition("\n")[0]
        return kind(f"The store {self.name} is unavailable ({cause}); {remedy}.")


def _parse(url: str) -> dict[str, Any]:
    """libpq's reading of a URL. No error quotes it, since it may hold a password."""
    with contextlib.suppress(psycopg.Error, ValueError):
        given = conninfo_to_dict(url.replace("+psycopg://", "://", 1))
        # A password that is not encoded spills into these, and from there into messages.
        spilt = "@" in str(given.get("host", ""))[1:] or "@" in str(given.get("dbname", ""))
        if not spilt and re.fullmatch(r"[\d,]*", str(given.get("port", ""))):
            return given
    raise InputError(
        "The store's URL cannot be read; write it as postgresql://USER@HOST:PORT/NAME, "
        "with any / ? @ or % in the password percent-encoded."
    )


class _NoAnswer(psycopg.OperationalError):
    def __init__(self, seconds: float) -> None:
        super().__init__(f"no answer in {seconds:.2g} s")


class _ImpatientSession(psycopg.Connection[Row]):
    """Gives up on a silent server. No time-out of libpq's notices one that is frozen."""

    patience_s = float("inf")

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        return super().wait(self._until_silent(gen), *arguments, **options)

    def _until_silent(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        heard, ready = time.monotonic(), None
        patience_s = PATIENCE_S.get() or self.patience_s
        while True:
            try:
                awaited = steps.send(ready)
            except StopIteration as end:
                return end.value
            if ready := (yield awaited):
                heard = time.monotonic()
            elif time.monotonic() - heard > patience_s:
                self.pgconn.finish()
                raise _NoAnswer(patience_s)


class PostgreSQLConnection(Connection):
    """One session."""

    def __init__(self, raw: _ImpatientSession, wait_s: float) -> None:
        self._raw, self._wait_s, self._used = raw, wait_s, False
        self._streams: list[psycopg.ServerCursor[Row]] = []

    def execute(self, sql: str, *values: object) -> int:
        return self._raw.execute(_marked(sql, values), values or None).rowcount

    def execute_many(self, sql: str, rows: Sequence[Row]) -> None:
        if len(rows) == 1:
            self.execute(sql, *rows[0])
        elif rows:
            self._raw.cursor().executemany(_marked(sql, rows[0]), rows)

    def rows(self, sql: str, *values: object) -> list[Row]:
        return self._raw.execute(_marked(sql, values), values or None, binary=True).fetchall()

    def stream(self, sql: str, *values: object) -> Iterator[Row]:
        cursor = self._raw.cursor(f"stream{len(self._streams)}", binary=True)
        self._streams.append(cursor)
        cursor.execute(_marked(sql, values), values or None)
        while rows := cursor.fetchmany(_ROWS_PER_FETCH):
            yield from rows
        cursor.close()  # A table cannot be dropped while a cursor is open on it.

    def begin(self, mode: Mode) -> None:
        wait_ms = round(self._wait_s * 1000)
        # A kiosk that loses power in the middle of a decision must soon let go of that person.
        hurried = PATIENCE_S.get() is not None
        idle_ms = 300_000 if mode != "write" else 3000 if hurried else max(wait_ms, 3000)
        settings = (
            f"SET LOCAL lock_timeout = {wait_ms}; SET LOCAL synchronous_commit = on; "
            f"SET LOCAL idle_in_transaction_session_timeout = {idle_ms}"
        )
        self._raw.patience_s = 1.5 * self._wait_s
        if mode == "read":
            begin = f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {settings}"
        else:
            lock = "pg_advisory_xact_lock_shared" if mode == "write" else "pg_advisory_xact_lock"
            begin = (
                f"BEGIN ISOLATION LEVEL READ COMMITTED; {settings}; SELECT {lock}({_STORE_LOCK})"
            )
        try:
            self.execute(begin)
        except psycopg.Error as error:
            if self._used and self._raw.closed and not isinstance(error, _NoAnswer):
                raise Stale from None
            raise
        self._used = True
        if mode != "write":  # An operator's statement may rightly take minutes.
            self._raw.patience_s = float("inf")

    def commit(self) -> None:
        # The server answers the commit of a failed transaction with a rollback, and no error.
        if self._raw.execute("COMMIT").statusmessage != "COMMIT":
            raise psycopg.OperationalError("the transaction was rolled back")

    def release(self) -> bool:
        self._raw.patience_s = self._wait_s
        with contextlib.suppress(psycopg.Error):
            self._raw.rollback()
        while self._streams:
            with contextlib.suppress(psycopg.Error):
                self._streams.pop().close()
        self._raw.patience_s = float("inf")
        return self._raw.pgconn.transaction_status == TransactionStatus.IDLE

    def close(self) -> None:
        self._raw.close()

    def columns(self, table: str) -> set[str]:
        query = "SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass(?)"
        return {name for (name,) in self.rows(query, table)}

    def create_tables(self, *, afresh: bool = False) -> None:
        for statement in schema.CREATE:
            # Even where an index exists, only its table's owner may ask for it.
            if not self.value("SELECT to_regclass(?) IS NOT NULL", statement.split()[5]):
                self.execute(statement.replace("BLOB", "BYTEA"))
        if afresh:  # Dropping would lose the tables' owner and grants.
            self.execute(f"TRUNCATE {', '.join(schema.TABLES)}")
        if not self.columns("authcore_changes"):
            self.execute(schema.CREATE_CHANGES.replace("BLOB", "BYTEA"))
            self.execute("CREATE INDEX authcore_changes_by_stamp ON authcore_changes (stamp)")
            self.execute(_NOTE_CHANGE)
            self.execute(_LIKE_PEOPLE)
            for table in _FOLLOWED:
                self.execute(
                    f"CREATE TRIGGER note_change AFTER INSERT OR UPDATE OR DELETE ON {table} "
                    "FOR EACH ROW EXECUTE FUNCTION authcore_note_change()"
                )
        self.restamp()

    def drop_tables(self) -> None:
        super().drop_tables()
        self.execute("DROP FUNCTION authcore_note_change(); DROP TABLE authcore_changes")

    def restamp(self) -> None:
        self.execute("DELETE FROM authcore_changes")
        self.execute(_NOTE_EVERYTHING)
        # A copy compares only stamps of the same origin.
        self.insert("authcore_changes", [("origin", "", new_id(), 0)])

    def lock(self, name: bytes) -> None:
        number = int.from_bytes(hashlib.sha256(name).digest()[:8], signed=True)
        self.execute("SELECT pg_advisory_xact_lock(?::bigint)", number)

    def reclaim(self, table: str, deleted: int) -> None:
        # Only FULL shrinks the files. Doors wait while it copies the rest, so it must be worth it.
        worthwhile = deleted >= self.value(f"SELECT count(*) FROM {table}")
        self.execute(f"VACUUM {'FULL ' if worthwhile else ''}{table}")


def _marked(sql: str, values: Sequence[object]) -> bytes:
    return (sql.replace("?", "%s") if values else sql).encode()
