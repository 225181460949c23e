"""A door's copy: a SQLite store of the server's own sealed rows, kept in step with the server.

The server stamps each subject that changes with the transaction that changed it. A subject is a
person's row, their records of one kind, or one site record. The copy keeps the stamps that it has.
"""

from __future__ import annotations

import contextlib
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from authcore.errors import StoreError, Unreachable
from authcore.policy import refusals
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import Moment
from authcore.policy.settings import Site
from authcore.store import schema
from authcore.store.connection import Connection, Row, Unreadable
from authcore.store.database import Database
from authcore.store.keys import Keys
from authcore.store.manifest import ENROLLMENT_KINDS, RULES
from authcore.store.offline import outbox
from authcore.store.offline.outbox import COPIES, CopyReport
from authcore.store.sealing import Tampered
from authcore.store.store import Store, Transaction

_OWN_TABLES = (
    # `version` rises with each write, so that a slow follower cannot undo a quicker one's work.
    "CREATE TABLE copy (version BIGINT NOT NULL, deciding INTEGER NOT NULL, state BLOB)",
    "INSERT INTO copy VALUES (0, 0, NULL)",
    schema.CREATE_CHANGES,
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
Subject = tuple[str, str, bytes]
"""A table, a kind, and a person's or a record's id."""
Stamps = dict[Subject, int | None]
"""None for a subject that the server has never heard of."""
Step = Callable[[Connection], None]
_SUBJECTS_PER_STEP = 2000
_STAMPS = "SELECT source, kind, id, stamp FROM authcore_changes"
_TOTALS = "SELECT count(*), coalesce(sum(stamp), 0) FROM authcore_changes"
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
    def read(cls, local: Connection, keys: Keys) -> CopyState:
        """As the copy has it."""
        sealed = local.value("SELECT state FROM copy")
        return cls() if sealed is None else keys.site.open(sealed, cls, "copy state")

    def write(self, local: Connection, keys: Keys) -> None:
        """Replace what the copy has."""
        update = "UPDATE copy SET version = version + 1, state = ?"
        local.execute(update, keys.site.seal(self, "copy state"))

    def refusal(self, moment: Moment, hours: float) -> Refusal | None:
        """Why nobody may be let in on the strength of this copy alone, if that is so."""
        if not Moment(moment.now, max(moment.latest, self.latest)).trusted:
            return refusals.OFFLINE_CLOCK
        if self.synced is None or not max(moment.now, self.latest) - self.synced < hours * 3600:
            return refusals.offline_too_long(hours)
        return None


def create(database: Database) -> None:
    """Make an empty copy, unless there is one."""
    if exists(database):
        return
    with database.creating() as local:
        if not local.columns("copy"):  # Another program on this device may have been quicker.
            for statement in (*_OWN_TABLES, *_triggers()):
                local.execute(statement)


def exists(database: Database) -> bool:
    """Whether a copy was begun here."""
    if not os.path.lexists(database.location):
        return False
    with database.transaction("read") as local:
        return bool(local.columns("copy"))


def empty(database: Database) -> None:
    """Erase everyone and every key, so that nothing more is decided. The outbox stays."""
    with database.transaction("write") as local:
        if not local.value("SELECT count(*) FROM slots"):
            return
        for table in (*schema.TABLES.keys() - {"meta"}, "authcore_changes", "written"):
            local.execute(f"DELETE FROM {table}")
        local.execute("UPDATE meta SET keyring = ?", b"")
        local.execute("UPDATE copy SET version = version + 1, state = NULL")
    database.empty_log()


def delete(database: Database) -> None:
    """Erase the copy, and remove its files."""
    empty(database)
    database.close()
    for ending in ("", "-wal", "-shm"):
        Path(f"{database.location}{ending}").unlink(missing_ok=True)


def _triggers() -> list[str]:
    triggers = []
    for table, (subject, place, value) in _JOURNALLED.items():
        for action, row, values in (
            ("INSERT", "new", f"NULL, new.{value}"),
            ("UPDATE", "new", f"old.{value}, new.{value}"),
            ("DELETE", "old", f"old.{value}, NULL"),
        ):
            what = f"'{table}', {subject.format(row)}"
            triggers.append(
                f"CREATE TRIGGER {table}_{action} AFTER {action} ON {table} "
                "WHEN (SELECT deciding FROM copy) BEGIN "
                f"INSERT INTO journal VALUES ({what}, {place.format(row)}, {values}); END"
            )
    return triggers


class TooFarBehind(Exception):
    """There is more to follow than someone at the door should wait for."""


@dataclass
class Update:
    """What a copy lacks. `held` are the subjects that the door has written and not handed in."""

    server: Transaction
    state: CopyState
    stamps: Stamps = field(default_factory=dict)
    held: set[Subject] = field(default_factory=set)
    handed_in: list[Row] = field(default_factory=list)
    rekeyed: bool = False
    replaced: bool = False
    restarted: bool = False
    revised: bool = False
    erased: bool = False
    """Whether a step has destroyed a key, which must then leave the copy's log too."""

    @classmethod
    def needed(cls, server: Transaction, local: Connection, most: int | None = None) -> Update:
        """Raises `TooFarBehind`, having read little, if `most` subjects would not be enough."""
        old = CopyState.read(local, server.keys)
        ((origin, started, snapshot),) = server.connection.rows(_WHERE_THE_SERVER_IS)
        update = cls(server, replace(old, origin=origin, server_started=started, snapshot=snapshot))
        update.replaced, update.restarted = origin != old.origin, started != old.server_started
        update.revised = local.value("SELECT revision FROM meta") != server.revision
        keyring = "SELECT keyring FROM meta"
        update.rekeyed = local.value(keyring) != server.connection.value(keyring)
        if update.rekeyed and most is not None:
            _at_most(server.connection, most, "SELECT 1 FROM person_keys")
        if old.snapshot and not update.replaced:
            since = f"{_STAMPS} {_SINCE}", old.snapshot, old.snapshot
            changed = _at_most(server.connection, most, *since)
            update.stamps = {row[:3]: row[3] for row in changed if _stamp(local, row[:3]) != row[3]}
            # `pg_restore` changes rows without new stamps. The site record shows that it has.
            if ("site_records", RULES, b"") not in update.stamps:
                own = local.value(schema.SITE_RECORD, RULES, b"")
                update.replaced = own != server.manifest.sealed
        # A server that has restarted may be a standby or a restored one, which lacks some past.
        if update.replaced or not old.snapshot or (update.restarted and not update._adds_up(local)):
            theirs = _at_most(server.connection, most, _STAMPS)
            ours = {row[:3]: row[3] for row in local.stream(_STAMPS)}
            update.stamps = {
                row[:3]: row[3]
                for row in theirs
                if ours.pop(row[:3], None) != row[3] or update.replaced
            } | dict.fromkeys(ours)
        update._take_in_own_writes(local)
        return update

    @property
    def is_empty(self) -> bool:
        """Whether the copy holds all that the server does."""
        return not (self.stamps or self.handed_in or self.rekeyed or self.restarted or self.revised)

    def steps(self) -> Iterator[Step]:
        """The changes to make in the copy, in one transaction. Each is fetched when it is given."""
        if self.rekeyed or self.replaced:
            yield self._keys()
        subjects = list(self.stamps)
        for start in range(0, len(subjects), _SUBJECTS_PER_STEP):
            yield self._rows(subjects[start : start + _SUBJECTS_PER_STEP])

    def finish(self, local: Connection, now: float) -> None:
        """After the last step."""
        local.execute_many("DELETE FROM outbox WHERE id = ?", self.handed_in)
        local.execute("UPDATE meta SET revision = ?", self.server.revision)
        self.state = replace(self.state, synced=now, latest=now)
        self.state.write(local, self.server.keys)

    def _adds_up(self, local: Connection) -> bool:
        ((count, total),) = local.rows(_TOTALS)
        for subject, stamp in self.stamps.items():
            old = _stamp(local, subject)
            count, total = count + (old is None), total + (stamp or 0) - (old or 0)
        return [(count, total)] == self.server.connection.rows(_TOTALS)

    def _take_in_own_writes(self, local: Connection) -> None:
        """Once all is handed in, the server's merged version replaces whatever the door wrote."""
        self.held = set(local.rows("SELECT source, kind, id FROM journal"))
        queued = local.value("SELECT count(*) FROM outbox")
        if queued and (report := COPIES.get(self.server, self.server.head_file.read().device)):
            oldest = local.rows("SELECT id FROM outbox ORDER BY number LIMIT 1000")
            self.handed_in = [row for row in oldest if row[0] in report.receipts]
        written = set(local.rows("SELECT source, kind, id FROM written"))
        if self.held or queued > len(self.handed_in):
            # An enrolment must always be the one that the manifest lists.
            self.held = {each for each in self.held | written if each[1] not in ENROLLMENT_KINDS}
        else:
            self.stamps = {subject: _stamp(local, subject) for subject in written} | self.stamps

    def _keys(self) -> Step:
        tables = ("meta", "slots", "person_keys")
        rows = {table: self.server.connection.rows(schema.select(table)) for table in tables}

        def step(local: Connection) -> None:
            revision = local.value("SELECT revision FROM meta") or 0
            for table in tables:
                local.execute(f"DELETE FROM {table}")
                local.insert(table, rows[table])
            local.execute("UPDATE meta SET revision = ?", revision)
            self.erased = True

        return step

    def _rows(self, subjects: list[Subject]) -> Step:
        ids, found = defaultdict(list), defaultdict(list)
        for source, kind, id in subjects:
            ids[source, kind].append(id)
        for (source, kind), wanted in ids.items():
            for row in _fetch(self.server.connection, source, kind, wanted):
                found[source, kind, row[source == "site_records"]].append(row)

        def step(local: Connection) -> None:
            removed = False
            for subject in subjects:
                if subject[0] == "people":
                    removed |= _put_person(local, subject[2], found[subject], subject in self.held)
                elif subject[0] in schema.TABLES and subject not in self.held:
                    _put_records(local, subject, found[subject])
                if subject not in self.held:
                    local.execute(f"DELETE FROM written {_ONE}", *subject)
                local.execute(f"DELETE FROM authcore_changes {_ONE}", *subject)
                if (stamp := self.stamps[subject]) is not None:
                    local.insert("authcore_changes", [(*subject, stamp)])
            if removed:
                self.erased = True
                local.scrub("person_keys")
                local.scrub("site_records")

        return step


def refresh(server: Transaction, own: Transaction, most: int) -> None:
    """Within a door's own write, take in what others wrote before it got its lock."""
    local = own.connection
    with contextlib.suppress(TooFarBehind):
        update = Update.needed(server, local, most)
        # New keys wait for the next transaction, which unlocks the copy afresh.
        if update.rekeyed or update.replaced or not update.stamps:
            return
        steps = list(update.steps())
        local.execute("UPDATE copy SET deciding = 0")
        for step in steps:
            step(local)
        local.execute("UPDATE copy SET deciding = 1")
        own.read_site_record()


def _at_most(server: Connection, most: int | None, query: str, *values: object) -> list[Row]:
    rows = server.rows(query if most is None else f"{query} LIMIT {most + 1}", *values)
    if most is not None and len(rows) > most:
        raise TooFarBehind
    return rows


def _stamp(local: Connection, subject: Row) -> int | None:
    stamp: int | None = local.value(f"SELECT stamp FROM authcore_changes {_ONE}", *subject)
    return stamp


def _fetch(server: Connection, source: str, kind: str, ids: list[bytes]) -> list[Row]:
    if source == "people":
        return server.rows(
            "SELECT id, name_hash, badge_hash, details, standing, sealed "
            "FROM people JOIN person_keys ON person = id WHERE id = ANY(?)",
            ids,
        )
    if source not in schema.TABLES:
        return []
    query = f"{schema.select(source)} WHERE kind = ? AND {_id_in(source)} = ANY(?)"
    return server.rows(query, kind, ids)


def _id_in(table: str) -> str:
    return "person" if table == "records" else "id"


def _put_records(local: Connection, subject: Subject, rows: list[Row]) -> None:
    table, kind, id = subject
    local.execute(f"DELETE FROM {table} WHERE {_id_in(table)} = ? AND kind = ?", id, kind)
    local.insert(table, rows)


def _put_person(local: Connection, id: bytes, rows: list[Row], keep_lockout: bool) -> bool:
    """Says whether that destroyed a key."""
    if not rows:
        local.execute("DELETE FROM records WHERE person = ?", id)
        local.execute("DELETE FROM people WHERE id = ?", id)
        return bool(local.execute("DELETE FROM person_keys WHERE person = ?", id))
    ((*details, lockout, key),) = rows
    if keep_lockout:
        lockout = local.value("SELECT standing FROM people WHERE id = ?", id) or lockout
    # Whoever had this name or badge before has changed too, and comes in a step of their own.
    local.execute("INSERT OR REPLACE INTO people VALUES (?, ?, ?, ?, ?)", *details, lockout)
    local.execute("INSERT OR IGNORE INTO person_keys VALUES (?, ?)", id, key)
    return False


class _Overtaken(Exception):
    """Another thread or program wrote to the copy meanwhile, so what was fetched may be older."""


class _Dismissed(Exception):
    """The server answers, but not to this key or version. That ends the copy's authority too."""

    def __init__(self, why: StoreError) -> None:
        self.why = why


class Follower:
    """Threads and programs may each have one for the same copy."""

    def __init__(self, site: Site, server: Store, own: Store, clock: Callable[[], float]) -> None:
        self._site, self._server, self._copy, self._clock = site, server, own, clock
        self._local = own.database
        self.handed_in = 0
        self._log_is_clean = False  # A program may have been killed just before it emptied it.

    def is_due(self, last: float | None) -> bool:
        """Whether to write the time down again. Every second would wear out a memory card."""
        every = min(_NOTED_EVERY_S, self._site.offline_hours * 3600 / 50)
        return last is None or not 0 <= self._clock() - last < every

    def pull(self, most: int | None = None, *, force: bool = False) -> CopyState:
        """Take in the server's changes. Raises `TooFarBehind` if there are more than `most`."""
        for _ in range(_TRIES):
            try:
                return self._pull(most, force)
            except _Overtaken:
                continue
            except _Dismissed as dismissed:
                with contextlib.suppress(StoreError):
                    with self._copy.transaction("read"):
                        pass  # A key that does not open the copy either is just a wrong key.
                    empty(self._local)
                raise dismissed.why from None
            except Unreadable:
                self._local.set_aside()
        raise TooFarBehind

    def waiting(self) -> int:
        """How many of the door's transactions the server is not known to have."""
        with self._local.transaction("read") as local:
            return outbox.waiting(local)

    def push(self) -> None:
        """Hand in the oldest of what is queued, and add its audit entries to `handed_in`."""
        with self._server.transaction("write") as server:
            ids, entries = self.hand_in(server)
        with self._local.transaction("write") as local:
            local.execute("UPDATE copy SET version = version + 1")
            local.execute_many("DELETE FROM outbox WHERE id = ?", [(id,) for id in ids])
        self.handed_in += entries

    def hand_in(self, server: Transaction) -> tuple[list[bytes], int]:
        """`push`, within a transaction. The next `pull` finds the receipts, if it commits."""
        report = CopyReport(self._site.door.door, self._clock(), self._site.offline_hours)
        earlier = outbox.take_turn(server)
        with self._local.transaction("read") as local:
            return outbox.hand_in(server, local, earlier, report)

    def _pull(self, most: int | None, force: bool) -> CopyState:
        create(self._local)
        with contextlib.ExitStack() as stack:
            # The copy's snapshot comes first, so that the server's is no older than anything in it.
            with self._local.transaction("read") as local:
                version = local.value("SELECT version FROM copy")
                now, server = self._clock(), stack.enter_context(self._admitted())
                if local.value("SELECT store FROM meta") not in (None, server.keys.store):
                    raise Unreadable("The copy is of another store.")
                try:
                    state = CopyState.read(local, server.keys)
                except Tampered:
                    raise Unreadable("The copy's state is damaged.") from None
                if server.manifest.record_problem:
                    self._distrust(state, server.keys)
                    server.manifest.require_intact()
                update = Update.needed(server, local, most)
            if force or not update.is_empty or self.is_due(update.state.synced):
                self._apply(update, version, now)
        if update.erased or not self._log_is_clean:
            self._log_is_clean = self._local.empty_log(wait=False)
        return update.state

    def _apply(self, update: Update, version: int, now: float) -> None:
        """One commit, since the site record must match the rows that it vouches for."""
        steps = update.steps()
        # Nearly every update is fetched whole here, so the copy is not locked during a wait.
        fetched = list(itertools.islice(steps, 2))
        with self._local.transaction("write") as local:
            if local.value("SELECT version FROM copy") != version:
                raise _Overtaken
            for step in itertools.chain(fetched, steps):
                step(local)
            update.finish(local, now)

    def _distrust(self, state: CopyState, keys: Keys) -> None:
        """Stop deciding from the copy, also in an outage, until it has been rebuilt."""
        if state.synced is not None:
            with self._local.transaction("write") as local:
                CopyState(latest=state.latest, outage_since=state.outage_since).write(local, keys)

    @contextlib.contextmanager
    def _admitted(self) -> Iterator[Transaction]:
        with contextlib.ExitStack() as stack:
            try:
                server = stack.enter_context(self._server.transaction("read"))
                if self._server.database.file:
                    raise StoreError("The store has moved to SQLite, so it needs no copy.")
            except Unreachable:
                raise
            except StoreError as error:
                raise _Dismissed(error) from None
            yield server
