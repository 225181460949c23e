"""The site's named operators."""

from __future__ import annotations

from dataclasses import dataclass, field

from authcore.policy.lockout import LockoutState
from authcore.policy.person import PinHash
from authcore.policy.roles import Role
from authcore.store.site_records import SiteRecords
from authcore.store.transaction import Transaction


@dataclass(frozen=True)
class Operator:
    """Wrong secrets lock them out, as wrong heartbeats do a person."""

    name: str
    role: Role
    secret: PinHash
    created: float
    lockout: LockoutState = field(default_factory=LockoutState)


OPERATORS = SiteRecords("operator", Operator)


def id_of(tx: Transaction, name: str) -> bytes:
    """Where the operator of that name is kept. Case makes no difference."""
    return tx.keys.lookup("operator", name.casefold())
