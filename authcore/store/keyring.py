"""The keys under the root key."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

from authcore.store.connection import Connection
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
    """An unlocked store's keys, at one format and generation."""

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
        ring = Sealer(root, store).open(sealed_ring, Keyring, *_ring_place(format, generation))
        return cls(store, format, generation, root, ring)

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
        return self._root.seal(self.ring, *_ring_place(self.format, self.generation))

    def save(self, connection: Connection) -> None:
        """Make these the store's keys, leaving nothing of earlier ones in the database's pages."""
        update = "UPDATE meta SET format = ?, generation = ?, keyring = ?"
        connection.execute(update, self.format, self.generation, self.sealed_ring)
        connection.scrub("meta")
        connection.execute("DELETE FROM slots")
        wrapped = [slot.wrap(self.root, self.store) for slot in self.ring.slots]
        connection.insert("slots", [(*dataclasses.astuple(s), self.tag(s)) for s in wrapped])

    def tag(self, slot: WrappedRoot) -> bytes:
        """What vouches for a stored slot."""
        return keyed_hash(self.root, "slot tag", *dataclasses.astuple(slot))


def _ring_place(format: int, generation: int) -> tuple[Part, ...]:
    # With the format in it, a later store cannot be passed off as one that an older reader knows.
    return "keyring", format, generation
