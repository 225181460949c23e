"""`people`, and the `groups` and `holidays` that say where and when they get in."""

import dataclasses
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from authcore.cli import inputs
from authcore.cli.inputs import PATH, open_engine, pairs_option, secret, together
from authcore.cli.outputs import report, report_list, table, warn, write_csv, writing
from authcore.errors import InputError
from authcore.policy.person import STAFF_FIELDS, access_text
from authcore.text import counted, csv_bytes

if TYPE_CHECKING:
    from authcore.admin.people import PersonStatus
    from authcore.admin.rules import GroupStatus
    from authcore.engine import Engine

person_argument = click.argument("person")
name_argument = click.argument("name")
members_argument = click.argument("persons", nargs=-1, required=True, metavar="PERSON...")
detail_options = together(
    click.option("--employee-id", metavar="ID", help="What a staff list knows them by."),
    click.option("--badge", metavar="NUMBER", help="Their badge."),
    click.option("--groups", metavar="A,B", help="Only these let them in. `none` is no access."),
    click.option("--doors", metavar="A,B", help="The only doors that they may use."),
    click.option("--hours", metavar="TEXT", help='Such as "Mon-Fri 08:00-18:00; Sat 09:00-12:00".'),
    click.option("--starts", metavar="DATE", help="The first day of their access, as YYYY-MM-DD."),
    click.option("--expires", metavar="DATE", help="The last day of their access."),
)
rule_options = together(
    click.option("--doors", metavar="A,B", help='Its doors. "" is all.'),
    click.option("--hours", metavar="TEXT", help='Such as "Mon-Fri 08:00-18:00".'),
    click.option("--on-holidays/--not-on-holidays", default=None, help="Open on holidays, or not."),
)
people = inputs.JsonGroup(help="Look after people. Changes apply at every door at once.")
groups = inputs.ListingGroup(help="A member gets in where and when any of their groups allows.")
holidays = inputs.ListingGroup(help="Close the doors to groups on some days.")


@people.command("list")
@inputs.csv_option
def list_people(csv: Path | None) -> None:
    """List everyone. With --csv, it is a staff list that `people import` reads."""
    engine = open_engine()
    if csv:
        write_csv(csv, engine.staff.export)
    else:
        found = [status.to_json(engine.zone) for status in engine.roster.everyone()]
        fields = ("name", "status", "templates", "groups")
        report_list(found, fields, "Nobody is enrolled yet; use `authcore enroll`.")


@people.command()
@person_argument
def show(person: str) -> None:
    """Show a person's details, failures and templates."""
    shown = open_engine().roster.show(person)
    rows = dict(shown)
    for limit, unlimited in (("doors", "all"), ("hours", "any time")):
        if not shown[limit]:
            rows[limit] = unlimited if shown["groups"] is None else "their groups'"
    del rows["warnings"]
    for modality, stored in rows.pop("modalities").items():
        rows[f"{modality} enrolled"] = [template["created"] for template in stored["templates"]]
        rows[f"{modality} learned"] = [
            day["created"][:10] + " (second chance)" * day["second_chance"]
            for day in stored["learned"]
        ]
    rows["misses"] = ["near" if miss["near"] else "far" for miss in shown["misses"]]
    report(shown, table((field.replace("_", " "), value) for field, value in rows.items()))


@people.command()
@person_argument
@detail_options
@click.option("--pin", is_flag=True, help="Ask for their PIN (or read stdin).")
@click.option("--visitor", is_flag=True, help="A day pass for today or --starts, and its code.")
def add(person: str, pin: bool, visitor: bool, **texts: str | None) -> None:
    """Add a person, to await enrolment."""
    engine, details = open_engine().connect(), inputs.without_none(texts)
    if pin:
        details["pin"] = secret("New PIN", new=True)
    if visitor:
        status, issued = engine.invitations.visitor(person, details.pop("starts", ""), **details)
        text = f"Day pass for {issued.person}: {access_text(status.person, engine.zone)}."
        text += f"\nThey type {issued.code} at the kiosk to enrol."
        report({**status.to_json(engine.zone), "code": issued.code}, text)
    else:
        _report_person(engine, engine.roster.add(person, **details), "Added")


