"""The tokens with which programs call the service."""

from __future__ import annotations

import secrets
from typing import Any

from authcore.access.context import SiteContext
from authcore.errors import InputError, NotFound, Refused
from authcore.policy.person import normalize_name
from authcore.policy.roles import ROLES, Role
from authcore.policy.schedule import When, parse_time, show_time
from authcore.store import operators
from authcore.store.kinds import OPERATORS, TOKENS, Token
from authcore.store.transaction import Transaction

_PREFIX = "authcore_"  # So that a scanner for leaked secrets can tell one.


class TokenAdmin:
    """A change applies to every instance of the service, from its next request on."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context

    def add(self, name: str, role: Role, expires: When | None = None) -> dict[str, Any]:
        """Make a token that works until the day or time `expires`.

        It gives the fields of `tokens add --json`, or raises `Refused` if the name is taken.
        """
        context = self._context
        context.require("keys")
        if role not in ROLES:
            raise InputError(f"{role!r} is no role; choose from {', '.join(ROLES)}.")
        zone, secret = context.zone, _PREFIX + secrets.token_urlsafe(32)
        end = None if expires is None else parse_time(expires, zone, end_of_day=True)
        token = Token(normalize_name(name), role, context.clock(), end)
        with context.store.transaction("exclusive") as tx:
            if end is not None and end < token.created:
                raise InputError("That date has passed; give the token's last day.")
            if _named(tx, name) or OPERATORS.get(tx, operators.id_of(tx, token.name)):
                raise Refused(f"A token or operator is called {token.name}; choose another name.")
            TOKENS.put(tx, _id(tx, secret), token)
            shown = self._shown(tx, token)
            until = f", until {shown['expires']}" if end else ""
            context.log(tx, "token", f"added {token.name}, as {role}{until}")
        return {**shown, "token": secret}

    def everyone(self) -> list[dict[str, Any]]:
        """The fields of `tokens list --json`."""
        self._context.require("read")
        with self._context.store.transaction("read") as tx:
            found = sorted(TOKENS.all(tx).values(), key=lambda token: token.name)
            return [self._shown(tx, token) for token in found]

    def remove(self, name: str) -> None:
        """Withdraw a token. The audit keeps its name."""
        self._context.require("keys")
        with self._context.store.transaction("exclusive") as tx:
            id = _named(tx, name)
            if id is None:
                raise NotFound(f"No token is called {name}; `authcore tokens list` shows them.")
            TOKENS.delete(tx, id)
            self._context.log(tx, "token", f"withdrew {normalize_name(name)}")

    def find(self, secret: str) -> Token | None:
        """The token with that secret, if it is valid now. It takes no role."""
        with self._context.store.transaction("read") as tx:
            token = TOKENS.get(tx, _id(tx, secret))
            return token if token and not self._has_expired(tx, token) else None

    def _has_expired(self, tx: Transaction, token: Token) -> bool:
        if token.expires is None:
            return False
        moment = self._context.moment(tx)  # Setting the clock back must not revive it.
        return not moment.trusted or max(moment.now, moment.latest) > token.expires

    def _shown(self, tx: Transaction, token: Token) -> dict[str, Any]:
        zone = self._context.zone
        return {
            "name": token.name,
            "role": token.role,
            "created": show_time(token.created, zone),
            "expires": None if token.expires is None else show_time(token.expires, zone),
            "expired": self._has_expired(tx, token),
        }


def _id(tx: Transaction, secret: str) -> bytes:
    return tx.keys.lookup("token", secret.encode(errors="replace"))


def _named(tx: Transaction, name: str) -> bytes | None:
    wanted = normalize_name(name).casefold()
    return next((id for id, t in TOKENS.all(tx).items() if t.name.casefold() == wanted), None)
