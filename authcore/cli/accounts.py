"""`operators`, `tokens` and `logins`: who may sign in, call the service, or log in."""

import click

from authcore.cli.inputs import JsonGroup, given, open_engine, secret
from authcore.cli.outputs import report, report_list, warn
from authcore.policy.policy import ROLES, Role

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
    report_list(found, ("name", "role", "locked"), "There are none, so any key is an admin.")


@operators.command("add")
@name_argument
@click.option("--role", type=_ROLE, required=True, help="The first operator must be an admin.")
def add_operator(name: str, role: str) -> None:
    """Add an operator. Their secret is asked for, or read from standard input."""
    engine = open_engine()
    text = f"Added {name}, as {role}."
    if engine.actor is None:  # Only the first can be added without signing in.
        text += " From now on, sign in with `authcore --operator NAME COMMAND`."
        text += "\nOnly a recovery key replaces a lost admin's secret: see `key add-recovery`."
    report(engine.operators.add(name, role, secret(f"New secret for {name}", new=True)), text)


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


tokens = JsonGroup(help="Let programs call the service, each with a token of its own.")


@tokens.command("list")
def list_tokens() -> None:
    """List the tokens, without their secrets."""
    found = open_engine().tokens.everyone()
    report_list(found, ("name", "role", "created", "expires", "expired"), "There are no tokens.")


@tokens.command("add")
@name_argument
@click.option("--role", type=_ROLE, required=True, help="What it may do.")
@click.option("--expires", metavar="DATE", help="Its last day, or a time. Default: never.")
def add_token(name: str, role: Role, expires: str | None) -> None:
    """Make a token, and print it. The audit calls its holder NAME."""
    made = open_engine().tokens.add(name, role, expires)
    report(made, made["token"])
    if not given("json"):
        warn("Keep this token secret. It is not stored, so it cannot be shown again.")


@tokens.command("remove")
@name_argument
def remove_token(name: str) -> None:
    """Withdraw a token, at once."""
    open_engine().tokens.remove(name)
    report({"name": name}, f"Withdrew the token {name}.")


logins = JsonGroup(help="Say whose heartbeat opens which Linux account.")


@logins.command("list")
def list_logins() -> None:
    """List the accounts. Failed log-ins count apart from doors; `people unlock` clears both."""
    found = open_engine().logins.everyone()
    report_list(found, ("account", "person", "failures", "locked"), "No account is mapped.")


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
