"""Making a store, unlocking it, and working in it one transaction at a time."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from authcore.errors import InputError, NoStore, StoreError, Unreachable
from authcore.options import read_toml
from authcore.policy.policy import SiteRules
from authcore.policy.refusals import Refusal
from authcore.policy.settings import Site, locate_database
from authcore.registry import missing_extra
from authcore.store.database import FORMAT_VERSION, Connection, Database, Mode, Row, select
from authcore.store.keys import KeyFile, Keys, Secret, Slot, Tampered, WrappedRoot, new_key
from authcore.store.manifest import ChainHead, HeadFile, Manifest, SeenGeneration
from authcore.store.sqlite import SQLiteDatabase

Passphrase = str | Callable[[], str] | None
"""A passphrase or recovery key, or a way to ask for one if there is no key file."""

WRONG_PASSPHRASE = "That passphrase or recovery key does not open the store; try again."
RECORDS_LOST = Refusal(
    "store", "store: it has lost a record or gone back in time; run `authcore store check`"
)


class OtherFormat(StoreError):
    """The store must be upgraded first, or a later authcore made it."""


def require_known_format(name: object, format: int) -> None:
    if format > FORMAT_VERSION:
        raise OtherFormat(f"{name} has format {format}, which is too new; upgrade authcore.")


@dataclass
class Transaction:
    """A connection, with the keys and the site record that are current within it.

    Attributes:
        revision: It rises whenever anyone's reference changes.
        seen: What this device remembered just before the transaction began.
        new_head: Is written to the head file once the transaction has committed.
        queued: On a door's copy, the arguments of each `audit.append`, to be handed in later.
        on_lock: On a door's copy, takes a lock on the server.
        expired: On a door's copy, why it is too old to decide from.
    """

    connection: Connection
    mode: Mode
    keys: Keys
    revision: int
    head_file: HeadFile
    seen: SeenGeneration = field(default_factory=SeenGeneration)
    new_head: ChainHead | None = None
    queued: list[tuple[Any, ...]] | None = None
    on_lock: Callable[[bytes], None] | None = None
    expired: Refusal | None = None

    def __post_init__(self) -> None:
        self.manifest = Manifest(self.connection, self.keys, self.seen)

    @property
    def rules(self) -> SiteRules:
        """The rules in the site record. If that is lost, they are the defaults, and doors shut."""
        return self.manifest.record.rules

    @rules.setter
    def rules(self, rules: SiteRules) -> None:
        assert self.mode == "exclusive"
        self.manifest.record.rules = rules

    @property
    def shut(self) -> Refusal | None:
        """Why the store must let nobody in and open no door, if that is so."""
        return self.expired or (None if self.manifest.intact else RECORDS_LOST)

    @property
    def has_operators(self) -> bool:
        """Whether the site has had operators, even if their records are gone since."""
        ring, seen = self.keys.ring, self.seen
        return ring.has_operators or (seen.has_operators and seen.restored >= ring.restored)

    def lock(self, name: bytes) -> None:
        """Keep other writers from `name` until this transaction ends."""
        (self.on_lock or self.connection.lock)(name)

    def vouch(self, kind: str, id: bytes, version: bytes | None) -> None:
        """List a write in the manifest. Only an exclusive transaction can change a version."""
        if self.mode == "exclusive":
            self.manifest.update(kind, id, version)
        else:
            self.manifest.check(kind, id, version)

    def change_keys(self, *, new_root: bool = False, **ring: Any) -> None:
        """Store the next generation, in today's format, with these fields of the keyring."""
        old = self.keys
        root = new_key() if new_root else old.root
        keys = Keys(old.store, FORMAT_VERSION, old.generation + 1, root, replace(old.ring, **ring))
        keys.save(self.connection, old)
        self.keys = self.manifest.keys = keys

    def save_generation(self) -> None:
        """End an operator's change. The keyring records that there has been an operator."""
        any_operator = "SELECT 1 FROM site_records WHERE kind = 'operator'"
        if not self.keys.ring.has_operators and self.connection.value(any_operator):
            self.change_keys(has_operators=True)
        self.manifest.save()

    def update_head_file(self) -> None:
        """Record the audit's new end, and the generation, once they are committed."""
        if self.new_head:
            self.head_file.write(self.new_head)
        manifest = self.manifest
        if not manifest.record_problem and manifest.as_seen != self.seen:
            with contextlib.suppress(StoreError):  # A read-only disk must not stop a reader.
                if manifest.follows(self.head_file.seen()):  # Another program may have seen more.
                    self.head_file.remember(manifest.as_seen)


