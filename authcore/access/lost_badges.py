"""Lost badges. The number is sealed with its owner, and found by a keyed hash."""

from __future__ import annotations

from authcore.store import people
from authcore.store.kinds import LOST_BADGES
from authcore.store.people import Account
from authcore.store.store import Transaction


def owner(tx: Transaction, badge: str) -> Account | None:
    """Who lost that normalized badge, if anyone did."""
    id = LOST_BADGES.get(tx, _id(tx, badge))
    account = people.by_id(tx, id) if id else None
    return account if account and badge in account.person.lost_badges else None


def add(tx: Transaction, badge: str, account: Account) -> None:
    """Make it known. The caller adds it to the person's `lost_badges`."""
    LOST_BADGES.put(tx, _id(tx, badge), account.id)


def forget(tx: Transaction, badge: str) -> None:
    """Make it a badge like any other."""
    LOST_BADGES.delete(tx, _id(tx, badge))


def forget_all_of(tx: Transaction, person: bytes) -> None:
    """Leave no trace of a person's, without opening their record, which may be damaged."""
    for id, whose in LOST_BADGES.all(tx).items():
        if whose == person:
            LOST_BADGES.delete(tx, id)


def _id(tx: Transaction, badge: str) -> bytes:
    return tx.keys.lookup("lost badge", badge)
