"""A door's copy: a SQLite store of the server's own sealed rows, kept in step with the server.

The server stamps each subject that changes with the transaction that changed it. A subject is a
person's row, their records of one kind, or one site record. The copy keeps the stamps that it has.
"""

import contextlib
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from authcore.errors import StoreError, Unreachable
from authcore.policy import refusals
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import Moment
from authcore.policy.settings import Site
from authcore.store import database
from authcore.store.database import PEOPLE_WITH_KEYS, TABLES, Connection, Row, Unreadable, select
from authcore.store.keys import Keys, Tampered
from authcore.store.kinds import COPIES, CopyReport
from authcore.store.manifest import ENROLLMENT_KINDS, RULES, Manifest
from authcore.store.offline import outbox
from authcore.store.store import Passphrase, Store, Transaction

_OWN_TABLES = (
    # `version` rises with each write, so that a slow follower cannot undo a quicker one's work.
    "CREATE TABLE copy (version BIGINT NOT NULL, deciding INTEGER NOT NULL, state BLOB)",
    "INSERT INTO copy VALUES (0, 0, NULL)",
    database.CREATE_CHANGES,
    # What the open transaction has written, and all that the door wrote since it last agreed
    # with the server.
    "CREATE TABLE journal (source, kind, id, modality, number, old, new)",
    "CREATE TABLE written (source, kind, id, PRIMARY KEY (source, kind, id))",
    "CREATE TABLE outbox (number INTEGER PRIMARY KEY, id BLOB NOT NULL, sealed BLOB NOT NULL)",
)
# For each table that a door may write: a row's kind, id, modality and number, and its value.
_JOURNALLED = {
    "people": ("'', {0}.id", "'', 0", "standing"),
    "records": ("{0}.kind, {0}.person", "{0}.modality, {0}.number", "sealed"),
    "site_records": ("{0}.kind, {0}.id", "'', 0", "sealed"),
}
_ID_COLUMN = {"records": "person", "site_records": "id"}
Subject = tuple[str, str, bytes]
"""A table, a kind, and a person's or a record's id."""
_SUBJECTS_PER_STEP = 2000
_STAMPS = "SELECT source, kind, id, stamp FROM authcore_changes"
_ONE = "WHERE source = ? AND kind = ? AND id = ?"
_SINCE = (
    "WHERE stamp >= txid_snapshot_xmin(?::txid_snapshot) "
    "AND stamp < txid_snapshot_xmax(txid_current_snapshot()) "
    "AND NOT txid_visible_in_snapshot(stamp, ?::txid_snapshot)"
)
_WHERE_THE_SERVER_IS = (
    "SELECT id, extract(epoch FROM pg_postmaster_start_time())::float8, "
    "txid_current_snapshot()::text FROM authcore_changes WHERE source = 'origin'"
)
_TRIES = 5
_NOTED_EVERY_S = 60


@dataclass(frozen=True)
class CopyState:
    """How far a copy has followed the server. Times are by the door's own clock.

    `synced` is when it last held all that the server did, and is None until it has. `latest` is
    the latest time that the door has seen since. `snapshot` says which of the server's
    transactions the copy holds, and `origin` and `server_started` whose numbers those are.
    """

    synced: float | None = None
    latest: float = 0.0
    outage_since: float | None = None
    origin: bytes = b""
    server_started: float = 0.0
    snapshot: str = ""

    @classmethod
    def read(cls, local: Connection, keys: Keys) -> Self:
        sealed = local.value("SELECT state FROM copy")
        return cls() if sealed is None else keys.site.open(sealed, cls, "copy state")

    def write(self, local: Connection, keys: Keys) -> None:
        update = "UPDATE copy SET version = version + 1, state = ?"
        local.execute(update, keys.site.seal(self, "copy state"))

    def refusal(self, moment: Moment, hours: float) -> Refusal | None:
        """Why nobody may be let in on the strength of this copy alone, if that is so."""
        if not Moment(moment.now, max(moment.latest, self.latest)).trusted:
            return refusals.OFFLINE_CLOCK
        if self.synced is None or not max(moment.now, self.latest) - self.synced < hours * 3600:
            return refusals.OFFLINE.of(hours)
        return None


class TooFarBehind(StoreError):
    """There is more to follow than someone at the door should wait for."""


