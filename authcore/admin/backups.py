"""Backing a store up, restoring it, and moving it to another database."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from authcore.access.context import SiteContext, write_site_file
from authcore.errors import InputError, StoreError
from authcore.files import writing_for_user
from authcore.site.settings import Site, locate_database
from authcore.store import backup, integrity, keyfile, people, rotation, schema
from authcore.store.backup import Backup
from authcore.store.database import Database, Unreadable
from authcore.store.head import HeadFile
from authcore.store.keyfile import KeyFile
from authcore.store.keyring import Keys
from authcore.store.sealing import new_key
from authcore.store.site_records import SiteRecords
from authcore.store.slots import Secret, Slot
from authcore.store.store import NewerFormat, Passphrase, Store
from authcore.text import counted

LAST_BACKUP = SiteRecords("backup", float)


def back_up(context: SiteContext, path: Path, *, overwrite: bool = False) -> int:
    """Write one consistent snapshot while kiosks go on working, and count its people.

    A damaged store is refused: its backup would replace a good one, and fail when it is needed.
    """
    now = context.clock()
    if context.site.owns(path):
        raise InputError(f"{path} is one of the store's own files; choose another name.")
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file in it.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists already; choose another name, or pass --force.")
    with (
        writing_for_user(path, overwrite=overwrite) as file,
        context.store.transaction("read") as tx,
    ):
        integrity.check(tx)
        backup.write(tx, file, now)
        count = people.count(tx)
    with context.store.transaction("exclusive") as tx:
        LAST_BACKUP.put(tx, b"", now)
        context.log(tx, "backup", counted(count, "person", "people"))
    return count


@dataclass(frozen=True)
class Restore:
    """A backup that has been checked to its last byte, ready to `apply`."""

    site: Site
    file: Backup
    keys: Keys
    key_file: KeyFile | None
    passphrase: str | None

    @classmethod
    def check(
        cls, site: Site, path: Path, *, key_file: Path | None, passphrase: Passphrase
    ) -> Restore:
        """Open a backup with the site's key file, another one, or a passphrase or recovery key.

        A passphrase given as text is the only thing tried, so that this can test a printed key.
        """
        file = Backup(path)
        key = KeyFile.read(key_file) if key_file else _readable(site.key_file)
        key = None if isinstance(passphrase, str) else key
        keys, typed = file.unlock(key.backup_secrets if key else []), None
        if keys is None and file.takes_passphrase and passphrase:
            key, typed = None, passphrase if isinstance(passphrase, str) else passphrase()
            keys = file.unlock(Secret.typed(typed))
        if keys is None:
            problem = f"The key does not open {path}, or the file is damaged"
            if key is None and typed is None and not isinstance(passphrase, str):
                problem = f"There is no key here to open {path}"
            raise StoreError(
                f"{problem}; pass the store's key file with --key-file, "
                "or give its passphrase or recovery key with --passphrase."
            )
        return cls(site, file, keys, key, typed)

    @property
    def overwrites(self) -> bool:
        """Whether there is a store, sound or not, that `apply` would replace."""
        with contextlib.closing(Database(self.site.database)) as database:
            try:
                return database.has_store()
            except Unreadable:
                return True

    def apply(self, now: float, remark: Callable[[str], None] = lambda _: None) -> int:
        """Replace the store in one transaction, under a new root, and count its people.

        `remark` is told what the operator must still look after.
        """
        latest = self._current_keys()
        keys = self._new_keys(latest, now)
        with contextlib.closing(Database(self.site.database)) as database:
            try:
                if database.has_store():
                    _check_file(database)
                self._replace(database, keys)
                _check_file(database)
            except Unreadable:
                remark(f"The damaged store is kept as {database.set_aside()}; delete it when done.")
                self._replace(database, keys)
        if latest is None and len(keys.ring.slots) > 1:
            remark("Key slots are as they were then; check `authcore key list` for withdrawn ones.")
        if not os.path.lexists(self.site.path):
            remark(
                f"A backup holds no settings, so {self.site.path} has the defaults; "
                "put back your policy, sensor and outputs."
            )
        write_site_file(self.site)
        with SiteContext.open(self.site, self.passphrase, lambda: now) as context:
            context.store.empty_log("The backup is restored")
            with context.store.transaction("exclusive") as tx:
                LAST_BACKUP.put(tx, b"", self.file.created)
                context.log(
                    tx, "restore", f"from a backup {(now - self.file.created) / 3600:.1f} h old"
                )
                return people.count(tx)

    def _replace(self, database: Database, keys: Keys) -> None:
        with database.creating(afresh=True) as connection:
            backup.load(connection, self.file.batches(self.keys.root))
            rotation.rewrap(connection, self.keys, keys)
            rotation.save(database, connection, keys)

    def _new_keys(self, latest: Keys | None, now: float) -> Keys:
        """Keys that this device opens. Where the store still opens, its slots stay as they are."""
        slots = latest.ring.slots if latest else self._slots_for_this_device(now)
        latest = latest or self.keys
        head = HeadFile(self.site.state_folder, self.keys.store).read()
        restored = max(round(now * 1000), latest.ring.restored + 1, head.restored + 1)
        ring = dataclasses.replace(self.keys.ring, slots=slots, restored=restored)
        return Keys(
            self.keys.store, max(self.keys.generation, latest.generation) + 1, new_key(), ring
        )

    def _current_keys(self) -> Keys | None:
        site = self.site
        with contextlib.closing(Database(site.database)) as database:
            try:
                store = Store(database, site.key_file, site.state_folder, self.passphrase)
                with store.transaction("read") as tx:
                    keys = tx.keys
            except NewerFormat:
                raise
            except StoreError:
                return None
        return keys if keys.store == self.keys.store else None

    def _slots_for_this_device(self, now: float) -> tuple[Slot, ...]:
        slots, path = self.keys.ring.slots, self.site.key_file
        if self.key_file is None and all(slot.kind != "file" for slot in slots):
            return slots  # A site that keeps no key file is not given one.
        found = _readable(path)
        if found is None:
            keyfile.set_aside(path)
        key = (found or self.key_file or KeyFile.new()).retiring(*filter(None, [self.key_file]))
        if key != found:
            key.write(path, overwrite=True)
        # A key that was rotated away must not come back to life with an older backup.
        retired = key.backup_secrets[1:]
        slots = tuple(slot for slot in slots if not any(map(slot.opens_with, retired)))
        if any(slot.opens_with(key.secret) for slot in slots):
            return slots
        return (*slots, Slot.new(key.secret, "restored", now))


def _check_file(database: Database) -> None:
    database.close()  # Only a new connection reads SQLite's schema afresh.
    with database.transaction("read") as connection:
        database.check(connection)


def _readable(path: Path) -> KeyFile | None:
    try:
        return KeyFile.read(path)
    except StoreError:
        return None


def move(context: SiteContext, url: str) -> int:
    """Move the store to an empty database, point the site file there, and count its people.

    The old store is erased once the new one has been read back. Left in place, it would go on
    letting in people who are later removed.
    """
    site, source = context.site, context.store.database
    with contextlib.closing(Database(locate_database(url, site.path.parent))) as target:
        if target.has_store():
            raise InputError(f"There is a store at {target.name} already; name an empty database.")
        context.record("move", "to SQLite" if target.file else "to PostgreSQL")
        with context.store.transaction("exclusive") as tx:
            with target.creating() as connection:
                backup.load(connection, backup.dump(tx.connection))
                integrity.check(dataclasses.replace(tx, connection=connection, database=target))
            try:
                site.edit("store", "url", url)
            except InputError:
                with target.transaction("exclusive") as connection:
                    schema.metadata.drop_all(connection)
                raise
            count = people.count(tx)
            schema.metadata.drop_all(tx.connection)
    source.empty_log()
    return count
