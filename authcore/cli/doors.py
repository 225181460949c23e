"""Running the doors: `doors`, `policy`, `doctor`, and the `audit` of who came through them."""

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from authcore.cli import inputs, outputs
from authcore.cli.inputs import PATH, given, open_engine, reading
from authcore.cli.outputs import progress, report, report_list, say, table, warn
from authcore.errors import AuthcoreError, InputError, NoStore, StoreError
from authcore.policy.audit_filter import OUTCOMES, AuditFilter, format_of, summary
from authcore.policy.policy import Place, shown
from authcore.text import counted, csv_bytes

if TYPE_CHECKING:
    from authcore.admin.doctor import Finding
    from authcore.admin.doors import DoorStatus
    from authcore.engine import Engine
    from authcore.policy.policy import Lockdown

_NEWEST = 50
which_doors = inputs.together(
    click.argument("names", nargs=-1, metavar="[DOOR]..."),
    click.option("--all", "everywhere", is_flag=True, help="Every door."),
)
filter_options = inputs.together(
    click.option("--person", default="", help="Only this person."),
    click.option("--door", default="", metavar="NAME", help="Only this door."),
    click.option("--since", default="", metavar="DATE", help="From this day on, as YYYY-MM-DD."),
    click.option("--until", default="", metavar="DATE", help="Up to and including this day."),
)
outcome_option = click.option("--outcome", type=click.Choice(OUTCOMES), help="Only this outcome.")
doors = inputs.ListingGroup(help="Set up and add doors, see their state, or lock them down.")
policy = inputs.JsonGroup(help="What it takes to get in. A door's site file can only tighten it.")
audit = inputs.JsonGroup(help="See who came in, and read, check, export and prune the audit log.")


@doors.command()
@click.argument("name", required=False)
@inputs.sensor_option
@inputs.reading_options
@click.option("--output", metavar="SPEC", multiple=True, help='Such as "gpio:17 active=high".')
@click.option("--alert", metavar="SPEC", multiple=True, help='Such as "command:/bin/page-me".')
@click.option("--contact", metavar="TEXT", help="Whom the kiosk tells people to ask.")
@click.option("--test/--no-test", default=True, help="Read the sensor, and open the door once.")
def setup(name: str | None, output: list[str], alert: list[str], contact: str, test: bool) -> int:
    """Make this computer the door NAME: save its sensor and outputs, and test them.

    On a new computer it makes the store too. What is not given stays as it is.
    """
    engine, sensor, findings = open_engine(), given("sensor"), []
    device = engine.device
    if any(reading().values()) and not sensor:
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
        device.set_sensor(sensor, given("rate"), given("channel"))
    if output:
        device.set_outputs(output)
    if alert:
        device.set_outputs(alert, alerts=True)
    warn(f"Saved the door {engine.site.door.door} in {engine.site.path}.")
    if test and (sensor or not (output or alert or contact)):
        with progress("Reading the sensor; touch it"):
            findings += engine.doctor.sensor(engine.sensor if engine.site.sensor else None)
    if test and output:
        findings += engine.doctor.outputs()
    return _report_findings(findings)


@doors.command()
@click.argument("name")
@click.argument("folder", type=PATH)
def add(name: str, folder: Path) -> None:
    """Write a further door's own key and its site file into FOLDER."""
    added = open_engine().doors.add(name, folder)
    text = f"Wrote {folder}. Move it to the door, point AUTHCORE_HOME at it, and run there:"
    text += "\n  authcore doors setup --sensor NAME:ARG --output SPEC\n  authcore kiosk"
    report(added, text)


@doors.command(cls=click.Command)
def unit() -> None:
    """Print a systemd unit that starts this door's kiosk at boot, as the current user."""
    say(open_engine().device.systemd_unit())


@doors.command("list")
def list_doors() -> None:
    """List each door, with its kiosk's state and version."""
    _report_doors(open_engine().doors.all())


@doors.command()
def check() -> int:
    """For a timer: exit 5 if a kiosk is failing or silent, and raise the alert for silence."""
    found = open_engine().doors.check()
    _report_doors(found)
    return AuthcoreError.exit_code if found else 0


