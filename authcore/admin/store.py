"""The operator's work on the store as a whole: backing up, checking, moving and upgrading it."""

import contextlib
import dataclasses
import logging
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from authcore.access.context import Actor, SiteContext
from authcore.admin.area import AdminArea
from authcore.admin.backups import Restore
from authcore.errors import Forbidden, InputError, StoreError
from authcore.files import writing_for_user
from authcore.policy.settings import locate_database
from authcore.store import backup, integrity, migrations, people
from authcore.store.database import FORMAT_VERSION
from authcore.store.kinds import LAST_BACKUP, OPERATORS, operator_id
from authcore.store.store import Passphrase, database_at
from authcore.text import counted

Remark = Callable[[str], None]
_SYNC_EVERY_S = 1.0
_warn = logging.getLogger(__name__).warning


class StoreAdmin(AdminArea):
    """Kiosks can go on running through each of these."""

    format = FORMAT_VERSION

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
            context = self._as_admin(passphrase if isinstance(passphrase, str) else None)
        found = Restore.check(context.site, path, key_file=key_file, passphrase=passphrase)
        found.via = context.via
        found.operator = context.actor.name if context.actor else None
        return found

    def removal_text(self, name: str) -> str:
        """What to tell an operator who has removed that person. It depends on the database."""
        if self._context.store.database.file:
            return f"Removed {name}, and destroyed their key. Earlier backups still hold them."
        return (
            f"Removed {name}. Their sealed key stays in the server's files until `VACUUM FULL`, "
            "and in its logs, replicas and earlier backups for as long as those are kept."
        )

    def back_up(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        remark: Remark = _warn,
    ) -> int:
        """Write one consistent snapshot, and count its people.

        A damaged store is refused: its backup would replace a good one, and fail when it is needed.
        `remark` is told if the backup is sound, but the store had no room to record it.
        """
        self._context.require("keys")
        path, now = Path(path), self._context.clock()
        if self._context.site.owns(path):
            raise InputError(f"{path} is one of the store's own files; choose another name.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists already; choose another name, or pass --force.")
        with (
            writing_for_user(path, overwrite=overwrite) as file,
            self._context.store.transaction("read") as tx,
        ):
            integrity.check(tx)
            backup.write(tx, file, now)
            count = people.count(tx)
        try:
            with self._context.store.transaction("exclusive") as tx:
                LAST_BACKUP.put(tx, b"", now)
                self._context.log(tx, "backup", counted(count, "person", "people"))
        except StoreError as error:
            remark(f"The backup {path} is complete, but the audit does not show it. {error}")
        return count

    def check(self) -> int:
        """Open every sealed record outside the audit, and count them.

        Raises:
            StoreError: Something is damaged, lost or from an earlier time. The message says what.
        """
        with self._context.store.transaction("read") as tx:
            tx.manifest.require_intact()  # Said to anyone, since the operators may be what is lost.
        with self._reading("read") as tx:
            count = integrity.check(tx)
        self._context.store.empty_log("The records are sound")
        return count

    def accept(
        self, recovery_key: str | None = None, *, confirm: Callable[[list[str]], None] | None = None
    ) -> list[str]:
        """Reopen every door after the store lost a record or went back in time.

        Args:
            recovery_key: Stands in for an admin, where none can sign in.
            confirm: Is shown the losses before anything changes, and may raise to prevent it.

        Returns:
            What is known to be lost. This device cannot know of changes that it never saw.

        Raises:
            Forbidden: There is neither an admin nor the recovery key.
        """
        context = self._as_admin(recovery_key)
        with self._context.store.transaction("read") as tx:
            losses = integrity.known_losses(tx)
        if confirm:
            confirm(losses)
        with self._context.store.unchecked("exclusive") as tx:
            entries = integrity.accept(tx, context.clock())
            if tx.rules.timezone is None:
                self._save_rules(tx, timezone=context.site.device_timezone())
            if entries:
                losses.append(f"{counted(entries, 'audit entry', 'audit entries')} lost")
            context.log(tx, "accept", counted(len(losses), "known loss", "known losses"))
            tx.save_generation()
        self._context.store.empty_log("The store is accepted")
        return losses

    def _as_admin(self, recovery_key: str | None) -> SiteContext:
        """The context, if its actor is an admin or that is the recovery key. Else `Forbidden`."""
        if recovery_key is not None:
            with self._context.store.transaction("read") as tx:
                if tx.keys.is_recovery_key(recovery_key):
                    return dataclasses.replace(self._context, actor=Actor("recovery key", "admin"))
        self._context.require("keys")
        return self._context

    def move(self, url: str) -> int:
        """Move the store to an empty database, point the site file there, and count its people.

        The old store is erased once the new one has been read back. Left in place, it would go on
        letting in people who are later removed.
        """
        self._context.require("keys")
        site = self._context.site
        with database_at(locate_database(url, site.path.parent)) as target:
            if target.has_store():
                raise InputError(f"{target.name} has a store already; name an empty database.")
            self._context.record("move", "to SQLite" if target.file else "to PostgreSQL")
            source = self._context.store.database
            with self._context.store.unchecked("exclusive") as tx:
                with target.creating() as connection:
                    backup.load(connection, backup.dump(tx.connection))
                    integrity.check(dataclasses.replace(tx, connection=connection))
                try:
                    site.edit("store", "url", url)
                except InputError:
                    with target.transaction("exclusive") as connection:
                        connection.drop_tables()
                    raise
                count = people.count(tx)
                tx.connection.drop_tables()
        source.empty_log()
        return count

    def sync(self) -> int:
        """Refresh this device's copy, hand in what is queued, and count the audit entries in it."""
        if self._context.copy is None:
            raise InputError("This device keeps no copy; it takes PostgreSQL and `offline_hours`.")
        return self._context.copy.sync(force=True)

    @contextlib.contextmanager
    def syncing(self) -> Iterator[None]:
        """Within it, a thread does so every second, as at a kiosk. Without a copy, nothing."""
        stop = threading.Event()
        thread = threading.Thread(target=self._keep_syncing, args=[stop], name="sync", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(_SYNC_EVERY_S)

    def _keep_syncing(self, stop: threading.Event) -> None:
        failing = False
        while self._context.site.offline_hours and not stop.is_set():
            try:
                if self._context.copy:
                    self._context.copy.sync()
                failing = False
            except Exception as error:  # Nothing may end it: removals would stop arriving.
                if not failing:
                    _warn("The offline copy is not being refreshed: %s", error)
                failing = True
            stop.wait(_SYNC_EVERY_S)

    def upgrade(self, operator: str = "", secret: str = "", *, remark: Remark = _warn) -> int:
        """Bring the store to this version's format, in one transaction, and give the one it had.

        Args:
            operator: An admin's name, at a site with operators. Nobody can sign in beforehand.
            secret: That admin's secret.
            remark: Is told what was stored, and what the operator must still do.

        Raises:
            Forbidden: The store is on a server, has operators, and this is not one of its admins.
        """
        context, store = self._context, self._context.unopened_store()
        with store.database, store.unchecked("exclusive") as tx:
            old = tx.keys.format
            notes = migrations.upgrade(tx, context.site, context.clock())
            if not notes:
                return old
            found = OPERATORS.get(tx, operator_id(tx, operator))
            if found and found.secret.matches(secret):
                context = dataclasses.replace(context, actor=Actor(found.name, found.role))
            is_admin = context.actor and context.actor.role == "admin"
            if tx.has_operators and not (is_admin or store.database.file):
                raise Forbidden("That takes an admin: `authcore --operator NAME store upgrade`.")
            context.log(tx, "upgrade", f"from format {old} to {FORMAT_VERSION}")
        for note in notes:
            remark(note)
        return old
