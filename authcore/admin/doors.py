"""The site's doors: setting them up, seeing how each is doing, locking down and releasing."""

import contextlib
import dataclasses
import getpass
import os
import shlex
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, cast

import msgspec
import tomlkit
from msgspec import inspect

from authcore.access.context import SiteContext, write_site_file
from authcore.access.kiosks import RELEASE_WITHIN_S, SILENT_S, report_silence, this_device
from authcore.access.outputs import Alerts, Routing, configure_output
from authcore.admin.area import AdminArea
from authcore.admin.store import KeyAdmin
from authcore.errors import AuthcoreError, InputError, NoStore, NotFound, PluginError, Refused
from authcore.files import make_folder, writing_for_user
from authcore.options import build, suggest
from authcore.policy import refusals
from authcore.policy.person import is_among, normalize_name, normalize_note
from authcore.policy.policy import DoorSettings, KioskDevice, Lockdown
from authcore.policy.schedule import CLOCK_SLACK_S, show_duration, show_time
from authcore.policy.settings import SITE_FILE, Site
from authcore.recognition.profile import CONFIG_FOLDER
from authcore.registry import blamed_on
from authcore.sensing.choice import choose_sensor
from authcore.store import audit
from authcore.store.keys import new_id
from authcore.store.kinds import KIOSK_STATUSES, RELEASES, KioskStatus, Release, door_id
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
class LockdownResult(Lockdown):
    """The lockdown, and by name a warning for each door that may not have heard of it."""

    unheard: dict[str, str] = field(default_factory=dict)


@dataclass
class DoorAdmin(AdminArea):
    """A door is known once it was added, its kiosk has run, or something was audited there."""

    _alerts: Alerts

    def all(self) -> list[DoorStatus]:
        """Every kiosk, and every known door that has none, by name."""
        context = self._context
        with self._reading() as tx:
            lockdown, kiosks = context.rules(tx).lockdown, KIOSK_STATUSES.all(tx).values()
            names = _known_doors(context, tx, *lockdown.doors)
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
        found = {id: status_of(context, kiosk, lockdown) for id, kiosk in kiosks.items()}
        for id, status in found.items():
            if status.state == "silent":
                report_silence(context, self._alerts, id, kiosks[id])
        return sorted((s for s in found.values() if s.state != "running"), key=lambda s: s.door)

    def unknown_door_warnings(self, doors: Iterable[str]) -> tuple[str, ...]:
        """A warning for each of these names that no known door has."""
        with self._reading() as tx:
            return unknown_door_warnings(self._context, tx, doors)

    def add(self, name: str, folder: str | os.PathLike[str]) -> dict[str, Any]:
        """Write a further door's own key and its site file into `folder`, which is made if need be.

        It gives the fields of `doors add --json`, or raises `Refused` if the name is taken.
        """
        context, site, name = self._context, self._context.site, checked_door_name(name)
        folder = Path(folder).expanduser().absolute()
        site_file, key_file = folder / SITE_FILE, folder / "authcore.key"
        with self._reading("keys") as tx:
            rules = context.rules(tx)
        if rules.kiosk_of(name) or (site.outputs and is_among(name, [site.door.door])):
            remedy = f"to replace its computer, first run `authcore doctor --forget-kiosk {name}`"
            raise Refused(f"There is a door called {name} already; {remedy}.")
        try:
            make_folder(folder)
        except OSError as error:
            raise InputError(f"{folder} cannot be made ({error.strerror}); name another.") from None
        location, warnings = context.store.database.location, []
        store: dict[str, Any] = {"url": location}
        if site.offline_hours:
            store["offline_hours"] = site.offline_hours
        if isinstance(location, Path):
            store = {"url": f"sqlite:///{location}"}
            warnings.append("A door on another computer needs PostgreSQL; see `store move`.")
        elif isinstance(site.profile, Path):
            warnings.append(f"Copy the profile {site.profile} to the same path at that door.")
        looser = rules.ignored(site.own_policy)
        tables = {
            "site": {"door": name, "contact": site.door.contact, "profile": str(site.profile)},
            "store": store,
            "plugins": {"allow": list(site.allowed_plugins)},
            "policy": {key: value for key, value in site.own_policy.items() if key not in looser},
        }
        with writing_for_user(site_file, overwrite=False) as file:
            file.write(tomlkit.dumps({key: keys for key, keys in tables.items() if keys}).encode())
            KeyAdmin(context).add_key_file(key_file, name)
        with self._changing("keys") as tx:
            rules = context.rules(tx)
            tx.rules = rules.with_kiosk(rules.kiosk_of(name) or KioskDevice(name))
            context.log(tx, "door", f"added {name}")
        files = {"site_file": str(site_file), "key_file": str(key_file)}
        return {"door": name, **files, "warnings": warnings}

    def lock_down(self, doors: Iterable[str] | None, *, force: bool = False) -> LockdownResult:
        """Let nobody through these doors or, with None, any.

        An unknown name raises `NotFound`, unless `force` is given.
        """
        lockdown, unheard = self._set_lockdown(doors, locked=True, force=force), {}
        for each in self.all():
            named_in_vain = each.state == "no kiosk" and not lockdown.everywhere
            if each.locked_down and (each.state == "silent" or named_in_vain):
                unheard[each.door] = f"No kiosk has reported from {each.door} lately; check it."
        return LockdownResult(lockdown.everywhere, lockdown.doors, unheard)

    def lift(self, doors: Iterable[str] | None) -> Lockdown:
        """End the lockdown at these doors or, with None, at all."""
        return self._set_lockdown(doors, locked=False, force=False)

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
            self._wait_for_kiosk(slot, asked)
        finally:
            ended = self._withdraw(slot, asked, door)
        if ended is None or ended.state == "taken":
            raise AuthcoreError(f"{door} may or may not have opened; see `authcore audit list`.")
        if ended.state == "asked":
            raise AuthcoreError(f"{door} stays shut: no kiosk answered; check it, and its clock.")
        if ended.state == "failed":
            raise PluginError(f"{door} may not have opened. {ended.problem}")
        return door

    def _wait_for_kiosk(self, slot: bytes, asked: Release) -> None:
        started = time.monotonic()
        found: Release | None = asked
        patience_s = {"asked": RELEASE_WITHIN_S, "taken": RELEASE_WITHIN_S + _OUTPUT_S}
        while found and time.monotonic() - started < patience_s.get(found.state, 0):
            time.sleep(_LOOK_EVERY_S)
            with self._context.store.transaction("read") as tx:
                found = RELEASES.get(tx, slot)

    def _withdraw(self, slot: bytes, asked: Release, door: str) -> Release | None:
        with self._context.store.transaction("exclusive") as tx:
            found = RELEASES.get(tx, slot)
            if found is None or found.id != asked.id:
                return None
            RELEASES.delete(tx, slot)
            if found.state == "asked":
                self._context.log(tx, "release", f"{door} did not take it", outcome="error")
        return found

    def _set_lockdown(self, doors: Iterable[str] | None, locked: bool, force: bool) -> Lockdown:
        context = self._context
        names = [doors] if isinstance(doors, str) else list(doors or ())
        if doors is not None and not names:
            raise InputError("No door was named; name some, or pass None for all of them.")
        with self._changing("rules") as tx:
            old = context.rules(tx).lockdown
            known = _known_doors(context, tx, *old.doors)
            new = Lockdown(everywhere=locked) if doors is None else old
            for typed in names:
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
        problem = f"Its clock is {show_duration(-quiet_s)} ahead of this one; correct that."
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


