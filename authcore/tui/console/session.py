"""What every screen works with: the open store, the engine, and where the signal comes from."""

from __future__ import annotations

import contextlib
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from authcore.access.context import Clock, SiteContext
from authcore.admin.audit_log import AuditLog
from authcore.admin.people import PeopleAdmin, PersonStatus
from authcore.engine import Engine
from authcore.errors import Refused, StoreError
from authcore.recognition.calibration import Calibration
from authcore.recognition.profile import Profile
from authcore.sensing.choice import ChosenSensor, choose_sensor
from authcore.sensing.discovery import discover_sensors
from authcore.site.settings import Site
from authcore.tui.console.directory import Directory

FILES, SIMULATOR = "recording files", "the simulator"


class Locked(StoreError):
    """The store has no key file, and no passphrase was typed."""


@dataclass(frozen=True)
class ConsoleOptions:
    """What the command line said."""

    site: Site
    profile: Profile
    sensor: str | None = None
    rate: float | None = None
    channel: str | None = None
    clock: Clock = time.time

    def open(self, passphrase: str | None = None) -> ConsoleSession:
        """Unlock the store. Raises `NoStore` or `Locked` where the operator can see to that."""
        return self._session(SiteContext.open(self.site, passphrase or _locked, self.clock))

    def create(self, passphrase: str | None = None) -> ConsoleSession:
        """Make the store as `authcore init` does."""
        return self._session(SiteContext.create(self.site, passphrase, self.clock))

    def _session(self, context: SiteContext) -> ConsoleSession:
        with contextlib.ExitStack() as on_failure:
            session = ConsoleSession(self, on_failure.enter_context(context))
            on_failure.pop_all()
        return session


def _locked() -> NoReturn:
    raise Locked("The store is locked; start the console again, and type its passphrase.")


class ConsoleSession:
    """`source` is `FILES`, `SIMULATOR`, a sensor as `--sensor` names it, or None until chosen."""

    def __init__(self, setup: ConsoleOptions, context: SiteContext) -> None:
        self.setup = setup
        self.context = context
        self.profile = setup.profile
        self.engine = Engine(context, setup.profile)
        self.roster = PeopleAdmin(context)
        self.audit = AuditLog(context)
        self.directory = Directory(self.roster)
        self.folder = Path()
        self.source: str | None = self.own_sensor

    @property
    def site(self) -> Site:
        return self.context.site

    @property
    def own_sensor(self) -> str | None:
        """The sensor of the command line, or else of the site file."""
        return self.setup.sensor or str(self.site.sensor.get("use", "")) or None

    def sensor(self, source: str, simulated: str = "") -> ChosenSensor:
        """A source other than `FILES`, configured. The simulator plays the person `simulated`."""
        site, setup, spec = self.site, self.setup, source
        if source == SIMULATOR:
            spec = f"simulated:{simulated}"
        own = source == self.own_sensor
        return choose_sensor(
            site,
            self.context.registry,
            None if own and not setup.sensor else spec,
            rate=setup.rate if own else None,
            channel=setup.channel if own else None,
            modality=self.profile.modality,
        )

    def plugged_in(self) -> list[str]:
        """The devices that sensor plugins can see, as `--sensor` names them."""
        found = discover_sensors(self.context.registry)
        return [device for discovery in found for device in discovery.devices]

    def find(self, name: str) -> PersonStatus | None:
        """That person as they are now, if they exist."""
        try:
            return self.roster.get(name)
        except Refused:
            return None

    def calibration(self) -> Calibration | None:
        """The thresholds that decide here."""
        with self.context.store.transaction("read") as tx:
            return self.context.calibration(tx, self.profile)
