"""Who may sign in as an operator, call the service with a token, or log in to a computer."""

import dataclasses
import re
import secrets
from typing import Any

from authcore.access import credentials
from authcore.access.context import Actor, account_of
from authcore.admin.area import AdminArea
from authcore.errors import Forbidden, InputError, NotFound, Refused
from authcore.options import suggest
from authcore.policy.lockout import LockoutState
from authcore.policy.person import NO_PIN, PinHash, normalize_name
from authcore.policy.policy import ROLES, Role
from authcore.policy.schedule import When, parse_time, show_time
from authcore.store import kinds, people
from authcore.store.kinds import LOGINS, OPERATORS, TOKENS, Operator, Token, operator_id
from authcore.store.people import Account
from authcore.store.store import Transaction

MIN_SECRET, MAX_SECRET = 8, 1024
_NO_RATE_LIMIT = 1  # Nothing is ever counted towards it.
_TOKEN_PREFIX = "authcore_"  # So that a scanner for leaked secrets can tell one.


class OperatorAdmin(AdminArea):
    """Until the first operator exists, any key is an admin. From then on there is always one."""

    def exist(self) -> bool:
        """Whether anyone has to sign in."""
        with self._context.store.transaction("read") as tx:
            return tx.has_operators

    def everyone(self) -> list[dict[str, Any]]:
        """The fields of `operators list --json`."""
        with self._reading("read") as tx:
            return sorted(map(self._shown, OPERATORS.all(tx).values()), key=lambda o: o["name"])

    def add(self, name: str, role: str, secret: str) -> dict[str, Any]:
        """Add an operator. A name that is taken, or a first one who is no admin, is `Refused`."""
        new = Operator(normalize_name(name), _role(role), _hashed(secret), self._context.clock())
        with self._changing("keys") as tx:
            if OPERATORS.get(tx, operator_id(tx, new.name)):
                raise Refused(f"An operator is called {new.name} already; choose another name.")
            self._save(tx, new.name, new)
        return self._shown(new)

    def set(
        self, name: str, *, role: str | None = None, secret: str | None = None
    ) -> dict[str, Any]:
        """Change a role or a secret, and end any lock. Anyone may change their own secret."""
        actor = self._context.actor
        own = actor and actor.secret and actor.name.casefold() == normalize_name(name).casefold()
        changes: dict[str, Any] = {"lockout": LockoutState()}
        if role is not None:
            changes["role"] = _role(role)
        if secret is not None:
            changes["secret"] = _hashed(secret)
        with self._changing(*(("read", "decide") if own and not role else ("keys",))) as tx:
            new = dataclasses.replace(_operator(tx, name), **changes)
            self._save(tx, new.name, new)
        return self._shown(new)

    def remove(self, name: str) -> None:
        """Remove one, with effect on a console that is open. The audit keeps their name."""
        with self._changing("keys") as tx:
            self._save(tx, _operator(tx, name).name, None)

    def recover(self, name: str, recovery_key: str, secret: str) -> dict[str, Any]:
        """Make `name` an admin with a new secret. A wrong recovery key raises `Forbidden`."""
        context = self._context
        new = Operator(normalize_name(name), "admin", _hashed(secret), context.clock())
        with context.store.transaction("read") as tx:
            is_recovery_key = tx.keys.is_recovery_key(recovery_key)
        if not is_recovery_key:
            context.record("operator", "a wrong recovery key", outcome="refused")
            raise Forbidden("That is not one of this site's recovery keys; check it.")
        admin = OperatorAdmin(dataclasses.replace(context, actor=Actor("recovery key", "admin")))
        with context.store.transaction("exclusive") as tx:
            admin._save(tx, new.name, new)
        return self._shown(new)

    def authenticate(self, name: str, secret: str) -> Actor:
        """Who this is. A wrong secret raises `Forbidden`, and five in a row lock them out."""
        context = self._context
        with context.store.transaction("read") as tx:
            id, now = operator_id(tx, normalize_name(name)), context.clock()
            known = OPERATORS.get(tx, id)
        fits = (known.secret if known else NO_PIN).matches(secret[: MAX_SECRET + 1])
        if known and fits and not known.lockout.failures:
            return Actor(known.name, known.role, known.secret)
        with context.store.transaction("write") as tx:
            current = OPERATORS.get(tx, id, lock=True)
            state = (current.lockout if current else LockoutState()).seen_at(now)
            barred = state.barred(now, _NO_RATE_LIMIT)
            if current and known and fits and current.secret == known.secret and not barred:
                OPERATORS.put(tx, id, dataclasses.replace(current, lockout=LockoutState()))
                return Actor(current.name, current.role, current.secret)
            if not barred:
                state = state.charged(context.moment(tx))
            if current:
                OPERATORS.put(tx, id, dataclasses.replace(current, lockout=state))
            who = current.name if current else "an unknown name"
            context.log(tx, "sign-in", who, outcome="refused")
        if barred:
            raise Forbidden(f"That operator cannot sign in now ({barred.reason}).")
        raise Forbidden("That name or secret is wrong; try again, or ask an admin for a new one.")

    def _save(self, tx: Transaction, name: str, new: Operator | None) -> None:
        old = OPERATORS.get(tx, operator_id(tx, name))
        if new:
            OPERATORS.put(tx, operator_id(tx, name), new)
            verb = "changed" if old else "added"
        else:
            OPERATORS.delete(tx, operator_id(tx, name))
            verb = "removed"
        if all(operator.role != "admin" for operator in OPERATORS.all(tx).values()):
            raise Refused("That would leave the site with no admin; add one first.")
        changes: dict[str, tuple[object, object]] = {"role": (old and old.role, new and new.role)}
        if old and new and old.secret != new.secret:
            changes["secret"] = ("the old one", "a new one")
        self._context.log(tx, "operator", f"{verb} {name}", changes=changes)

    def _shown(self, operator: Operator) -> dict[str, Any]:
        locked = operator.lockout.barred(self._context.clock(), _NO_RATE_LIMIT) is not None
        created = show_time(operator.created, self.zone)
        return {"name": operator.name, "role": operator.role, "created": created, "locked": locked}


