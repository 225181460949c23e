"""`people`."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from authcore.cli.context import (
    PATH,
    confirmed,
    json_option,
    open_engine,
    refuse_to_overwrite,
    secret,
    yes_option,
)
from authcore.cli.display import report, say, table, warn
from authcore.errors import InputError
from authcore.files import writing_for_user
from authcore.text import counted

if TYPE_CHECKING:
    from authcore.admin.people import PeopleAdmin, PersonStatus

person_argument = click.argument("person")


@click.group()
def people() -> None:
    """List, change, import, export and remove people. Changes apply at every door at once.

    `authcore enroll` adds a person.
    """


@people.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List everyone."""
    roster = open_engine().roster
    everyone = roster.everyone()
    if as_json:
        report(as_json, [listing.to_json(roster.zone) for listing in everyone], "")
    elif everyone:
        rows = ((entry.person.name, entry.status, entry.person.templates) for entry in everyone)
        say(table(("name", "status", "templates"), rows))
    else:
        say("Nobody is enrolled yet; use `authcore enroll`.")


@people.command()
@person_argument
@json_option
def show(person: str, as_json: bool) -> None:
    """Show a person's details, standing and templates."""
    shown = open_engine().roster.show(person)
    consent = shown["consent"]
    rows = {
        **shown,
        "consent": consent and f"{consent['note']}, {consent['time']}",
        "has_pin": "yes" if shown["has_pin"] else "no",
        "doors": shown["doors"] or "all",
        "hours": shown["hours"] or "any time",
    }
    for modality, stored in rows.pop("modalities").items():
        rows[f"{modality} enrolled"] = [template["created"] for template in stored["templates"]]
        rows[f"{modality} learned"] = [
            day["created"][:10] + " (second chance)" * day["second_chance"]
            for day in stored["learned"]
        ]
    rows["misses"] = ["near" if miss["near"] else "far" for miss in shown["misses"]]
    report(as_json, shown, table((), ((k.replace("_", " "), v) for k, v in rows.items())))


@people.command("set")
@person_argument
@click.option("--name", metavar="NAME", help="Their new name.")
@click.option("--badge", metavar="NUMBER", help="Their badge.")
@click.option(
    "--pin/--no-pin", default=None, help="Ask for a new PIN (or read stdin), or clear it."
)
@click.option("--expires", metavar="DATE", help="The last day of their access, as YYYY-MM-DD.")
@click.option("--doors", metavar="A,B", help="The only doors that they may use.")
@click.option("--hours", metavar="TEXT", help='Such as "Mon-Fri 08:00-18:00; Sat 09:00-12:00".')
@click.option("--disable/--enable", "disabled", default=None, help="Turn their access off or on.")
@json_option
def set_(
    person: str, pin: bool | None, disabled: bool | None, as_json: bool, **texts: str | None
) -> None:
    """Change a person's details. An empty value, such as --hours "", clears one."""
    roster = open_engine().roster
    given = {name: text for name, text in texts.items() if text is not None}
    if pin is not None:
        roster.get(person)
        given["pin"] = secret("New PIN", new=True) if pin else ""
    _changed(roster, roster.set(person, disabled=disabled, **given), "Changed", as_json)


@people.command()
@person_argument
@click.option("--until", metavar="DATE", help="The exemption's last day, as YYYY-MM-DD.")
@click.option("--end", is_flag=True, help="End the exemption now.")
@json_option
def exempt(person: str, until: str | None, end: bool, as_json: bool) -> None:
    """Let a person in by badge and PIN alone, for a time."""
    if bool(until) == end:
        raise InputError("An exemption needs an end; pass either --until DATE or --end.")
    roster = open_engine().roster
    listing = roster.set(person, exempt_until=until or "")
    _changed(roster, listing, "Ended the exemption of" if end else "Exempted", as_json)


@people.command()
@person_argument
@json_option
def unlock(person: str, as_json: bool) -> None:
    """Clear a person's failures, and the lock that they caused."""
    roster = open_engine().roster
    _changed(roster, roster.unlock(person), "Unlocked", as_json)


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


def _changed(roster: PeopleAdmin, listing: PersonStatus, verb: str, as_json: bool) -> None:
    text = f"{verb} {listing.person.name}; their status is {listing.status}."
    report(as_json, listing.to_json(roster.zone), text)


@people.command()
@person_argument
@yes_option
@json_option
def remove(person: str, yes: bool, as_json: bool) -> None:
    """Delete a person, and destroy their key. At a terminal, it asks first."""
    engine = open_engine().unlock()
    if not yes and sys.stdin.isatty() and not confirmed(f"Remove {person} for good?"):
        raise click.Abort
    engine.remove(person)
    text = f"Removed {person}, and destroyed their key. Earlier backups still hold them."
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


@people.command("import")
@click.argument("file", type=PATH)
@json_option
def import_(file: Path, as_json: bool) -> None:
    """Add people from a CSV, all or nothing.

    It needs a `name` column, and may have `badge`, `hours`, `doors` and `expires`.
    """
    count, ignored = open_engine().roster.import_file(file)
    if ignored:
        warn(f"Ignored columns: {', '.join(ignored)}.")
    text = f"Imported {counted(count, 'person', 'people')}; they await enrolment."
    report(as_json, {"people": count, "ignored_columns": ignored}, text)
