"""`doors`."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import click

from authcore.cli.context import json_option, listing_group, open_engine
from authcore.cli.display import report, table, warn
from authcore.errors import AuthcoreError, InputError

if TYPE_CHECKING:
    from authcore.admin.doors import DoorStatus
    from authcore.policy.groups import Lockdown

names_argument = click.argument("names", nargs=-1, metavar="[DOOR]...")
all_option = click.option("--all", "everywhere", is_flag=True, help="Every door.")


@listing_group
def doors() -> None:
    """See each door's state, lock down one or all, or release one."""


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
    admin = open_engine().doors
    _report(admin.lock_down(_chosen(names, everywhere), force=force), as_json)
    warn(*admin.out_of_reach(names))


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
