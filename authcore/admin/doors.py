"""The site's doors: how each is doing, locking them down, and releasing one."""

import os
import time
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import tomlkit

from authcore.access.context import SiteContext
from authcore.access.kiosks import RELEASE_WITHIN_S, SILENT_S, report_silence
from authcore.access.outputs import Alerts
from authcore.admin.area import AdminArea
from authcore.admin.findings import age
from authcore.admin.keys import KeyAdmin
from authcore.errors import AuthcoreError, InputError, NotFound, PluginError, Refused
from authcore.files import make_folder, writing_for_user
from authcore.options import build, suggest
from authcore.policy.groups import Lockdown, is_among
from authcore.policy.person import normalize_name
from authcore.policy.policy import KioskDevice
from authcore.policy.schedule import CLOCK_SLACK_S, show_time
from authcore.policy.settings import SITE_FILE, DoorSettings
from authcore.store import audit
from authcore.store.kinds import KIOSK_STATUSES, RELEASES, KioskStatus, Release, door_id
from authcore.store.sealing import new_id
from authcore.store.store import Transaction

_LOOK_EVERY_S = 0.1
_OUTPUT_S = 15.0


@dataclass(frozen=True)
class DoorStatus:
    """The fields of `doors --json`. `state` is its kiosk's, whether or not it is `locked_down`."""

    door: str
    state: Literal["running", "failing", "silent", "no kiosk"]
    locked_down: bool
    version: str | None = None
    last_seen: str | None = None
    problem: str | None = None


@dataclass(frozen=True)
class AddedDoor:
    """The fields of `doors add --json`."""

    door: str
    site_file: str
    key_file: str
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class LockdownResult(Lockdown):
    """The lockdown, and by name a warning for each door that may not have heard of it."""

    unheard: dict[str, str] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        """Those warnings alone."""
        return list(self.unheard.values())


