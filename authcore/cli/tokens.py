"""`tokens`."""

from __future__ import annotations

import click

from authcore.cli.context import json_option, open_engine
from authcore.cli.display import report, table, warn
from authcore.policy.roles import ROLES, Role


@click.group()
def tokens() -> None:
    """Let programs call the service, each with a token of its own."""


@tokens.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List the tokens, without their secrets."""
    found = open_engine().tokens.everyone()
    rows = (
        (t["name"], t["role"], t["created"], "expired" if t["expired"] else t["expires"] or "never")
        for t in found
    )
    text = table(("name", "role", "created", "expires"), rows) if found else "There are no tokens."
    report(as_json, found, text)


@tokens.command()
@click.argument("name")
@click.option("--role", type=click.Choice(ROLES), required=True, help="What it may do.")
@click.option("--expires", metavar="DATE", help="Its last day, or a time. Default: never.")
@json_option
def add(name: str, role: Role, expires: str | None, as_json: bool) -> None:
    """Make a token, and print it. The audit calls its holder NAME."""
    made = open_engine().tokens.add(name, role, expires)
    report(as_json, made, made["token"])
    if not as_json:
        warn("Keep this token secret. It is not stored, so it cannot be shown again.")


@tokens.command()
@click.argument("name")
@json_option
def remove(name: str, as_json: bool) -> None:
    """Withdraw a token, at once."""
    open_engine().tokens.remove(name)
    report(as_json, {"name": name}, f"Withdrew the token {name}.")
