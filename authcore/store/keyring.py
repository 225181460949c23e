"""The keys under the root key."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

from sqlalchemy import Connection

from authcore.store import schema
from authcore.store.sealing import Part, Sealer, keyed_hash, new_key
from authcore.store.slots import Slot, WrappedRoot


@dataclass(frozen=True)
class Keyring:
    """What the root key seals. `restored` is when the store last came from a backup, in ms."""

    slots: tuple[Slot, ...]
    lookup: bytes = field(default_factory=new_key, repr=False)
    audit: bytes = field(default_factory=new_key, repr=False)
    site: bytes = field(default_factory=new_key, repr=False)
    restored: int = 0


class Keys:
    """An unlocked store's keys, at one generation."""

    def __init__(self, store: bytes, generation: int, root: bytes, ring: Keyring) -> None:
        self.store = store
        self.format = schema.FORMAT_VERSION
        self.generation = generation
        self.root = root
        self.ring = ring
        self.site = Sealer(ring.site, store, "site")
        self.audit = Sealer(keyed_hash(ring.audit, "seal"), store, "audit")
        self._root = Sealer(root, store)

    @classmethod
    def open(cls, store: bytes, generation: int, root: bytes, sealed_ring: bytes) -> Keys:
        """From the root key and the sealed keyring."""
        ring = Sealer(root, store).open(sealed_ring, Keyring, *_ring_place(generation))
        return cls(store, generation, root, ring)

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

    @property
    def sealed_ring(self) -> bytes:
        """The keyring, as it is stored."""
        return self._root.seal(self.ring, *_ring_place(self.generation))

    def save(self, connection: Connection) -> None:
        """Make these the store's keys: write the keyring, and the root into every slot."""
        update = schema.meta.update().values(generation=self.generation, keyring=self.sealed_ring)
        connection.execute(update)
        connection.execute(schema.slots.delete())
        wrapped = [slot.wrap(self.root, self.store) for slot in self.ring.slots]
        rows = [{**dataclasses.asdict(slot), "tag": self.tag(slot)} for slot in wrapped]
        connection.execute(schema.slots.insert(), rows)

    def tag(self, slot: WrappedRoot) -> bytes:
        """What vouches for a stored slot."""
        return keyed_hash(self.root, "slot tag", *dataclasses.astuple(slot))


def _ring_place(generation: int) -> tuple[Part, ...]:
    # With the format in it, a later store cannot be passed off as one that an older reader knows.
    return "keyring", schema.FORMAT_VERSION, generation
