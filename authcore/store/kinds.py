"""Every kind of record that belongs to the site and not to one person.

A stored type is encoded by its field names: renaming a field loses data, and a new field needs a
default. A kind's name is stored too.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from authcore.policy.lockout import LockoutState
from authcore.policy.person import PinHash
from authcore.policy.roles import Role
from authcore.store.site_records import SiteRecords, StoredRules
from authcore.store.transaction import Transaction

Mode = Literal["new", "add", "replace"]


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
    """What a code allows."""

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
    version: str = "1.0.0"  # That release reported none.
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


SITE_RULES = StoredRules()

# What operators decide. Each of these kinds is in `manifest.VOUCHED_KINDS`.
OPERATORS = SiteRecords("operator", Operator)
TOKENS = SiteRecords("token", Token)
LOGINS = SiteRecords("login", Login)
LOST_BADGES = SiteRecords("lost badge", bytes)
"""The owner's id, by a keyed hash of the badge. The number itself is sealed with its owner."""
REMOVED = SiteRecords("removed", bool)
"""The ids of people who were removed."""
CODES = SiteRecords("code", Invitation)

# What doors and attempts write.
LOCKOUTS = SiteRecords("standing", LockoutState)
"""The counts that belong to no person: a device's searches, and unknown IDs."""
KIOSK_STATUSES = SiteRecords("pulse", KioskStatus)
"""One for each door."""
RELEASES = SiteRecords("release", Release)
MEASUREMENTS = SiteRecords("measurement", bytes)
"""One for each profile, sealed once more under the joint key of the people whom it is of."""
MEASURED_PEOPLE = SiteRecords("measured people", dict[bytes, bytes])
"""What it took longest to work out of each of those people, sealed under their own key."""
LAST_BACKUP = SiteRecords("backup", float)


def door_id(tx: Transaction, door: str) -> bytes:
    """The id of a door's status, and of its one release. Case makes no difference."""
    return tx.keys.lookup("release", door.casefold())
