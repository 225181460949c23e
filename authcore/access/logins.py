"""Which person logs in to which of a computer's accounts, and how that has been going."""

from __future__ import annotations

from authcore.store.kinds import LOGINS
from authcore.store.people import Account
from authcore.store.store import Transaction


def counter_of(person: bytes) -> bytes:
    """Where their failed log-ins are counted, apart from their failures at doors."""
    return b"login" + person


def accounts_of(tx: Transaction, person: Account) -> list[str]:
    """The accounts that they log in to."""
    own = {id: each for id, each in LOGINS.all(tx).items() if each.person == person.id}
    return sorted(person.sealer.open(one.sealed_name, str, "login", id) for id, one in own.items())


def forget(tx: Transaction, person: bytes) -> None:
    """Take all their accounts from them."""
    for id, login in LOGINS.all(tx).items():
        if login.person == person:
            LOGINS.delete(tx, id)