def _known_doors(context: SiteContext, tx: Transaction, *others: str) -> list[str]:
    """The names that devices give themselves, and not those in rules, which may be misspelt."""
    names = [context.site.door.door, *(kiosk.door for kiosk in context.rules(tx).kiosks)]
    names += [status.door for status in KIOSK_STATUSES.all(tx).values()]
    names += [chain.door for chain in audit.CHAINS.all(tx).values() if chain.door]
    spellings: dict[str, str] = {}
    for name in (*names, *others):
        spellings.setdefault(name.casefold(), name)
    return list(spellings.values())


def unknown_door_warnings(
    context: SiteContext, tx: Transaction, doors: Iterable[str]
) -> tuple[str, ...]:
    """A warning for each of these names that no known door has."""
    known = _known_doors(context, tx)
    return tuple(
        f"No door is called {name} yet. If that is a slip, {suggest(name, known)}"
        for name in dict.fromkeys(doors)
        if not is_among(name, known)
    )


def _spelt(typed: str, known: list[str], missing: str) -> str:
    for name in known:
        if is_among(name, [typed, normalize_name(typed)]):
            return name
    raise NotFound(f"{missing} {typed}, so nothing was done; {suggest(typed, known)}")


class DeviceAdmin(AdminArea):
    """Each change takes an admin once there is a store, and a restart of a running kiosk.

    A value that is not valid raises `InputError`, and leaves the site file as it was.
    """

    def name_door(self, name: str) -> None:
        """Name this device's door, or rename it. A name that another kiosk has is `Refused`."""
        name = checked_door_name(name)
        with contextlib.suppress(NoStore), self._changing("rules") as tx:
            self._rename_door(tx, name)
        self._context.site = self._site_to_edit("the door's name").edit("site", "door", name)

    def _rename_door(self, tx: Transaction, name: str) -> None:
        rules, here = self._context.rules(tx), this_device(self._context, tx)
        renamed, holder = dataclasses.replace(here, door=name), rules.kiosk_of(name)
        old = next((each for each in rules.kiosks if each.is_on(here)), None)
        if old and old is holder:
            return
        if holder and holder.device:
            raise Refused(f"Not saved ({refusals.DOOR_TAKEN.of(holder.door).reason}).")
        if old and rules.lockdown.covers(old.door):
            raise Refused(f"{old.door} is locked down; lift that before you rename it.")
        if old:
            self._context.log(tx, "door", "renamed", changes={"door": (old.door, name)})
            KIOSK_STATUSES.delete(tx, door_id(tx, old.door))
            rules = rules.without_kiosk(old.door).with_kiosk(renamed)
        elif rules.kiosk_conflict(renamed, opens_at_kiosk=True):
            rules = rules.with_kiosk(renamed)  # A clone of another door's disk.
        tx.rules = rules

    def set_contact(self, contact: str) -> None:
        """Say whom the kiosk tells people to ask."""
        contact = normalize_note(contact, "The contact")
        self._context.site = self._site_to_edit("the contact").edit("site", "contact", contact)

    def set_sensor(self, spec: str, rate: float | None = None, channel: str | None = None) -> None:
        """Save the sensor, which `spec` names as `--sensor` does. It is not connected."""
        site = self._context.site
        table: dict[str, Any] = {}
        if spec.partition(":")[0] == str(site.sensor.get("use")).partition(":")[0]:
            table = dict(site.sensor)  # The same kind of sensor keeps its other options.
        given = {"use": spec, "rate_hz": rate, "channel": channel}
        table.update({name: value for name, value in given.items() if value is not None})
        choose_sensor(dataclasses.replace(site, sensor=table), self._context.registry, spec)
        self._context.site = self._site_to_edit("the sensor").replace_table("sensor", table)

    def needed_options(self, output: str) -> dict[str, str]:
        """An output's options that have no default, each with its choices as a hint."""
        factory = self._context.registry.find(output, "output", where="The output").factory
        needed = {each.name: each.type for each in _options(factory) if each.required}
        return {key: " or ".join(map(str, getattr(needed[key], "values", ()))) for key in needed}

    def set_outputs(self, outputs: Iterable[str], *, alerts: bool = False) -> None:
        """Replace the outputs that act on an accept or, with `alerts`, those that take alerts.

        Each is a line such as "gpio:17 active=high".
        """
        site, registry = self._context.site, self._context.registry
        new = [self._output_table(output) for output in outputs]
        if alerts:
            new = [{**table, "on": ["alert"]} for table in new]
            kept = [table for table in site.outputs if not Routing.of(table).alerts]
        else:
            kept = [table for table in site.outputs if "accept" not in Routing.of(table).on]
        for table in new:
            configure_output(table, registry, "The output")
        self._context.site = self._site_to_edit("outputs").replace_table("outputs", [*kept, *new])

    def _output_table(self, spec: str) -> dict[str, Any]:
        name, _, line = spec.strip().partition(":")
        factory = self._context.registry.find(name, "output", where="The output").factory
        options = {each.name: each.type for each in _options(factory)}
        lists = {key for key, kind in options.items() if isinstance(kind, inspect.CollectionType)}
        given: dict[str, Any] = {}
        unnamed, first = [], next(iter(options), "")
        for word in _split(line):
            option, equals, value = word.partition("=")
            if equals and option in options:
                given[option] = _split(value) if option in lists else value
            else:
                unnamed.append(word)
        if len(unnamed) > 1 and first not in lists:
            known = ", ".join(options)
            raise InputError(f"{name} does not take {unnamed[1]}; write OPTION=VALUE: {known}.")
        if unnamed:
            given[first] = unnamed if first in lists else unnamed[0]
        with blamed_on(name):
            plugin = build(factory, given, f"The output {name}", from_text=True)
        typed = {option: getattr(plugin, option) for option in given}
        return {"use": name, **msgspec.to_builtins(typed, enc_hook=str)}

    def systemd_unit(self) -> str:
        """The shipped unit, changed to start this installation's kiosk as the current user."""
        site = self._context.site
        command = [sys.executable, "-m", "authcore", "kiosk"]
        if site.state_folder == site.path.parent:
            command[3:3] = ["--home", str(site.state_folder)]
        writable = {site.state_folder}
        if isinstance(site.database, Path):
            writable.add(site.database.parent)
        changed = {
            "User": getpass.getuser(),
            "ExecStart": shlex.join(command),
            "WorkingDirectory": str(site.path.parent),
            "ProtectHome": "read-only",
            "ReadWritePaths": shlex.join(sorted(map(str, writable))),
        }
        lines = []
        for line in (CONFIG_FOLDER / "authcore-kiosk.service").read_text().splitlines():
            setting = line.partition("=")[0]
            if setting in changed:
                lines.append(f"{setting}={changed[setting].replace('%', '%%')}")
            elif not setting.startswith("StateDirectory"):
                lines.append(line)
        return "\n".join(lines)

    def _site_to_edit(self, what: str) -> Site:
        context = self._context
        with contextlib.suppress(NoStore):
            context.require("rules")
            context.record("door", f"site file: set {what}")
        write_site_file(context.site)
        return context.site


def _options(factory: Any) -> tuple[inspect.Field, ...]:
    if not dataclasses.is_dataclass(factory):
        return ()
    return cast(inspect.DataclassType, inspect.type_info(factory)).fields


def _split(line: str) -> list[str]:
    try:
        return shlex.split(line)
    except ValueError:
        raise InputError(f"A quotation mark is not closed in: {line}") from None
