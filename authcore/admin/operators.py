"""Named operators: adding them, changing them, and signing them in."""

from __future__ import annotations

import dataclasses
from typing import Any

from authcore.access.context import Actor, SiteContext
from authcore.errors import Forbidden, InputError, Refused
from authcore.options import suggest
from authcore.policy.lockout import LockoutState
from authcore.policy.person import NO_PIN, PinHash, normalize_name
from authcore.policy.roles import ROLES, Role
from authcore.policy.schedule import show_time
from authcore.store.kinds import OPERATORS, Operator
from authcore.store.operators import id_of
from authcore.store.transaction import Transaction

MIN_SECRET, MAX_SECRET = 8, 1024
_NO_RATE_LIMIT = 1  # Nothing is ever counted towards it.


class OperatorAdmin:
    """Until the first operator exists, any key is an admin. From then on there is always one."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context

    def exist(self) -> bool:
        """Whether anyone has to sign in."""
        with self._context.store.transaction("read") as tx:
            return tx.has_operators

    def everyone(self) -> list[dict[str, Any]]:
        """The fields of `operators list --json`."""
        self._context.require("read")
        with self._context.store.transaction("read") as tx:
            return [
                self._shown(o) for o in sorted(OPERATORS.all(tx).values(), key=lambda o: o.name)
            ]

    def add(self, name: str, role: str, secret: str) -> dict[str, Any]:
        """The first one must be an admin."""
        context = self._context
        context.require("keys")
        new = Operator(normalize_name(name), _role(role), _hashed(secret), context.clock())
        with context.store.transaction("exclusive") as tx:
            if OPERATORS.get(tx, id_of(tx, new.name)):
                raise Refused(
                    f"There is an operator called {new.name} already; choose another name."
                )
            self._save(tx, None, new)
        return self._shown(new)

    def set(
        self, name: str, *, role: str | None = None, secret: str | None = None
    ) -> dict[str, Any]:
        """Change a role or a secret, and end any lock. Anyone may change their own secret."""
        actor = self._context.actor
        own = actor and actor.secret and actor.name.casefold() == normalize_name(name).casefold()
        self._context.require(*(("read", "people", "decide") if own and not role else ("keys",)))
        changes: dict[str, Any] = {"lockout": LockoutState()}
        changes |= {} if role is None else {"role": _role(role)}
        changes |= {} if secret is None else {"secret": _hashed(secret)}
        with self._context.store.transaction("exclusive") as tx:
            old = _found(tx, name)
            self._save(tx, old, new := dataclasses.replace(old, **changes))
        return self._shown(new)

    def remove(self, name: str) -> None:
        """A console at which they are signed in can do no more. The audit keeps their name."""
        self._context.require("keys")
        with self._context.store.transaction("exclusive") as tx:
            self._save(tx, _found(tx, name), None)

    def recover(self, name: str, recovery_key: str, secret: str) -> dict[str, Any]:
        """Make `name` an admin with a new secret, on the strength of the site's recovery key."""
        context, name, hashed = self._context, normalize_name(name), _hashed(secret)
        with context.store.transaction("read") as tx:
            is_recovery_key = tx.keys.is_recovery_key(recovery_key)
        if not is_recovery_key:
            context.record("operator", "a wrong recovery key", outcome="refused")
            raise Forbidden(
                "That is not one of this site's recovery keys; check it, and try again."
            )
        recovering = OperatorAdmin(
            dataclasses.replace(context, actor=Actor("recovery key", "admin"))
        )
        with context.store.transaction("exclusive") as tx:
            new = Operator(name, "admin", hashed, context.clock())
            recovering._save(tx, OPERATORS.get(tx, id_of(tx, name)), new)
        return self._shown(new)

    def authenticate(self, name: str, secret: str) -> Actor:
        """Who this is. A wrong secret is audited, and five in a row lock them for a while."""
        context = self._context
        with context.store.transaction("read") as tx:
            id, now = id_of(tx, normalize_name(name)), context.clock()
            known = OPERATORS.get(tx, id)
        fits = (known.secret if known else NO_PIN).matches(secret[: MAX_SECRET + 1])
        if known and fits and not known.lockout.failures:
            return Actor(known.name, known.role, known.secret)
        with context.store.transaction("write") as tx:
            current = OPERATORS.get(tx, id, lock=True)
            state = (current.lockout if current else LockoutState()).seen_at(now)
            barred = state.barred(now, _NO_RATE_LIMIT)
            if current and known:
                fits = fits and not barred and current.secret == known.secret
                after = (
                    LockoutState()
                    if fits
                    else state
                    if barred
                    else state.charged(context.moment(tx))
                )
                OPERATORS.put(tx, id, dataclasses.replace(current, lockout=after))
                if fits:
                    return Actor(current.name, current.role, current.secret)
            context.log(
                tx, "sign-in", current.name if current else "an unknown name", outcome="refused"
            )
        if barred:
            raise Forbidden(f"That operator cannot sign in now ({barred.reason}).")
        raise Forbidden("That name or secret is wrong; try again, or ask an admin for a new one.")

    def _save(self, tx: Transaction, old: Operator | None, new: Operator | None) -> None:
        name = next(operator.name for operator in (new, old) if operator)
        if new:
            OPERATORS.put(tx, id_of(tx, name), new)
        else:
            OPERATORS.delete(tx, id_of(tx, name))
        if all(operator.role != "admin" for operator in OPERATORS.all(tx).values()):
            raise Refused("That would leave the site with no admin; add one first.")
        changes: dict[str, tuple[object, object]] = {"role": (old and old.role, new and new.role)}
        if old and new and old.secret != new.secret:
            changes["secret"] = ("the old one", "a new one")
        verb = "changed" if old and new else "added" if new else "removed"
        self._context.log(tx, "operator", f"{verb} {name}", changes=changes)

    def _shown(self, operator: Operator) -> dict[str, Any]:
        context = self._context
        return {
            "name": operator.name,
            "role": operator.role,
            "created": show_time(operator.created, context.zone),
            "locked": operator.lockout.barred(context.clock(), _NO_RATE_LIMIT) is not None,
        }


def _found(tx: Transaction, name: str) -> Operator:
    if operator := OPERATORS.get(tx, id_of(tx, normalize_name(name))):
        return operator
    raise Refused(f"No operator is called {name}; `authcore operators list` shows who is.")


def _role(typed: str) -> Role:
    for role in ROLES:
        if role == typed.strip().lower():
            return role
    raise InputError(f"There is no role {typed}; {suggest(typed, ROLES)}")


def _hashed(secret: str) -> PinHash:
    if not MIN_SECRET <= len(secret) <= MAX_SECRET:
        raise InputError(f"A secret has {MIN_SECRET} to {MAX_SECRET} characters; choose another.")
    return PinHash.of_any(secret)