def database_at(location: Path | str) -> Database:
    if isinstance(location, Path):
        return SQLiteDatabase(location)
    try:
        from authcore.store.postgresql import PostgreSQLDatabase
    except ImportError:
        raise missing_extra("postgresql") from None
    return PostgreSQLDatabase(location)


def create_store(site: Site, passphrase: str | None, now: float) -> None:
    """Make an empty store, for `passphrase` or else the key file. `InputError` if there is one."""
    with database_at(site.database) as database:
        exists = InputError(f"There is a store at {database.name} already; nothing was changed.")
        if database.has_store():
            raise exists
        secret = None if passphrase is None else Secret.passphrase(passphrase)
        with database.creating() as connection:
            if connection.rows("SELECT * FROM meta"):
                raise exists
            if secret is None and not os.path.lexists(site.key_file):
                KeyFile.new().write(site.key_file)
            slot = Slot.new(secret or KeyFile.read(site.key_file).secret, "first", now)
            keys = Keys.new(slot)
            connection.insert("meta", [(keys.store, FORMAT_VERSION, 0, 0, b"")])
            keys.save(connection, keys)
            manifest = Manifest(connection, keys, SeenGeneration())
            manifest.record.rules = SiteRules.for_new_site(site.device_timezone())
            manifest.save()


