"""A PostgreSQL server, directly or through a pooler such as PgBouncer.

A pooler hands each transaction to any of its sessions. So every setting and lock here lasts for one
transaction, and no statement is prepared.
"""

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
from authcore.store import database
from authcore.store.database import PATIENCE_S, TABLES, Connection, Database, Mode, Row
from authcore.store.keys import new_id

_LOCK_NOT_AVAILABLE, _DISK_FULL, _NOT_PERMITTED = "55P03", "53100", "42501"  # SQLSTATEs.
_NOT_NOW = ("25P03", "25006")  # The session was ended for idling, or the server is a standby.
_STORE = int.from_bytes(b"authcore")
_STORE_LOCKS = {
    "read": "",
    "write": f"SELECT pg_advisory_xact_lock_shared({_STORE})",
    "exclusive": f"SELECT pg_advisory_xact_lock({_STORE})",
}
_DEFAULTS = {
    "connect_timeout": 3,
    "tcp_user_timeout": 10_000,
    "keepalives_idle": 3,
    "keepalives_interval": 1,
}
_SESSION_OPTIONS = {"autocommit": True, "prepare_threshold": None}

# The server stamps whatever changes with its transaction's id, for doors' copies to follow.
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
_OWNER = "SELECT relowner::regrole::text FROM pg_class WHERE oid = 'people'::regclass"
_WRITERS = (
    "SELECT quote_ident(grantee) FROM information_schema.table_privileges "
    "WHERE table_name = 'people' AND privilege_type = 'UPDATE' AND grantee <> 'PUBLIC'"
)


class PostgreSQLDatabase(Database):
    def __init__(self, url: str) -> None:
        given = _parse(url)
        self._settings: dict[str, Any] = _DEFAULTS | given | _SESSION_OPTIONS
        user = f"{given['user']}@" if "user" in given else ""
        address = f"{given.get('host', '')}:{given.get('port', '')}".removesuffix(":")
        super().__init__(url, f"postgresql://{user}{address}/{given.get('dbname', '')}")

    def reclaim(self, table: str, deleted: int) -> None:
        with self._explained(), contextlib.closing(self._connect()) as connection:
            # Only FULL shrinks the files. Doors wait for it, so it must be worth it.
            worthwhile = deleted >= connection.value(f"SELECT count(*) FROM {table}")
            connection.execute(f"VACUUM (FULL {worthwhile}) {table}")

    def _connect(self) -> Connection:
        patience_s = PATIENCE_S.get()
        outcome: Future[Any] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(_Session.connect(**self._settings))
            except Exception as error:
                outcome.set_exception(error)

        # In a thread, since libpq waits for at least 2 s, and for a name server without any limit.
        threading.Thread(target=attempt, daemon=True).start()
        try:
            return _Connection(outcome.result(patience_s))
        except TimeoutError:
            outcome.add_done_callback(lambda late: late.exception() or late.result().close())
            raise _NoAnswer(f"no answer in {patience_s} s") from None

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            kind: type[StoreError] = StoreError
            remedy = "check that the server is running and that `store.url` is right"
            if error.sqlstate == _LOCK_NOT_AVAILABLE:
                kind, remedy = Unreachable, "wait for the other program that is using it"
            elif error.sqlstate == _DISK_FULL:
                kind, remedy = database.DiskFull, "free some disk space"
            elif error.sqlstate == _NOT_PERMITTED:
                remedy = "make that user the database's owner, or a member of the owner's role"
            elif "root certificate file" in str(error):
                kind, remedy = Unreachable, "name the server's CA with `sslrootcert=` in the URL"
            elif isinstance(error, psycopg.OperationalError) or error.sqlstate in _NOT_NOW:
                kind = Unreachable
            cause = str(error).strip().partition("\n")[0]
            raise kind(f"The store {self.name} is unavailable ({cause}); {remedy}.") from None


def _parse(url: str) -> dict[str, Any]:
    """libpq's reading of a URL. No error quotes it, since it may hold a password."""
    with contextlib.suppress(psycopg.Error, ValueError):
        given = conninfo_to_dict(url.replace("+psycopg://", "://", 1))
        # A password that is not encoded spills into these, and from there into messages.
        spilt = "@" in str(given.get("host", ""))[1:] or "@" in str(given.get("dbname", ""))
        if not spilt and re.fullmatch(r"[\d,]*", str(given.get("port", ""))):
            return given
    remedy = "write it as postgresql://USER@HOST:PORT/NAME, with the password percent-encoded"
    raise InputError(f"The store's URL cannot be read; {remedy}.")


