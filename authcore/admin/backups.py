"""Restoring a store from a backup, without silently undoing what operators restricted since."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from authcore.access.context import Via, write_site_file
from authcore.admin.area import named
from authcore.errors import Forbidden, Refused, StoreError, Unreachable
from authcore.policy.person import Person, widened
from authcore.policy.policy import SETTINGS, KioskDevice, SiteRules
from authcore.policy.settings import Site
from authcore.store import audit, backup, integrity, migrations, people
from authcore.store.backup import Backup, Batch
from authcore.store.database import FORMAT_VERSION, Database, Row, Unreadable, select
from authcore.store.keys import ANYTHING, KeyFile, Keyring, Keys, Secret, Slot, Tampered
from authcore.store.kinds import LAST_BACKUP
from authcore.store.manifest import RULES, VOUCHED_KINDS, HeadFile, SiteRecord
from authcore.store.store import OtherFormat, Passphrase, Store, Transaction

_OF_DEVICES = "WHERE kind IN ('pulse', 'release', 'code')"
"""Site records about devices and open requests. A restore keeps the current ones."""


class _Current(NamedTuple):
    """What a restore takes from the store that it replaces."""

    ring: Keyring
    rules: SiteRules | None
    device_rows: list[Row]
    undone: list[str]


@dataclass
class Restore:
    """A backup that has been checked to its last byte, ready to `apply`."""

    site: Site
    file: Backup
    keys: Keys
    key_file: Path | None
    passphrase: str | None
    via: Via = "api"
    operator: str | None = None

    @classmethod
    def check(
        cls, site: Site, path: Path, *, key_file: Path | None, passphrase: Passphrase
    ) -> Self:
        """A passphrase given as text is the only thing tried, so that this tests a printed key."""
        file = Backup(path)
        if not isinstance(passphrase, str):
            key = KeyFile.read(key_file) if key_file else KeyFile.find(site.key_file)
            if key and (keys := file.unlock(key.backup_secrets)):
                return cls(site, file, keys, key_file or site.key_file, None)
        if passphrase and file.takes_passphrase:
            typed = passphrase if isinstance(passphrase, str) else passphrase()
            if keys := file.unlock(Secret.typed(typed)):
                return cls(site, file, keys, None, typed)
        raise StoreError(
            f"The key is missing or does not open {path}, or the file is damaged; pass the store's "
            "key file with --key-file, or its passphrase or recovery key with --passphrase."
        )

    def apply(
        self,
        now: float,
        remark: Callable[[str], None] = lambda _: None,
        *,
        force: bool = False,
        confirm: Callable[[], None] = lambda: None,
    ) -> int:
        """Replace the store in one transaction, under a new root key, and count its people.

        Args:
            now: The time, in seconds since the epoch.
            remark: Is told what the operator must still look after.
            force: Go ahead although that undoes later restrictions.
            confirm: Is called before a store is replaced, and may raise to prevent that.

        Raises:
            Refused: It would undo later restrictions. The message lists them.
        """
        store = Store(self.site, self.passphrase)
        with store.database as database:
            current = self._current(self.site, now)
            has_own_key = current is not None
            if self.key_file and not has_own_key:
                current = self._current(replace(self.site, key_file=self.key_file), now)
            if current and current.undone:
                listed = named(current.undone, most=50)
                if not force:
                    raise Refused(
                        f"Restoring this backup would undo later restrictions: {listed}. "
                        "Nothing was changed; pass --force to go ahead, and then make them again."
                    )
                remark(f"This undoes later restrictions; make them again: {listed}.")
            if (database.file and database.file.exists()) or database.has_store():
                confirm()
            slots = current.ring.slots if current else self.keys.ring.slots
            if not has_own_key:
                slots = self._with_this_device(slots, now)
            try:
                count, notes = self._replace(database, slots, current, now)
            except Unreadable:
                remark(f"The damaged store is kept as {database.set_aside()}; delete it when done.")
                count, notes = self._replace(database, slots, current, now)
            store.empty_log("The backup is restored")
        for note in notes:
            remark(note)
        if current is None and len(slots) > 1:
            remark("Key slots are as they were; check `authcore key list` for withdrawn ones.")
        if not self.site.path.exists():
            remark(f"A backup holds no site file; put your door's settings into {self.site.path}.")
        write_site_file(self.site)
        return count

    def _replace(
        self, database: Database, slots: tuple[Slot, ...], current: _Current | None, now: float
    ) -> tuple[int, list[str]]:
        head_file, notes = HeadFile(self.site.state_folder, self.keys.store), []
        if database.has_store():
            with database.transaction("read") as connection:
                connection.check()
        with database.creating(afresh=True) as connection:
            backup.load(connection, self.file.batches(self.keys.root))
            revision = connection.value("SELECT revision FROM meta")
            tx = Transaction(connection, "exclusive", self.keys, revision, head_file)
            after = current.ring.restored if current else 0
            integrity.start_anew(tx, now, after=after, new_root=True, slots=slots)
            if self.keys.format < FORMAT_VERSION:
                notes = migrations.migrate(tx, self.site, now)
            if current and current.rules:
                tx.rules = replace(tx.rules, kiosks=current.rules.kiosks)
                connection.execute(f"DELETE FROM site_records {_OF_DEVICES}")
                connection.insert("site_records", current.device_rows)
                tx.manifest.rebuild()
            elif database.file:  # This may be the door's new computer.
                unbound = tuple(KioskDevice(kiosk.door) for kiosk in tx.rules.kiosks)
                tx.rules = replace(tx.rules, kiosks=unbound)
            LAST_BACKUP.put(tx, b"", self.file.created)
            reason = f"from a backup {(now - self.file.created) / 3600:.1f} h old"
            if current and current.undone:
                reason += f", forced over {len(current.undone)} later restrictions"
            door = self.site.door.door
            event = audit.AuditEvent("restore", "done", reason, door, self.via, self.operator)
            audit.append(tx, now, event)
            tx.save_generation()
            count = people.count(tx)
            connection.check()
        tx.update_head_file()
        return count, notes

    def _current(self, site: Site, now: float) -> _Current | None:
        """None if it does not open, or is another store than the backup's."""
        store = Store(site, self.passphrase)
        # A server in an old format is refused. A file in one may be too damaged to upgrade.
        transaction = store.unchecked if store.database.file else store.transaction
        try:
            with store.database, transaction("read") as tx:
                if tx.keys.store != self.keys.store:
                    return None
                if tx.has_operators and site != self.site:
                    raise Forbidden(f"That takes an admin; put the key at {self.site.key_file}.")
                then = _Contents.read(self.file.batches(self.keys.root), self.keys)
                if then.rules and self.keys.format < FORMAT_VERSION:
                    then.rules = migrations.with_adopted_settings(then.rules, site)
                today = _Contents.read(backup.dump(tx.connection), tx.keys)
                for kind, id, missing in tx.manifest.differences(with_enrollments=False):
                    if missing and id in then.records[kind]:  # It was lost, and not withdrawn.
                        today.records[kind][id] = then.records[kind][id]
                undone = list(_undone(then, today, now))
                if tx.has_operators and not then.records["operator"]:
                    undone.append("the first operator, without whom any key is an admin")
                rows = tx.connection.rows(f"{select('site_records')} {_OF_DEVICES}")
                return _Current(tx.keys.ring, None if tx.shut else tx.rules, rows, undone)
        except (OtherFormat, Unreachable):
            raise
        except StoreError:
            return None

    def _with_this_device(self, slots: tuple[Slot, ...], now: float) -> tuple[Slot, ...]:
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