def _report_doors(found: list["DoorStatus"]) -> None:
    def shown(door: dict[str, Any]) -> dict[str, Any]:
        if door["locked_down"]:
            return {**door, "state": f"LOCKED DOWN, {door['state']}"}
        return door

    fields = ("door", "state", "version", "last_seen", "problem")
    report_list(list(map(vars, found)), fields, "No kiosk is failing or silent.", shown)


@doors.command()
@which_doors
@click.option("--force", is_flag=True, help="Even a door that is not known yet.")
def lockdown(names: tuple[str, ...], everywhere: bool, force: bool) -> None:
    """Let nobody in, until `doors lift`."""
    done = open_engine().doors.lock_down(_chosen(names, everywhere), force=force)
    _report_lockdown(done)
    warn(*done.unheard.values())


@doors.command()
@which_doors
def lift(names: tuple[str, ...], everywhere: bool) -> None:
    """End a lockdown."""
    _report_lockdown(open_engine().doors.lift(_chosen(names, everywhere)))


def _chosen(names: tuple[str, ...], everywhere: bool) -> tuple[str, ...] | None:
    if bool(names) == everywhere:
        raise InputError("Say which doors: name them, or else pass --all.")
    return names or None


def _report_lockdown(now: "Lockdown") -> None:
    value = {"all": now.everywhere, "doors": [], "except": []}
    value["except" if now.everywhere else "doors"] = list(now.doors)
    report(value, f"Locked down: {now}.")


@doors.command()
@click.argument("door")
@click.option("--force", is_flag=True, help="Even during a lockdown.")
def release(door: str, force: bool) -> None:
    """Have a door's kiosk open it once, now. If it cannot, nothing is left waiting."""
    name = open_engine().doors.release(door, force=force)
    report({"door": name, "released": True}, f"Released {name}.")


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
    settings = inputs.without_none(options)
    if from_site_file:
        settings = {**engine.site.own_policy, **settings}
    engine.policy.set(unset=[name.replace("-", "_") for name in unset], **settings)
    _report_policy(engine)


def _report_policy(engine: "Engine") -> None:
    found = engine.policy.show()
    in_force, rows = dict(found["in_force"]), []
    if in_force.pop("badge_or_pin"):
        in_force["factors"] = "badge or pin"
    for name, value in in_force.items():
        stored = [found[source].get(name) for source in ("store", "site_file")]
        given = [None if each is None else shown(each) for each in stored]
        rows.append((name, shown(value), *given))
    own_zone = engine.site.door.timezone
    rows.append(("timezone", str(engine.zone or "this machine's"), found["timezone"], own_zone))
    report(found, table([("setting", "in force", "store", "site file"), *rows]))


@click.command(cls=inputs.JsonCommand)
@click.option("--no-sensor", is_flag=True, help="Leave the sensor alone, as when a kiosk has it.")
@click.option("--trust-clock", is_flag=True, help="Accept a clock that is behind the audit.")
@click.option("--forget-kiosk", metavar="DOOR", help="Free that door for another computer.")
@inputs.signal_options
def doctor(no_sensor: bool, trust_clock: bool, forget_kiosk: str | None) -> int:
    """Say what needs doing, most urgent first. Exits 5 on a problem."""
    engine, sensor = open_engine(), given("sensor")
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
            findings += checks.sensor(lambda: engine.sensor(sensor, **reading()))
    with contextlib.suppress(AuthcoreError):  # Any passphrase is asked for before the bar shows.
        engine.connect()
    with progress("Checking the store"):
        findings = checks.store() + findings
    return _report_findings(findings)


def _report_findings(findings: list["Finding"]) -> int:
    """Print problems first, then notes, and last what is well. Give the exit code."""
    findings = sorted(findings, key=lambda each: ("problem", "note", "ok").index(each.status))
    healthy = all(finding.status != "problem" for finding in findings)
    rows = ((f.status.replace("problem", "PROBLEM"), f.check, f.detail) for f in findings)
    result = {"healthy": healthy, "findings": [dataclasses.asdict(finding) for finding in findings]}
    report(result, table(rows))
    return 0 if healthy else AuthcoreError.exit_code


