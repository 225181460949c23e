"""One transaction on an unlocked store."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from authcore.errors import StoreError
from authcore.policy.refusals import Refusal
from authcore.store.connection import Connection, Mode
from authcore.store.head import ChainHead, HeadFile, SeenGeneration
from authcore.store.keys import Keys
from authcore.store.manifest import Manifest

if TYPE_CHECKING:
    from authcore.store.audit import AuditEvent, PersonalPart
    from authcore.store.people import Account

RECORDS_LOST = Refusal(
    "store", "store: it has lost a record or gone back in time; run `authcore store check`"
)


@dataclass
class Transaction:
    """A connection, with the keys that are current within it."""

    connection: Connection
    mode: Mode
    keys: Keys
    revision: int
    head_file: HeadFile
    seen: SeenGeneration = field(default_factory=SeenGeneration)
    """What this device remembered just before the transaction began."""
    new_head: ChainHead | None = None
    """Written to the head file once the transaction has committed."""
    queued: list[tuple[float, AuditEvent, Account | None, PersonalPart | None]] | None = None
    """On a door's copy, the audit entries that get their place in the chain when handed in."""
    on_lock: Callable[[bytes], None] | None = None
    expired: Refusal | None = None
    """On a door's copy, why it is too old to decide from."""

    def __post_init__(self) -> None:
        self.read_site_record()

    def read_site_record(self) -> None:
        """Load `manifest`: the site record, and what it vouches for."""
        self.manifest = Manifest(self.connection, self.keys, self.seen)

    @property
    def shut(self) -> Refusal | None:
        """Why the store must let nobody in and open no door, if that is so."""
        return self.expired or (None if self.manifest.intact else RECORDS_LOST)

    @property
    def has_operators(self) -> bool:
        """Whether the site has had operators, even if their records are gone since."""
        ring, seen = self.keys.ring, self.seen
        return ring.has_operators or (seen.has_operators and seen.restored >= ring.restored)

    def vouch(self, kind: str, id: bytes, version: bytes | None) -> None:
        """List a write in the manifest. Only an exclusive transaction can change a version."""
        if self.mode == "exclusive":
            self.manifest.update(kind, id, version)
        else:
            self.manifest.check(kind, id, version)

    def change_keys(self, keys: Keys) -> None:
        """Make these the store's keys."""
        keys.save(self.connection, self.keys)
        self.keys = self.manifest.keys = keys

    def save_generation(self) -> None:
        """End an operator's change. The keyring records that there has been an operator."""
        any_operator = "SELECT 1 FROM site_records WHERE kind = 'operator' LIMIT 1"
        if not self.keys.ring.has_operators and self.connection.value(any_operator):
            self.change_keys(self.keys.changed(has_operators=True))
        self.manifest.save()

    def remember_generation(self) -> None:
        """Keep it in the head file. A read-only disk must not stop anyone from reading."""
        manifest = self.manifest
        if manifest.record_problem or manifest.as_seen == self.seen:
            return
        with contextlib.suppress(StoreError):
            if manifest.follows(self.head_file.seen()):  # Another program may have seen more.
                self.head_file.remember(manifest.as_seen)

    def update_head_file(self) -> None:
        """Once this has committed, record the end of the audit and any new generation."""
        if self.new_head:
            self.head_file.write(self.new_head)
        if self.mode == "exclusive":
            self.remember_generation()

    def lock(self, name: bytes) -> None:
        """Keep other writers from `name` until this transaction ends."""
        (self.on_lock or self.connection.lock)(name)
