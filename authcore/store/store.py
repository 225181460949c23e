"""Making a store, unlocking it, and working in it one transaction at a time."""

from __future__ import annotations

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, Self

from authcore.errors import InputError, NoStore, StoreError, Unreachable
from authcore.options import read_toml
from authcore.policy.policy import SiteRules
from authcore.policy.settings import Site, locate_database
from authcore.store import keyfile, migrations, schema
from authcore.store.connection import Connection, Mode
from authcore.store.database import Database
from authcore.store.head import HeadFile, SeenGeneration
from authcore.store.keyfile import KeyFile
from authcore.store.keys import Keyring, Keys
from authcore.store.manifest import Manifest
from authcore.store.schema import FORMAT_VERSION
from authcore.store.sealing import Tampered, new_id, new_key
from authcore.store.slots import Secret, Slot, WrappedRoot, unwrap
from authcore.store.transaction import Transaction

__all__ = ["WRONG_PASSPHRASE", "NewerFormat", "OlderFormat", "Passphrase", "Store", "Transaction"]

Passphrase = str | Callable[[], str] | None
"""A passphrase or recovery key, or a way to ask for one if there is no key file."""

WRONG_PASSPHRASE = "That passphrase or recovery key does not open the store; try again."


class NewerFormat(StoreError):
    """A later authcore made this store."""


class OlderFormat(StoreError):
    """The store must be upgraded first."""


class Meta(NamedTuple):
    """The one row of `meta`."""

    store: bytes
    format: int
    generation: int
    revision: int
    keyring: bytes


