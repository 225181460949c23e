"""Every kind of record that belongs to the site and not to one person.

A stored type is encoded by its field names: renaming a field loses data, and a new field needs a
default. A kind's name is stored too.
"""

from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

from authcore.policy.lockout import LockoutState
from authcore.policy.person import PinHash
from authcore.policy.policy import Role
from authcore.store.manifest import VOUCHED_KINDS
from authcore.store.store import Transaction

T = TypeVar("T")
Mode = Literal["new", "add", "replace"]


@dataclass(frozen=True)
class SiteRecords(Generic[T]):
    """The records of one kind, each found by an id. One that is not sound raises `Tampered`."""

    kind: str
    type: type[T]

    def get(self, tx: Transaction, id: bytes, *, lock: bool = False) -> T | None:
        """The record, if there is one. With `lock`, no other writer changes it meanwhile."""
        if lock:
            tx.lock(self.kind.encode() + id)
        sealed = tx.connection.site_record(self.kind, id)
        if sealed is not None:
            return self._open(tx, id, sealed)
        if self.kind in VOUCHED_KINDS:
            tx.manifest.check(self.kind, id, None)
        return None

    def all(self, tx: Transaction) -> dict[bytes, T]:
        rows = tx.connection.rows("SELECT id, sealed FROM site_records WHERE kind = ?", self.kind)
        return {id: self._open(tx, id, sealed) for id, sealed in rows}

    def put(self, tx: Transaction, id: bytes, value: T) -> None:
        """Add or replace a record. A writer that is not exclusive must have locked it."""
        sealed = tx.keys.site.seal(value, self.kind, id)
        if self.kind in VOUCHED_KINDS:
            tx.vouch(self.kind, id, tx.manifest.site_version(self.kind, id, sealed))
        tx.connection.put_site_record(self.kind, id, sealed)

    def delete(self, tx: Transaction, id: bytes) -> bool:
        """Says whether there was such a record."""
        if self.kind in VOUCHED_KINDS:
            tx.vouch(self.kind, id, None)
        return tx.connection.put_site_record(self.kind, id, None)

    def _open(self, tx: Transaction, id: bytes, sealed: bytes) -> T:
        if self.kind in VOUCHED_KINDS:
            tx.manifest.check(self.kind, id, tx.manifest.site_version(self.kind, id, sealed))
        return tx.keys.site.open(sealed, self.type, self.kind, id)


@dataclass(frozen=True)
class Operator:
    """Wrong secrets lock them out, as wrong heartbeats do a person."""

    name: str
    role: Role
    secret: PinHash
    created: float
    lockout: LockoutState = field(default_factory=LockoutState)


@dataclass(frozen=True)
class Token:
    """What a token allows. It is found by a keyed hash of its secret, which is kept nowhere."""

    name: str
    role: Role
    created: float
    expires: float | None = None


@dataclass(frozen=True)
class Login:
    """`person` is an id, so it follows a rename. The account's name is under that person's key."""

    person: bytes
    sealed_name: bytes


@dataclass(frozen=True)
class Invitation:
    name: str
    modality: str
    mode: Mode
    expires: float
    issued: float = 0.0
    by_admin: bool = False


@dataclass(frozen=True)
class KioskStatus:
    """When a kiosk last reported, what was wrong with it then, and its site file's `policy`.

    It is `missed` once an alert has said that it is silent.
    """

    door: str
    time: float
    problem: str | None
    policy: dict[str, Any] | None = None
    version: str = "1.0.0"  # Format 1 stored none.
    missed: bool = False
    run: int = 0
    undelivered_alerts: int = 0


@dataclass(frozen=True)
class Release:
    """One request. A kiosk moves its `state` on, and the operator's program then deletes it."""

    id: bytes
    time: float
    via: str
    operator: str | None
    despite_lockdown: bool = False
    state: Literal["asked", "taken", "opened", "failed"] = "asked"
    problem: str = ""


@dataclass(frozen=True)
class CopyReport:
    """What the server knows of one device's offline copy: when it was current, and for how long."""

    door: str
    time: float
    offline_hours: float
    receipts: tuple[bytes, ...] = ()


# What operators decide. Each of these kinds is in `manifest.VOUCHED_KINDS`.
OPERATORS = SiteRecords("operator", Operator)
TOKENS = SiteRecords("token", Token)
LOGINS = SiteRecords("login", Login)
LOST_BADGES = SiteRecords("lost badge", bytes)
"""The owner's id, by a keyed hash of the badge. The number itself is sealed with its owner."""
REMOVED = SiteRecords("removed", bool)
CODES = SiteRecords("code", Invitation)

# What doors and attempts write.
LOCKOUTS = SiteRecords("standing", LockoutState)
"""The counts that belong to no person: a device's searches, and unknown IDs."""
KIOSK_STATUSES = SiteRecords("pulse", KioskStatus)
RELEASES = SiteRecords("release", Release)
COPIES = SiteRecords("copy", CopyReport)
MEASUREMENTS = SiteRecords("measurement", bytes)
"""One for each profile, sealed once more under the joint key of the people whom it is of."""
MEASURED_PEOPLE = SiteRecords("measured people", dict[bytes, bytes])
"""Cached embeddings of those people, each sealed under its person's key."""
LAST_BACKUP = SiteRecords("backup", float)


def door_id(tx: Transaction, door: str) -> bytes:
    """The id of a door's status, and of its one release. Case makes no difference."""
    return tx.keys.lookup("release", door.casefold())


def operator_id(tx: Transaction, name: str) -> bytes:
    """The id of the operator of that name. Case makes no difference."""
    return tx.keys.lookup("operator", name.casefold())