class _NoAnswer(psycopg.OperationalError):
    """The server was silent for too long."""


class _Session(psycopg.Connection[Row]):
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
            ready = yield awaited
            if ready:
                heard = time.monotonic()
            elif time.monotonic() - heard > patience_s:
                self.pgconn.finish()
                raise _NoAnswer(f"no answer in {patience_s} s")


class _Connection(Connection):
    def __init__(self, raw: _Session) -> None:
        self._raw, self._used = raw, False
        self._streams: list[psycopg.ServerCursor[Row]] = []

    def execute(self, sql: str, *values: object) -> int:
        return self._raw.execute(_marked(sql), values or None).rowcount

    def execute_many(self, sql: str, rows: Sequence[Row]) -> None:
        self._raw.cursor().executemany(_marked(sql), rows)

    def rows(self, sql: str, *values: object) -> list[Row]:
        return self._raw.execute(_marked(sql), values or None, binary=True).fetchall()

    def stream(self, sql: str, *values: object) -> Iterator[Row]:
        cursor = self._raw.cursor(f"stream{len(self._streams)}", binary=True)
        self._streams.append(cursor)
        yield from cursor.execute(_marked(sql), values or None)
        cursor.close()  # A table cannot be dropped while a cursor is open on it.

    def begin(self, mode: Mode) -> None:
        wait_ms, idle_ms = round(database.WAIT_S * 1000), 300_000
        if mode == "write":  # A kiosk that loses power in a decision must soon free that person.
            idle_ms = 3000 if PATIENCE_S.get() else max(wait_ms, 3000)
        isolation = "REPEATABLE READ READ ONLY" if mode == "read" else "READ COMMITTED"
        self._raw.patience_s = 1.5 * database.WAIT_S
        try:
            self.execute(
                f"BEGIN ISOLATION LEVEL {isolation}; SET LOCAL synchronous_commit = on; "
                f"SET LOCAL idle_in_transaction_session_timeout = {idle_ms}; "
                f"SET LOCAL lock_timeout = {wait_ms}; {_STORE_LOCKS[mode]}"
            )
        except psycopg.Error as error:
            if self._used and self._raw.closed and not isinstance(error, _NoAnswer):
                raise database.Stale from None
            raise
        self._used = True
        if mode != "write":  # An operator's statement may rightly take minutes.
            self._raw.patience_s = float("inf")

    def commit(self) -> None:
        # The server answers the commit of a failed transaction with a rollback, and no error.
        if self._raw.execute("COMMIT").statusmessage != "COMMIT":
            raise psycopg.OperationalError("the transaction was rolled back")

    def release(self) -> bool:
        self._raw.patience_s = database.WAIT_S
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
        for statement in database.CREATE:
            # Even where an index exists, only its table's owner may ask for it.
            if not self.value("SELECT to_regclass(?) IS NOT NULL", statement.split()[5]):
                self.execute(statement.replace("BLOB", "BYTEA"))
        if afresh:  # Dropping would lose the tables' owner and grants.
            self.execute(f"TRUNCATE {', '.join(TABLES)}")
        if not self.columns("authcore_changes"):
            self.execute(database.CREATE_CHANGES.replace("BLOB", "BYTEA"))
            self.execute("CREATE INDEX authcore_changes_by_stamp ON authcore_changes (stamp)")
            self.execute(_NOTE_CHANGE)
            # Whoever upgrades, the doors' logins must be able to use what is new.
            for new in ("TABLE authcore_changes", "FUNCTION authcore_note_change()"):
                self.execute(f"ALTER {new} OWNER TO {self.value(_OWNER)}")
            for (login,) in self.rows(_WRITERS):
                self.execute(f"GRANT ALL ON authcore_changes TO {login}")
            for table in ("people", "records", "site_records"):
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


def _marked(sql: str) -> bytes:
    return sql.replace("?", "%s").encode()
