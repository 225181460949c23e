"""`operators`."""

from __future__ import annotations

import click

from authcore.cli.context import json_option, open_engine, secret
from authcore.cli.display import report, table
from authcore.policy.roles import ROLES

name_argument = click.argument("name")
_ROLE = click.Choice(ROLES, case_sensitive=False)


@click.group()
def operators() -> None:
    """Name who runs the site. Once there is one, a key alone can only run a door.

    An admin may do anything. An enroller looks after people, but not rules or keys. An auditor
    reads. A verifier asks for decisions. Sign in with `authcore --operator NAME COMMAND`.
    """


@operators.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List the operators."""
    found = open_engine().operators.everyone()
    rows = ((each["name"], each["role"], "locked" * each["locked"] or " ") for each in found)
    text = table(("name", "role", ""), rows) if found else "There are none, so any key is an admin."
    report(as_json, found, text)


@operators.command()
@name_argument
@click.option("--role", type=_ROLE, required=True, help="The first operator must be an admin.")
@json_option
def add(name: str, role: str, as_json: bool) -> None:
    """Add an operator. Their secret is asked for, or read from standard input."""
    admin = open_engine().operators
    first = not admin.exist()
    added = admin.add(name, role, secret(f"New secret for {name}", new=True))
    text = f"Added {added['name']}, as {role}."
    if first:
        text += (
            " From now on, sign in with `authcore --operator NAME COMMAND`."
            "\nIf every admin's secret is lost, only a recovery key helps: see `key add-recovery`."
        )
    report(as_json, added, text)


@operators.command("set")
@name_argument
@click.option("--role", type=_ROLE, help="Their new role.")
@click.option("--secret", "new_secret", is_flag=True, help="Ask for a new secret, or read stdin.")
@json_option
def set_(name: str, role: str | None, new_secret: bool, as_json: bool) -> None:
    """Change an operator's role or secret, and end any lock on them."""
    admin = open_engine().operators
    typed = secret(f"New secret for {name}", new=True) if new_secret else None
    changed = admin.set(name, role=role, secret=typed)
    report(as_json, changed, f"Changed {changed['name']}; their role is {changed['role']}.")


@operators.command()
@name_argument
@json_option
def remove(name: str, as_json: bool) -> None:
    """Remove an operator. The audit keeps their name."""
    open_engine().operators.remove(name)
    report(as_json, {"name": name}, f"Removed the operator {name}.")


@operators.command()
@name_argument
@json_option
def recover(name: str, as_json: bool) -> None:
    """Make NAME an admin with a new secret, from the site's recovery key."""
    admin, key = open_engine(sign_in=False).operators, secret("Recovery key")
    made = admin.recover(name, key, secret(f"New secret for {name}", new=True))
    report(as_json, made, f"{made['name']} is an admin, with the new secret.")
