"""Setting up this device: its door's name, its sensor and its outputs, saved in its site file."""

import contextlib
import dataclasses
import getpass
import shlex
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

import msgspec
from msgspec import inspect

from authcore.access.context import write_site_file
from authcore.access.kiosks import audit_release, door_refusal, this_device
from authcore.access.outputs import Outputs, Routing, configure_output
from authcore.admin.area import AdminArea
from authcore.admin.doctor import Finding
from authcore.admin.doors import checked_door_name
from authcore.errors import InputError, NoStore, Refused
from authcore.options import build
from authcore.policy import refusals
from authcore.policy.person import normalize_note
from authcore.policy.settings import Site
from authcore.recognition.profile import config_folder
from authcore.registry import blamed_on
from authcore.sensing.choice import choose_sensor
from authcore.store.kinds import KIOSK_STATUSES, door_id
from authcore.store.store import Transaction

_TEST_PULSE_S = 3.0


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

    def test_outputs(self) -> list[Finding]:
        """Open the door once, which is audited as a release. A door that is shut is `Refused`."""
        context = self._context
        context.require("rules")
        outputs = context.site.outputs
        names = [str(table.get("use")) for table in outputs if "accept" in Routing.of(table).on]
        if not names:
            return [Finding("outputs", "note", "none is set, so no door opens")]
        with context.store.transaction("write") as tx:
            refusal = door_refusal(context, tx, context.rules(tx), opens_at_kiosk=True)
            if refusal:
                raise Refused(f"The door was not opened ({refusal.reason}).")
            operator = context.actor.name if context.actor else None
            decision = audit_release(context, tx, context.via, operator)
        with contextlib.closing(Outputs(context)) as connected:
            connected.connect()
            failures = connected.act(decision)
            if "gpio" in names and not failures:
                time.sleep(_TEST_PULSE_S)  # A relay locks again as it is disconnected.
        problems = [Finding("outputs", "problem", failure) for failure in failures]
        return problems or [Finding("outputs", "ok", f"{', '.join(names)}: opened the door once")]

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
        for line in (config_folder() / "authcore-kiosk.service").read_text().splitlines():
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