@dataclass
class DoorAdmin(AdminArea):
    """A door is known once it was added, its kiosk has run, or something was audited there."""

    _alerts: Alerts

    def all(self) -> list[DoorStatus]:
        """Every kiosk, and every known door that has none, by name."""
        context = self._context
        with self._reading() as tx:
            lockdown, kiosks = context.rules(tx).lockdown, KIOSK_STATUSES.all(tx).values()
            names = _distinct([*known_doors(context, tx), *lockdown.doors])
        found = [status_of(context, kiosk, lockdown) for kiosk in kiosks]
        unmanned = [name for name in names if not is_among(name, (k.door for k in kiosks))]
        found += [DoorStatus(name, "no kiosk", lockdown.covers(name)) for name in unmanned]
        return sorted(found, key=lambda status: (status.door.casefold(), status.last_seen or ""))

    def check(self) -> list[DoorStatus]:
        """The kiosks that are failing or silent. It raises the alert for one newly silent.

        It also tries this device's undelivered alerts again.
        """
        context = self._context
        with self._reading("read", "decide") as tx:  # A timer runs it, with a key alone.
            lockdown, kiosks = context.rules(tx).lockdown, KIOSK_STATUSES.all(tx)
        self._alerts.retry()
        found = {id: status_of(context, k, lockdown) for id, k in kiosks.items()}
        for id in (id for id, status in found.items() if status.state == "silent"):
            report_silence(context, self._alerts, id, kiosks[id])
        return sorted((s for s in found.values() if s.state != "running"), key=lambda s: s.door)

    def unknown_door_warnings(self, doors: Iterable[str]) -> list[str]:
        """A warning for each of these names that no known door has."""
        with self._reading() as tx:
            return list(unknown_door_warnings(self._context, tx, doors))

    def add(self, name: str, folder: str | os.PathLike[str]) -> AddedDoor:
        """Write a further door's own key and its site file into `folder`, which is made if need be.

        A name that a door has already is `Refused`. Nothing is overwritten.
        """
        context, name = self._context, checked_door_name(name)
        folder = Path(folder).expanduser().absolute()
        site_file, key_file = folder / SITE_FILE, folder / "authcore.key"
        with self._reading("keys") as tx:
            ignored = context.rules(tx).ignored(context.site.own_policy)
            is_this_door = context.site.outputs and is_among(name, [context.site.door.door])
            if is_this_door or context.rules(tx).kiosk_of(name):
                raise Refused(
                    f"There is a door called {name} already; choose another name or, to replace "
                    f"its computer, first run `authcore doctor --forget-kiosk {name}`."
                )
        if os.path.lexists(site_file) or os.path.lexists(key_file):
            raise InputError(f"{folder} has a site file or a key already; name a new folder.")
        try:
            make_folder(folder)
        except OSError as error:
            raise InputError(f"{folder} cannot be made ({error.strerror}); name another.") from None
        tables, warnings = self._settings_for(name, ignored)
        with writing_for_user(site_file, overwrite=False) as file:
            file.write(tomlkit.dumps(tables).encode())
            KeyAdmin(context).add_key_file(key_file, name)
        with self._changing("keys") as tx:
            rules = context.rules(tx)
            tx.rules = rules.with_kiosk(rules.kiosk_of(name) or KioskDevice(name))
            context.log(tx, "door", f"added {name}")
        return AddedDoor(name, str(site_file), str(key_file), tuple(warnings))

    def _settings_for(self, name: str, ignored: Container[str]) -> tuple[dict[str, Any], list[str]]:
        """A further door gets this device's store, profile, plugins and stricter policy."""
        site, warnings = self._context.site, []
        door = {"door": name, "contact": site.door.contact, "profile": str(site.profile)}
        location = self._context.store.database.location
        if isinstance(location, Path):
            store: dict[str, Any] = {"url": f"sqlite:///{location}"}
            warnings.append(
                "The store is a SQLite file, so this door must run on this computer. For another "
                "computer, first move the store to PostgreSQL with `authcore store move`."
            )
        else:
            store = {"url": location, "offline_hours": site.offline_hours}
            if isinstance(site.profile, Path):
                warnings.append(f"Copy the profile {site.profile} to the same path at that door.")
        plugins = {"allow": list(site.allowed_plugins)}
        policy = {name: each for name, each in site.own_policy.items() if name not in ignored}
        return {"site": door, "store": store, "plugins": plugins, "policy": policy}, warnings

    def lock_down(self, doors: Iterable[str] | None, *, force: bool = False) -> LockdownResult:
        """Let nobody through these doors or, with None, any.

        An unknown name raises `NotFound`, unless `force` is given.
        """
        named = _listed(doors)
        lockdown = self._set_lockdown(named, locked=True, force=force)
        unheard = {}
        for each in self.all():
            named_in_vain = each.state == "no kiosk" and is_among(each.door, named or ())
            if each.locked_down and (each.state == "silent" or named_in_vain):
                unheard[each.door] = f"No kiosk has reported from {each.door} lately; check it."
        return LockdownResult(lockdown.everywhere, lockdown.doors, unheard)

    def lift(self, doors: Iterable[str] | None) -> Lockdown:
        """End the lockdown at these doors or, with None, at all."""
        return self._set_lockdown(_listed(doors), locked=False, force=False)

    def release(self, door: str, *, force: bool = False) -> str:
        """Have a door's kiosk open it once, now, and give the door's name.

        Raises `Refused` for a door that has no kiosk, or is locked down and `force` is not given,
        and another `AuthcoreError` if the kiosk does not answer or its output fails.
        """
        context = self._context
        actor = context.actor.name if context.actor else None
        with self._changing("rules") as tx:
            running = [kiosk.door for kiosk in KIOSK_STATUSES.all(tx).values()]
            door = _spelt(door, running, "No kiosk has run at")
            if context.rules(tx).lockdown.covers(door) and not force:
                raise Refused(f"{door} is locked down; lift that, or pass --force.")
            asked = Release(new_id(), context.clock(), context.via, actor, force)
            slot = door_id(tx, door)
            earlier = RELEASES.get(tx, slot)
            is_recent = earlier and abs(asked.time - earlier.time) < RELEASE_WITHIN_S
            if earlier and earlier.state == "asked" and is_recent:
                raise Refused(f"{door} is being released already.")
            RELEASES.put(tx, slot, asked)
            despite = ", despite a lockdown" if force else ""
            context.log(tx, "release", f"{door} asked for{despite}")
        try:
            self._wait_for(slot, asked, "asked", RELEASE_WITHIN_S)
            self._wait_for(slot, asked, "taken", _OUTPUT_S)
        finally:
            ended = self._withdraw(slot, asked, door)
        if ended is None or ended.state == "taken":
            raise AuthcoreError(f"{door} may or may not have opened; see `authcore audit list`.")
        if ended.state == "asked":
            raise AuthcoreError(
                f"The kiosk at {door} did not answer in {RELEASE_WITHIN_S:g} s, so the door stays "
                "shut; check that it runs, and that its clock is right."
            )
        if ended.state == "failed":
            raise PluginError(f"{door} may not have opened. {ended.problem}")
        return door

    def _wait_for(self, slot: bytes, asked: Release, state: str, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with self._context.store.transaction("read") as tx:
                found = RELEASES.get(tx, slot)
            if not (found and found.id == asked.id and found.state == state):
                return
            time.sleep(_LOOK_EVERY_S)

    def _withdraw(self, slot: bytes, asked: Release, door: str) -> Release | None:
        with self._context.store.transaction("exclusive") as tx:
            found = RELEASES.get(tx, slot)
            if found is None or found.id != asked.id:
                return None
            RELEASES.delete(tx, slot)
            if found.state == "asked":
                self._context.log(tx, "release", f"{door} did not take it", outcome="error")
        return found

    def _set_lockdown(self, doors: list[str] | None, *, locked: bool, force: bool) -> Lockdown:
        context = self._context
        with self._changing("rules") as tx:
            old = context.rules(tx).lockdown
            known = [*known_doors(context, tx), *old.doors]
            new = Lockdown(everywhere=locked) if doors is None else old
            for typed in doors or ():
                if force:
                    known.append(normalize_name(typed))
                # A slip of the finger must not leave the real door open.
                new = new.with_door(_spelt(typed, known, "No door is called"), locked)
            self._save_rules(tx, lockdown=new)
            changes = {"locked down": (str(old), str(new))}
            context.log(tx, "lockdown", "begun" if locked else "lifted", changes=changes)
        return new


def status_of(context: SiteContext, kiosk: KioskStatus, lockdown: Lockdown) -> DoorStatus:
    """A kiosk's state, from its latest report."""
    quiet_s, problem = context.clock() - kiosk.time, kiosk.problem
    if quiet_s < -CLOCK_SLACK_S:
        problem = f"Its clock is {age(-quiet_s)} ahead of this one; correct that."
    state: Literal["running", "failing", "silent"] = "failing" if problem else "running"
    if quiet_s > SILENT_S:
        state = "silent"
    last_seen, locked_down = show_time(kiosk.time, context.zone), lockdown.covers(kiosk.door)
    return DoorStatus(kiosk.door, state, locked_down, kiosk.version, last_seen, problem)


def checked_door_name(name: str) -> str:
    """The name as it is stored. One that a list of doors could not hold raises `InputError`."""
    name = normalize_name(name)
    if set(name) & set(",;"):
        raise InputError("Lists of doors are split at commas and semicolons; use neither.")
    return build(DoorSettings, {"door": name}, "The door's name").door


def known_doors(context: SiteContext, tx: Transaction) -> list[str]:
    """The names that devices give themselves, and not those in rules, which may be misspelt."""
    kiosks, chains = KIOSK_STATUSES.all(tx).values(), audit.CHAINS.all(tx).values()
    names = [each.door for each in context.rules(tx).kiosks]
    names += [*(kiosk.door for kiosk in kiosks), *(chain.door for chain in chains)]
    return _distinct([context.site.door.door, *filter(None, names)])


def unknown_door_warnings(
    context: SiteContext, tx: Transaction, doors: Iterable[str]
) -> tuple[str, ...]:
    """A warning for each of these names that no known door has."""
    known = known_doors(context, tx)
    return tuple(
        f"No door is called {name} yet. If that is a slip, {suggest(name, known)}"
        for name in _distinct(doors)
        if not is_among(name, known)
    )


def _listed(doors: Iterable[str] | None) -> list[str] | None:
    if doors is None:
        return None
    names = [doors] if isinstance(doors, str) else list(doors)
    if not names:
        raise InputError("No door was named; name some, or pass None for all of them.")
    return names


def _distinct(names: Iterable[str]) -> list[str]:
    first: dict[str, str] = {}
    for name in names:
        first.setdefault(name.casefold(), name)
    return list(first.values())


def _spelt(typed: str, known: list[str], missing: str) -> str:
    for name in known:
        if is_among(name, [typed, normalize_name(typed)]):
            return name
    raise NotFound(f"{missing} {typed}, so nothing was done; {suggest(typed, _distinct(known))}")
