"""Making a store, unlocking it, and working in it one transaction at a time."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, Self

from authcore.errors import InputError, NoStore, StoreError, Unreachable
from authcore.policy.settings import Site
from authcore.store import keyfile, migrations, rotation, schema
from authcore.store.connection import Connection, Mode
from authcore.store.database import Database
from authcore.store.head import HeadFile
from authcore.store.keyfile import KeyFile
from authcore.store.keyring import Keyring, Keys
from authcore.store.location import Location
from authcore.store.schema import FORMAT_VERSION
from authcore.store.sealing import Tampered, new_id, new_key
from authcore.store.slots import Secret, Slot, WrappedRoot, unwrap
from authcore.store.transaction import Transaction

__all__ = ["WRONG_PASSPHRASE", "NewerFormat", "NoStore", "Passphrase", "Store", "Transaction"]

Passphrase = str | Callable[[], str] | None
"""A passphrase or recovery key, or a way to ask for one if there is no key file."""

WRONG_PASSPHRASE = "That passphrase or recovery key does not open the store; try again."


class NewerFormat(StoreError):
    """A later authcore made this store."""


class Meta(NamedTuple):
    """The one row of `meta`."""

    store: bytes
    format: int
    generation: int
    revision: int
    keyring: bytes


class Store:
    """A store, which its first transaction unlocks.

    It carries on after a rotation, an upgrade, a restore or a move that another program made.
    """

    def __init__(self, site: Site, passphrase: Passphrase = None, copy: Path | None = None) -> None:
        """`copy` is a door's copy of the site's store, to open in its place."""
        self.database = Database(copy or site.database)
        self.key_file = site.key_file
        self.slot = b""
        self.on_change: Callable[[], None] | None = None
        """Called after each of an operator's changes has been committed."""
        self._site, self._passphrase, self._is_copy = site, passphrase, copy is not None
        self._locate = (lambda: copy) if copy else Location(site).current
        self._unlocked: tuple[Meta, Keys, HeadFile] | None = None

    @classmethod
    def open(cls, site: Site, passphrase: Passphrase = None) -> Self:
        """Unlock the site's store. A SQLite file is upgraded, if its disk allows that."""
        store = cls(site, passphrase)
        try:
            with store.transaction("read") as tx:
                outdated = tx.format < FORMAT_VERSION
        except BaseException:
            store.database.close()
            raise
        if outdated and store.database.file:
            with contextlib.suppress(StoreError):  # On a full or read-only disk, it stays as it is.
                store._upgrade()
        return store

    @staticmethod
    def create(database: Database, key_file: Path, passphrase: str | None, now: float) -> None:
        """Make an empty store, for `passphrase` or else the key file. Nothing is overwritten."""
        exists = InputError(f"There is a store at {database.name} already; nothing was changed.")
        if database.has_store():
            raise exists
        secret = None if passphrase is None else Secret.passphrase(passphrase)
        with database.creating() as connection:
            if connection.rows("SELECT * FROM meta"):
                raise exists
            if secret is None:
                if not os.path.lexists(key_file):
                    KeyFile.new().write(key_file)
                secret = KeyFile.read(key_file).secret
            ring = Keyring((Slot.new(secret, "first", now),))
            keys = Keys(new_id(), FORMAT_VERSION, 1, new_key(), ring)
            connection.insert("meta", [Meta(keys.store, 1, 0, 0, b"")])
            migrations.migrate(connection, 1, FORMAT_VERSION)
            keys.save(connection)

    @property
    def head_file(self) -> HeadFile:
        """This device's end of the audit."""
        if self._unlocked:
            return self._unlocked[2]
        with self.transaction("read") as tx:
            return tx.head_file

    @contextlib.contextmanager
    def transaction(self, mode: Mode) -> Iterator[Transaction]:
        """Checks the key generation first, so nothing is ever written under a replaced root."""
        with contextlib.ExitStack() as stack:
            connection, meta = self._begin(stack, mode)
            known = self._unlocked
            if known is None or known[0] != meta._replace(revision=0):
                head_file = HeadFile(self._site.state_folder, meta.store)
                known = meta._replace(revision=0), self._unlock(connection, meta), head_file
                self._unlocked = known
            transaction = Transaction(connection, mode, known[1], meta.revision, known[2])
            yield transaction
        if transaction.new_head:
            transaction.head_file.write(transaction.new_head)
        if mode == "exclusive" and self.on_change:
            self.on_change()

    def empty_log(self, done: str) -> None:
        """After keys were destroyed, erase their copies in SQLite's write-ahead log."""
        if not self.database.empty_log():
            raise StoreError(
                f"{done}, but another program is reading the store, so its log still holds the "
                "old key; when that has finished, run `authcore store check`."
            )

    def _upgrade(self) -> None:
        with self.transaction("exclusive") as tx:
            old = tx.format  # Another program may have got there first.
            rotation.set_format(tx, FORMAT_VERSION)
        if old < FORMAT_VERSION:
            print(
                f"Upgraded the store {self.database.name} from format {old} to {FORMAT_VERSION}. "
                "Before going back to an older authcore, run `authcore store downgrade`.",
                file=sys.stderr,
            )

    def _begin(self, stack: contextlib.ExitStack, mode: Mode) -> tuple[Connection, Meta]:
        """A move edits the site file while writers wait for it, so look there again afterwards."""
        while True:
            if (location := self._locate()) != self.database.location:
                self.database.close()
                self.database = Database(location)
            database = self.database
            try:
                with contextlib.ExitStack() as attempt:
                    connection = attempt.enter_context(database.transaction(mode))
                    meta = self._meta(connection)
                    if self._locate() == location:
                        stack.push(attempt.pop_all())
                        return connection, meta
            except (Unreachable, NewerFormat):
                raise
            except StoreError:
                if self._locate() == location:
                    self._require_store(database)
                    raise

    def _require_store(self, database: Database) -> None:
        if not database.has_store():
            advice = (
                "if it was moved, set `store.url` to where it is now, or else run"
                if self._unlocked
                else "run `authcore init` to make one, or"
            )
            raise NoStore(
                f"There is no store at {database.name}; {advice} "
                "`authcore restore FILE` if there was one."
            ) from None

    def _meta(self, connection: Connection) -> Meta:
        rows = connection.rows("SELECT format, * FROM meta")  # A newer one may have other columns.
        version, *row = rows[0] if len(rows) == 1 else (None,)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise NewerFormat(
                f"The store {self.database.name} has format {version}, and this authcore reads "
                f"up to {FORMAT_VERSION}; upgrade authcore."
            )
        if tuple(map(type, row)) != (bytes, int, int, int, bytes) or version < 1:
            raise Tampered("The store's header", "check `store.url`")
        return Meta(*row)

    def _unlock(self, connection: Connection, meta: Meta) -> Keys:
        wrapped = [WrappedRoot(*row[:-1]) for row in connection.rows(schema.select("slots"))]
        for secret, successor in self._secrets(wrapped):
            if found := unwrap(wrapped, secret, meta.store):
                self.slot, root = found
                if successor:  # A rotation committed, and was cut off before this last step.
                    keyfile.promote(successor, self.key_file)
                return Keys.open(meta.store, meta.format, meta.generation, root, meta.keyring)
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
                key = KeyFile.read(path)
            except StoreError:
                continue
            if self._is_copy:  # It may not have heard of a rotation yet.
                yield from ((secret, None) for secret in key.backup_secrets)
            else:
                yield key.secret, None if path == self.key_file else path
        typed_slots = any(slot.kind != "file" for slot in wrapped)
        if callable(self._passphrase) and typed_slots and not os.path.lexists(self.key_file):
            self._passphrase = self._passphrase()
        if isinstance(self._passphrase, str):
            yield from ((secret, None) for secret in Secret.typed(self._passphrase))