class Store:
    """A store, which its first transaction unlocks. It follows a rotation, a restore or a move.

    `slot` is the id of the slot that opened it. `on_change` is called after an operator's commit.
    """

    def __init__(self, site: Site, passphrase: Passphrase = None, *, copy: bool = False) -> None:
        """With `copy`, it opens this device's offline copy in place of the site's store."""
        self.database = database_at(site.copy_file if copy else site.database)
        self.slot = b""
        self.on_change: Callable[[], None] | None = None
        self._site, self._passphrase, self._is_copy = site, passphrase, copy
        self._head_file: HeadFile | None = None
        self._keys: Keys | None = None

    @property
    def head_file(self) -> HeadFile:
        with self.transaction("read") as tx:
            return tx.head_file

    @contextlib.contextmanager
    def transaction(self, mode: Mode) -> Iterator[Transaction]:
        """Commits unless the block raises. An exclusive one, an operator's, needs a whole store."""
        with self.unchecked(mode) as tx:
            if tx.keys.format < FORMAT_VERSION:
                remedy = "update every door, run `authcore store upgrade`, and let each one sync"
                raise OtherFormat(f"{self.database.name} has format {tx.keys.format}; {remedy}.")
            if not self._is_copy:
                tx.update_head_file()
            if mode == "exclusive":
                tx.manifest.require_intact()
            yield tx
            if mode == "exclusive":
                tx.save_generation()

    @contextlib.contextmanager
    def unchecked(self, mode: Mode) -> Iterator[Transaction]:
        """A transaction for upgrading, accepting or moving a store, whatever state it is in."""
        with contextlib.ExitStack() as stack:
            tx = self._begin(stack, mode)
            yield tx
        if mode == "exclusive" or tx.new_head:
            tx.update_head_file()
        if mode == "exclusive" and self.on_change:
            self.on_change()

    def empty_log(self, done: str) -> None:
        """After keys were destroyed, erase their copies in SQLite's log. `done` says what was."""
        if not self.database.empty_log():
            remedy = "when other programs have finished reading it, run `authcore store check`"
            raise StoreError(f"{done}, but the store's log still holds the old key; {remedy}.")

    def _begin(self, stack: contextlib.ExitStack, mode: Mode) -> Transaction:
        """Start again if the store was moved meanwhile, or is not the one that was expected."""
        while True:
            database, head_file = self.database, self._head_file
            # Read before the snapshot, or another program's later change would look like a loss.
            # A copy may rightly lag the server, which is checked whenever the copy follows it.
            seen = head_file.seen() if head_file and not self._is_copy else SeenGeneration()
            try:
                with contextlib.ExitStack() as attempt:
                    connection = attempt.enter_context(database.transaction(mode))
                    meta = self._meta(connection)
                    store, *_, revision, _ = meta
                    if head_file and head_file.store == store:
                        keys = self._unlock(connection, meta)
                        tx = Transaction(connection, mode, keys, revision, head_file, seen)
                        stack.push(attempt.pop_all())
                        return tx
                    self._head_file = HeadFile(self._site.state_folder, store)
            except StoreError as error:
                self._follow_move()
                if self.database is not database:
                    continue
                if isinstance(error, Unreachable | OtherFormat) or database.has_store():
                    raise
                remedy = "run `authcore init` or `restore`, or if it was moved, set `store.url`"
                raise NoStore(f"There is no store at {database.name}; {remedy}.") from None

    def _follow_move(self) -> None:
        """Take up a new `store.url`. A missing or half-saved site file moves nothing."""
        with contextlib.suppress(InputError, KeyError, TypeError):
            url = read_toml(self._site.path)["store"]["url"]
            location = locate_database(url, self._site.path.parent)
            if location != self.database.location and not self._is_copy:
                self.database.close()
                self.database = database_at(location)

    def _meta(self, connection: Connection) -> Row:
        rows = connection.rows("SELECT format, * FROM meta")  # A newer one may have other columns.
        format, *row = rows[0] if len(rows) == 1 else (None,)
        if isinstance(format, int):
            require_known_format(self.database.name, format)
        if tuple(map(type, row)) != (bytes, int, int, int, bytes) or format < 1:
            raise Tampered("The store's header", "check `store.url`")
        return tuple(row)

    def _unlock(self, connection: Connection, meta: Row) -> Keys:
        """Unlock again whenever the keyring differs, so nothing is written under an old root."""
        store, format, generation, _, ring = meta
        keys, stored = self._keys, (store, format, generation, ring)
        if keys and (keys.store, keys.format, keys.generation, keys.sealed_ring) == stored:
            return keys
        wrapped = [WrappedRoot(*row[:-1]) for row in connection.rows(select("slots"))]
        key_file = self._site.key_file
        for secret, successor in self._secrets(wrapped):
            if found := secret.unwrap(wrapped, store):
                self.slot, root = found
                if successor:  # A rotation committed, and was cut off before this last step.
                    KeyFile.promote(successor, key_file)
                keys = self._keys = Keys.open(store, format, generation, root, ring)
                return keys
        if isinstance(self._passphrase, str):
            raise StoreError(WRONG_PASSPHRASE)
        KeyFile.read(key_file)  # If it is missing or damaged, this says so.
        remedy = "put back the current one, or run `authcore key recover`"
        raise StoreError(f"The key file {key_file} does not open the store; {remedy}.")

    def _secrets(self, wrapped: list[WrappedRoot]) -> Iterator[tuple[Secret, Path | None]]:
        """Each secret to try, with its file if that is a successor of the key file."""
        own = self._site.key_file
        # The key file comes last as well: another process may promote its successor meanwhile.
        for path in (own, *KeyFile.successors(own), own):
            key = KeyFile.find(path)
            if key and self._is_copy:  # It may not have heard of a rotation yet.
                yield from ((secret, None) for secret in key.backup_secrets)
            elif key:
                yield key.secret, None if path == own else path
        takes_passphrase = any(slot.kind != "file" for slot in wrapped)
        if callable(self._passphrase) and takes_passphrase and not os.path.lexists(own):
            self._passphrase = self._passphrase()
        if isinstance(self._passphrase, str):
            yield from ((secret, None) for secret in Secret.typed(self._passphrase))
