"""Restoring a store from a backup, without silently undoing what operators restricted since."""

import contextlib
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from authcore.access.context import SiteContext, write_site_file
from authcore.admin.area import named
from authcore.admin.carried_over import CarriedOver, LatestNumbers, latest_numbers
from authcore.errors import Forbidden, Refused, StoreError, Unreachable
from authcore.policy.person import Person, widened
from authcore.policy.policy import SETTINGS, KioskDevice, SiteRules
from authcore.policy.settings import Site
from authcore.store import backup, integrity, migrations, people
from authcore.store.database import FORMAT_VERSION, Connection, Database, Unreadable, select
from authcore.store.keys import KeyFile, Secret, Slot, Tampered
from authcore.store.kinds import LAST_BACKUP
from authcore.store.manifest import VOUCHED_KINDS, HeadFile
from authcore.store.store import OtherFormat, Passphrase, Store, Transaction, database_at

T = TypeVar("T")
Slots = tuple[Slot, ...]
_OF_DEVICES = "WHERE kind IN ('pulse', 'release', 'code', 'standing')"
"""Site records about devices, open requests and failures. A restore keeps the current ones."""


class _Snapshot:
    """What operators have decided in a store. Damaged rows are passed over.

    `templates` has the times of templates, by person, kind and modality.
    """

    def __init__(self, tx: Transaction) -> None:
        self.ring, self.has_operators = tx.keys.ring, tx.has_operators
        self.rules = tx.rules if tx.manifest.record.generation else None
        self.is_intact = tx.manifest.intact
        self.device_rows = tx.connection.rows(f"{select('site_records')} {_OF_DEVICES}")
        differences = tx.manifest.differences(with_enrollments=False)
        self.lost = {id for _, id, missing in differences if missing}
        self.records: dict[str, dict[bytes, Any]] = defaultdict(dict)
        vouched = f"{select('site_records')} WHERE kind IN {VOUCHED_KINDS}"
        for kind, id, sealed in tx.connection.rows(vouched):
            with contextlib.suppress(Tampered):
                self.records[kind][id] = tx.keys.site.open(sealed, object, kind, id)
        accounts = {account.id: account for account in people.sound(tx)}
        self.people = {id: account.person for id, account in accounts.items()}
        self.templates: dict[tuple[bytes, str, str], set[float]] = defaultdict(set)
        templates = f"{select('records')} WHERE kind IN ('template', 'learned')"
        for id, kind, modality, number, sealed in tx.connection.stream(templates):
            with contextlib.suppress(Tampered, KeyError):
                template = accounts[id].sealer.open(sealed, dict[str, Any], kind, modality, number)
                self.templates[id, kind, modality].add(template["created"])


