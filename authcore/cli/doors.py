"""`doors`, `policy` and `doctor`."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from authcore.cli.context import open_engine
from authcore.cli.display import (
    JsonGroup,
    ListingGroup,
    json_option,
    progress,
    report,
    say,
    table,
    warn,
)
from authcore.cli.options import PATH, reading_options, sensor_option, signal_options
from authcore.errors import AuthcoreError, InputError, NoStore
from authcore.policy.policy import Place, shown

if TYPE_CHECKING:
    from authcore.admin.doctor import Finding
    from authcore.admin.doors import DoorStatus
    from authcore.engine import Engine
    from authcore.policy.groups import Lockdown

names_argument = click.argument("names", nargs=-1, metavar="[DOOR]...")
all_option = click.option("--all", "everywhere", is_flag=True, help="Every door.")


@click.group(cls=ListingGroup)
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
def setup(name: str | None, output: tuple[str, ...], alert: tuple[str, ...], **given: Any) -> int:
    """Make this computer the door NAME: save its sensor and outputs, and test them.

    On a new computer it makes the store too. What is not given stays as it is.
    """
    engine, findings = open_engine(), []
    device, sensor, contact = engine.device, given["sensor"], given["contact"]
    if (given["rate"] or given["channel"]) and not sensor:
        raise InputError("--rate and --channel describe a sensor; pass --sensor with them.")
    if name:
        device.name_door(name)
    try:
        engine.connect()
    except NoStore:
        if engine.site.key_file.exists():  # It had a store, which a new one must not hide.
            raise
        warn(f"Made the store {engine.store.create()}.")
    if contact:
        device.set_contact(contact)
    if sensor:
        device.set_sensor(sensor, given["rate"], given["channel"])
    if output:
        device.set_outputs(output)
    if alert:
        device.set_outputs(alert, alerts=True)
    warn(f"Saved the door {engine.site.door.door} in {engine.site.path}.")
    if given["test"] and (sensor or not (output or alert or contact)):
        with progress("Reading the sensor; touch it"):
            findings += engine.doctor.sensor(engine.sensor if engine.site.sensor else None)
    if given["test"] and output:
        findings += device.test_outputs()
    return _report_findings(findings)


@doors.command()
@click.argument("name")
@click.argument("folder", type=PATH)
def add(name: str, folder: Path) -> None:
    """Write a further door's own key and its site file into FOLDER."""
    added = open_engine().doors.add(name, folder)
    text = (
        f"Wrote {added['key_file']} and {added['site_file']}.\n"
        "Move that folder to the door, point AUTHCORE_HOME at it, and run there:\n"
        "  authcore doors setup --sensor NAME:ARG --output SPEC\n  authcore kiosk"
    )
    report(added, text)
    warn(*added["warnings"])


@doors.command(cls=click.Command)
def unit() -> None:
    """Print a systemd unit that starts this door's kiosk at boot, as the current user."""
    say(open_engine().device.systemd_unit())


@doors.command("list")
def list_() -> None:
    """List each door, with its kiosk's state and version."""
    _list(open_engine().doors.all())


@doors.command()
def check() -> int:
    """Exit 5 if a kiosk is failing or silent, and raise the alert for a silent one.

    Run it from a timer where no other kiosk would notice.
    """
    found = open_engine().doors.check()
    _list(found)
    return AuthcoreError.exit_code if found else 0


def _list(found: list[DoorStatus]) -> None:
    rows = []
    for each in found:
        state = f"LOCKED DOWN, {each.state}" if each.locked_down else each.state
        last_seen = each.last_seen and each.last_seen[:19].replace("T", " ")
        rows.append((each.door, state, each.version, last_seen))
    problems = [f"{each.door}: {each.problem}" for each in found if each.problem]
    text = "\n".join([table(("door", "state", "version", "last seen"), rows), *problems])
    value = [dataclasses.asdict(each) for each in found]
    report(value, text if found else "No kiosk is failing or silent.")


@doors.command()
@names_argument
@all_option
@click.option("--force", is_flag=True, help="Even a door that is not known yet.")
def lockdown(names: tuple[str, ...], everywhere: bool, force: bool) -> None:
    """Let nobody in, until `doors lift`."""
    done = open_engine().doors.lock_down(_chosen(names, everywhere), force=force)
    _report_lockdown(done)
    warn(*done.unheard.values())


@doors.command()
@names_argument
@all_option
def lift(names: tuple[str, ...], everywhere: bool) -> None:
    """End a lockdown."""
    _report_lockdown(open_engine().doors.lift(_chosen(names, everywhere)))


def _chosen(names: tuple[str, ...], everywhere: bool) -> tuple[str, ...] | None:
    if bool(names) == everywhere:
        raise InputError("Say which doors: name them, or else pass --all.")
    return names or None


