"""`logins`."""

from __future__ import annotations

import click

from authcore.cli.context import json_option, open_engine
from authcore.cli.display import report, table


@click.group()
def logins() -> None:
    """Say whose heartbeat opens which Linux account.

    Failed log-ins are counted apart from failures at doors. `people unlock` clears both.
    """


@logins.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List the accounts, with each person's failed log-ins."""
    found = open_engine().logins.everyone()
    rows = (
        (each["account"], each["person"], f"{each['failures']}{', locked' * each['locked']}")
        for each in found
    )
    text = table(("account", "person", "failures"), rows) if found else "No account is mapped."
    report(as_json, found, text)


@logins.command()
@click.argument("account")
@click.argument("person")
@json_option
def add(account: str, person: str, as_json: bool) -> None:
    """Let PERSON log in to ACCOUNT by heartbeat."""
    added = open_engine().logins.add(account, person)
    report(as_json, added, f"{added['person']} may log in to {account} by heartbeat.")


@logins.command()
@click.argument("account")
@json_option
def remove(account: str, as_json: bool) -> None:
    """Let nobody log in to ACCOUNT by heartbeat."""
    open_engine().logins.remove(account)
    report(as_json, {"account": account}, f"Nobody logs in to {account} by heartbeat now.")
