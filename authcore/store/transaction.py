"""One transaction on an unlocked store."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from authcore.errors import StoreError
from authcore.store.connection import Connection, Mode
from authcore.store.head import ChainHead, HeadFile
from authcore.store.keyring import Keys

if TYPE_CHECKING:
    from authcore.policy.refusals import Refusal
    from authcore.store.audit import AuditEvent, PersonalPart
    from authcore.store.people import Account

NEEDS_FORMAT = "needs format"
"""The kind of the site records that say what has relied on which format."""


class OlderFormat(StoreError):
    """What was asked for needs `store upgrade` first."""


@dataclass
class Transaction:
    """A connection, with the keys that are current within it."""

    connection: Connection
    mode: Mode
    keys: Keys
    revision: int
    head_file: HeadFile
    new_head: ChainHead | None = None
    """Written to the head file once the transaction has committed."""
    queued: list[tuple[float, AuditEvent, Account | None, PersonalPart | None]] | None = None
    """On a door's copy, the audit entries that get their place in the chain when handed in."""
    on_lock: Callable[[bytes], None] | None = None
    shut: Refusal | None = None
    """Why nobody may be let in: this is a door's copy, and it is too old to go by."""

    @property
    def format(self) -> int:
        """The store's format. It is below `FORMAT_VERSION` while older doors may share it."""
        return self.keys.format

    def require_format(self, format: int, what: str) -> None:
        """Refuse `what`, such as "Setting a policy", while a door that would ignore it may run.

        An operator's change is remembered by that phrase, which `store downgrade` lists.
        """
        if self.format < format:
            raise OlderFormat(
                f"{what} needs store format {format}, and this store has format {self.format}; "
                "update authcore on every door, then run `authcore store upgrade`."
            )
        if self.mode == "exclusive":
            id = self.keys.lookup(NEEDS_FORMAT, what)
            sealed = self.keys.site.seal((format, what), NEEDS_FORMAT, id)
            insert = "INSERT INTO site_records VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
            self.connection.execute(insert, NEEDS_FORMAT, id, sealed)

    def lock(self, name: bytes) -> None:
        """Keep other writers from `name` until this transaction ends."""
        (self.on_lock or self.connection.lock)(name)