class Restore:
    """A backup that has been checked to its last byte, ready to `apply`."""

    def __init__(
        self, context: SiteContext, path: Path, key_file: Path | None, passphrase: Passphrase
    ) -> None:
        """A passphrase given as text is the only thing tried, so that this tests a printed key."""
        self._context, self.site, self.file = context, context.site, backup.Backup(path)
        self.key_file, self.passphrase, keys = None, None, None
        if not isinstance(passphrase, str):
            key = KeyFile.read(key_file) if key_file else KeyFile.find(self.site.key_file)
            keys = self.file.unlock(key.backup_secrets if key else [])
        if keys:
            self.key_file = key_file or self.site.key_file
        elif passphrase and self.file.takes_passphrase:
            self.passphrase = passphrase if isinstance(passphrase, str) else passphrase()
            keys = self.file.unlock(Secret.typed(self.passphrase))
        if keys is None:
            remedy = "pass --key-file or --passphrase, or try another copy of the backup"
            raise StoreError(f"The key is missing or does not open {path}; {remedy}.")
        self.keys = keys

    def apply(
        self,
        now: float,
        remark: Callable[[str], None] = lambda _: None,
        *,
        force: bool = False,
        confirm: Callable[[], None] = lambda: None,
    ) -> int:
        """Replace the store in one transaction, under a new root key, and count its people.

        `remark` is told what the operator must still look after. `confirm` is called before a store
        is replaced, and may raise to prevent that. Unless `force`d, it raises `Refused` with a list
        of the later restrictions that it would undo, if there are any.
        """
        site, current = self.site, self._read_current(self.site, _Snapshot)
        has_own_key = current is not None
        if self.key_file and not has_own_key:
            site = replace(site, key_file=self.key_file)
            current = self._read_current(site, _Snapshot)
            if current and current.has_operators:
                raise Forbidden(f"That takes an admin; put the key at {self.site.key_file}.")
        reason = f"from a backup {(now - self.file.created) / 3600:.1f} h old"
        undone, numbers = self._trial(current, now) if current else ([], {})
        if undone:
            listed = f"later restrictions: {named(undone, most=50)}"
            if not force:
                raise Refused(f"This would undo {listed}. To go ahead, pass --force.")
            remark(f"This undoes {listed}. Make them again.")
            reason += f", forced over {len(undone)} later restrictions"
        store = Store(self.site)
        with store.database as database:
            if (database.file and database.file.exists()) or database.has_store():
                confirm()
            carried = None
            if current:  # Read anew, since doors went on deciding while the operator was asked.
                carried = self._read_current(site, lambda tx: CarriedOver(tx, numbers))
            slots = current.ring.slots if current else self.keys.ring.slots
            if not has_own_key:
                slots = self._with_this_device(slots, now)
            try:
                count = self._replace(database, slots, current, carried, now, reason)
            except Unreadable:
                remark(f"The damaged store is kept as {database.set_aside()}; delete it when done.")
                count = self._replace(database, slots, current, carried, now, reason)
            store.empty_log("The backup is restored")
        for note in self._notes:
            remark(note)
        if current is None and len(slots) > 1:
            remark("Key slots are as they were; check `authcore key list` for withdrawn ones.")
        if not self.site.path.exists():
            remark(f"A backup holds no site file; put your door's settings into {self.site.path}.")
        write_site_file(self.site)
        return count

    def _read_current(self, site: Site, read: Callable[[Transaction], T]) -> T | None:
        """None if the store does not open, or is another one than the backup's."""
        store = Store(site, self.passphrase)
        # A server in an old format is refused. A file in one may be too damaged to upgrade.
        transaction = store.unchecked if store.database.file else store.transaction
        try:
            with store.database, transaction("read") as tx:
                return read(tx) if tx.keys.store == self.keys.store else None
        except (OtherFormat, Unreachable):
            raise
        except StoreError:
            return None

    def _trial(self, current: _Snapshot, now: float) -> tuple[list[str], LatestNumbers]:
        """Restore into a scratch store, for what that undoes and for the backup's numbers."""
        with (
            tempfile.TemporaryDirectory() as folder,
            database_at(Path(folder, "trial.db")) as database,
            database.creating() as connection,
        ):
            tx = self._load(connection, now)
            return list(_undone(_Snapshot(tx), current, now)), latest_numbers(tx)

    def _load(self, connection: Connection, now: float, **ring: Any) -> Transaction:
        backup.load(connection, self.file.batches(self.keys.root))
        head_file = HeadFile(self.site.state_folder, self.keys.store)
        revision = connection.value("SELECT revision FROM meta")
        tx = Transaction(connection, "exclusive", self.keys, revision, head_file)
        integrity.start_anew(tx, now, **ring)
        is_old = self.keys.format < FORMAT_VERSION
        self._notes = migrations.migrate(tx, self.site, now) if is_old else []
        return tx

    def _replace(
        self,
        database: Database,
        slots: Slots,
        current: _Snapshot | None,
        carried: CarriedOver | None,
        now: float,
        reason: str,
    ) -> int:
        if database.has_store():
            with database.transaction("read") as connection:
                connection.check()
        with database.creating(afresh=True) as connection:
            after = current.ring.restored if current else 0
            tx = self._load(connection, now, after=after, new_root=True, slots=slots)
            if current and current.rules and current.is_intact:
                tx.rules = replace(tx.rules, kiosks=current.rules.kiosks)
                connection.execute(f"DELETE FROM site_records {_OF_DEVICES}")
                connection.insert("site_records", current.device_rows)
                tx.manifest.rebuild()
            elif database.file:  # This may be the door's new computer.
                unbound = tuple(KioskDevice(kiosk.door) for kiosk in tx.rules.kiosks)
                tx.rules = replace(tx.rules, kiosks=unbound)
            if carried:
                carried.put_into(tx)
            LAST_BACKUP.put(tx, b"", self.file.created)
            replace(self._context, clock=lambda: now).log(tx, "restore", reason)
            tx.save_generation()
            count = people.count(tx)
            connection.check()
        tx.update_head_file()
        return count

    def _with_this_device(self, slots: Slots, now: float) -> Slots:
        """Give this device a key file, and that a slot, unless the site keeps no key file."""
        if self.key_file is None and all(slot.kind != "file" for slot in slots):
            return slots
        path, given = self.site.key_file, self.key_file and KeyFile.read(self.key_file)
        found = KeyFile.find(path)
        if found is None:
            KeyFile.set_aside(path)
        key = found or given or KeyFile.new()
        if given:
            key = key.retiring(given)
        if key != found:
            key.write(path, overwrite=True)
        # A key that was rotated away must not come back to life with an older backup.
        retired = key.backup_secrets[1:]
        slots = tuple(slot for slot in slots if not any(map(slot.opens_with, retired)))
        if any(slot.opens_with(key.secret) for slot in slots):
            return slots
        return (*slots, Slot.new(key.secret, "restored", now))