class _Update:
    """What a copy lacks. Raises `TooFarBehind` if that is more than `most` subjects.

    Attributes:
        stamps: The subjects to fetch. One that the server has never heard of has None.
        held: The subjects that the door has written and not handed in. They stay as they are.
        erased: Whether `apply` destroyed a key, which must then leave the copy's log too.
    """

    def __init__(self, server: Transaction, local: Connection, most: int | None) -> None:
        self._server, self._most = server, most
        old = CopyState.read(local, server.keys)
        ((origin, started, snapshot),) = server.connection.rows(_WHERE_THE_SERVER_IS)
        self.state = replace(old, origin=origin, server_started=started, snapshot=snapshot)
        self.stamps: dict[Subject, int | None] = {}
        replaced, restarted = origin != old.origin, started != old.server_started
        if not (replaced or restarted):
            changed = self._limited(f"{_STAMPS} {_SINCE}", old.snapshot, old.snapshot)
            self.stamps = {row[:3]: row[3] for row in changed if _stamp(local, row[:3]) != row[3]}
            # `pg_restore` changes rows without new stamps. The site record shows that it has.
            if ("site_records", RULES, b"") not in self.stamps:
                replaced = local.site_record(RULES, b"") != server.manifest.sealed
        self.key_tables = {}
        if replaced or local.value("SELECT keyring FROM meta") != server.keys.sealed_ring:
            tables = ("meta", "slots", "person_keys")
            self.key_tables = {table: self._limited(select(table)) for table in tables}
        if replaced or restarted:  # It may now be a standby, which lacks some of the past.
            ours = {row[:3]: row[3] for row in local.stream(_STAMPS)}
            theirs = {row[:3]: row[3] for row in server.connection.rows(_STAMPS)}
            for subject in ours.keys() | theirs.keys():
                if replaced or ours.get(subject) != theirs.get(subject):
                    self.stamps[subject] = theirs.get(subject)
            if most and len(self.stamps) > most:
                raise TooFarBehind
        self._take_in_own_writes(local)
        self.erased = bool(self.key_tables)
        self.is_empty = not (self.stamps or self.handed_in or self.key_tables or restarted)
        # Nearly every update is one step. It is fetched now, so the copy is not locked for a wait.
        subjects, size = list(self.stamps), _SUBJECTS_PER_STEP
        steps = (self._fetch(subjects[at : at + size]) for at in range(0, len(subjects), size))
        self._steps = itertools.chain([next(steps, {})], steps)

    def apply(self, local: Connection) -> None:
        """Change the copy's rows, in one transaction, so that they match its site record."""
        for table, rows in self.key_tables.items():
            local.execute(f"DELETE FROM {table}")
            local.insert(table, rows)
        removed = False
        for step in self._steps:
            for subject, rows in step.items():
                table, kind, id = subject
                if table == "people":
                    removed |= _put_person(local, id, rows, keep_lockout=subject in self.held)
                elif table in TABLES and subject not in self.held:
                    delete = f"DELETE FROM {table} WHERE kind = ? AND {_ID_COLUMN[table]} = ?"
                    local.execute(delete, kind, id)
                    local.insert(table, rows)
                if subject not in self.held:
                    local.execute(f"DELETE FROM written {_ONE}", *subject)
                local.execute(f"DELETE FROM authcore_changes {_ONE}", *subject)
                if self.stamps[subject] is not None:
                    local.insert("authcore_changes", [(*subject, self.stamps[subject])])
        if removed:
            self.erased = True
            local.scrub("person_keys")
            local.scrub("site_records")

    def _take_in_own_writes(self, local: Connection) -> None:
        """Once all is handed in, the server's merged version replaces whatever the door wrote."""
        self.held = set(local.rows("SELECT source, kind, id FROM journal"))
        self.handed_in = []
        queued = local.value("SELECT count(*) FROM outbox")
        if queued and (report := COPIES.get(self._server, self._server.head_file.read().device)):
            oldest = local.rows("SELECT id FROM outbox ORDER BY number LIMIT 1000")
            self.handed_in = [row for row in oldest if row[0] in report.receipts]
        written = set(local.rows("SELECT source, kind, id FROM written"))
        if self.held or queued > len(self.handed_in):
            # An enrolment must always be the one that the manifest lists.
            self.held = {each for each in self.held | written if each[1] not in ENROLLMENT_KINDS}
        else:
            self.stamps = {subject: _stamp(local, subject) for subject in written} | self.stamps

    def _fetch(self, subjects: list[Subject]) -> dict[Subject, list[Row]]:
        found: dict[Subject, list[Row]] = {subject: [] for subject in subjects}
        ids, server = defaultdict(list), self._server.connection
        for table, kind, id in subjects:
            ids[table, kind].append(id)
        for (table, kind), wanted in ids.items():
            if table == "people":
                for row in server.rows(f"{PEOPLE_WITH_KEYS} WHERE id = ANY(?)", wanted):
                    found[table, kind, row[0]].append(row)
            elif table in TABLES:
                query = f"{select(table)} WHERE kind = ? AND {_ID_COLUMN[table]} = ANY(?)"
                for row in server.rows(query, kind, wanted):
                    found[table, kind, row[TABLES[table].index(_ID_COLUMN[table])]].append(row)
        return found

    def _limited(self, query: str, *values: object) -> list[Row]:
        if self._most is None:
            return self._server.connection.rows(query, *values)
        rows = self._server.connection.rows(f"{query} LIMIT {self._most + 1}", *values)
        if len(rows) > self._most:
            raise TooFarBehind
        return rows


