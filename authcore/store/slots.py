"""Key slots: each lets one secret (a key file, a passphrase, a recovery key) open the root key.

A slot's secret gives an X25519 key pair, and the root is encrypted to its public half. So a
rotation can rewrap every slot without knowing any secret. The public halves are kept sealed in the
keyring: whoever could read one could plant a store of their own making that the secret opens.
"""

from __future__ import annotations

import base64
import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from authcore.errors import InputError
from authcore.store.sealing import KEY_BYTES, Sealer, Tampered, keyed_hash, new_id

SlotKind = Literal["file", "passphrase", "recovery"]
MIN_PASSPHRASE = 8
_RECOVERY_BYTES = 20


@dataclass(frozen=True)
class Secret:
    """What opens a slot of one kind."""

    kind: SlotKind
    value: bytes = field(repr=False)

    @classmethod
    def passphrase(cls, text: str) -> Secret:
        """A new passphrase."""
        if len(text) < MIN_PASSPHRASE:
            raise InputError(
                f"A passphrase needs {MIN_PASSPHRASE} characters; choose a longer one."
            )
        return cls.typed(text)[-1]

    @classmethod
    def recovery(cls) -> tuple[Secret, str]:
        """A new recovery key, and its printable form."""
        value = os.urandom(_RECOVERY_BYTES)
        return cls("recovery", value), "-".join(
            re.findall("....", base64.b32encode(value).decode())
        )

    @classmethod
    def typed(cls, text: str) -> list[Secret]:
        """What `text` may be: a recovery key if it has that form, and in any case a passphrase."""
        phrase = cls("passphrase", unicodedata.normalize("NFKC", text).encode(errors="replace"))
        letters = re.sub(r"[\s-]", "", text).upper().translate(str.maketrans("018", "OIB"))
        if re.fullmatch(r"[A-Z2-7]{32}", letters):
            return [cls("recovery", base64.b32decode(letters)), phrase]
        return [phrase]

    def public_key(self, salt: bytes) -> bytes:
        """The public half of `private_key`."""
        return self.private_key(salt).public_key().public_bytes_raw()

    def private_key(self, salt: bytes) -> X25519PrivateKey:
        """This secret's key for the slot that has that salt."""
        if self.kind == "passphrase":  # The second of the two costs that RFC 9106 recommends.
            stretch = Argon2id(
                salt=salt, length=KEY_BYTES, iterations=3, lanes=4, memory_cost=65536
            )
            return X25519PrivateKey.from_private_bytes(stretch.derive(self.value))
        return X25519PrivateKey.from_private_bytes(keyed_hash(self.value, "slot", salt))


@dataclass(frozen=True)
class WrappedRoot:
    """A slot as the database, or a backup, holds it."""

    id: bytes
    kind: str
    salt: bytes
    ephemeral: bytes
    sealed: bytes


@dataclass(frozen=True)
class Slot:
    """A slot as the keyring knows it."""

    id: bytes
    kind: SlotKind
    label: str
    created: float
    salt: bytes
    public_key: bytes = field(repr=False)

    @classmethod
    def new(cls, secret: Secret, label: str, now: float) -> Slot:
        """A slot that `secret` opens."""
        salt = new_id()
        return cls(new_id()[:4], secret.kind, label, now, salt, secret.public_key(salt))

    def opens_with(self, secret: Secret) -> bool:
        """Whether this is that secret's slot."""
        return secret.kind == self.kind and secret.public_key(self.salt) == self.public_key

    def wrap(self, root: bytes, store: bytes) -> WrappedRoot:
        """The root, for this slot's secret alone."""
        ephemeral = X25519PrivateKey.generate()
        shared = ephemeral.exchange(X25519PublicKey.from_public_bytes(self.public_key))
        sent = ephemeral.public_key().public_bytes_raw()
        sealed = _sealer(shared, sent, self.public_key, store).seal(root, self.id)
        return WrappedRoot(self.id, self.kind, self.salt, sent, sealed)


def unwrap(
    wrapped: Iterable[WrappedRoot], secret: Secret, store: bytes
) -> tuple[bytes, bytes] | None:
    """The id of the slot that `secret` opens and the root key, or None if it opens none."""
    for slot in wrapped:
        if slot.kind == secret.kind:
            try:
                private = secret.private_key(slot.salt)
                shared = private.exchange(X25519PublicKey.from_public_bytes(slot.ephemeral))
                sealer = _sealer(
                    shared, slot.ephemeral, private.public_key().public_bytes_raw(), store
                )
                return slot.id, sealer.open(slot.sealed, bytes, slot.id)
            except (Tampered, ValueError, TypeError):
                continue
    return None


def _sealer(shared: bytes, ephemeral: bytes, public_key: bytes, store: bytes) -> Sealer:
    return Sealer(keyed_hash(shared, "wrap", ephemeral, public_key), store, "slot")
