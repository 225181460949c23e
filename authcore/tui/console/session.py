"""What every screen works with: the open store, the engine, and where the signal comes from."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from textual.suggester import Suggester

from authcore.engine import Engine
from authcore.errors import Refused, StoreError
from authcore.policy.person import folded
from authcore.policy.policy import Policy
from authcore.policy.settings import Site
from authcore.recognition.profile import Profile
from authcore.sensing.choice import ChosenSensor, discover_sensors

if TYPE_CHECKING:
    from authcore.admin.people import PeopleAdmin, PersonStatus

FILES, SIMULATOR = "recording files", "the simulator"
SMALL = 2000  # Up to this many people, reading everyone again takes no time that one would notice.


class Locked(StoreError):
    """The store has no key file, and no passphrase was typed."""


@dataclasses.dataclass
class ConsoleOptions:
    """What the command line said. The `site` is read again whenever the store is opened."""

    site: Site
    profile: Profile
    sensor: str | None = None
    rate: float | None = None
    channel: str | None = None
    clock: Callable[[], float] = time.time

    def open(self, passphrase: str | None = None) -> ConsoleSession:
        """Unlock the store. Raises `NoStore` or `Locked` where the operator can see to that."""
        self.site = self.site.reloaded()
        with contextlib.ExitStack() as on_failure:
            engine = on_failure.enter_context(self._engine(passphrase)).connect()
            session = ConsoleSession(self, engine)
            on_failure.pop_all()
        return session

    def create(self, door: str, passphrase: str | None = None) -> ConsoleSession:
        """Name this device's door, and make the store as `authcore init` does."""
        with self._engine(passphrase) as engine:
            engine.device.name_door(door)
            engine.store.create(passphrase)
        return self.open(passphrase)

    def _engine(self, passphrase: str | None) -> Engine:
        typed = passphrase or _locked
        return Engine.at(self.site, self.profile, passphrase=typed, via="console", clock=self.clock)


def _locked() -> NoReturn:
    raise Locked("The store is locked; start the console again, and type its passphrase.")


class ConsoleSession:
    """`source` is `FILES`, `SIMULATOR`, a sensor as `--sensor` names it, or None until chosen."""

    def __init__(self, setup: ConsoleOptions, engine: Engine) -> None:
        self.setup, self.engine, self.profile = setup, engine, setup.profile
        self.roster, self.audit = engine.roster, engine.audit
        self.policy = engine.policy.in_force()
        self.directory = Directory(self.roster)
        self.folder = Path()
        self.source: str | None = self.own_sensor

    def signed_in(self, name: str, secret: str) -> ConsoleSession:
        """A session of that operator's, with the same signal source."""
        session = ConsoleSession(self.setup, self.engine.sign_in(name, secret))
        session.source, session.folder = self.source, self.folder
        return session

    @property
    def site(self) -> Site:
        return self.engine.site

    @property
    def own_sensor(self) -> str | None:
        """The sensor of the command line, or else of the site file."""
        return self.setup.sensor or str(self.site.sensor.get("use", "")) or None

    def sensor(self, source: str, simulated: str = "") -> ChosenSensor:
        """A source other than `FILES`, configured. The simulator plays the person `simulated`."""
        setup = self.setup
        if source == self.own_sensor:
            return self.engine.sensor(setup.sensor, rate=setup.rate, channel=setup.channel)
        return self.engine.sensor(f"simulated:{simulated}" if source == SIMULATOR else source)

    def plugged_in(self) -> list[str]:
        """The devices that sensor plugins can see, as `--sensor` names them."""
        return discover_sensors(self.engine.registry)[0]

    def find(self, name: str) -> PersonStatus | None:
        """That person as they are now, if they exist."""
        try:
            return self.roster.get(name)
        except Refused:
            return None

    def as_now(self, listing: PersonStatus) -> PersonStatus:
        """An earlier listing at this time, by which a lock or someone's access may have ended."""
        return dataclasses.replace(listing, now=self.engine.now())

    def current_policy(self) -> Policy:
        """Read `policy` again, since another device may have changed it."""
        self.policy = self.engine.policy.in_force()
        return self.policy


class Directory(Suggester):
    """Everyone, held in memory to be searched: the store can look up only a whole name.

    It completes names in fields. Each change swaps the whole mapping, so any thread may search it.
    """

    def __init__(self, roster: PeopleAdmin) -> None:
        super().__init__(use_cache=False, case_sensitive=True)
        self._roster = roster
        self._entries: dict[str, tuple[str, PersonStatus]] = {}
        self.loaded = False

    @property
    def count(self) -> int:
        return len(self._entries)

    def load(self, *, always: bool = False) -> None:
        """Read everyone, unless they are many and their number is unchanged."""
        if always or not SMALL < self.count == self._roster.count():
            self._entries = {each.person.name: _entry(each) for each in self._roster.everyone()}
            self.loaded = True

    def load_if_small(self) -> bool:
        """Read everyone if that is quick, and say whether anything is new."""
        if self._roster.count() > SMALL:
            return False
        before = [(each.person, each.lockout) for each in self.search("")]
        self.load()
        return before != [(each.person, each.lockout) for each in self.search("")]

    def note(self, name: str, listing: PersonStatus | None) -> None:
        """Take in one known person's change or, with None, their removal."""
        entries = self._entries.copy()
        if listing is None:
            entries.pop(name, None)
        elif name in entries:
            entries[name] = _entry(listing)
        self._entries = entries

    def search(self, typed: str) -> list[PersonStatus]:
        """Those whose name, badges, ID or groups hold every typed word, in any case or accent."""
        entries = list(self._entries.values())
        for word in folded(typed).split():
            word = word.lstrip("0") or word  # A reader pads a badge with zeros.
            entries = [entry for entry in entries if word in entry[0]]
        return [listing for _, listing in entries]

    async def get_suggestion(self, value: str) -> str | None:
        names = (name for name in self._entries if name.casefold().startswith(value.casefold()))
        return next(names, None) if value else None


def _entry(listing: PersonStatus) -> tuple[str, PersonStatus]:
    person = listing.person
    badges = person.badge, *person.lost_badges
    words = person.name, person.employee_id, *badges, *(person.groups or ())
    return folded(" ".join(filter(None, words))), listing
