"""Making a store, unlocking it, and working in it one transaction at a time."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, select

from authcore.errors import InputError, StoreError
from authcore.store import keyfile, schema
from authcore.store.database import Database, Mode
from authcore.store.head import ChainHead, HeadFile
from authcore.store.keyfile import KeyFile
from authcore.store.keyring import Keyring, Keys
from authcore.store.schema import FORMAT_VERSION
from authcore.store.sealing import Tampered, new_id, new_key
from authcore.store.slots import Secret, Slot, WrappedRoot, unwrap

Passphrase = str | Callable[[], str] | None
"""A passphrase or recovery key, or a way to ask for one if there is no key file."""

WRONG_PASSPHRASE = "That passphrase or recovery key does not open the store; try again."
_META = select(schema.meta)
_META_TYPES = {column.name: column.type.python_type for column in schema.meta.columns}


class NoStore(StoreError):
    """No store was made here yet."""


class NewerFormat(StoreError):
    """A later authcore made this store."""


class OlderFormat(StoreError):
    """What was asked for needs `store upgrade` first."""


@dataclass
class Transaction:
    """A connection, with the keys that are current within it."""

    connection: Connection
    database: Database
    keys: Keys
    revision: int
    head_file: HeadFile
    new_head: ChainHead | None = None
    """Written to the head file once the transaction has committed."""

    @property
    def format(self) -> int:
        """The store's format. It is below `FORMAT_VERSION` while older doors may share it."""
        return self.keys.format

    def require_format(self, format: int, what: str) -> None:
        """Refuse `what`, such as "Setting a policy", while a door that would ignore it may run."""
        if self.format < format:
            raise OlderFormat(
                f"{what} needs store format {format}, and this store has format {self.format}; "
                "update authcore on every door, then run `authcore store upgrade`."
            )

    def lock(self, name: bytes) -> None:
        """Keep other writers from `name` until this transaction ends."""
        self.database.lock(self.connection, name)


class Store:
    """An unlocked store. After a rotation elsewhere it unlocks itself again."""

    def __init__(
        self, database: Database, key_file: Path, state_folder: Path, passphrase: Passphrase = None
    ) -> None:
        self.database = database
        self.key_file = key_file
        self.slot = b""
        self._passphrase = passphrase
        try:
            if not database.has_store():
                raise NoStore(
                    f"There is no store at {database.name}; run `authcore init` to make one, or "
                    "`authcore restore FILE` if there was one."
                )
            with database.transaction("read") as connection:
                meta = self._meta(connection)
                self._keys = self._unlock(connection, meta)
        except BaseException:
            database.close()
            raise
        self._sealed_ring = meta.keyring
        self.head_file = HeadFile(state_folder, self._keys.store)

    @staticmethod
    def create(database: Database, key_file: Path, passphrase: str | None, now: float) -> None:
        """Make an empty store, for `passphrase` or else the key file. Nothing is overwritten."""
        exists = InputError(f"There is a store at {database.name} already; nothing was changed.")
        if database.has_store():
            raise exists
        secret = None if passphrase is None else Secret.passphrase(passphrase)
        with database.creating() as connection:
            if connection.execute(_META).first():
                raise exists
            if secret is None:
                if not os.path.lexists(key_file):
                    KeyFile.new().write(key_file)
                secret = KeyFile.read(key_file).secret
            keys = Keys(new_id(), 1, new_key(), Keyring((Slot.new(secret, "first", now),)))
            row = {"format": FORMAT_VERSION, "generation": 0, "revision": 0, "keyring": b""}
            connection.execute(schema.meta.insert().values(store=keys.store, **row))
            keys.save(connection)

    @contextlib.contextmanager
    def transaction(self, mode: Mode) -> Iterator[Transaction]:
        """Checks the key generation first, so nothing is ever written under a replaced root."""
        with self.database.transaction(mode) as connection:
            meta, keys = self._meta(connection), self._keys
            if meta.store != keys.store:
                raise StoreError(f"{self.database.name} now holds another store; start again.")
            if (meta.generation, meta.keyring) != (keys.generation, self._sealed_ring):
                keys = self._unlock(connection, meta)
                self._keys, self._sealed_ring = keys, meta.keyring
            transaction = Transaction(
                connection, self.database, keys, meta.revision, self.head_file
            )
            yield transaction
        if transaction.new_head:
            self.head_file.write(transaction.new_head)

    def empty_log(self, done: str) -> None:
        """After keys were destroyed, erase their copies in SQLite's write-ahead log."""
        if not self.database.empty_log():
            raise StoreError(
                f"{done}, but another program is reading the store, so its log still holds the "
                "old key; when that has finished, run `authcore store check`."
            )

    def _meta(self, connection: Connection) -> Row[Any]:
        # Every column, by no name: a newer format may have others.
        rows = connection.exec_driver_sql(f"SELECT * FROM {schema.meta.name}").all()
        version = getattr(rows[0], "format", None) if len(rows) == 1 else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise NewerFormat(
                f"The store {self.database.name} has format {version}, and this authcore reads "
                f"up to {FORMAT_VERSION}; upgrade authcore."
            )
        if version != FORMAT_VERSION or not all(
            isinstance(getattr(rows[0], name, None), kind) for name, kind in _META_TYPES.items()
        ):
            raise Tampered("The store's header", "check `store.url`")
        return rows[0]

    def _unlock(self, connection: Connection, meta: Row[Any]) -> Keys:
        wrapped = [WrappedRoot(*row[:-1]) for row in connection.execute(select(schema.slots))]
        for secret, successor in self._secrets(wrapped):
            if found := unwrap(wrapped, secret, meta.store):
                self.slot, root = found
                if successor:  # A rotation committed, and was cut off before this last step.
                    keyfile.promote(successor, self.key_file)
                return Keys.open(meta.store, meta.generation, root, meta.keyring)
        if isinstance(self._passphrase, str):
            raise StoreError(WRONG_PASSPHRASE)
        KeyFile.read(self.key_file)
        raise StoreError(
            f"The key file {self.key_file} does not open the store {self.database.name}; put "
            "back the store's current key file, or run `authcore key recover`."
        )

    def _secrets(self, wrapped: list[WrappedRoot]) -> Iterator[tuple[Secret, Path | None]]:
        # The key file comes last as well: another process may promote its successor meanwhile.
        for path in (self.key_file, *keyfile.successors(self.key_file), self.key_file):
            try:
                secret = KeyFile.read(path).secret
            except StoreError:
                continue
            yield secret, None if path == self.key_file else path
        typed_slots = any(slot.kind != "file" for slot in wrapped)
        if callable(self._passphrase) and typed_slots and not os.path.lexists(self.key_file):
            self._passphrase = self._passphrase()
        if isinstance(self._passphrase, str):
            yield from ((secret, None) for secret in Secret.typed(self._passphrase))