@dataclass
class _Contents:
    """What operators have decided. `templates` has their times, by person, kind and modality."""

    rules: SiteRules | None = None
    people: dict[bytes, Person] = field(default_factory=dict)
    templates: dict[Row, set[float]] = field(default_factory=lambda: defaultdict(set))
    records: dict[str, dict[bytes, Any]] = field(default_factory=lambda: defaultdict(dict))

    @classmethod
    def read(cls, batches: Iterable[Batch], keys: Keys) -> Self:
        """Damaged rows are passed over."""
        found = cls(SiteRules() if keys.format < FORMAT_VERSION else None)
        details, sealers = {}, {}
        for table, row in ((table, row) for table, rows in batches for row in rows):
            with contextlib.suppress(Tampered, KeyError):
                if table == "people":
                    details[row[0]] = row[1:4]
                elif table == "person_keys":
                    id = row[0]
                    sealers[id], (*hashes, sealed) = keys.sealer_of(*row), details[id]
                    found.people[id] = sealers[id].open(sealed, Person, "details", *hashes)
                elif table == "records" and row[1] in ("template", "learned"):
                    template = sealers[row[0]].open(row[4], ANYTHING, *row[1:4])
                    found.templates[row[:3]].add(template["created"])
                elif table == "site_records":
                    found._add_site_record(keys, *row)
                elif table == "audit":
                    break
        return found

    def _add_site_record(self, keys: Keys, kind: str, id: bytes, sealed: bytes) -> None:
        if kind in VOUCHED_KINDS:
            self.records[kind][id] = keys.site.open(sealed, ANYTHING, kind, id)
        elif kind == RULES and keys.format < FORMAT_VERSION:
            self.rules = None  # Unknown, if it does not open.
            self.rules = keys.site.open(sealed, SiteRules, kind, id)
        elif kind == RULES:
            self.rules = keys.site.open(sealed, SiteRecord, kind, id).rules


def _undone(then: _Contents, today: _Contents, now: float) -> Iterator[str]:
    """Each restriction that holds `today`, and would not if the store were as it was `then`."""
    if then.rules and today.rules:
        yield from _undone_rules(then.rules, today.rules, now)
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
    lost_then = set(map(migrations.canonical_badge, then.lost_badges if then else ()))
    if set(today.lost_badges) - lost_then:
        yield f"the lost badge of {today.name}"
    if then is None:
        return
    fields = widened(today, then, now)
    if then.badge and migrations.canonical_badge(then.badge) != today.badge:
        fields.append("badge")
    if then.pin and then.pin != today.pin:
        fields.append("PIN")
    if (then.exempt_until or 0) > max(today.exempt_until or 0, now):
        fields.append("exemption")
    if fields:
        yield f"changes to {today.name} ({', '.join(fields)})"
