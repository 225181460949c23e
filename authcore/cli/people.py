"""`people`: one person at a time, or many from a staff list."""

from __future__ import annotations

import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from authcore.cli.context import confirmed, open_engine, refuse_to_overwrite, secret, write_csv
from authcore.cli.display import JsonGroup, report, table, warn
from authcore.cli.options import PATH, F, csv_option, yes_option
from authcore.errors import InputError
from authcore.files import writing_for_user
from authcore.policy.details import LIMITS, STAFF_FIELDS, access_text
from authcore.text import counted, csv_bytes

if TYPE_CHECKING:
    from authcore.admin.people import PersonStatus
    from authcore.engine import Engine

person_argument = click.argument("person")
_MOST_SHOWN = 50


@click.group(cls=JsonGroup)
def people() -> None:
    """Add, list, change, import, export and remove people. Changes apply at every door at once."""


@people.command("list")
@csv_option("Write a staff list that `people import` reads, to FILE or standard output.")
def list_(csv_file: Path | None) -> None:
    """List everyone."""
    engine = open_engine()
    if csv_file:
        write_csv(csv_file, engine.staff.export)
        return
    everyone = [status.to_json(engine.zone) for status in engine.roster.everyone()]
    header = ["name", "status", "templates"]
    if any(each["groups"] for each in everyone):
        header.append("groups")
    text = table(header, ([each[field] for field in header] for each in everyone))
    report(everyone, text if everyone else "Nobody is enrolled yet; use `authcore enroll`.")


@people.command()
@person_argument
def show(person: str) -> None:
    """Show a person's details, failures and templates."""
    shown = open_engine().roster.show(person)
    consent = shown["consent"]
    rows = {
        **shown,
        "consent": consent and f"{consent['note']}, {consent['time']}",
        "has_pin": "yes" if shown["has_pin"] else "no",
        "doors": shown["doors"] or ("all" if shown["groups"] is None else "their groups'"),
        "hours": shown["hours"] or ("any time" if shown["groups"] is None else "their groups'"),
    }
    del rows["warnings"]
    for modality, stored in rows.pop("modalities").items():
        rows[f"{modality} enrolled"] = [template["created"] for template in stored["templates"]]
        rows[f"{modality} learned"] = [
            day["created"][:10] + " (second chance)" * day["second_chance"]
            for day in stored["learned"]
        ]
    rows["misses"] = ["near" if miss["near"] else "far" for miss in shown["misses"]]
    report(shown, table((), ((k.replace("_", " "), v) for k, v in rows.items())))


def _detail_options(command: F) -> F:
    options = (
        ("--employee-id", "ID", "What a staff list knows them by."),
        ("--badge", "NUMBER", "Their badge."),
        ("--groups", "A,B", "Only these groups let them in. `none` means no access."),
        ("--doors", "A,B", "The only doors that they may use."),
        ("--hours", "TEXT", 'Such as "Mon-Fri 08:00-18:00; Sat 09:00-12:00".'),
        ("--starts", "DATE", "The first day of their access, as YYYY-MM-DD."),
        ("--expires", "DATE", "The last day of their access."),
    )
    for flag, metavar, help in reversed(options):
        command = click.option(flag, metavar=metavar, help=help)(command)
    return command


@people.command()
@person_argument
@_detail_options
@click.option("--pin", is_flag=True, help="Ask for their PIN (or read stdin).")
@click.option("--visitor", is_flag=True, help="A day pass for today or --starts, and its code.")
def add(person: str, pin: bool, visitor: bool, **texts: str | None) -> None:
    """Add a person, to await enrolment.

    With --visitor, their access ends with the day, and it prints a code with which they enrol at
    the kiosk.
    """
    engine = open_engine().connect()
    given = {name: text for name, text in texts.items() if text is not None}
    if pin:
        given["pin"] = secret("New PIN", new=True)
    if not visitor:
        _changed(engine, engine.roster.add(person, **given), "Added", rules=True)
        return
    listing, issued = engine.invitations.visitor(person, given.pop("starts", ""), **given)
    warn(*listing.warnings)
    access = access_text(listing.person, engine.zone)
    text = (
        f"Day pass for {issued.person}: {access}.\nThey type {issued.code} at the kiosk to enrol."
    )
    report({**listing.to_json(engine.zone), "code": issued.code}, text)


@people.command("set")
@person_argument
@click.option("--name", metavar="NAME", help="Their new name.")
@_detail_options
@click.option("--pin/--no-pin", default=None, help="Ask for a PIN (or read stdin), or clear it.")
@click.option("--disable/--enable", "disabled", default=None, help="Turn their access off or on.")
def set_(person: str, pin: bool | None, disabled: bool | None, **texts: str | None) -> None:
    """Change a person's details. An empty value, such as --hours "", lifts that limit."""
    engine = open_engine()
    given = {name: text for name, text in texts.items() if text is not None}
    if pin is not None:
        engine.roster.get(person)
        given["pin"] = secret("New PIN", new=True) if pin else ""
    listing = engine.roster.set(person, disabled=disabled, **given)
    _changed(engine, listing, "Changed", rules=not given.keys().isdisjoint(LIMITS))


@people.command("lost-badge")
@person_argument
@click.option("--new", default="", metavar="NUMBER", help="The badge that they get instead.")
def lost_badge(person: str, new: str) -> None:
    """Stop a person's badge, and report whoever tries it."""
    engine = open_engine()
    _changed(engine, engine.roster.lose_badge(person, new=new), "Stopped the badge of")


@people.command("found-badge")
@click.argument("badge")
def found_badge(badge: str) -> None:
    """Stop reporting a lost badge. Its owner gets it back, unless they have another."""
    engine = open_engine()
    _changed(engine, engine.roster.find_badge(badge), "Found the badge of")