def _stamp(local: Connection, subject: Row) -> int | None:
    stamp: int | None = local.value(f"SELECT stamp FROM authcore_changes {_ONE}", *subject)
    return stamp


def _put_person(local: Connection, id: bytes, rows: list[Row], *, keep_lockout: bool) -> bool:
    """Says whether that destroyed a key."""
    if not rows or rows[0][-1] is None:
        local.execute("DELETE FROM records WHERE person = ?", id)
        local.execute("DELETE FROM people WHERE id = ?", id)
        return bool(local.execute("DELETE FROM person_keys WHERE person = ?", id))
    ((*details, lockout, key),) = rows
    if keep_lockout:
        lockout = local.value("SELECT standing FROM people WHERE id = ?", id) or lockout
    # Whoever had this name or badge before has changed too, and comes as a subject of their own.
    local.execute("INSERT OR REPLACE INTO people VALUES (?, ?, ?, ?, ?)", *details, lockout)
    local.execute("INSERT OR IGNORE INTO person_keys VALUES (?, ?)", id, key)
    return False


def refresh(server: Transaction, own: Transaction, most: int) -> None:
    """Within a door's own write, take in what others wrote before it got its lock."""
    with contextlib.suppress(TooFarBehind):
        update = _Update(server, own.connection, most)
        # New keys wait for the next transaction, which unlocks the copy afresh.
        if update.stamps and not update.key_tables:
            own.connection.execute("UPDATE copy SET deciding = 0")
            update.apply(own.connection)
            own.connection.execute("UPDATE copy SET deciding = 1")
            own.manifest = Manifest(own.connection, own.keys, own.seen)