def _report_lockdown(now: Lockdown) -> None:
    named = list(now.doors)
    value = {"all": now.everywhere, "doors": [], "except": []}
    value["except" if now.everywhere else "doors"] = named
    report(value, f"Locked down: {now}.")


@doors.command()
@click.argument("door")
@click.option("--force", is_flag=True, help="Even during a lockdown.")
def release(door: str, force: bool) -> None:
    """Have a door's kiosk open it once, now. If it cannot, nothing is left waiting."""
    name = open_engine().doors.release(door, force=force)
    report({"door": name, "released": True}, f"Released {name}.")


@click.group(cls=JsonGroup)
def policy() -> None:
    """Show and set what it takes to get in.

    The store's policy applies at every door. A door's site file can only tighten it.
    """


@policy.command()
def show() -> None:
    """Show what this device applies, and where each setting comes from."""
    _report_policy(open_engine())


@policy.command("set")
@click.option("--fmr", type=float, metavar="RATE", help="The share of strangers that may pass.")
@click.option("--factors", metavar="badge,pin", help="What is asked for as well, or none.")
@click.option("--learn/--no-learn", default=None, help="Learn from each day's confident accept.")
@click.option("--step-up-fmr", type=float, metavar="RATE", help="The PIN fallback. 0 is off.")
@click.option("--nist/--no-nist", default=None, help="NIST SP 800-63B's rate, waits and badge.")
@click.option("--replay-guard/--no-replay-guard", default=None, help="Refuse a used recording.")
@click.option("--retries-per-5-min", type=int, metavar="N", help="Allowed for each person.")
@click.option("--identify-misses-per-5-min", type=int, metavar="N", help="Allowed at each door.")
@click.option("--doors-open-for", type=click.Choice(get_args(Place)), help="What opens a door.")
@click.option("--timezone", metavar="ZONE", help="The site's time zone, such as Europe/Oslo.")
@click.option("--from-site-file", is_flag=True, help="Store what this device's site file gives.")
@click.option("--unset", metavar="NAME", multiple=True, help="Drop a setting from the store.")
def set_(from_site_file: bool, unset: tuple[str, ...], **options: Any) -> None:
    """Store settings. They apply at every door from its next attempt on."""
    engine = open_engine()
    given = {name: value for name, value in options.items() if value is not None}
    settings = {**(engine.site.own_policy if from_site_file else {}), **given}
    engine.policy.set(unset=[name.replace("-", "_") for name in unset], **settings)
    _report_policy(engine)


def _report_policy(engine: Engine) -> None:
    found = engine.policy.show()
    rows = []
    for name, value in found["in_force"].items():
        given = [found[source].get(name) for source in ("store", "site_file")]
        in_force = "badge or pin" if value is None else shown(value)
        rows.append((name, in_force, *(None if each is None else shown(each) for each in given)))
    own_zone = engine.site.door.timezone
    rows.append(("timezone", str(engine.zone or "this machine's"), found["timezone"], own_zone))
    report(found, table(("setting", "in force", "store", "site file"), rows))


@click.command()
@sensor_option
@click.option("--no-sensor", is_flag=True, help="Leave the sensor alone, as when a kiosk has it.")
@click.option("--trust-clock", is_flag=True, help="Accept a clock that is behind the audit.")
@click.option("--forget-kiosk", metavar="DOOR", help="Free that door for another computer.")
@signal_options
@json_option
def doctor(no_sensor: bool, trust_clock: bool, forget_kiosk: str | None, **source: Any) -> int:
    """Say what needs doing, most urgent first. Exits 5 on a problem."""
    engine, sensor = open_engine(source.pop("profile")), source.pop("sensor")
    checks = engine.doctor
    if trust_clock:
        checks.trust_clock()
    if forget_kiosk:
        checks.forget_kiosk(forget_kiosk)
    with progress("Checking the sensor"):
        findings = checks.installation()
        if not (sensor or engine.site.sensor):
            findings += checks.sensor(None)
        elif not no_sensor:
            findings += checks.sensor(lambda: engine.sensor(sensor, **source))
    with contextlib.suppress(AuthcoreError):  # Any passphrase is asked for before the bar shows.
        engine.connect()
    with progress("Checking the store"):
        findings = checks.store() + findings
    return _report_findings(findings)


def _report_findings(findings: list[Finding]) -> int:
    """Print problems first, then notes, and last what is well. Give the exit code."""
    findings = sorted(findings, key=lambda each: ("problem", "note", "ok").index(each.status))
    healthy = all(finding.status != "problem" for finding in findings)
    rows = ((f.status.replace("problem", "PROBLEM"), f.check, f.detail) for f in findings)
    result = {"healthy": healthy, "findings": [dataclasses.asdict(finding) for finding in findings]}
    report(result, table((), rows))
    return 0 if healthy else AuthcoreError.exit_code
