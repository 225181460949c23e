"""Bringing a copy up to date with what has changed on the server, and nothing else.

The server stamps each subject that changes with the transaction that changed it. A subject is a
person's row, their records of one kind, or one site record. The copy keeps the stamps that it has.
"""

from __future__ import annotations

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from authcore.store import schema
from authcore.store.connection import Connection, Row
from authcore.store.offline.copy import CopyState
from authcore.store.offline.outbox import COPIES
from authcore.store.records import REFERENCES
from authcore.store.transaction import Transaction

Subject = tuple[str, str, bytes]
"""A table, a kind, and a person's or a record's id."""
Stamps = dict[Subject, int | None]
"""None for a subject that the server has never heard of."""
Step = Callable[[Connection], None]

_IDS_PER_STEP = 1000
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
            update._compare(local, _at_most(server.connection, most, *since))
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
        """Each has been fetched when it is given, so the copy is never locked during a wait.

        Each leaves everyone in it whole. The first takes in keys, and the next the site's rules.
        """
        if self.rekeyed or self.replaced:
            yield self._keys()
        by_id = defaultdict(list)
        for subject in sorted(self.stamps, key=lambda subject: subject[0] != "site_records"):
            by_id[subject[2]].append(subject)
        groups = iter(by_id.values())
        while subjects := [*itertools.chain(*itertools.islice(groups, _IDS_PER_STEP))]:
            yield self._rows(subjects)

    def finish(self, local: Connection, now: float) -> None:
        """After the last step."""
        local.execute_many("DELETE FROM outbox WHERE id = ?", self.handed_in)
        local.execute("UPDATE meta SET revision = ?", self.server.revision)
        self.state = replace(self.state, synced=now, latest=now)
        self.state.write(local, self.server.keys)

    def _compare(self, local: Connection, theirs: list[Row]) -> None:
        self.stamps = {row[:3]: row[3] for row in theirs if _stamp(local, row[:3]) != row[3]}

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
            # An enrolment must never be left with the reference of the one before.
            self.held = {each for each in self.held | written if each[1] != REFERENCES.kind}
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
            if self.replaced:  # Until the last step, it is a mixture of two stores.
                local.execute("UPDATE authcore_changes SET stamp = -1")
                mixed = replace(self.state, synced=None, snapshot="")
                mixed.write(local, self.server.keys)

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


def refresh(server: Transaction, local: Connection, most: int) -> None:
    """Within a door's own write, take in what other doors wrote before it got its lock."""
    with contextlib.suppress(TooFarBehind):
        update = Update.needed(server, local, most)
        # An operator's change waits for the next transaction, which unlocks the copy afresh.
        if update.rekeyed or update.replaced:
            return
        steps = list(update.steps())
        local.execute("UPDATE copy SET deciding = 0")
        for step in steps:
            step(local)
        local.execute("UPDATE copy SET deciding = 1")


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