class Store:
    """A store, which its first transaction unlocks.

    It carries on after a rotation, a restore or a move that another program made.
    """

    def __init__(self, site: Site, passphrase: Passphrase = None, copy: Path | None = None) -> None:
        """`copy` is a door's copy of the site's store, to open in its place."""
        self.database = Database(copy or site.database)
        self.key_file = site.key_file
        self.slot = b""
        self.on_change: Callable[[], None] | None = None
        """Called after each of an operator's changes has been committed."""
        self._site, self._passphrase, self._is_copy = site, passphrase, copy is not None
        self._location = _file_version(site.path), self.database.location
        self._head_file: HeadFile | None = None
        self._keys: Keys | None = None

    @classmethod
    def open(
        cls, site: Site, passphrase: Passphrase = None, clock: Callable[[], float] = time.time
    ) -> Self:
        """Unlock the site's store. A SQLite file is upgraded, which standard error reports."""
        store = cls(site, passphrase)
        try:
            with store.unchecked("read") as tx:
                outdated = tx.keys.format < FORMAT_VERSION
            if outdated and store.database.file:
                with store.unchecked("exclusive") as tx:
                    notes = store.upgrade(tx, clock())
                sys.stderr.writelines(f"{note}\n" for note in notes)
            store._require_current(tx)
        except BaseException:
            store.database.close()
            raise
        return store

    @staticmethod
    def create(site: Site, passphrase: str | None, now: float) -> None:
        """Make an empty store, for `passphrase` or else the key file. Nothing is overwritten."""
        with contextlib.closing(Database(site.database)) as database:
            exists = InputError(
                f"There is a store at {database.name} already; nothing was changed."
            )
            if database.has_store():
                raise exists
            secret = None if passphrase is None else Secret.passphrase(passphrase)
            with database.creating() as connection:
                if connection.rows("SELECT * FROM meta"):
                    raise exists
                if secret is None:
                    if not os.path.lexists(site.key_file):
                        KeyFile.new().write(site.key_file)
                    secret = KeyFile.read(site.key_file).secret
                ring = Keyring((Slot.new(secret, "first", now),))
                keys = Keys(new_id(), FORMAT_VERSION, 1, new_key(), ring)
                connection.insert("meta", [Meta(keys.store, FORMAT_VERSION, 0, 0, b"")])
                keys.save(connection, keys)
                manifest = Manifest(connection, keys, SeenGeneration())
                manifest.set_rules(SiteRules.for_new_site(site.device_timezone()))
                manifest.save()

    @property
    def head_file(self) -> HeadFile:
        """What this device remembers of the store."""
        if self._head_file:
            return self._head_file
        with self.transaction("read") as tx:
            return tx.head_file

    @contextlib.contextmanager
    def transaction(self, mode: Mode) -> Iterator[Transaction]:
        """Commits if the block ends without an error. An exclusive one is an operator's change.

        Raises:
            RecordsLost: It is exclusive, and the store needs `store accept` first.
            StoreError: The store is missing, out of reach, damaged or in another format.
        """
        with self.unchecked(mode) as tx:
            self._require_current(tx)
            if not self._is_copy:
                tx.remember_generation()
            if mode == "exclusive":
                tx.manifest.require_intact()
            yield tx
            if mode == "exclusive":
                tx.save_generation()

    @contextlib.contextmanager
    def unchecked(self, mode: Mode) -> Iterator[Transaction]:
        """A transaction for upgrading, accepting or moving a store, whatever state it is in.

        It reads the keyring afresh, so that nothing is ever written under a replaced root.
        """
        with contextlib.ExitStack() as stack:
            tx = self._begin(stack, mode)
            yield tx
        tx.update_head_file()
        if mode == "exclusive" and self.on_change:
            self.on_change()

    def upgrade(self, tx: Transaction, now: float) -> list[str]:
        """Upgrade within an `unchecked` transaction, if need be. Returns what to tell the user."""
        old = tx.keys.format
        if old == FORMAT_VERSION:
            return []
        notes = migrations.upgrade(tx, self._site, now)
        tx.save_generation()
        done = f"Upgraded the store {self.database.name} from format {old} to {FORMAT_VERSION}."
        return [done, *notes]

    def empty_log(self, done: str) -> None:
        """See `Database.erase_old_keys`."""
        self.database.erase_old_keys(done)

    def _require_current(self, tx: Transaction) -> None:
        if tx.keys.format < FORMAT_VERSION:
            remedy = "update authcore on every door, then run `authcore store upgrade`"
            if self._is_copy:
                remedy = "run `authcore store upgrade`, and let this device reach the server"
            raise OlderFormat(
                f"The store {self.database.name} has format {tx.keys.format}, and this authcore "
                f"needs {FORMAT_VERSION}; {remedy}."
            )

    def _begin(self, stack: contextlib.ExitStack, mode: Mode) -> Transaction:
        """Start again if the store was moved meanwhile, or is not the one that was expected."""
        while True:
            location = self._current_location()
            if location != self.database.location:
                self.database.close()
                self.database = Database(location)
            database, head_file = self.database, self._head_file
            # Read before the snapshot, or another program's later change would look like a loss.
            # A copy may rightly lag the server, which is checked whenever the copy follows it.
            seen = head_file.seen() if head_file and not self._is_copy else SeenGeneration()
            try:
                with contextlib.ExitStack() as attempt:
                    connection = attempt.enter_context(database.transaction(mode))
                    meta = self._meta(connection)
                    if head_file is None or head_file.store != meta.store:
                        self._head_file = HeadFile(self._site.state_folder, meta.store)
                    elif self._current_location() == location:
                        keys = self._keys_for(connection, meta)
                        stack.push(attempt.pop_all())
                        return Transaction(connection, mode, keys, meta.revision, head_file, seen)
            except (Unreachable, NewerFormat):
                raise
            except StoreError:
                if self._current_location() == location:
                    self._require_store(database)
                    raise

    def _current_location(self) -> Path | str:
        """Follow `store.url`. A missing or half-saved site file, or one without, moves nothing."""
        (known, location), path = self._location, self._site.path
        version = _file_version(path)
        if version != known and not self._is_copy:
            with contextlib.suppress(InputError, KeyError, TypeError):
                location = locate_database(read_toml(path)["store"]["url"], path.parent)
            self._location = version, location
        return location

    def _keys_for(self, connection: Connection, meta: Meta) -> Keys:
        keys = self._keys
        known = keys and Meta(keys.store, keys.format, keys.generation, 0, keys.sealed_ring)
        if keys is None or known != meta._replace(revision=0):
            keys = self._keys = self._unlock(connection, meta)
        return keys

    def _require_store(self, database: Database) -> None:
        if not database.has_store():
            advice = (
                "if it was moved, set `store.url` to where it is now, or else run"
                if self._keys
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


def _file_version(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size
