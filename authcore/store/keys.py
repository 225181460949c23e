"""The root key of an unlocked store, and the keys beneath it."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any

from authcore.store.connection import Connection
from authcore.store.schema import FORMAT_VERSION
from authcore.store.sealing import Part, Sealer, keyed_hash, new_key
from authcore.store.slots import Secret, Slot, WrappedRoot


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


class Keys:
    """An unlocked store's keys. Their `generation` rises whenever the keyring changes."""

    def __init__(
        self, store: bytes, format: int, generation: int, root: bytes, ring: Keyring
    ) -> None:
        self.store = store
        self.format = format
        self.generation = generation
        self.root = root
        self.ring = ring
        self.site = Sealer(ring.site, store, "site")
        # An event just fills one block, so a second would show what kind it is.
        self.audit = Sealer(keyed_hash(ring.audit, "seal"), store, "audit", blocks=2)
        self._root = Sealer(root, store)

    @classmethod
    def open(
        cls, store: bytes, format: int, generation: int, root: bytes, sealed_ring: bytes
    ) -> Keys:
        """From the root key and the sealed keyring."""
        ring = Sealer(root, store).open(sealed_ring, Keyring, "keyring", format, generation)
        keys = cls(store, format, generation, root, ring)
        keys.sealed_ring = sealed_ring
        return keys

    @functools.cached_property
    def sealed_ring(self) -> bytes:
        """The keyring as it is stored. It is bound to the format, so that cannot be lowered."""
        return self._root.seal(self.ring, "keyring", self.format, self.generation)

    def changed(self, *, new_root: bool = False, **ring: Any) -> Keys:
        """The next generation, in today's format, with these fields of the keyring replaced."""
        root = new_key() if new_root else self.root
        changed = dataclasses.replace(self.ring, **ring)
        return Keys(self.store, FORMAT_VERSION, self.generation + 1, root, changed)

    def lookup(self, *parts: Part) -> bytes:
        """The keyed hash under which a name, badge or code is found."""
        return keyed_hash(self.ring.lookup, *parts)

    def wrap(self, person: bytes, key: bytes) -> bytes:
        """A person's key, as it is stored."""
        return self._root.seal(key, person, "key")

    def unwrap(self, person: bytes, wrapped: bytes) -> bytes:
        """The reverse of `wrap`."""
        return self._root.open(wrapped, bytes, person, "key")

    def sealer_of(self, person: bytes, wrapped: bytes) -> Sealer:
        """What seals that person's records."""
        return Sealer(self.unwrap(person, wrapped), self.store, person)

    def is_recovery_key(self, typed: str) -> bool:
        """Whether that is one of this store's recovery keys."""
        slots = [slot for slot in self.ring.slots if slot.kind == "recovery"]
        return any(slot.opens_with(secret) for secret in Secret.typed(typed) for slot in slots)

    def save(self, connection: Connection, old: Keys) -> None:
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
        """What vouches for a stored slot."""
        return keyed_hash(self.root, "slot tag", *dataclasses.astuple(slot))
