"""`audit`."""

from __future__ import annotations

import dataclasses
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from authcore.cli.context import open_engine, refuse_to_overwrite, write_csv
from authcore.cli.display import JsonGroup, report, say, table, wants_json, warn
from authcore.cli.options import PATH, F, csv_option
from authcore.errors import InputError, StoreError
from authcore.files import writing_for_user
from authcore.policy.audit_filter import OUTCOMES, AuditFilter, ExportFormat, format_of, summary
from authcore.text import counted, csv_bytes

if TYPE_CHECKING:
    from authcore.admin.audit import AuditLog

_SHOWN = 50
_COUNT = click.IntRange(min=1, max=10**12)


@click.group(cls=JsonGroup)
def audit() -> None:
    """See who came in, and read, check, export and prune the audit log."""


def _filter_options(command: F) -> F:
    person = click.option("--person", help="Only this person's entries.")
    door = click.option("--door", metavar="NAME", help="Only this door's entries.")
    outcome = click.option("--outcome", type=click.Choice(OUTCOMES), help="Only this outcome.")
    since = click.option("--since", metavar="DATE", help="From this day on, as YYYY-MM-DD.")
    until = click.option("--until", metavar="DATE", help="Up to and including this day.")
    return person(door(outcome(since(until(command)))))


def _filter(given: dict[str, str | None]) -> AuditFilter:
    return AuditFilter(**{name: text for name, text in given.items() if text})


@audit.command("list")
@_filter_options
@click.option(
    "--limit", type=_COUNT, metavar="N", help=f"Default: the newest {_SHOWN}; all in JSON."
)
def list_(limit: int | None, **given: str | None) -> None:
    """List entries, oldest first."""
    log = open_engine().audit
    entries = log.latest(_filter(given), limit or (None if wants_json() else _SHOWN))
    header = ("time", "door", "by", "action", "outcome", "person", "reason")
    text = "" if wants_json() else table(header, map(_row, entries))
    report(entries, text if entries else "No entry matches.")
    if not (limit or wants_json()) and len(entries) == _SHOWN:
        warn(f"These are the newest {_SHOWN}; pass --limit for more.")
    _fail_if_damaged(log)


def _fail_if_damaged(log: AuditLog) -> None:
    if log.damaged:
        count = counted(log.damaged, "entry", "entries")
        raise StoreError(f"{count} could not be opened; run `authcore audit verify`.")


def _row(entry: dict[str, Any]) -> tuple[object, ...]:
    person = "(removed)" if entry["person_removed"] else entry["person"]
    time = entry["time"][:19].replace("T", " ")
    by = entry["operator"] or entry["via"]
    return time, entry["door"], by, entry["action"], entry["outcome"], person, summary(entry)


@audit.command("report")
@click.option("--day", metavar="DATE", help="YYYY-MM-DD, yesterday, or a weekday. Default: today.")
@click.option("--since", metavar="DATE", help="Instead of --day: from this day on.")
@click.option("--until", metavar="DATE", help="Up to and including this day.")
@click.option("--door", metavar="NAME", help="Only this door.")
@click.option("--person", help="Only this person.")
@click.option("--each", is_flag=True, help="List each entry, and not each person's first and last.")
@csv_option("Write the table as CSV, to FILE or standard output.")
def report_(day: str | None, each: bool, csv_file: Path | None, **given: str | None) -> None:
    """Show who came through which door. Trials at the desk do not count."""
    if day and (given["since"] or given["until"]):
        raise InputError("--day is one day, and --since and --until are several; pass either.")
    engine = open_engine()
    log = engine.audit
    if day:
        given.update(since=day, until=day)
    found = log.report(_filter(given))
    header = ["day", "person", "first", "last", "entries", "doors"]
    rows: list[tuple[object, ...]] = [
        (p.day, p.person, p.first[11:19], p.last[11:19], p.entries, ", ".join(p.doors))
        for p in found.people
    ]
    if each:
        header = ["day", "time", "door", "person", "how"]
        rows = [(e.time[:10], e.time[11:19], e.door, e.who, e.code) for e in found.entries]
    if csv_file:
        write_csv(csv_file, lambda: csv_bytes([header, *rows]))
    else:
        nobody = f"Nobody came in {found.period}."
        report(dataclasses.asdict(found), table(header, rows) if rows else nobody)
    if given["door"] and not rows:
        warn(*engine.doors.unknown_door_warnings([given["door"]]))
    warn(*found.caveats())
    _fail_if_damaged(log)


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
@_filter_options
def export(file: Path | None, kind: ExportFormat | None, **given: str | None) -> None:
    """Write entries as CSV or JSON Lines, to FILE or standard output."""
    refuse_to_overwrite([], file)
    log, kind = open_engine().audit, kind or format_of(file)
    if file is None:
        log.export(_filter(given), sys.stdout.buffer, kind)
    else:
        with writing_for_user(file) as stream:
            count = log.export(_filter(given), stream, kind)
        say(f"Wrote {counted(count, 'entry', 'entries')} to {file}.")
    _fail_if_damaged(log)


@audit.command()
@click.option("--before", required=True, metavar="DATE", help="The first day to keep.")
@click.option("--force", is_flag=True, help="Prune even a broken chain, and note the break in it.")
def prune(before: str, force: bool) -> None:
    """Delete old entries. The rest of the chain still verifies."""
    count = open_engine().audit.prune(before, force=force)
    text = f"Deleted {counted(count, 'entry', 'entries')} from before {before}."
    report({"entries": count}, text)
