"""The operator's work on the store as a whole: its keys, backups, checks, moves and upgrades."""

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
from authcore.errors import AuthcoreError, Forbidden, InputError, Refused, StoreError
from authcore.files import writing_for_user
from authcore.policy.person import normalize_note
from authcore.policy.settings import locate_database
from authcore.store import backup, integrity, migrations, people
from authcore.store.database import FORMAT_VERSION
from authcore.store.keys import KeyFile, Secret, Slot
from authcore.store.kinds import LAST_BACKUP, OPERATORS, operator_id
from authcore.store.store import WRONG_PASSPHRASE, Passphrase, Transaction, database_at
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
        return Restore(context, path, key_file, passphrase)

    def removal_text(self, name: str) -> str:
        """What to tell an operator who has removed that person. It depends on the database."""
        if self._context.store.database.file:
            return f"Removed {name}, and destroyed their key. Earlier backups still hold them."
        return (
            f"Removed {name}. Their sealed key stays in the server's files until `VACUUM FULL`, "
            "and in its logs, replicas and earlier backups for as long as those are kept."
        )

    def back_up(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, remark: Remark = _warn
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
        store = self._context.store
        with writing_for_user(path, overwrite=overwrite) as file, store.transaction("read") as tx:
            integrity.check(tx)
            backup.write(tx, file, now)
            count = people.count(tx)
        try:
            with store.transaction("exclusive") as tx:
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


class KeyAdmin(AdminArea):
    """The operator's actions on keys. A crash at any point leaves a key that opens the store."""

    def slots(self) -> tuple[Slot, ...]:
        """Every way to open the store."""
        with self._reading("read", "keys") as tx:
            return tx.keys.ring.slots

    @property
    def in_use(self) -> bytes:
        """The id of the slot that opened the store here."""
        return self._context.store.slot

    def rotate(self, *, recovering: bool = False) -> int:
        """Replace the root and this device's key file, and give the new generation.

        When `recovering`, the store was opened some other way, and the key file is made anew.
        """
        path, successor = self._context.site.key_file, None
        with self._changing("keys") as tx:
            slots = list(tx.keys.ring.slots)
            files = [slot for slot in slots if slot.kind == "file"]
            own = next((slot for slot in files if slot.id == self.in_use), None)
            if own or recovering:
                key = KeyFile.new()
                if own:
                    key = key.retiring(self._current_key(tx))
                else:
                    KeyFile.set_aside(path)
                successor = KeyFile.new_successor(path)
                key.write(successor, like=path if own else path.parent)
                # With several key files there is no telling which one was lost.
                replaced = own or (files[0] if len(files) == 1 else None)
                label = replaced.label if replaced else "recovered"
                slots = [slot for slot in slots if slot is not replaced]
                slots.append(Slot.new(key.secret, label, self._context.clock()))
            tx.change_keys(slots=tuple(slots), new_root=True)
            self._context.log(tx, "key", "recovered" if recovering else "rotated")
        if successor:
            KeyFile.promote(successor, path)
        self._context.store.empty_log("The key is rotated")
        return tx.keys.generation

    def recover(self, typed: str) -> int:
        """Make this device a new key file. `typed` must be right even if the old one works."""
        if not any(slot.opens_with(s) for s in Secret.typed(typed) for slot in self.slots()):
            raise StoreError(WRONG_PASSPHRASE)
        return self.rotate(recovering=True)

    def _current_key(self, tx: Transaction) -> KeyFile:
        """The key in use. Any other successor is from a rotation that never committed."""
        path = self._context.site.key_file
        for successor in KeyFile.successors(path):
            key = KeyFile.read(successor)
            if any(slot.opens_with(key.secret) for slot in tx.keys.ring.slots):
                return key
            successor.unlink()
        return KeyFile.read(path)

    def add_passphrase(self, passphrase: str, label: str) -> Slot:
        """Let a passphrase open the store."""
        return self._add(Secret.passphrase(passphrase), label)

    def add_recovery_key(self, label: str) -> tuple[Slot, str]:
        """Let a new recovery key open the store. It can be shown only now."""
        secret, printed = Secret.recovery()
        return self._add(secret, label), printed

    def add_key_file(self, path: Path, label: str) -> Slot:
        """Write a key file for another device. It goes on working through rotations."""
        self._context.require("keys")
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; choose a new name for the key file.")
        key = KeyFile.new()
        key.write(path)
        try:
            return self._add(key.secret, label)
        except AuthcoreError:
            path.unlink()
            raise

    def remove(self, slot_id: str) -> None:
        """Withdraw a slot, and replace the root that its holder could have learnt."""
        with self._changing("keys") as tx:
            slots = tx.keys.ring.slots
            kept = [slot for slot in slots if slot.id.hex() != slot_id.lower()]
            if len(kept) == len(slots):
                raise InputError(f"There is no slot {slot_id}; `authcore key list` shows them.")
            if all(slot.id != self.in_use for slot in kept):
                raise Refused("That would lock you out; open the store with another slot first.")
            tx.change_keys(slots=tuple(kept), new_root=True)
            self._context.log(tx, "key", f"removed slot {slot_id.lower()}")
        self._context.store.empty_log("The slot is removed")

    def _add(self, secret: Secret, label: str) -> Slot:
        slot = Slot.new(secret, normalize_note(label, "The label"), self._context.clock())
        with self._changing("keys") as tx:
            tx.change_keys(slots=(*tx.keys.ring.slots, slot))
            self._context.log(tx, "key", f"added {slot.kind} slot {slot.id.hex()}")
        return slot