@audit.command("list")
@filter_options
@outcome_option
@click.option("--limit", type=click.IntRange(1, 10**12), help=f"Default: {_NEWEST}; all in JSON.")
def list_entries(limit: int | None, **wanted: Any) -> None:
    """List the newest entries, oldest first."""
    log, is_cut = open_engine().audit, not (limit or given("json"))
    entries = log.latest(AuditFilter(**inputs.without_none(wanted)), _NEWEST if is_cut else limit)
    fields = ("time", "door", "by", "action", "outcome", "person", "reason")
    report_list(entries, fields, "No entry matches.", _shown_entry)
    if is_cut and len(entries) == _NEWEST:
        warn(f"These are the newest {_NEWEST}; pass --limit for more.")
    _fail_if_damaged(log.damaged)


def _fail_if_damaged(damaged: int) -> None:
    if damaged:
        count = counted(damaged, "entry", "entries")
        raise StoreError(f"{count} could not be opened; run `authcore audit verify`.")


def _shown_entry(entry: dict[str, Any]) -> dict[str, Any]:
    person = "(removed)" if entry["person_removed"] else entry["person"]
    by = entry["operator"] or entry["via"]
    return {**entry, "by": by, "person": person, "reason": summary(entry)}


@audit.command("report")
@click.option("--day", metavar="DATE", help="YYYY-MM-DD, yesterday, or a weekday. Default: today.")
@filter_options
@click.option("--each", is_flag=True, help="List each entry, and not each person's first and last.")
@inputs.csv_option
def report_entries(day: str | None, each: bool, csv: Path | None, **wanted: str) -> None:
    """Show who came through which door. Trials at the desk do not count."""
    if day and (wanted["since"] or wanted["until"]):
        raise InputError("--day is one day, and --since and --until are several; pass either.")
    if day:
        wanted.update(since=day, until=day)
    engine = open_engine()
    log = engine.audit
    found = log.report(AuditFilter(**wanted))
    header = ["day", "person", "first", "last", "entries", "doors"]
    rows: list[tuple[object, ...]] = [
        (p.day, p.person, p.first[11:19], p.last[11:19], p.entries, ", ".join(p.doors))
        for p in found.people
    ]
    if each:
        header = ["day", "time", "door", "person", "how"]
        rows = [(e.time[:10], e.time[11:19], e.door, e.who, e.code) for e in found.entries]
    if csv:
        outputs.write_csv(csv, lambda: csv_bytes([header, *rows]))
    else:
        nobody = f"Nobody came in {found.period}."
        report(dataclasses.asdict(found), table([header, *rows]) if rows else nobody)
    if wanted["door"] and not rows:
        warn(*engine.doors.unknown_door_warnings([wanted["door"]]))
    warn(*found.caveats())
    _fail_if_damaged(log.damaged)


@audit.command()
def verify() -> int:
    """Find an altered, removed or reordered entry, or a cut-off tail."""
    found = open_engine().audit.verify()
    extent = f"{counted(found.entries, 'entry', 'entries')} from {counted(found.devices, 'device')}"
    text = f"The audit chain is intact: {extent}."
    if found.problems:
        text = "\n  ".join(["The audit chain is broken; keep it as evidence:", *found.problems])
    report({"intact": not found.problems, **dataclasses.asdict(found)}, text)
    return StoreError.exit_code if found.problems else 0


@audit.command(cls=click.Command)
@click.argument("file", required=False, type=PATH)
@click.option("--format", "kind", type=click.Choice(["csv", "jsonl"]), help="Default: by FILE.")
@filter_options
@outcome_option
def export(file: Path | None, kind: Any, **wanted: Any) -> None:
    """Write entries as CSV or JSON Lines, to FILE or standard output."""
    log, chosen = open_engine().audit, AuditFilter(**inputs.without_none(wanted))
    with outputs.writing(file) as stream:
        count = log.export(chosen, stream, kind or format_of(file))
    if file:
        say(f"Wrote {counted(count, 'entry', 'entries')} to {file}.")
    _fail_if_damaged(log.damaged)


@audit.command()
@click.option("--before", required=True, metavar="DATE", help="The first day to keep.")
@click.option("--force", is_flag=True, help="Prune even a broken chain, and note the break in it.")
def prune(before: str, force: bool) -> None:
    """Delete old entries. The rest of the chain still verifies."""
    count = open_engine().audit.prune(before, force=force)
    report({"entries": count}, f"Deleted {counted(count, 'old entry', 'old entries')}.")