@people.command()
@person_argument
@click.option("--until", metavar="DATE", help="The exemption's last day, as YYYY-MM-DD.")
@click.option("--end", is_flag=True, help="End the exemption now.")
def exempt(person: str, until: str | None, end: bool) -> None:
    """Let a person in by badge and PIN alone, for a time."""
    if bool(until) == end:
        raise InputError("An exemption needs an end; pass either --until DATE or --end.")
    engine = open_engine()
    listing = engine.roster.set(person, exempt_until=until or "")
    _changed(engine, listing, "Ended the exemption of" if end else "Exempted")


@people.command()
@person_argument
def unlock(person: str) -> None:
    """Clear a person's failures, and the lock that they caused."""
    engine = open_engine()
    _changed(engine, engine.roster.unlock(person), "Unlocked")


@people.command()
@person_argument
@click.option("--second-chances", is_flag=True, help="Only those, and what they went on to teach.")
def unlearn(person: str, second_chances: bool) -> None:
    """Discard the days that doors have learned of a person. Their enrolment stays."""
    count = open_engine().roster.unlearn(person, only_second_chances=second_chances)
    report({"name": person, "days": count}, f"Discarded {counted(count, 'learned day')}.")


def _changed(engine: Engine, listing: PersonStatus, verb: str, *, rules: bool = False) -> None:
    text, zone = f"{verb} {listing.person.name}; their status is {listing.status}.", engine.zone
    warn(*listing.warnings)
    if rules:
        text += f"\nAccess: {access_text(listing.person, zone)}."
    report(listing.to_json(zone), text)


@people.command()
@person_argument
@yes_option
def remove(person: str, yes: bool) -> None:
    """Delete a person and their key. At a terminal, it asks first."""
    engine = open_engine().connect()
    if not yes and sys.stdin.isatty() and not confirmed(f"Remove {person} for good?"):
        raise click.Abort
    engine.remove(person)
    text = engine.store.removal_text(person)
    report({"name": person}, text)


@people.command()
@person_argument
@click.argument("file", required=False, type=PATH)
def export(person: str, file: Path | None) -> None:
    """Give a person their data, as JSON, in FILE or on standard output."""
    refuse_to_overwrite([], file)
    data = open_engine().roster.export(person)
    if file is None:
        click.echo(json.dumps(data))
        return
    with writing_for_user(file) as stream:
        stream.write(json.dumps(data, indent=1).encode() + b"\n")
    text = f"Wrote {person}'s data to {file}. It is health data, and it is not encrypted."
    report({"name": data["name"], "path": str(file)}, text)


def _pairs_option(flag: str, name: str, metavar: str, help: str) -> Callable[[F], F]:
    def pairs(_context: click.Context, _option: click.Parameter, given: list[str]) -> object:
        if not all("=" in each for each in given):
            raise click.BadParameter(f"write it as {metavar}.")
        return dict(each.rsplit("=", 1) for each in given)

    return click.option(flag, name, metavar=metavar, multiple=True, callback=pairs, help=help)


@people.command("import")
@click.argument("file", type=PATH)
@click.option("--update", is_flag=True, help="Also change known people, found by employee ID.")
@click.option("--disable-missing", is_flag=True, help="Disable those whose ID is no longer listed.")
@click.option("--groups", default="", metavar="A,B", help="For new people whose row names none.")
@click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing.")
@click.option("--force", is_flag=True, help="Disable the missing even if they are most people.")
@_pairs_option("--column", "columns", "HEADING=FIELD", f"One of {', '.join(STAFF_FIELDS)}.")
@click.option(
    "--ignore-column", "ignore_columns", metavar="HEADING", multiple=True, help="Skip it."
)
@_pairs_option("--status", "statuses", "WORD=active|disabled", "What a status word means.")
def import_(file: Path, **how: Any) -> None:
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
    lines = done.lines()
    if not done.dry_run and len(lines) > _MOST_SHOWN:
        lines[_MOST_SHOWN:] = [f"and {len(lines) - _MOST_SHOWN:,} more"]
    text = "\n".join([*lines, done.summary()])
    if done.dry_run:
        text += " This was a dry run."
    elif not how["update"]:
        text = f"Imported {counted(len(done.added), 'person', 'people')}; they await enrolment."
    report(done.to_json(), text)


@people.command()
@click.argument("persons", nargs=-1, metavar="[PERSON]...")
@click.option("--awaiting", is_flag=True, help="For everyone who awaits enrolment.")
@click.option("--group", default="", metavar="NAME", help="For those of a group who await it.")
@click.option("--valid", default="1d", metavar="TIME", help="Such as 30m, 8h or 7d. Default: 1d.")
@csv_option("Write the codes as CSV, to FILE or standard output.")
def invite(
    persons: tuple[str, ...], awaiting: bool, group: str, valid: str, csv_file: Path | None
) -> None:
    """Make codes with which people enrol at the kiosk.

    Whoever types a code enrols as that person, so hand each one over in private.
    """
    if bool(persons) == bool(awaiting or group):
        raise InputError("Say whom to invite: name them, or else pass --awaiting or --group.")
    invitations = open_engine().invitations

    def issue() -> list[dict[str, str]]:
        made = invitations.batch(persons or None, valid, group=group)
        warn(*made.warnings)
        return [dataclasses.asdict(each) for each in made]

    header = ("person", "code", "expires")
    if csv_file:
        write_csv(csv_file, lambda: csv_bytes([header, *map(dict.values, issue())]))
        return
    codes = issue()
    rows = ((c["person"], c["code"], c["expires"][:16].replace("T", " ")) for c in codes)
    report(codes, table(header, rows) if codes else "Nobody awaits enrolment.")