def _operator(tx: Transaction, name: str) -> Operator:
    operator = OPERATORS.get(tx, operator_id(tx, normalize_name(name)))
    if operator is None:
        raise NotFound(f"No operator is called {name}; `authcore operators list` shows who is.")
    return operator


def _role(typed: str) -> Role:
    for role in ROLES:
        if role == typed.strip().lower():
            return role
    raise InputError(f"There is no role {typed}; {suggest(typed, ROLES)}")


def _hashed(secret: str) -> PinHash:
    if not MIN_SECRET <= len(secret) <= MAX_SECRET:
        raise InputError(f"A secret has {MIN_SECRET} to {MAX_SECRET} characters; choose another.")
    return PinHash.of_any(secret)


class TokenAdmin(AdminArea):
    """The store keeps only a keyed hash of each token's secret."""

    def add(self, name: str, role: Role, expires: When | None = None) -> dict[str, Any]:
        """Make a token that works until the day or time `expires`.

        It gives the fields of `tokens add --json`, or raises `Refused` if the name is taken.
        """
        with self._changing("keys") as tx:
            end = None if expires is None else parse_time(expires, self.zone, end_of_day=True)
            token = Token(normalize_name(name), _role(role), self._context.clock(), end)
            if end is not None and end < token.created:
                raise InputError("That date has passed; give the token's last day.")
            if _token_named(tx, name) or OPERATORS.get(tx, operator_id(tx, token.name)):
                raise Refused(f"A token or operator is called {token.name}; choose another name.")
            secret, shown = _TOKEN_PREFIX + secrets.token_urlsafe(32), self._shown(tx, token)
            TOKENS.put(tx, _token_id(tx, secret), token)
            until = f", until {shown['expires']}" if end else ""
            self._context.log(tx, "token", f"added {token.name}, as {token.role}{until}")
        return {**shown, "token": secret}

    def everyone(self) -> list[dict[str, Any]]:
        """The fields of `tokens list --json`."""
        with self._reading("read") as tx:
            found = sorted(TOKENS.all(tx).values(), key=lambda token: token.name)
            return [self._shown(tx, token) for token in found]

    def remove(self, name: str) -> None:
        """Withdraw a token. The audit keeps its name."""
        with self._changing("keys") as tx:
            id = _token_named(tx, name)
            if id is None:
                raise NotFound(f"No token is called {name}; `authcore tokens list` shows them.")
            TOKENS.delete(tx, id)
            self._context.log(tx, "token", f"withdrew {normalize_name(name)}")

    def find(self, secret: str) -> Token | None:
        """The token with that secret, if it is valid now. It takes no role."""
        with self._context.store.transaction("read") as tx:
            token = TOKENS.get(tx, _token_id(tx, secret))
            return token if token and not self._has_expired(tx, token) else None

    def _has_expired(self, tx: Transaction, token: Token) -> bool:
        if token.expires is None:
            return False
        moment = self._context.moment(tx)  # Setting the clock back must not revive it.
        return not moment.trusted or max(moment.now, moment.latest) > token.expires

    def _shown(self, tx: Transaction, token: Token) -> dict[str, Any]:
        return {
            "name": token.name,
            "role": token.role,
            "created": show_time(token.created, self.zone),
            "expires": token.expires and show_time(token.expires, self.zone),
            "expired": self._has_expired(tx, token),
        }


