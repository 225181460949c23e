"""`operators`, `tokens` and `logins`: who may sign in, call the service, or log in."""

import click

from authcore.cli.context import open_engine, secret
from authcore.cli.display import JsonGroup, report, table, wants_json, warn
from authcore.policy.roles import ROLES, Role

name_argument = click.argument("name")
_ROLE = click.Choice(ROLES, case_sensitive=False)


@click.group(cls=JsonGroup)
def operators() -> None:
    """Name who runs the site. Once there is one, a key alone can only run a door.

    An admin may do anything. An enroller looks after people, but not rules or keys. An auditor
    reads. A verifier asks for decisions. Sign in with `authcore --operator NAME COMMAND`.
    """


@operators.command("list")
def list_operators() -> None:
    """List the operators."""
    found = open_engine().operators.everyone()
    rows = ((each["name"], each["role"], "locked" if each["locked"] else " ") for each in found)
    text = table(("name", "role", ""), rows) if found else "There are none, so any key is an admin."
    report(found, text)


@operators.command("add")
@name_argument
@click.option("--role", type=_ROLE, required=True, help="The first operator must be an admin.")
def add_operator(name: str, role: str) -> None:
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
    report(added, text)


@operators.command("set")
@name_argument
@click.option("--role", type=_ROLE, help="Their new role.")
@click.option("--secret", "new_secret", is_flag=True, help="Ask for a new secret, or read stdin.")
def set_operator(name: str, role: str | None, new_secret: bool) -> None:
    """Change an operator's role or secret, and end any lock on them."""
    admin = open_engine().operators
    typed = secret(f"New secret for {name}", new=True) if new_secret else None
    changed = admin.set(name, role=role, secret=typed)
    report(changed, f"Changed {changed['name']}; their role is {changed['role']}.")


@operators.command("remove")
@name_argument
def remove_operator(name: str) -> None:
    """Remove an operator. The audit keeps their name."""
    open_engine().operators.remove(name)
    report({"name": name}, f"Removed the operator {name}.")


@operators.command()
@name_argument
def recover(name: str) -> None:
    """Make NAME an admin with a new secret, from the site's recovery key."""
    admin, key = open_engine(sign_in=False).operators, secret("Recovery key")
    made = admin.recover(name, key, secret(f"New secret for {name}", new=True))
    report(made, f"{made['name']} is an admin, with the new secret.")


@click.group(cls=JsonGroup)
def tokens() -> None:
    """Let programs call the service, each with a token of its own."""


@tokens.command("list")
def list_tokens() -> None:
    """List the tokens, without their secrets."""
    found = open_engine().tokens.everyone()
    rows = (
        (t["name"], t["role"], t["created"], "expired" if t["expired"] else t["expires"] or "never")
        for t in found
    )
    text = table(("name", "role", "created", "expires"), rows) if found else "There are no tokens."
    report(found, text)


@tokens.command("add")
@name_argument
@click.option("--role", type=_ROLE, required=True, help="What it may do.")
@click.option("--expires", metavar="DATE", help="Its last day, or a time. Default: never.")
def add_token(name: str, role: Role, expires: str | None) -> None:
    """Make a token, and print it. The audit calls its holder NAME."""
    made = open_engine().tokens.add(name, role, expires)
    report(made, made["token"])
    if not wants_json():
        warn("Keep this token secret. It is not stored, so it cannot be shown again.")


@tokens.command("remove")
@name_argument
def remove_token(name: str) -> None:
    """Withdraw a token, at once."""
    open_engine().tokens.remove(name)
    report({"name": name}, f"Withdrew the token {name}.")


@click.group(cls=JsonGroup)
def logins() -> None:
    """Say whose heartbeat opens which Linux account.

    Failed log-ins are counted apart from failures at doors. `people unlock` clears both.
    """


@logins.command("list")
def list_logins() -> None:
    """List the accounts, with each person's failed log-ins."""
    found = open_engine().logins.everyone()
    rows = (
        (each["account"], each["person"], each["failures"], "locked" if each["locked"] else " ")
        for each in found
    )
    text = table(("account", "person", "failures", ""), rows) if found else "No account is mapped."
    report(found, text)


@logins.command("add")
@click.argument("account")
@click.argument("person")
def add_login(account: str, person: str) -> None:
    """Let PERSON log in to ACCOUNT by heartbeat."""
    added = open_engine().logins.add(account, person)
    report(added, f"{added['person']} may log in to {account} by heartbeat.")


@logins.command("remove")
@click.argument("account")
def remove_login(account: str) -> None:
    """Let nobody log in to ACCOUNT by heartbeat."""
    open_engine().logins.remove(account)
    report({"account": account}, f"Nobody logs in to {account} by heartbeat now.")
