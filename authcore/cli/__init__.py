"""The `authcore` command. A subcommand's module is imported only when it runs."""

import collections
import contextlib
import gc
import importlib
import io
import os
import sys
import traceback
from pathlib import Path
from typing import NoReturn

import click
from click.shell_completion import CompletionItem

from authcore.errors import AuthcoreError, InputError
from authcore.options import suggest
from authcore.policy.settings import Site
from authcore.registry import Registry
from authcore.text import printable

_INTERRUPTED = 130
_FOLDER = click.Path(file_okay=False, path_type=Path)
_SECTIONS = {
    "Start here": {
        "demo": ("decide", "See it work on simulated people."),
        "init": ("store", "Make the site file, the store and its key."),
        "tui": ("run", "Open the operator's console."),
        "kiosk": ("run", "Run the unattended screen at a door."),
        "serve": ("run", "Answer other programs over HTTP, and log-in through PAM."),
    },
    "Decide": {
        "enroll": ("decide", "Enrol a person from recordings or a sensor."),
        "verify": ("decide", "Decide whether this is a given person."),
        "identify": ("decide", "Decide who this is, if anyone."),
    },
    "Measure": {
        "inspect": ("measure", "Show what each step does to a recording."),
        "evaluate": ("measure", "Measure error rates on a manifest of recordings."),
        "calibrate": ("measure", "Fit the threshold to this site's sensor and people."),
        "record": ("measure", "Save a capture from a sensor as EDF."),
    },
    "Administer": {
        "people": ("people", "Add, list, change, import, export and remove people."),
        "groups": ("people", "Give many people the same doors and hours."),
        "holidays": ("people", "Close the doors to groups on some days."),
        "doors": ("doors", "Set up and add doors; lock down, or release one."),
        "policy": ("doors", "Show and set what it takes to get in, for all doors."),
        "operators": ("accounts", "Name who runs the site, each with a role."),
        "tokens": ("accounts", "Let programs call the service."),
        "logins": ("accounts", "Say whose heartbeat opens which Linux account."),
        "audit": ("doors", "See who came in; read, check, export and prune the log."),
        "key": ("store", "Rotate the key; add passphrases and a recovery key."),
        "backup": ("store", "Write an encrypted backup."),
        "restore": ("store", "Check a backup, and restore the store from it."),
        "store": ("store", "Check the store, or move it to PostgreSQL."),
        "plugins": ("plugins", "List, write, enable and check plugins."),
        "doctor": ("doors", "Say what needs doing, most urgent first."),
    },
}
_COMMANDS = {name: entry for section in _SECTIONS.values() for name, entry in section.items()}


class _Authcore(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*_COMMANDS, *_plugin_commands(ctx)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return _plugin_commands(ctx).get(cmd_name)
        module = importlib.import_module(f"{__name__}.{_COMMANDS[cmd_name][0]}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name = args[0]
        if not (ctx.resilient_parsing or name.startswith("-") or self.get_command(ctx, name)):
            hint = suggest(name, self.list_commands(ctx))
            if any(plugin.name == name and not plugin.enabled for plugin in _registry(ctx).plugins):
                hint = f"allow that plugin first, with `authcore plugins enable {name}`."
            raise click.UsageError(f"There is no command named {name}; {hint}", ctx)
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, rows in _summaries(ctx).items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(9), summary) for name, summary in rows.items()])

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        summaries = collections.ChainMap(*_summaries(ctx).values())
        names = [name for name in summaries if name.startswith(incomplete)]
        commands = [CompletionItem(name, help=summaries[name]) for name in names]
        return [*commands, *click.Command.shell_complete(self, ctx, incomplete)]


def _summaries(ctx: click.Context) -> dict[str, dict[str, str]]:
    sections = {
        title: {name: summary for name, (_, summary) in commands.items()}
        for title, commands in _SECTIONS.items()
    }
    with contextlib.suppress(AuthcoreError):  # Help must work even when the site file does not.
        added = _plugin_commands(ctx)
        if added:
            sections["From plugins"] = {n: c.get_short_help_str(100) for n, c in added.items()}
    return sections


def _registry(ctx: click.Context) -> Registry:
    return Registry(Site.load(ctx.params.get("home")).allowed_plugins)


def _plugin_commands(ctx: click.Context) -> dict[str, click.Command]:
    provided = _registry(ctx).provided("command")
    return {name: found.factory for name, found in provided.items() if name not in _COMMANDS}


@click.group(
    cls=_Authcore,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 accepted or done, 1 rejected, 2 wrong usage or an unreadable file, "
    "3 retry, 4 refused by policy, 5 failure of store, key, plugin or sensor. The environment "
    "may give AUTHCORE_HOME, AUTHCORE_OPERATOR and AUTHCORE_OPERATOR_SECRET.",
)
@click.option("--home", type=_FOLDER, metavar="DIR", is_eager=True, help="The site's folder.")
@click.option("--operator", metavar="NAME", envvar="AUTHCORE_OPERATOR", help="Sign in as NAME.")
@click.version_option(package_name="authcore-biometrics", message="%(prog)s %(version)s")
def authcore(home: Path | None, operator: str | None) -> None:
    """Confirm who someone is from their heartbeat."""
    click.get_current_context().meta.update(home=home, operator=operator)


def run(arguments: list[str] | None = None) -> int:
    """Run one command line, and give its exit code. No error comes out as a traceback."""
    try:
        return authcore.main(arguments, prog_name="authcore", standalone_mode=False) or 0
    except click.ClickException as error:
        click.echo(printable(_usage_message(error)), err=True)
        return InputError.exit_code
    except click.Abort:
        click.echo("Cancelled.", err=True)
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("AUTHCORE_DEBUG"):
            traceback.print_exc()
        if isinstance(error, AuthcoreError):
            click.echo(printable(error), err=True)
            return error.exit_code
        # Not its message, which could quote a key or a template.
        advice = "run it again with AUTHCORE_DEBUG=1, and report what that prints"
        click.echo(f"authcore failed unexpectedly ({type(error).__name__}); {advice}.", err=True)
        return AuthcoreError.exit_code


def _usage_message(error: click.ClickException) -> str:
    context = getattr(error, "ctx", None)
    if context is None or isinstance(error, click.exceptions.NoArgsIsHelpError):
        return error.format_message()
    if isinstance(error, click.NoSuchOption) and error.option_name in ("--home", "--operator"):
        return f"{error.option_name} goes before the command, right after `authcore`."
    message = error.format_message().replace("\n\t", " ")  # Click lists choices a line each.
    ending = "" if message.endswith((".", "?", ")")) else "."
    return f"{message}{ending} See `{context.command_path} --help`."


def main() -> NoReturn:
    """The installed program."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Imports make many objects and no garbage. Searching them, then and at exit, is time lost.
    gc.set_threshold(10_000)
    code = run()
    gc.freeze()
    sys.exit(code)
