"""Authenticated encryption, with every record bound to the place where it belongs."""

import hmac
import os
from typing import Any, TypeVar

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from authcore.errors import StoreError

KEY_BYTES = 32
ID_BYTES = 16
# Apart from the store's format: every lookup hash, audit link and key slot depends on this one,
# so it must stay as it is when a later format only adds a table or a field.
_SEALING_VERSION = 1
NONCE_BYTES = 12
_BLOCK_BYTES = 128

T = TypeVar("T")
Part = bytes | str | int | None
ANYTHING: Any = Any
"""For `Sealer.open`, to get a value of whatever type as plain lists and dictionaries."""


class Tampered(StoreError):
    """One error for every failure to open, so that it tells an attacker nothing."""

    def __init__(
        self, what: str = "A record in the store", remedy: str = "run `authcore store check`"
    ) -> None:
        super().__init__(
            f"{what} is damaged or was altered; {remedy}, or restore the store from a backup."
        )


def new_key() -> bytes:
    return os.urandom(KEY_BYTES)


def new_id() -> bytes:
    return os.urandom(ID_BYTES)


def _bind(*parts: Part) -> bytes:
    # MessagePack keeps the type and length of each part, so no two places encode alike.
    return msgspec.msgpack.encode(("authcore", _SEALING_VERSION, *parts))


def keyed_hash(key: bytes, *parts: Part) -> bytes:
    """HMAC-SHA-256 over the parts."""
    return hmac.digest(key, _bind(*parts), "sha256")


class Sealer:
    """AES-256-GCM under one key. `scope` and each call's `place` form the associated data."""

    def __init__(self, key: bytes, *scope: Part, blocks: int = 1) -> None:
        self._cipher = AESGCM(key)
        self._scope = scope
        self._block_bytes = blocks * _BLOCK_BYTES

    def seal(self, value: object, *place: Part) -> bytes:
        """`value` as MessagePack, encrypted. Padding hides the length of a name or a reason."""
        nonce = os.urandom(NONCE_BYTES)
        plain = msgspec.msgpack.encode(value) + b"\x80"
        plain += bytes(-len(plain) % self._block_bytes)
        return nonce + self._cipher.encrypt(nonce, plain, _bind(*self._scope, *place))

    def open(self, sealed: bytes, kind: type[T], *place: Part) -> T:
        """The value that was sealed for this place, and nowhere else."""
        try:
            nonce, body = sealed[:NONCE_BYTES], sealed[NONCE_BYTES:]
            plain = self._cipher.decrypt(nonce, body, _bind(*self._scope, *place))
            return msgspec.msgpack.decode(plain.rstrip(b"\0")[:-1], type=kind)
        except (InvalidTag, ValueError, TypeError, msgspec.DecodeError):
            raise Tampered from None
