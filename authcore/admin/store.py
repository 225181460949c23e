"""The operator's work on the store as a whole: backing up, checking, moving and upgrading it."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from authcore.access.context import SiteContext
from authcore.admin.backups import Restore
from authcore.errors import InputError, Refused, StoreError
from authcore.files import writing_for_user
from authcore.policy.settings import locate_database
from authcore.store import backup, integrity, migrations, people, rotation
from authcore.store.database import Database
from authcore.store.kinds import LAST_BACKUP, NEEDS
from authcore.store.schema import FORMAT_VERSION
from authcore.store.store import Passphrase, Store
from authcore.text import counted

_SYNC_EVERY_S = 1.0
_log = logging.getLogger(__name__)


class StoreAdmin:
    """Kiosks can go on running through each of these."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context

    @property
    def _store(self) -> Store:
        return self._context.store

    def create(self, passphrase: str | None = None) -> str:
        """Make the store, and the site file and key where there are none. Gives its name."""
        context = self._context
        with SiteContext.create(context.site, passphrase, context.clock, context.via) as made:
            return made.store.database.name

    def check_backup(
        self, path: Path, *, key_file: Path | None = None, passphrase: Passphrase = None
    ) -> Restore:
        """Check a backup to its last byte. Its `apply` then restores the store from it."""
        context = self._context
        with contextlib.suppress(StoreError):  # A store that does not open has no operators to ask.
            context.require("keys")
        found = Restore.check(context.site, path, key_file=key_file, passphrase=passphrase)
        return dataclasses.replace(found, via=context.via, actor=context.actor)

    @property
    def name(self) -> str:
        """The store's path, or its URL without the password."""
        return self._store.database.name

    def format(self) -> int:
        """The store's format."""
        with self._store.transaction("read") as tx:
            return tx.format

    def back_up(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        remark: Callable[[str], None] = lambda _: None,
    ) -> int:
        """Write one consistent snapshot, and count its people.

        A damaged store is refused: its backup would replace a good one, and fail when it is needed.
        `remark` is told if the backup is sound, but the store had no room to record it.
        """
        self._context.require("keys")
        path, now = Path(path), self._context.clock()
        if self._context.site.owns(path):
            raise InputError(f"{path} is one of the store's own files; choose another name.")
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file in it.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists already; choose another name, or pass --force.")
        with (
            writing_for_user(path, overwrite=overwrite) as file,
            self._store.transaction("read") as tx,
        ):
            integrity.check(tx)
            backup.write(tx, file, now)
            count = people.count(tx)
        try:
            with self._store.transaction("exclusive") as tx:
                LAST_BACKUP.put(tx, b"", now)
                self._context.log(tx, "backup", counted(count, "person", "people"))
        except StoreError as error:
            remark(f"The backup {path} is complete, but the audit does not show it. {error}")
        return count

    def check(self) -> int:
        """Open every sealed record outside the audit, and count them. Damage raises."""
        self._context.require("read")
        with self._store.transaction("read") as tx:
            count = integrity.check(tx)
        self._store.empty_log("The records are sound")
        return count

    def move(self, url: str) -> int:
        """Move the store to an empty database, point the site file there, and count its people.

        The old store is erased once the new one has been read back. Left in place, it would go on
        letting in people who are later removed.
        """
        self._context.require("keys")
        site = self._context.site
        with contextlib.closing(Database(locate_database(url, site.path.parent))) as target:
            if target.has_store():
                raise InputError(
                    f"There is a store at {target.name} already; name an empty database."
                )
            self._context.record("move", "to SQLite" if target.file else "to PostgreSQL")
            with self._store.transaction("exclusive") as tx:
                source = self._store.database
                with target.creating() as connection:
                    backup.load(connection, backup.dump(tx.connection), tx.format)
                    integrity.check(dataclasses.replace(tx, connection=connection))
                try:
                    site.edit("store", "url", url)
                except InputError:
                    with target.transaction("exclusive") as connection:
                        migrations.drop_tables(connection)
                    raise
                count = people.count(tx)
                migrations.drop_tables(tx.connection)
        with contextlib.closing(source):
            source.empty_log()
        return count

    def sync(self) -> int:
        """Refresh this device's copy, hand in what is queued, and count the audit entries in it."""
        if (copy := self._context.copy) is None:
            raise InputError(
                "This device keeps no copy of the store; that takes PostgreSQL, and "
                f"`offline_hours` under [store] in {self._context.site.path}."
            )
        return copy.sync(force=True)

    @contextlib.contextmanager
    def syncing(self) -> Iterator[None]:
        """Within it, a thread does so every second, as at a kiosk. Without a copy, nothing."""
        stop = threading.Event()
        thread = threading.Thread(target=self._keep_syncing, args=[stop], name="sync", daemon=True)
        if self._context.site.offline_hours:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            if thread.is_alive():
                thread.join(_SYNC_EVERY_S)

    def _keep_syncing(self, stop: threading.Event) -> None:
        failing = False
        while not stop.is_set():
            try:
                if (copy := self._context.copy) is None:
                    return
                copy.sync()
            except Exception as error:  # Nothing may end it: removals would stop arriving.
                if not failing:
                    why = error if isinstance(error, StoreError) else type(error).__name__
                    _log.warning("The offline copy is not being refreshed: %s", why)
                failing = True
            else:
                if failing:
                    _log.warning("The offline copy is current again.")
                failing = False
            stop.wait(_SYNC_EVERY_S)

    def upgrade(self) -> int:
        """Bring the store to this version's format, and give the one that it had.

        From then on, an older authcore refuses the store, and its door stays shut.
        """
        self._context.require("keys")
        with self._store.transaction("exclusive") as tx:
            old = tx.format
            if old < FORMAT_VERSION:
                rotation.set_format(tx, FORMAT_VERSION)
                self._context.log(tx, "upgrade", f"from format {old} to {tx.format}")
        return old

    def downgrade(self, *, force: bool = False) -> int:
        """Take the store back one format, with all that has happened since, and give that format.

        It takes `force` if rules were set that an older authcore would ignore.
        """
        self._context.require("keys")
        with self._store.transaction("exclusive") as tx:
            old = tx.format
            if old == 1:
                raise InputError("The store has format 1, which every authcore reads already.")
            ignored = sorted(what for format, what in NEEDS.all(tx).values() if format >= old)
            if ignored and not force:
                raise Refused(
                    "An older authcore would ignore what came of these, and may let in people "
                    f"whom they keep out: {'; '.join(ignored)}. Pass --force to go back anyway."
                )
            rotation.set_format(tx, old - 1)
            self._context.log(tx, "downgrade", f"from format {old} to {tx.format}")
        return tx.format
