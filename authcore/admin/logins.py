"""Mapping a computer's accounts to the people who may log in to them by heartbeat."""

from __future__ import annotations

import re
from typing import Any

from authcore.access import logins
from authcore.access.context import SiteContext, account_of
from authcore.errors import InputError, NotFound, Refused
from authcore.policy.lockout import LockoutState
from authcore.store import people
from authcore.store.kinds import LOCKOUTS, LOGINS, Login
from authcore.store.people import Account
from authcore.store.transaction import Transaction


class LoginAdmin:
    """An account has one person. The map holds for every computer that shares the store."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context

    def add(self, account: str, person: str) -> dict[str, Any]:
        """Let `person` log in to `account`. It raises `Refused` if someone else does."""
        self._context.require("keys")
        if not (re.fullmatch(r"[^\s:/][^:/]{0,255}", account) and account.isprintable()):
            raise InputError(f"{account!a} is not an account's name; write it as `id -un` does.")
        with self._context.store.transaction("exclusive") as tx:
            owner, id = account_of(tx, person), _id(tx, account)
            other = _owner(tx, account)
            if other and other.id != owner.id:
                raise Refused(
                    f"{other.person.name} logs in to {account}; "
                    f"run `authcore logins remove {account}` first."
                )
            LOGINS.put(tx, id, Login(owner.id, owner.sealer.seal(account, "login", id)))
            changes = {"account": (None, account)}
            self._context.log(tx, "login", "account added", account=owner, changes=changes)
            return self._shown(tx, account, owner)

    def everyone(self) -> list[dict[str, Any]]:
        """The fields of `logins list --json`."""
        self._context.require("read")
        with self._context.store.transaction("read") as tx:
            ids = {login.person for login in LOGINS.all(tx).values()}
            owners = filter(None, (people.by_id(tx, id) for id in ids))
            found = {name: owner for owner in owners for name in logins.accounts_of(tx, owner)}
            return [self._shown(tx, account, found[account]) for account in sorted(found)]

    def remove(self, account: str) -> None:
        """Let nobody log in to `account` by heartbeat. It raises `NotFound` if nobody does."""
        self._context.require("keys")
        with self._context.store.transaction("exclusive") as tx:
            owner = _owner(tx, account)
            if not LOGINS.delete(tx, _id(tx, account)):
                raise NotFound(f"Nobody logs in to {account}; see `authcore logins list`.")
            changes = {"account": (account, None)} if owner else None
            self._context.log(tx, "login", "account removed", account=owner, changes=changes)

    def person_of(self, account: str) -> str | None:
        """Whose heartbeat opens `account`, if anyone's."""
        self._context.require("decide")
        with self._context.store.transaction("read") as tx:
            owner = _owner(tx, account)
        return owner.person.name if owner else None

    def _shown(self, tx: Transaction, account: str, owner: Account) -> dict[str, Any]:
        state = LOCKOUTS.get(tx, logins.counter_of(owner.id)) or LockoutState()
        barred = state.barred(self._context.clock(), self._context.policy(tx).retries_per_5_min)
        return {
            "account": account,
            "person": owner.person.name,
            "failures": state.failures,
            "locked": barred is not None,
        }


def _id(tx: Transaction, account: str) -> bytes:
    return tx.keys.lookup("login", account.encode(errors="backslashreplace"))


def _owner(tx: Transaction, account: str) -> Account | None:
    login = LOGINS.get(tx, _id(tx, account))
    return people.by_id(tx, login.person) if login else None