class OfflineCopy:
    """This device's copy. Threads and programs may each have one for the same file."""

    def __init__(
        self, site: Site, server: Store, passphrase: Passphrase, clock: Callable[[], float]
    ) -> None:
        self.store = Store(site, passphrase, copy=True)
        self.file = self.store.database
        self._site, self._server, self._clock = site, server, clock
        self._log_is_clean = False  # A program may have been killed just before it emptied it.

    def exists(self) -> bool:
        if not os.path.lexists(self.file.location):
            return False
        with self.file.transaction("read") as local:
            return bool(local.columns("copy"))

    def state(self) -> CopyState:
        if self.exists() and self._value("SELECT state FROM copy"):
            with self.store.transaction("read") as tx:
                return CopyState.read(tx.connection, tx.keys)
        return CopyState()

    def queued(self) -> int:
        """How many of the door's transactions the server is not known to have."""
        return int(self._value("SELECT count(*) FROM outbox"))

    def is_due(self, last: float | None) -> bool:
        """Whether to write the time down again. Every second would wear out a memory card."""
        every = min(_NOTED_EVERY_S, self._site.offline_hours * 3600 / 50)
        return last is None or not 0 <= self._clock() - last < every

    def pull(self, most: int | None = None, *, force: bool = False) -> CopyState:
        """Take in the server's changes. Raises `TooFarBehind` if there are more than `most`."""
        for _ in range(_TRIES):
            try:
                if state := self._try_pull(most, force):
                    return state
            except Unreadable:
                self.file.set_aside()
        raise TooFarBehind("Another program on this device is updating its copy; wait for that.")

    def push(self) -> int:
        """Hand in the oldest of what is queued, and count its audit entries."""
        with self._server.transaction("write") as server:
            ids, entries = self.hand_in(server)
        with self.file.transaction("write") as local:
            local.execute("UPDATE copy SET version = version + 1")
            local.execute_many("DELETE FROM outbox WHERE id = ?", [(id,) for id in ids])
        return entries

    def hand_in(self, server: Transaction) -> tuple[list[bytes], int]:
        """`push`, within a transaction. The next `pull` finds the receipts, if it commits."""
        report = CopyReport(self._site.door.door, self._clock(), self._site.offline_hours)
        with self.file.transaction("read") as local:  # Its snapshot starts at its first query.
            return outbox.hand_in(server, local, report)

    def delete(self) -> None:
        self._erase()
        self.file.close()
        for ending in ("", "-wal", "-shm"):
            Path(f"{self.file.location}{ending}").unlink(missing_ok=True)

    def _value(self, query: str) -> Any:
        with self.file.transaction("read") as local:
            return local.value(query)

    def _erase(self) -> None:
        """Erase everyone and every key, so that nothing more is decided. The outbox stays."""
        with self.file.transaction("write") as local:
            for table in (*TABLES.keys() - {"meta"}, "authcore_changes", "written"):
                local.execute(f"DELETE FROM {table}")
            local.execute("UPDATE meta SET keyring = ?", b"")
            local.execute("UPDATE copy SET version = version + 1, state = NULL")
        self.file.empty_log()

    def _try_pull(self, most: int | None, force: bool) -> CopyState | None:
        """None if another program wrote to the copy meanwhile, so what was fetched may be older."""
        if not self.exists():
            with self.file.creating() as local:
                if not local.columns("copy"):  # Another program here may have been quicker.
                    for statement in (*_OWN_TABLES, *_triggers()):
                        local.execute(statement)
        # The version comes first, so that no older snapshot of the server is ever applied.
        version, now = self._value("SELECT version FROM copy"), self._clock()
        with contextlib.ExitStack() as stack:
            server = self._admitted(stack)
            with self.file.transaction("read") as local:
                self._require_trusted(server, local)
                update = _Update(server, local, most)
            state = update.state
            if force or not update.is_empty or self.is_due(state.synced):
                with self.file.transaction("write") as local:
                    if local.value("SELECT version FROM copy") != version:
                        return None
                    update.apply(local)
                    local.execute_many("DELETE FROM outbox WHERE id = ?", update.handed_in)
                    local.execute("UPDATE meta SET revision = ?", server.revision)
                    state = replace(state, synced=now, latest=now)
                    state.write(local, server.keys)
        if update.erased or not self._log_is_clean:
            self._log_is_clean = self.file.empty_log(wait=False)
        return state

    def _require_trusted(self, server: Transaction, local: Connection) -> None:
        """A server that has gone back in time also ends deciding from the copy in an outage."""
        try:
            state = CopyState.read(local, server.keys)
        except Tampered:
            raise Unreadable("The copy is damaged, or is of another store.") from None
        if server.manifest.record_problem:
            if state.synced is not None:
                with self.file.transaction("write") as other:
                    replace(state, synced=None, origin=b"").write(other, server.keys)
            server.manifest.require_intact()

    def _admitted(self, stack: contextlib.ExitStack) -> Transaction:
        """A server that answers, but not to this key or version, ends the copy's authority too."""
        try:
            server = stack.enter_context(self._server.transaction("read"))
            if self._server.database.file:
                raise StoreError("The store has moved to SQLite, so it needs no copy.")
        except Unreachable:
            raise
        except StoreError:
            # A key that does not open the copy either is just a wrong key.
            with contextlib.suppress(StoreError):
                if self.state() != CopyState():
                    self._erase()
            raise
        return server


def _triggers() -> Iterator[str]:
    for table, (subject, place, value) in _JOURNALLED.items():
        for action, row, values in (
            ("INSERT", "new", f"NULL, new.{value}"),
            ("UPDATE", "new", f"old.{value}, new.{value}"),
            ("DELETE", "old", f"old.{value}, NULL"),
        ):
            yield (
                f"CREATE TRIGGER {table}_{action} AFTER {action} ON {table} "
                "WHEN (SELECT deciding FROM copy) BEGIN INSERT INTO journal VALUES "
                f"('{table}', {subject.format(row)}, {place.format(row)}, {values}); END"
            )
