"""The copy's file: a SQLite store of the server's own sealed rows, and the door's own tables."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from authcore.policy import refusals
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import Moment
from authcore.store import migrations, schema
from authcore.store.connection import Connection
from authcore.store.database import Database
from authcore.store.keyring import Keys

_OWN_TABLES = (
    # `version` rises with each write, so that a slow follower cannot undo a quicker one's work.
    "CREATE TABLE copy (version BIGINT NOT NULL, deciding INTEGER NOT NULL, state BLOB)",
    "INSERT INTO copy VALUES (0, 0, NULL)",
    migrations.CHANGES,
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