def _token_id(tx: Transaction, secret: str) -> bytes:
    return tx.keys.lookup("token", secret.encode(errors="replace"))


def _token_named(tx: Transaction, name: str) -> bytes | None:
    ids = {token.name.casefold(): id for id, token in TOKENS.all(tx).items()}
    return ids.get(normalize_name(name).casefold())


class LoginAdmin(AdminArea):
    """An account has one person. The map holds for every computer that shares the store."""

    def add(self, account: str, person: str) -> dict[str, Any]:
        """Let `person` log in to `account`. It raises `Refused` if someone else does."""
        with self._changing("keys") as tx:
            if not (re.fullmatch(r"[^\s:/][^:/]{0,255}", account) and account.isprintable()):
                raise InputError(f"{account!a} is no account's name; write it as `id -un` does.")
            owner, other, id = account_of(tx, person), _owner(tx, account), _login_id(tx, account)
            if other and other.id != owner.id:
                raise Refused(f"It is {other.person.name}'s; first run `logins remove {account}`.")
            LOGINS.put(tx, id, kinds.Login(owner.id, owner.sealer.seal(account, "login", id)))
            changes = {"account": (None, account)}
            self._context.log(tx, "login", "account added", account=owner, changes=changes)
            return self._shown(tx, account, owner)

    def everyone(self) -> list[dict[str, Any]]:
        """The fields of `logins list --json`."""
        with self._reading("read") as tx:
            owners = filter(None, (people.by_id(tx, one.person) for one in LOGINS.all(tx).values()))
            found = {
                name: owner for owner in owners for name in credentials.login_accounts(tx, owner)
            }
            return [self._shown(tx, account, found[account]) for account in sorted(found)]

    def remove(self, account: str) -> None:
        """Let nobody log in to `account` by heartbeat."""
        with self._changing("keys") as tx:
            owner = _owner(tx, account)
            if not LOGINS.delete(tx, _login_id(tx, account)):
                raise NotFound(f"Nobody logs in to {account}; see `authcore logins list`.")
            changes = {"account": (account, None)} if owner else None
            self._context.log(tx, "login", "account removed", account=owner, changes=changes)

    def person_of(self, account: str) -> str | None:
        """Whose heartbeat opens `account`, if anyone's."""
        with self._reading("decide") as tx:
            owner = _owner(tx, account)
        return owner.person.name if owner else None

    def _shown(self, tx: Transaction, account: str, owner: Account) -> dict[str, Any]:
        state = kinds.LOCKOUTS.get(tx, credentials.login_counter(owner.id)) or LockoutState()
        barred = state.barred(self._context.clock(), self._context.policy(tx).retries_per_5_min)
        name, failures = owner.person.name, state.failures
        return {"account": account, "person": name, "failures": failures, "locked": bool(barred)}


def _login_id(tx: Transaction, account: str) -> bytes:
    return tx.keys.lookup("login", account.encode(errors="backslashreplace"))


def _owner(tx: Transaction, account: str) -> Account | None:
    login = LOGINS.get(tx, _login_id(tx, account))
    return people.by_id(tx, login.person) if login else None
