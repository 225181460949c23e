"""Restoring a store from a backup."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from authcore.access.context import Actor, SiteContext, Via, write_site_file
from authcore.errors import StoreError
from authcore.policy.settings import Site
from authcore.store import backup, keyfile, migrations, people, rotation
from authcore.store.backup import Backup
from authcore.store.database import Database, Unreadable
from authcore.store.head import HeadFile
from authcore.store.keyfile import KeyFile
from authcore.store.keyring import Keys
from authcore.store.kinds import LAST_BACKUP
from authcore.store.sealing import new_key
from authcore.store.slots import Secret, Slot
from authcore.store.store import NewerFormat, Passphrase, Store


@dataclass(frozen=True)
class Restore:
    """A backup that has been checked to its last byte, ready to `apply`."""

    site: Site
    file: Backup
    keys: Keys
    key_file: KeyFile | None
    passphrase: str | None
    via: Via = "api"
    actor: Actor | None = None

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
            context.via, context.actor = self.via, self.actor
            context.store.empty_log("The backup is restored")
            with context.store.transaction("exclusive") as tx:
                LAST_BACKUP.put(tx, b"", self.file.created)
                context.log(
                    tx, "restore", f"from a backup {(now - self.file.created) / 3600:.1f} h old"
                )
                return people.count(tx)

    def _replace(self, database: Database, keys: Keys) -> None:
        with database.creating(afresh=True) as connection:
            backup.load(connection, self.file.batches(self.keys.root), self.keys.format)
            migrations.migrate(connection, self.keys.format, keys.format)
            rotation.rewrap(connection, self.keys, keys)
            keys.save(connection)

    def _new_keys(self, latest: Keys | None, now: float) -> Keys:
        """Keys that this device opens. Where the store still opens, its slots stay as they are."""
        slots = latest.ring.slots if latest else self._slots_for_this_device(now)
        latest = latest or self.keys
        head = HeadFile(self.site.state_folder, self.keys.store).read()
        restored = max(round(now * 1000), latest.ring.restored + 1, head.restored + 1)
        ring = dataclasses.replace(self.keys.ring, slots=slots, restored=restored)
        # Older doors may share a server, so it gets no newer format than it or the backup had.
        format = max(self.keys.format, latest.format)
        generation = max(self.keys.generation, latest.generation) + 1
        return Keys(self.keys.store, format, generation, new_key(), ring)

    def _current_keys(self) -> Keys | None:
        store = Store(self.site, self.passphrase)
        with contextlib.closing(store.database):
            try:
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
        connection.check()


def _readable(path: Path) -> KeyFile | None:
    try:
        return KeyFile.read(path)
    except StoreError:
        return None
