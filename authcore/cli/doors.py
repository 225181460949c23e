"""`doors`."""

from __future__ import annotations

import dataclasses
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from authcore.admin.findings import Finding
from authcore.cli.context import PATH, json_option, listing_group, open_engine, reading_options
from authcore.cli.display import progress, report, say, table, warn
from authcore.cli.doctor import report_findings
from authcore.errors import AuthcoreError, InputError, NoStore

if TYPE_CHECKING:
    from authcore.admin.doors import DoorStatus
    from authcore.policy.groups import Lockdown

names_argument = click.argument("names", nargs=-1, metavar="[DOOR]...")
all_option = click.option("--all", "everywhere", is_flag=True, help="Every door.")


@listing_group
def doors() -> None:
    """Set up and add doors, see their state, lock them down, or release one."""


@doors.command()
@click.argument("name", required=False)
@click.option("--sensor", metavar="NAME:ARG", help="Such as serial:/dev/ttyACM0.")
@reading_options
@click.option("--output", metavar="SPEC", multiple=True, help='Such as "gpio:17 active=high".')
@click.option("--alert", metavar="SPEC", multiple=True, help='Such as "command:/bin/page-me".')
@click.option("--contact", metavar="TEXT", help="Whom the kiosk tells people to ask.")
@click.option("--test/--no-test", default=True, help="Read the sensor, and open the door once.")
@json_option
def setup(
    name: str | None,
    sensor: str | None,
    rate: float | None,
    channel: str | None,
    output: tuple[str, ...],
    alert: tuple[str, ...],
    contact: str | None,
    test: bool,
    as_json: bool,
) -> int:
    """Make this computer the door NAME: save its sensor and outputs, and test them.

    On a new computer it makes the store too. What is not given stays as it is.
    """
    engine, findings = open_engine(), []
    device = engine.device
    if not engine.site.file_was_read:
        try:
            engine.connect()
        except NoStore:
            findings.append(Finding("store", "ok", f"made {engine.store.create()}"))
    if name:
        device.name_door(name)
    if contact:
        device.set_contact(contact)
    if sensor:
        device.set_sensor(sensor, rate, channel)
    elif rate or channel:
        raise InputError("--rate and --channel describe a sensor; pass --sensor with them.")
    if output:
        device.set_outputs(output)
    if alert:
        device.set_outputs(alert, alerts=True)
    site = engine.site
    findings.append(Finding("door", "ok", f"{site.door.door}, saved in {site.path}"))
    if test and (sensor or not (output or alert or contact)):
        with progress("Reading the sensor; touch it"):
            findings += engine.doctor.sensor(engine.sensor if site.sensor else None)
    if test and output:
        findings += device.test_outputs()
    return report_findings(findings, as_json)


@doors.command()
@click.argument("name")
@click.argument("folder", type=PATH)
@json_option
def add(name: str, folder: Path, as_json: bool) -> None:
    """Write a further door's own key and its site file into FOLDER."""
    added = open_engine().doors.add(name, folder)
    text = (
        f"Wrote the key and the site file of {added.door} to {folder}. Move that folder to the "
        f"door, and there run:\n  export AUTHCORE_HOME={shlex.quote(str(folder.absolute()))}\n"
        "  authcore doors setup --sensor NAME:ARG --output SPEC\n  authcore kiosk"
    )
    report(as_json, dataclasses.asdict(added), text)
    warn(*added.warnings)


@doors.command()
def unit() -> None:
    """Print a systemd unit that starts this door's kiosk at boot, as the current user."""
    say(open_engine().device.systemd_unit())


@doors.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List each door, with its kiosk's state and version."""
    _list(open_engine().doors.all(), as_json)


@doors.command()
@json_option
def check(as_json: bool) -> int:
    """Exit 5 if a kiosk is failing or silent, and raise the alert for a silent one.

    Run it from a timer where no other kiosk would notice.
    """
    _list(found := open_engine().doors.check(), as_json)
    return AuthcoreError.exit_code if found else 0


def _list(found: list[DoorStatus], as_json: bool) -> None:
    rows = (
        (
            each.door,
            f"LOCKED DOWN, {each.state}" if each.locked_down else each.state,
            each.version,
            each.last_seen and each.last_seen[:19].replace("T", " "),
        )
        for each in found
    )
    problems = [f"{each.door}: {each.problem}" for each in found if each.problem]
    text = "\n".join([table(("door", "state", "version", "last seen"), rows), *problems])
    value = [dataclasses.asdict(each) for each in found]
    report(as_json, value, text if found else "No kiosk is failing or silent.")


@doors.command()
@names_argument
@all_option
@click.option("--force", is_flag=True, help="Even a door that is not known yet.")
@json_option
def lockdown(names: tuple[str, ...], everywhere: bool, force: bool, as_json: bool) -> None:
    """Let nobody in, until `doors lift`."""
    done = open_engine().doors.lock_down(_chosen(names, everywhere), force=force)
    _report(done, as_json)
    warn(*done.warnings)


@doors.command()
@names_argument
@all_option
@json_option
def lift(names: tuple[str, ...], everywhere: bool, as_json: bool) -> None:
    """End a lockdown."""
    _report(open_engine().doors.lift(_chosen(names, everywhere)), as_json)


def _chosen(names: tuple[str, ...], everywhere: bool) -> tuple[str, ...] | None:
    if bool(names) == everywhere:
        raise InputError("Say which doors: name them, or else pass --all.")
    return names or None


def _report(now: Lockdown, as_json: bool) -> None:
    named = list(now.doors)
    value = {"all": now.everywhere, "doors": [], "except": []}
    value["except" if now.everywhere else "doors"] = named
    report(as_json, value, f"Locked down: {now}.")


@doors.command()
@click.argument("door")
@click.option("--force", is_flag=True, help="Even during a lockdown.")
@json_option
def release(door: str, force: bool, as_json: bool) -> None:
    """Have a door's kiosk open it once, now. If it cannot, nothing is left waiting."""
    name = open_engine().doors.release(door, force=force)
    report(as_json, {"door": name, "released": True}, f"Released {name}.")
