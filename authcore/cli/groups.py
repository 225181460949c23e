"""`groups` and `holidays`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from authcore.cli.context import open_engine
from authcore.cli.display import ListingGroup, report, table, warn
from authcore.cli.options import F
from authcore.text import counted

if TYPE_CHECKING:
    from authcore.admin.groups import GroupStatus

name_argument = click.argument("name")
persons_argument = click.argument("persons", nargs=-1, required=True, metavar="PERSON...")


@click.group(cls=ListingGroup)
def groups() -> None:
    """Give many people the same doors and hours.

    A member gets in where and when any of their groups allows, within their own limits.
    """


@groups.command("list")
def list_groups() -> None:
    """List the groups."""
    found = open_engine().groups.all()
    rows = ((s.group.name, *s.group.described().values(), len(s.members)) for s in found)
    text = table(("group", "doors", "hours", "holidays", "members"), rows)
    none = "There are no groups; make one with `authcore groups add`."
    report([status.to_json() for status in found], text if found else none)


@groups.command()
@name_argument
def show(name: str) -> None:
    """Show a group, and its members."""
    status = open_engine().groups.get(name)
    rows = {"group": status.group.name, **status.group.described(), "members": status.members}
    report(status.to_json(), table((), rows.items()))


def _rule_options(command: F) -> F:
    doors = click.option("--doors", metavar="A,B", help='Its doors. "" is all.')
    hours = click.option("--hours", metavar="TEXT", help='Such as "Mon-Fri 08:00-18:00".')
    holidays = click.option(
        "--on-holidays/--not-on-holidays", default=None, help="Whether it is open on holidays."
    )
    return name_argument(doors(hours(holidays(command))))


@groups.command("add")
@_rule_options
def add_group(name: str, **rules: Any) -> None:
    """Make a group. Without limits, it has every door at any time but on holidays."""
    given = {field: value for field, value in rules.items() if value is not None}
    _report_saved(open_engine().groups.add(name, **given), "Added")


@groups.command("set")
@_rule_options
def set_(name: str, **rules: Any) -> None:
    """Change a group, for all its members at once."""
    _report_saved(open_engine().groups.set(name, **rules), "Changed")


def _report_saved(status: GroupStatus, verb: str) -> None:
    warn(*status.warnings)
    members = counted(len(status.members), "member")
    rules = "doors: {doors}; hours: {hours}; {holidays} on holidays"
    text = f"{verb} {status.group.name} ({rules.format(**status.group.described())}; {members})."
    report(status.to_json(), text)


@groups.command("remove")
@name_argument
@click.option("--force", is_flag=True, help="Even with members, who lose what it gave them.")
def remove_group(name: str, force: bool) -> None:
    """Delete a group. Nobody gains access by that."""
    gone = open_engine().groups.remove(name, force=force)
    text = f"Removed {gone.group.name}, which had {counted(len(gone.members), 'member')}."
    report(gone.to_json(), text)


@groups.command()
@name_argument
@persons_argument
def join(name: str, persons: tuple[str, ...]) -> None:
    """Put people in a group. From then on, only their groups let them in."""
    _report_members(open_engine().groups.join(name, persons), "")


@groups.command()
@name_argument
@persons_argument
def leave(name: str, persons: tuple[str, ...]) -> None:
    """Take people out of a group."""
    note = " Whoever is left in no group has no access."
    _report_members(open_engine().groups.leave(name, persons), note)


def _report_members(status: GroupStatus, note: str) -> None:
    text = f"{status.group.name} now has {counted(len(status.members), 'member')}.{note}"
    report(status.to_json(), text)


@click.group(cls=ListingGroup)
def holidays() -> None:
    """Close the doors to groups on some days.

    A group that is open --on-holidays still gets in, as does anyone who has never had a group.
    """


@holidays.command("list")
def list_holidays() -> None:
    """List the holidays."""
    found = open_engine().holidays.all()
    rows = ((h.first, h.last, "yes" if h.yearly else "no", h.name or None) for h in found)
    none = "There are no holidays; add one with `authcore holidays add`."
    text = table(("first", "last", "yearly", "name"), rows) if found else none
    report([holiday.to_json() for holiday in found], text)


@holidays.command("add")
@click.argument("day")
@click.argument("name", default="")
@click.option("--until", default="", metavar="DATE", help="Its last day, if it has several.")
@click.option("--yearly", is_flag=True, help="On the same dates every year.")
def add_holiday(day: str, name: str, until: str, yearly: bool) -> None:
    """Make DAY, as YYYY-MM-DD, a holiday."""
    holiday = open_engine().holidays.add(day, until=until, name=name, yearly=yearly)
    warn(*holiday.warnings)
    report(holiday.to_json(), f"Added the holiday {holiday}.")


@holidays.command("remove")
@click.argument("day")
def remove_holiday(day: str) -> None:
    """Delete the holiday that begins on DAY."""
    holiday = open_engine().holidays.remove(day)
    report(holiday.to_json(), f"Removed the holiday {holiday}.")
