"""The store's cryptography: sealed values, the root key, its slots, and the key file.

A slot's secret gives an X25519 key pair, and the root is encrypted to its public half. So a
rotation can rewrap every slot without knowing any secret. The public halves are kept sealed in the
keyring: whoever could read one could plant a store of their own making that the secret opens.
"""

import base64
import contextlib
import dataclasses
import functools
import glob
import hmac
import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, cast

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from authcore.errors import InputError, StoreError
from authcore.files import inherit_access, make_folder, sync_folder, writing
from authcore.store.database import FORMAT_VERSION, Connection

KEY_BYTES = 32
ID_BYTES = 16
# Apart from the store's format: every lookup hash, audit link and key slot depends on this one,
# so it must stay as it is when a later format only adds a table or a field.
_SEALING_VERSION = 1
NONCE_BYTES = 12
_BLOCK_BYTES = 128

T = TypeVar("T")
Part = bytes | str | int | None
SlotKind = Literal["file", "passphrase", "recovery"]
MIN_PASSPHRASE = 8
_Key = Annotated[bytes, msgspec.Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
_RECOVERY_BYTES = 20
_KEY_FILE_FORMAT = 1
_LARGEST_KEY_FILE = 1 << 20


class Tampered(StoreError):
    """One error for every failure to open, so that it tells an attacker nothing."""

    def __init__(self, what: str = "A record", remedy: str = "run `authcore store check`") -> None:
        super().__init__(f"{what} is damaged or was altered; {remedy}, or restore a backup.")


def new_key() -> bytes:
    return os.urandom(KEY_BYTES)


def new_id() -> bytes:
    return os.urandom(ID_BYTES)


_decoder: Callable[[Any], msgspec.msgpack.Decoder[Any]] = functools.cache(msgspec.msgpack.Decoder)


def _bind(*parts: Part) -> bytes:
    # MessagePack keeps the type and length of each part, so no two places encode alike.
    return msgspec.msgpack.encode(("authcore", _SEALING_VERSION, *parts))


def keyed_hash(key: bytes, *parts: Part) -> bytes:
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
            return cast(T, _decoder(kind).decode(plain.rstrip(b"\0")[:-1]))
        except (InvalidTag, ValueError, TypeError, msgspec.DecodeError):
            raise Tampered from None


@dataclass(frozen=True)
class WrappedRoot:
    """A slot as the database, or a backup, holds it."""

    id: bytes
    kind: str
    salt: bytes
    ephemeral: bytes
    sealed: bytes


@dataclass(frozen=True)
class Secret:
    """What opens a slot of one kind."""

    kind: SlotKind
    value: bytes = field(repr=False)

    @classmethod
    def passphrase(cls, text: str) -> Self:
        if len(text) < MIN_PASSPHRASE:
            raise InputError(f"A passphrase needs {MIN_PASSPHRASE} characters; choose another.")
        return cls.typed(text)[-1]

    @classmethod
    def recovery(cls) -> tuple[Self, str]:
        value = os.urandom(_RECOVERY_BYTES)
        groups = re.findall("....", base64.b32encode(value).decode())
        return cls("recovery", value), "-".join(groups)

    @classmethod
    def typed(cls, text: str) -> list[Self]:
        """What `text` may be: a recovery key if it has that form, and in any case a passphrase."""
        phrase = cls("passphrase", unicodedata.normalize("NFKC", text).encode(errors="replace"))
        letters = re.sub(r"[\s-]", "", text).upper().translate(str.maketrans("018", "OIB"))
        if re.fullmatch(r"[A-Z2-7]{32}", letters):
            return [cls("recovery", base64.b32decode(letters)), phrase]
        return [phrase]

    def private_key(self, salt: bytes) -> X25519PrivateKey:
        if self.kind == "passphrase":  # The second of the two costs that RFC 9106 recommends.
            argon2 = Argon2id(salt=salt, length=KEY_BYTES, iterations=3, lanes=4, memory_cost=65536)
            return X25519PrivateKey.from_private_bytes(argon2.derive(self.value))
        return X25519PrivateKey.from_private_bytes(keyed_hash(self.value, "slot", salt))

    def unwrap(self, slots: Iterable[WrappedRoot], store: bytes) -> tuple[bytes, bytes] | None:
        """The id of the slot that this opens and the root key, or None if it opens none."""
        for slot in slots:
            if slot.kind == self.kind:
                with contextlib.suppress(Tampered, ValueError, TypeError):
                    private = self.private_key(slot.salt)
                    shared = private.exchange(X25519PublicKey.from_public_bytes(slot.ephemeral))
                    sealer = _sealer(shared, slot.ephemeral, _public(private), store)
                    return slot.id, sealer.open(slot.sealed, bytes, slot.id)
        return None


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
    def new(cls, secret: Secret, label: str, now: float) -> Self:
        salt = new_id()
        return cls(new_id()[:4], secret.kind, label, now, salt, _public(secret.private_key(salt)))

    def opens_with(self, secret: Secret) -> bool:
        if secret.kind != self.kind:
            return False
        return _public(secret.private_key(self.salt)) == self.public_key

    def wrap(self, root: bytes, store: bytes) -> WrappedRoot:
        ephemeral = X25519PrivateKey.generate()
        shared = ephemeral.exchange(X25519PublicKey.from_public_bytes(self.public_key))
        sent = _public(ephemeral)
        sealed = _sealer(shared, sent, self.public_key, store).seal(root, self.id)
        return WrappedRoot(self.id, self.kind, self.salt, sent, sealed)


def _sealer(shared: bytes, ephemeral: bytes, public_key: bytes, store: bytes) -> Sealer:
    return Sealer(keyed_hash(shared, "wrap", ephemeral, public_key), store, "slot")


def _public(key: X25519PrivateKey) -> bytes:
    return key.public_key().public_bytes_raw()


@dataclass(frozen=True)
class Keyring:
    """What the root key seals.

    `restored` is the time in ms of the latest `restore` or `store accept`. `has_operators` is
    kept here because nobody can delete the keyring and still open the store.
    """

    slots: tuple[Slot, ...]
    lookup: bytes = field(default_factory=new_key, repr=False)
    audit: bytes = field(default_factory=new_key, repr=False)
    site: bytes = field(default_factory=new_key, repr=False)
    restored: int = 0
    has_operators: bool = False


@dataclass(repr=False)
class Keys:
    """An unlocked store's keys. Their `generation` rises whenever the keyring changes."""

    store: bytes
    format: int
    generation: int
    root: bytes
    ring: Keyring

    def __post_init__(self) -> None:
        self.site = Sealer(self.ring.site, self.store, "site")
        # An event just fills one block, so a second would show what kind it is.
        self.audit = Sealer(keyed_hash(self.ring.audit, "seal"), self.store, "audit", blocks=2)
        self._root = Sealer(self.root, self.store)

    @classmethod
    def new(cls, slot: Slot) -> Self:
        return cls(new_id(), FORMAT_VERSION, 1, new_key(), Keyring((slot,)))

    @classmethod
    def open(cls, store: bytes, format: int, generation: int, root: bytes, ring: bytes) -> Self:
        opened = Sealer(root, store).open(ring, Keyring, "keyring", format, generation)
        keys = cls(store, format, generation, root, opened)
        keys.sealed_ring = ring
        return keys

    @functools.cached_property
    def sealed_ring(self) -> bytes:
        """The keyring as it is stored. It is bound to the format, so that cannot be lowered."""
        return self._root.seal(self.ring, "keyring", self.format, self.generation)

    def lookup(self, *parts: Part) -> bytes:
        """The keyed hash under which a name, badge or code is found."""
        return keyed_hash(self.ring.lookup, *parts)

    def wrap(self, person: bytes, key: bytes) -> bytes:
        return self._root.seal(key, person, "key")

    def unwrap(self, person: bytes, wrapped: bytes) -> bytes:
        return self._root.open(wrapped, bytes, person, "key")

    def sealer_of(self, person: bytes, wrapped: bytes) -> Sealer:
        return Sealer(self.unwrap(person, wrapped), self.store, person)

    def is_recovery_key(self, typed: str) -> bool:
        slots = [slot for slot in self.ring.slots if slot.kind == "recovery"]
        return any(slot.opens_with(secret) for secret in Secret.typed(typed) for slot in slots)

    def save(self, connection: Connection, old: Self) -> None:
        """Store these keys in place of `old`, and leave none of those in the database's pages."""
        if self.root != old.root:
            rows = connection.rows("SELECT person, sealed FROM person_keys")
            rewrapped = [(id, self.wrap(id, old.unwrap(id, sealed))) for id, sealed in rows]
            connection.execute("DELETE FROM person_keys")
            connection.insert("person_keys", rewrapped)
        update = "UPDATE meta SET format = ?, generation = ?, keyring = ?"
        connection.execute(update, self.format, self.generation, self.sealed_ring)
        connection.scrub("meta")
        connection.execute("DELETE FROM slots")
        wrapped = [slot.wrap(self.root, self.store) for slot in self.ring.slots]
        connection.insert("slots", [(*dataclasses.astuple(s), self.tag(s)) for s in wrapped])

    def tag(self, slot: WrappedRoot) -> bytes:
        return keyed_hash(self.root, "slot tag", *dataclasses.astuple(slot))


@dataclass(frozen=True, repr=False)
class KeyFile:
    """`key` opens the store. `retired` keys open only backups made before a rotation."""

    authcore_key_format: int
    key: _Key
    retired: tuple[_Key, ...] = ()

    @classmethod
    def new(cls) -> Self:
        return cls(_KEY_FILE_FORMAT, new_key())

    @classmethod
    def read(cls, path: Path) -> Self:
        remedy = "put the right one back, or make a new one with `authcore key recover`"
        try:
            with path.open("rb") as file:
                found = msgspec.json.decode(file.read(_LARGEST_KEY_FILE), type=cls)
        except OSError as error:
            raise StoreError(f"{path} cannot be read ({error.strerror}); {remedy}.") from None
        except (msgspec.DecodeError, ValueError, RecursionError):
            raise StoreError(f"{path} is not an authcore key file; {remedy}.") from None
        if found.authcore_key_format != _KEY_FILE_FORMAT:
            raise StoreError(f"The key file {path} is from a newer authcore; upgrade this one.")
        return found

    @classmethod
    def find(cls, path: Path) -> Self | None:
        with contextlib.suppress(StoreError):
            return cls.read(path)
        return None

    def retiring(self, earlier: Self) -> Self:
        """This key, also opening the backups that the `earlier` one opens."""
        keys = dict.fromkeys([*self.retired, earlier.key, *earlier.retired])
        return dataclasses.replace(self, retired=tuple(key for key in keys if key != self.key))

    @property
    def secret(self) -> Secret:
        return Secret("file", self.key)

    @property
    def backup_secrets(self) -> list[Secret]:
        return [Secret("file", key) for key in (self.key, *self.retired)]

    def write(self, path: Path, *, overwrite: bool = False, like: Path | None = None) -> None:
        """Save it, durably: for its owner only, or for whoever may read the file `like`."""
        try:
            make_folder(path.parent)
            with writing(path, overwrite=overwrite) as file:
                inherit_access(file, like or path)
                file.write(msgspec.json.encode(self) + b"\n")
        except OSError as error:
            raise StoreError(f"{path} cannot be written ({error.strerror}); check it.") from None

    @staticmethod
    def successors(path: Path) -> list[Path]:
        """The next keys that rotations have left beside `path`, until the store commits to one."""
        return sorted(path.parent.glob(f"{glob.escape(path.name)}.next-*"))

    @staticmethod
    def new_successor(path: Path) -> Path:
        for partial in path.parent.glob(f".{glob.escape(path.name)}.next-*.part"):
            partial.unlink(missing_ok=True)  # A killed rotation left it, with a key in it.
        return path.with_name(f"{path.name}.next-{new_id().hex()[:12]}")

    @staticmethod
    def promote(successor: Path, path: Path) -> None:
        """Replace the old key. If this fails, or another process was first, both still work."""
        with contextlib.suppress(OSError):
            successor.replace(path)
            sync_folder(path.parent)

    @staticmethod
    def set_aside(path: Path) -> None:
        """Rename a key file that does not fit this store. It may be another store's only key."""
        with contextlib.suppress(FileNotFoundError):
            path.rename(path.with_name(f"{path.name}.replaced-{new_id().hex()[:6]}"))