def _undone(then: _Snapshot, today: _Snapshot, now: float) -> Iterator[str]:
    """Each restriction that holds `today`, and would not if the store were as it was `then`."""
    if then.rules and today.rules:
        yield from _undone_rules(then.rules, today.rules, now)
    if today.has_operators and not then.records["operator"]:
        yield "the first operator, without whom any key is an admin"
    for records in then.records.values():
        for id in today.lost & records.keys():  # It was lost, and not withdrawn.
            del records[id]
    for id, token in then.records["token"].items():
        if id not in today.records["token"]:
            yield f"the withdrawal of the token {token['name']}"
    for id, old in then.records["operator"].items():
        new = today.records["operator"].get(id)
        if not new or (new["role"], new["secret"]) != (old["role"], old["secret"]):
            yield f"the removal or change of the operator {old['name']}"
    for id, login in then.records["login"].items():
        owner = then.people.get(login["person"])
        if owner and today.records["login"].get(id, {}).get("person") != login["person"]:
            yield f"the end of a log-in of {owner.name}"
    for id, calibration in today.records["calibration"].items():
        if then.records["calibration"].get(id, {}).get("thresholds") != calibration["thresholds"]:
            yield "a calibration"
    for id in today.records["removed"].keys() & then.people:
        yield f"the removal of {then.people[id].name}"
    for id, person in today.people.items():
        yield from _undone_details(then.people.get(id), person, now)
    for (id, kind, modality), times in then.templates.items():
        newer = today.templates[id, kind, modality]
        if id in today.people and kind == "learned" and not newer:
            yield f"the discarded learned days of {today.people[id].name}"
        elif id in today.people and kind == "template" and newer and newer.isdisjoint(times):
            yield f"the replaced enrolment of {today.people[id].name}"


def _undone_rules(then: SiteRules, today: SiteRules, now: float) -> Iterator[str]:
    policy = then.in_force({})
    for name in today.ignored({name: getattr(policy, name) for name in SETTINGS}):
        yield f"the policy's {name}"
    if then.timezone and today.timezone not in (None, then.timezone):
        yield f"the time zone {today.timezone}"
    doors = ["", *then.lockdown.doors, *today.lockdown.doors]  # No door is called "".
    if any(today.lockdown.covers(door) and not then.lockdown.covers(door) for door in doors):
        yield f"the lockdown of {today.lockdown}"
    yield from (f"the holiday {each}" for each in today.holidays if each not in then.holidays)
    for old in then.groups:
        new = next(iter(today.groups_of([old.name])), None)
        if new is None:
            yield f"the removal of the group {old.name}"
            continue
        limits = [Person("", 0, doors=group.doors, hours=group.hours) for group in (new, old)]
        if old.on_holidays > new.on_holidays or widened(limits[0], limits[1], now):
            yield f"the limits of the group {new.name}"


def _undone_details(then: Person | None, today: Person, now: float) -> Iterator[str]:
    if set(today.lost_badges) - set(then.lost_badges if then else ()):
        yield f"the lost badge of {today.name}"
    if then is None:
        return
    fields = widened(today, then, now)
    if then.badge and then.badge != today.badge:
        fields.append("badge")
    if then.pin and then.pin != today.pin:
        fields.append("PIN")
    if (then.exempt_until or 0) > max(today.exempt_until or 0, now):
        fields.append("exemption")
    if fields:
        yield f"changes to {today.name} ({', '.join(fields)})"
