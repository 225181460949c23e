"""`people`."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from authcore.cli.context import (
    PATH,
    F,
    confirmed,
    json_option,
    open_engine,
    refuse_to_overwrite,
    secret,
    yes_option,
)
from authcore.cli.display import report, say, table, warn
from authcore.cli.staff import csv_option, import_, invite, write_csv
from authcore.errors import InputError
from authcore.files import writing_for_user
from authcore.policy.details import LIMITS, access_text
from authcore.text import counted

if TYPE_CHECKING:
    from authcore.admin.people import PersonStatus
    from authcore.engine import Engine

person_argument = click.argument("person")


@click.group()
def people() -> None:
    """Add, list, change, import, export and remove people. Changes apply at every door at once."""


people.add_command(import_)
people.add_command(invite)


@people.command("list")
@csv_option("Write a staff list that `people import` reads, to FILE or standard output.")
@json_option
def list_(csv_file: Path | None, as_json: bool) -> None:
    """List everyone."""
    engine = open_engine()
    if csv_file:
        write_csv(csv_file, engine.staff.export, as_json)
        return
    everyone, zone = engine.roster.everyone(), engine.zone
    if as_json:
        report(as_json, [listing.to_json(zone) for listing in everyone], "")
    elif everyone:
        shown = 4 if any(entry.person.groups for entry in everyone) else 3
        rows = (
            (entry.person.name, entry.status, entry.person.templates, entry.person.groups)[:shown]
            for entry in everyone
        )
        say(table(("name", "status", "templates", "groups")[:shown], rows))
    else:
        say("Nobody is enrolled yet; use `authcore enroll`.")


@people.command()
@person_argument
@json_option
def show(person: str, as_json: bool) -> None:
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
    report(as_json, shown, table((), ((k.replace("_", " "), v) for k, v in rows.items())))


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
@json_option
def add(person: str, pin: bool, visitor: bool, as_json: bool, **texts: str | None) -> None:
    """Add a person, to await enrolment.

    With --visitor, their access ends with the day, and it prints a code with which they enrol at
    the kiosk.
    """
    engine = open_engine().connect()
    given = {name: text for name, text in texts.items() if text is not None}
    if pin:
        given["pin"] = secret("New PIN", new=True)
    if not visitor:
        _changed(engine, engine.roster.add(person, **given), "Added", as_json, rules=True)
        return
    listing, issued = engine.invitations.visitor(person, given.pop("starts", ""), **given)
    warn(*listing.warnings)
    zone = engine.zone
    report(
        as_json,
        {**listing.to_json(zone), "code": issued.code},
        f"Day pass for {issued.person}: {access_text(listing.person, zone)}.\n"
        f"They type {issued.code} at the kiosk to enrol.",
    )


@people.command("set")
@person_argument
@click.option("--name", metavar="NAME", help="Their new name.")
@_detail_options
@click.option(
    "--pin/--no-pin", default=None, help="Ask for a new PIN (or read stdin), or clear it."
)
@click.option("--disable/--enable", "disabled", default=None, help="Turn their access off or on.")
@json_option
def set_(
    person: str, pin: bool | None, disabled: bool | None, as_json: bool, **texts: str | None
) -> None:
    """Change a person's details. An empty value, such as --hours "", lifts that limit."""
    engine = open_engine()
    given = {name: text for name, text in texts.items() if text is not None}
    if pin is not None:
        engine.roster.get(person)
        given["pin"] = secret("New PIN", new=True) if pin else ""
    listing = engine.roster.set(person, disabled=disabled, **given)
    _changed(engine, listing, "Changed", as_json, rules=not given.keys().isdisjoint(LIMITS))


@people.command("lost-badge")
@person_argument
@click.option("--new", default="", metavar="NUMBER", help="The badge that they get instead.")
@json_option
def lost_badge(person: str, new: str, as_json: bool) -> None:
    """Stop a person's badge, and report whoever tries it."""
    engine = open_engine()
    _changed(engine, engine.roster.lose_badge(person, new=new), "Stopped the badge of", as_json)


@people.command("found-badge")
@click.argument("badge")
@json_option
def found_badge(badge: str, as_json: bool) -> None:
    """Stop reporting a lost badge. Its owner gets it back, unless they have another."""
    engine = open_engine()
    _changed(engine, engine.roster.find_badge(badge), "Found the badge of", as_json)


@people.command()
@person_argument
@click.option("--until", metavar="DATE", help="The exemption's last day, as YYYY-MM-DD.")
@click.option("--end", is_flag=True, help="End the exemption now.")
@json_option
def exempt(person: str, until: str | None, end: bool, as_json: bool) -> None:
    """Let a person in by badge and PIN alone, for a time."""
    if bool(until) == end:
        raise InputError("An exemption needs an end; pass either --until DATE or --end.")
    engine = open_engine()
    listing = engine.roster.set(person, exempt_until=until or "")
    _changed(engine, listing, "Ended the exemption of" if end else "Exempted", as_json)


@people.command()
@person_argument
@json_option
def unlock(person: str, as_json: bool) -> None:
    """Clear a person's failures, and the lock that they caused."""
    engine = open_engine()
    _changed(engine, engine.roster.unlock(person), "Unlocked", as_json)


@people.command()
@person_argument
@click.option(
    "--second-chances", is_flag=True, help="Only those, and what was learned through them."
)
@json_option
def unlearn(person: str, second_chances: bool, as_json: bool) -> None:
    """Discard the days that doors have learned of a person. Their enrolment stays."""
    count = open_engine().roster.unlearn(person, only_second_chances=second_chances)
    report(as_json, {"name": person, "days": count}, f"Discarded {counted(count, 'learned day')}.")


def _changed(
    engine: Engine, listing: PersonStatus, verb: str, as_json: bool, *, rules: bool = False
) -> None:
    text, zone = (
        f"{verb} {listing.person.name}; their status is {listing.status}.",
        engine.zone,
    )
    if rules:
        warn(*listing.warnings)
        text += f"\nAccess: {access_text(listing.person, zone)}."
    report(as_json, listing.to_json(zone), text)


@people.command()
@person_argument
@yes_option
@json_option
def remove(person: str, yes: bool, as_json: bool) -> None:
    """Delete a person and their key. At a terminal, it asks first."""
    engine = open_engine().connect()
    if not yes and sys.stdin.isatty() and not confirmed(f"Remove {person} for good?"):
        raise click.Abort
    engine.remove(person)
    text = engine.store.removal_text(person)
    report(as_json, {"name": person}, text)


@people.command()
@person_argument
@click.argument("file", required=False, type=PATH)
@json_option
def export(person: str, file: Path | None, as_json: bool) -> None:
    """Give a person their data, as JSON, in FILE or on standard output."""
    refuse_to_overwrite([], file)
    data = open_engine().roster.export(person)
    if file is None:
        report(True, data, "")
        return
    with writing_for_user(file) as stream:
        stream.write(json.dumps(data, indent=1).encode() + b"\n")
    text = f"Wrote {person}'s data to {file}. It is health data, and it is not encrypted."
    report(as_json, {"name": data["name"], "path": str(file)}, text)
