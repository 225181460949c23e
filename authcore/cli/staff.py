"""`people import` and `people invite`: the commands that work on many people at once."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from authcore.cli.context import PATH, F, json_option, open_engine, refuse_to_overwrite
from authcore.cli.display import report, table, warn
from authcore.errors import InputError
from authcore.files import writing_for_user
from authcore.policy.details import STAFF_FIELDS
from authcore.policy.schedule import parse_duration
from authcore.text import counted, csv_bytes

if TYPE_CHECKING:
    from authcore.admin.importing import ImportReport

_STANDARD_OUTPUT = Path("-")
_MOST_SHOWN = 50


def csv_option(help: str) -> Callable[[F], F]:
    """`--csv`, with or without a file."""
    return click.option(
        "--csv", "csv_file", type=PATH, is_flag=False, flag_value="-", metavar="[FILE]", help=help
    )


def write_csv(file: Path, make: Callable[[], bytes], as_json: bool) -> None:
    """Do what `--csv` asks. `make` is called only once the file could be opened."""
    if file != _STANDARD_OUTPUT:
        refuse_to_overwrite([], file)
        with writing_for_user(file) as stream:
            stream.write(make())
        report(as_json, {"path": str(file)}, f"Wrote {file}.")
    elif as_json:
        raise InputError("--csv and --json would both print; pass one, or give --csv a file.")
    else:
        sys.stdout.buffer.write(make())


def _pairs(_: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in each for each in given):
        raise click.BadParameter(f"write it as {option.metavar}.")
    return dict(each.rsplit("=", 1) for each in given)


@click.command("import")
@click.argument("file", type=PATH)
@click.option("--update", is_flag=True, help="Also change known people, found by employee ID.")
@click.option("--disable-missing", is_flag=True, help="Disable those whose ID is no longer listed.")
@click.option("--groups", default="", metavar="A,B", help="For new people whose row names none.")
@click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing.")
@click.option("--force", is_flag=True, help="Disable the missing even if they are most people.")
@click.option(
    "--column",
    "columns",
    metavar="HEADING=FIELD",
    multiple=True,
    callback=_pairs,
    help=f"Say what a column gives: {', '.join(STAFF_FIELDS)}.",
)
@click.option(
    "--ignore-column", "ignore_columns", metavar="HEADING", multiple=True, help="Do not read it."
)
@click.option(
    "--status",
    "statuses",
    metavar="WORD=active|disabled",
    multiple=True,
    callback=_pairs,
    help="Say what a status word means.",
)
@json_option
def import_(file: Path, as_json: bool, **how: Any) -> None:
    """Add or update people from a staff list in CSV or Excel, all or nothing.

    It needs a column for the name, or two for first and last name. It may have an employee ID,
    badge, groups, doors, hours, starts, expires, disabled and status. An unknown column or status
    that could keep a leaver in stops the import, and the message names the flag that settles it.
    """
    done = open_engine().staff.import_file(file, **how)
    warn(*done.notes())
    if done.missing and not done.disabled:
        count = counted(len(done.missing), "person", "people")
        warn(f"The list lacks {count} with an employee ID; --disable-missing would disable them.")
    report(
        as_json, done.to_json() if as_json else None, "" if as_json else _text(done, how["update"])
    )


def _text(done: ImportReport, update: bool) -> str:
    if not (update or done.dry_run):
        return f"Imported {counted(len(done.added), 'person', 'people')}; they await enrolment."
    lines = done.lines()
    if not done.dry_run and len(lines) > _MOST_SHOWN:
        lines[_MOST_SHOWN:] = [f"and {len(lines) - _MOST_SHOWN:,} more"]
    return "\n".join([*lines, done.summary() + " This was a dry run." * done.dry_run])


@click.command()
@click.argument("persons", nargs=-1, metavar="[PERSON]...")
@click.option("--awaiting", is_flag=True, help="For everyone who awaits enrolment.")
@click.option("--group", default="", metavar="NAME", help="For those of a group who await it.")
@click.option("--valid", default="1d", metavar="TIME", help="Such as 30m, 8h or 7d. Default: 1d.")
@csv_option("Write the codes as CSV, to FILE or standard output.")
@json_option
def invite(
    persons: tuple[str, ...],
    awaiting: bool,
    group: str,
    valid: str,
    csv_file: Path | None,
    as_json: bool,
) -> None:
    """Make codes with which people enrol at the kiosk.

    Whoever types a code enrols as that person, so hand each one over in private.
    """
    if bool(persons) == bool(awaiting or group):
        raise InputError("Say whom to invite: name them, or else pass --awaiting or --group.")
    invitations, valid_s = open_engine().invitations, parse_duration(valid)

    def issue() -> list[dict[str, str]]:
        made = invitations.batch(persons or None, valid_s, group=group)
        warn(*made.warnings)
        return [dataclasses.asdict(each) for each in made]

    header = ("person", "code", "expires")
    if csv_file:
        write_csv(csv_file, lambda: csv_bytes([header, *map(dict.values, issue())]), as_json)
        return
    codes = issue()
    rows = ((c["person"], c["code"], c["expires"][:16].replace("T", " ")) for c in codes)
    report(as_json, codes, table(header, rows) if codes else "Nobody awaits enrolment.")