@people.command("set")
@person_argument
@click.option("--name", metavar="NAME", help="Their new name.")
@detail_options
@click.option("--pin/--no-pin", default=None, help="Ask for a PIN (or read stdin), or clear it.")
@click.option("--disable/--enable", "disabled", default=None, help="Turn their access off or on.")
def set_(person: str, pin: bool | None, disabled: bool | None, **texts: str | None) -> None:
    """Change a person's details. An empty value, such as --hours "", lifts that limit."""
    engine, details = open_engine(), inputs.without_none(texts)
    if pin is not None:
        engine.roster.get(person)
        details["pin"] = secret("New PIN", new=True) if pin else ""
    _report_person(engine, engine.roster.set(person, disabled=disabled, **details), "Changed")


@people.command("lost-badge")
@person_argument
@click.option("--new", default="", metavar="NUMBER", help="The badge that they get instead.")
def lost_badge(person: str, new: str) -> None:
    """Stop a person's badge, and report whoever tries it."""
    engine = open_engine()
    _report_person(engine, engine.roster.lose_badge(person, new=new), "Stopped the badge of")


@people.command("found-badge")
@click.argument("badge")
def found_badge(badge: str) -> None:
    """Stop reporting a lost badge. Its owner gets it back, unless they have another."""
    engine = open_engine()
    _report_person(engine, engine.roster.find_badge(badge), "Found the badge of")


@people.command()
@person_argument
@click.option("--until", metavar="DATE", help="The exemption's last day, as YYYY-MM-DD.")
@click.option("--end", is_flag=True, help="End the exemption now.")
def exempt(person: str, until: str | None, end: bool) -> None:
    """Let a person in by badge and PIN alone, for a time."""
    if bool(until) == end:
        raise InputError("An exemption needs an end; pass either --until DATE or --end.")
    engine = open_engine()
    status = engine.roster.set(person, exempt_until=until or "")
    _report_person(engine, status, "Ended the exemption of" if end else "Exempted")


@people.command()
@person_argument
def unlock(person: str) -> None:
    """Clear a person's failures, and the lock that they caused."""
    engine = open_engine()
    _report_person(engine, engine.roster.unlock(person), "Unlocked")


@people.command()
@person_argument
@click.option("--second-chances", is_flag=True, help="Only those, and what they went on to teach.")
def unlearn(person: str, second_chances: bool) -> None:
    """Discard the days that doors have learned of a person. Their enrolment stays."""
    count = open_engine().roster.unlearn(person, only_second_chances=second_chances)
    report({"name": person, "days": count}, f"Discarded {counted(count, 'learned day')}.")


def _report_person(engine: "Engine", status: "PersonStatus", verb: str) -> None:
    text = f"{verb} {status.person.name}; their status is {status.status}."
    if status.status != "disabled":
        text += f"\nAccess: {access_text(status.person, engine.zone)}."
    report(status.to_json(engine.zone), text)


@people.command()
@person_argument
@inputs.yes_option
def remove(person: str, yes: bool) -> None:
    """Delete a person and their key. At a terminal, it asks first."""
    engine = open_engine().connect()
    if not yes and sys.stdin.isatty() and not inputs.confirmed(f"Remove {person} for good?"):
        raise click.Abort
    engine.remove(person)
    report({"name": person}, engine.store.removal_text(person))


@people.command()
@person_argument
@click.argument("file", required=False, type=PATH)
def export(person: str, file: Path | None) -> None:
    """Give a person their data, as JSON, in FILE or on standard output."""
    with writing(file) as stream:
        data = open_engine().roster.export(person)
        stream.write(json.dumps(data, indent=1).encode() + b"\n")
    if file:
        text = f"Wrote {person}'s data to {file}. It is health data, and it is not encrypted."
        report({"name": data["name"], "path": str(file)}, text)


