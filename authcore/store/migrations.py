"""Upgrading a store of format 1 or 2, in one transaction. An old backup takes the same steps."""

import contextlib
import dataclasses
from collections import defaultdict

import msgspec

from authcore.errors import InputError
from authcore.policy.person import normalize_badge
from authcore.policy.policy import KioskDevice, SiteRules, set_command, shown
from authcore.policy.settings import Site
from authcore.store import audit, people
from authcore.store.database import FORMAT_VERSION
from authcore.store.keys import ID_BYTES, Tampered
from authcore.store.kinds import KIOSK_STATUSES, LOST_BADGES, SiteRecords, door_id
from authcore.store.manifest import RULES
from authcore.store.people import Account
from authcore.store.store import Transaction

_OBSOLETE_KINDS = ("needs format", "measurement", "measured people", "release")


def upgrade(tx: Transaction, site: Site, now: float) -> list[str]:
    """Bring the store to today's format, if need be. Returns what the operator must be told."""
    if tx.keys.format == FORMAT_VERSION:
        return []
    done = f"Upgraded the store from format {tx.keys.format} to {FORMAT_VERSION}."
    return [done, *migrate(tx, site, now)]


def migrate(tx: Transaction, site: Site, now: float) -> list[str]:
    """Convert the records of format 1 or 2. Returns what the operator must be told."""
    tx.rules = SiteRecords(RULES, SiteRules).get(tx, b"") or SiteRules()
    tx.connection.create_tables()
    tx.connection.execute(f"DELETE FROM site_records WHERE kind IN {_OBSOLETE_KINDS}")
    tx.change_keys()
    tx.manifest.rebuild()
    _bind_kiosks(tx)
    notes = _store_settings(tx, site, now)
    accounts = list(people.sound(tx))
    _record_models(tx, accounts)
    notes += _rekey_badges(tx, site, accounts, now)
    tx.save_generation()
    enrolled = [account.person for account in accounts if account.person.templates]
    names = sorted(person.name for person in enrolled if not (person.badge or person.pin))
    if names and tx.rules.in_force({}).factors is None:
        notes.append(
            "A door now needs a badge or a PIN as well as the heartbeat. These people have "
            f"neither; give them one with `authcore people set`: {', '.join(names)}."
        )
    return notes


def canonical_badge(badge: str) -> str:
    try:
        return normalize_badge(badge)
    except InputError:
        return badge


def _bind_kiosks(tx: Transaction) -> None:
    """Give each door to the device that reported from it last, and key its status by door."""
    devices = set()
    for id, status in sorted(KIOSK_STATUSES.all(tx).items(), key=lambda item: -item[1].time):
        KIOSK_STATUSES.delete(tx, id)
        if id[:ID_BYTES] not in devices and not tx.rules.kiosk_of(status.door):
            KIOSK_STATUSES.put(tx, door_id(tx, status.door), status)
            tx.rules = tx.rules.with_kiosk(KioskDevice(status.door, id[:ID_BYTES]))
        devices.add(id[:ID_BYTES])


def _store_settings(tx: Transaction, site: Site, now: float) -> list[str]:
    """Move the time zone, and the settings that a file can no longer loosen, into the store."""
    # On a server they would become every door's. And `factors = []` only repeated the old
    # default: a heartbeat alone opens a door when an operator has asked for that, and not before.
    adopted = {} if isinstance(site.database, str) else tx.rules.to_adopt(site.own_policy)
    adopted.pop("factors", None)
    zone = site.device_timezone()
    tx.rules = dataclasses.replace(tx.rules, policy=tx.rules.policy | adopted, timezone=zone)
    notes = [f"Stored {zone} as the site's time zone."] if zone else []
    if adopted:
        settings = ", ".join(f"{name} = {shown(value)}" for name, value in adopted.items())
        notes.append(f"Stored {settings} from {site.path} as the site's policy.")
        reason = f"stored the site file's {settings}"
        audit.append(tx, now, audit.AuditEvent("upgrade", "done", reason, site.door.door))
    ignored = tx.rules.to_adopt(site.own_policy)
    if ignored:
        command = set_command(ignored)
        notes.append(f"{site.path} can no longer loosen the policy; `{command}` does, site-wide.")
    return notes


def _record_models(tx: Transaction, accounts: list[Account]) -> None:
    """Note which matcher each calibration was made for, as far as people's templates tell."""
    from authcore.store.records import CALIBRATIONS, REFERENCES, TEMPLATES  # It loads NumPy.

    calibrations = CALIBRATIONS.all(tx)
    by_profile: dict[str, str] = {}
    in_use = set()
    for account in accounts if calibrations else ():
        for key in account.person.templates:
            with contextlib.suppress(Tampered):
                templates = TEMPLATES.get(tx, account, key).values()
                by_profile |= {template.profile_digest: template.model for template in templates}
                in_use |= {each.model for each in REFERENCES.get(tx, account, key).values()}
    for id, old in calibrations.items():
        model = by_profile.get(old.digest, "")
        possible = (model,) if model else tuple(sorted({*in_use, *by_profile.values()}))
        new = msgspec.structs.replace(old, model=model, possible_models=possible)
        CALIBRATIONS.put(tx, id, new)


def _rekey_badges(tx: Transaction, site: Site, accounts: list[Account], now: float) -> list[str]:
    """Store badges in canonical form. One that two people hold, or that is lost, is withdrawn."""
    holders, lost = defaultdict(list), set()
    for account in accounts:
        if account.person.badge:
            holders[canonical_badge(account.person.badge)].append(account)
        for spelling in account.person.lost_badges:
            lost.add(canonical_badge(spelling))
            LOST_BADGES.delete(tx, tx.keys.lookup("lost badge", spelling))
            LOST_BADGES.put(tx, tx.keys.lookup("lost badge", canonical_badge(spelling)), account.id)
    withdrawn = {badge for badge, held in holders.items() if len(held) > 1 or badge in lost}
    for account in accounts:
        old = account.person
        badge = old.badge and canonical_badge(old.badge)
        if badge in withdrawn:
            badge = None
            personal = audit.PersonalPart(old.name, changes={"badge": (old.badge, None)})
            event = audit.AuditEvent("upgrade", "done", "badge cleared", site.door.door)
            audit.append(tx, now, event, account, personal)
        lost_badges = tuple(dict.fromkeys(map(canonical_badge, old.lost_badges)))
        if (badge, lost_badges) != (old.badge, old.lost_badges):
            new = dataclasses.replace(old, badge=badge, lost_badges=lost_badges)
            people.save_details(tx, account, new)
    notes = []
    for badge in sorted(withdrawn):
        names = " and ".join(sorted(account.person.name for account in holders[badge]))
        why = "it was reported lost" if badge in lost else "they held the same card"
        notes.append(
            f"Badge collision: {badge} was taken from {names}, because {why} under another "
            "spelling. Give them badges with `authcore people set NAME --badge NUMBER`."
        )
    return notes
