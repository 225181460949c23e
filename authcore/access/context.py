"""One device at one site: its settings, plugins, store and clock."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from authcore.errors import InputError, Refused, StoreError
from authcore.files import make_folder, writing
from authcore.recognition.calibration import Calibration, builtin_calibration
from authcore.recognition.profile import Profile, config_folder
from authcore.registry import Registry
from authcore.site.person import normalize_name
from authcore.site.settings import PASSPHRASE_VARIABLE, SITE_FILE, Site
from authcore.store import audit, people
from authcore.store.database import Database
from authcore.store.people import Account
from authcore.store.site_records import SiteRecords
from authcore.store.store import Passphrase, Store, Transaction

Clock = Callable[[], float]
CALIBRATIONS = SiteRecords("calibration", Calibration)


@dataclass
class SiteContext:
    """What every operation on the store needs."""

    site: Site
    registry: Registry
    store: Store
    clock: Clock = time.time
    _shipped: dict[str, Calibration | None] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def open(cls, site: Site, passphrase: Passphrase = None, clock: Clock = time.time) -> Self:
        """Unlock the site's store."""
        registry = Registry(site.allowed_plugins)
        if not isinstance(passphrase, str):
            passphrase = os.environ.get(PASSPHRASE_VARIABLE) or passphrase
        store = Store.open(site, passphrase)
        return cls(site, registry, store, clock)

    @classmethod
    def create(cls, site: Site, passphrase: str | None = None, clock: Clock = time.time) -> Self:
        """Make the store, and the site file and key where there are none. Overwrites nothing."""
        database = Database(site.database)
        try:
            Store.create(database, site.key_file, passphrase, clock())
        finally:
            database.close()
        write_site_file(site)
        context = cls.open(site, passphrase, clock)
        context.record("init")
        return context

    def close(self) -> None:
        """Let go of the database."""
        self.store.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def now(self) -> float:
        """The time for policy. It never runs backwards, so setting the clock back frees nobody."""
        return max(self.clock(), self.store.head_file.read().time)

    def log(
        self,
        tx: Transaction,
        action: str,
        reason: str = "",
        *,
        outcome: str = "done",
        account: Account | None = None,
        personal: audit.PersonalPart | None = None,
    ) -> None:
        """Audit something within its own transaction. `reason` must name no one."""
        event = audit.AuditEvent(action, outcome, reason, self.site.door.door)
        audit.append(tx, self.clock(), event, account, personal)

    def record(self, action: str, reason: str = "", *, outcome: str = "done") -> None:
        """Audit something that changes nothing else."""
        with self.store.transaction("write") as tx:
            self.log(tx, action, reason, outcome=outcome)

    def calibration(self, tx: Transaction, profile: Profile) -> Calibration | None:
        """The site's own calibration for this profile, or else the one that ships with it."""
        if profile.digest not in self._shipped:
            self._shipped[profile.digest] = builtin_calibration(profile)
        return CALIBRATIONS.get(tx, profile.digest.encode()) or self._shipped[profile.digest]


def account_of(tx: Transaction, name: str) -> Account:
    """The person of that name, who must exist."""
    if account := people.by_name(tx, normalize_name(name)):
        return account
    raise unknown(name)


def unknown(name: str) -> Refused:
    """The error for a name that is not in the store."""
    return Refused(f"Nobody is called {name}; `authcore people list` shows who is.")


def uncalibrated(profile: Profile) -> InputError:
    """The error for deciding with an edited profile."""
    return InputError(
        f"No threshold is calibrated for the steps and matcher of {profile.path}; "
        f"run `authcore calibrate MANIFEST --profile {profile.path}`."
    )


def write_site_file(site: Site) -> None:
    """Write the commented site file, unless there is one."""
    try:
        make_folder(site.path.parent)
        with writing(site.path, overwrite=False) as file:
            file.write((config_folder() / SITE_FILE).read_bytes())
    except FileExistsError:
        pass
    except OSError as error:
        problem = error.strerror
        raise StoreError(f"{site.path} cannot be written ({problem}); check its folder.") from None