@people.command("import")
@click.argument("file", type=PATH)
@click.option("--update", is_flag=True, help="Also change known people, found by employee ID.")
@click.option("--disable-missing", is_flag=True, help="Disable those whose ID is no longer listed.")
@click.option("--groups", default="", metavar="A,B", help="For new people whose row names none.")
@click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing.")
@click.option("--force", is_flag=True, help="Disable the missing even if they are most people.")
@pairs_option("--column", "columns", "HEADING=FIELD", f"One of {', '.join(STAFF_FIELDS)}.")
@click.option("--ignore-column", "ignore_columns", metavar="NAME", multiple=True, help="Skip it.")
@pairs_option("--status", "statuses", "WORD=active|disabled", "What a status word means.")
def import_(file: Path, **how: Any) -> None:
    """Add or update people from a staff list in CSV or Excel, all or nothing.

    An unknown column or status that could keep a leaver in stops the import.
    """
    done = open_engine().staff.import_file(file, **how)
    if done.ignored_columns:
        warn(f"Ignored columns: {', '.join(done.ignored_columns)}.")
    if done.missing and not done.disabled:
        count = counted(len(done.missing), "person", "people")
        warn(f"The list lacks {count} with an employee ID; --disable-missing would disable them.")
    text = "\n".join([*done.lines(), done.summary()])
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
@inputs.csv_option
def invite(persons: list[str], awaiting: bool, group: str, valid: str, csv: Path | None) -> None:
    """Make codes for enrolling at the kiosk. Each enrols whoever types it, so keep them private."""
    if bool(persons) == bool(awaiting or group):
        raise InputError("Say whom to invite: name them, or else pass --awaiting or --group.")
    invitations = open_engine().invitations

    def issue() -> list[dict[str, str]]:
        made = invitations.batch(persons or None, valid, group=group)
        warn(*made.warnings)
        return [dataclasses.asdict(each) for each in made]

    fields = ("person", "code", "expires")
    if csv:
        write_csv(csv, lambda: csv_bytes([fields, *map(dict.values, issue())]))
    else:
        report_list(issue(), fields, "Nobody awaits enrolment.")


@groups.command("list")
def list_groups() -> None:
    """List the groups."""
    found = open_engine().groups.all()
    rows = [(s.group.name, *s.group.described().values(), len(s.members)) for s in found]
    text = table([("group", "doors", "hours", "holidays", "members"), *rows])
    none = "There are no groups; make one with `authcore groups add`."
    report([status.to_json() for status in found], text if found else none)


@groups.command("show")
@name_argument
def show_group(name: str) -> None:
    """Show a group, and its members."""
    status = open_engine().groups.get(name)
    rows = {"group": status.group.name, **status.group.described(), "members": status.members}
    report(status.to_json(), table(rows.items()))


@groups.command("add")
@name_argument
@rule_options
def add_group(name: str, **rules: Any) -> None:
    """Make a group. Without limits, it has every door at any time but on holidays."""
    _report_group(open_engine().groups.add(name, **inputs.without_none(rules)), "Added")


@groups.command("set")
@name_argument
@rule_options
def set_group(name: str, **rules: Any) -> None:
    """Change a group, for all its members at once."""
    _report_group(open_engine().groups.set(name, **rules), "Changed")


@groups.command("remove")
@name_argument
@click.option("--force", is_flag=True, help="Even with members, who lose what it gave them.")
def remove_group(name: str, force: bool) -> None:
    """Delete a group. Nobody gains access by that."""
    _report_group(open_engine().groups.remove(name, force=force), "Removed")


@groups.command()
@name_argument
@members_argument
def join(name: str, persons: tuple[str, ...]) -> None:
    """Put people in a group. From then on, only their groups let them in."""
    _report_group(open_engine().groups.join(name, persons), "Put them in")


@groups.command()
@name_argument
@members_argument
def leave(name: str, persons: tuple[str, ...]) -> None:
    """Take people out of a group."""
    _report_group(open_engine().groups.leave(name, persons), "Took them out of")
    if not inputs.given("json"):
        warn("Whoever is left in no group has no access.")


def _report_group(status: "GroupStatus", verb: str) -> None:
    members = counted(len(status.members), "member")
    rules = "doors: {doors}; hours: {hours}; {holidays} on holidays"
    text = f"{verb} {status.group.name} ({rules.format(**status.group.described())}; {members})."
    report(status.to_json(), text)


@holidays.command("list")
def list_holidays() -> None:
    """List the holidays."""
    found = [holiday.to_json() for holiday in open_engine().holidays.all()]
    report_list(found, ("first", "last", "yearly", "name"), "There are no holidays.")


@holidays.command("add")
@click.argument("day")
@click.argument("name", default="")
@click.option("--until", default="", metavar="DATE", help="Its last day, if it has several.")
@click.option("--yearly", is_flag=True, help="On the same dates every year.")
def add_holiday(day: str, name: str, until: str, yearly: bool) -> None:
    """Make DAY, as YYYY-MM-DD, a holiday."""
    holiday = open_engine().holidays.add(day, until=until, name=name, yearly=yearly)
    report(holiday.to_json(), f"Added the holiday {holiday}.")


@holidays.command("remove")
@click.argument("day")
def remove_holiday(day: str) -> None:
    """Delete the holiday that begins on DAY."""
    holiday = open_engine().holidays.remove(day)
    report(holiday.to_json(), f"Removed the holiday {holiday}.")
