"""What commands work on: the options that they share, the site and its engine, and secrets."""

import contextlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import click
from click.shell_completion import CompletionItem

from authcore.errors import InputError, StoreError
from authcore.policy.settings import PASSPHRASE_VARIABLE, Site
from authcore.text import printable

if TYPE_CHECKING:
    from authcore.engine import Engine

F = TypeVar("F", bound=Callable[..., Any])
PATH = click.Path(path_type=Path, readable=False)
_PROFILES = ("ecg", "ecg_two_lead", "eeg", "emg")


def positive(text: Any) -> float:
    """The type of an option that takes a length, a rate or a size."""
    number = click.FLOAT.convert(text, None, None)
    if not 0 < number <= 1e9:  # That refuses NaN too.
        raise click.BadParameter("it must be a number above 0, and at most 1e9.")
    return float(number)


def pairs_option(flag: str, name: str, metavar: str, help: str) -> Callable[[F], F]:
    """An option that is repeated as KEY=VALUE, and gives a dictionary."""

    def pairs(_context: click.Context, _option: click.Parameter, typed: list[str]) -> object:
        if not all("=" in each for each in typed):
            raise click.BadParameter(f"write it as {metavar}.")
        return dict(each.rsplit("=", 1) for each in typed)

    return click.option(flag, name, metavar=metavar, multiple=True, callback=pairs, help=help)


def without_none(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    """Several options as one decorator."""

    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def shared_option(*flags: str, **more: Any) -> Callable[[F], F]:
    """An option that means the same everywhere. It is no parameter: `given` has its value."""

    def remember(context: click.Context, option: click.Parameter, value: object) -> None:
        if value not in (None, False):
            context.meta[str(option.name)] = value

    return click.option(*flags, expose_value=False, callback=remember, **more)


def given(name: str) -> Any:
    """The value of a `shared_option`, or None."""
    return click.get_current_context().meta.get(name)


def reading() -> dict[str, Any]:
    """`--rate` and `--channel`, as keywords for a file or a sensor."""
    return {"rate": given("rate"), "channel": given("channel")}


def _complete_profile(_context: click.Context, _option: click.Parameter, typed: str) -> list[Any]:
    names = [name for name in _PROFILES if name.startswith(typed)]
    return names or [CompletionItem(typed, type="file")]


PROFILE: dict[str, Any] = {"metavar": "NAME|PATH", "shell_complete": _complete_profile}
profile_option = shared_option("--profile", help=f"{', '.join(_PROFILES)} or a file.", **PROFILE)
sensor_option = shared_option("--sensor", metavar="NAME:ARG", help="Such as serial:/dev/ttyACM0.")
reading_options = together(
    shared_option("--rate", type=positive, metavar="HZ", help="The sampling rate, if not stated."),
    shared_option("--channel", metavar="NAME|INDEX", help="From 0; several as I,II."),
)
file_options = together(profile_option, reading_options)
signal_options = together(sensor_option, file_options)
seconds_option = click.option("--seconds", type=positive, metavar="N", help="Use only N seconds.")
yes_option = click.option("--yes", "-y", is_flag=True, help="Confirm without being asked.")
json_option = shared_option("--json", is_flag=True, help="Print JSON.")
csv_option = click.option(
    "--csv", type=PATH, is_flag=False, flag_value="-", metavar="[FILE]", help="Write it as CSV."
)


class JsonCommand(click.Command):
    """A command that takes `--json`."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        json_option(self)


class JsonGroup(click.Group):
    command_class = JsonCommand


class ListingGroup(JsonGroup, JsonCommand):
    """A group that runs its `list` when it is called by its name alone."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args in ([], ["--json"]) and not ctx.resilient_parsing:
            args = [*args, "list"]
        return super().parse_args(ctx, args)


def current_site() -> Site:
    """The site that `--home` or the environment names."""
    return Site.load(given("home"))


def open_engine(
    profile: str | None = None,
    passphrase: str | None = None,
    via: Literal["cli", "kiosk", "api"] = "cli",
    *,
    sign_in: bool = True,
) -> "Engine":
    """The engine, as `--operator` sees it. It opens the store only when it needs to."""
    from authcore.engine import Engine  # It loads NumPy, which `--help` does without.

    key = passphrase or passphrase_prompt()
    engine = Engine.at(current_site(), profile or given("profile"), passphrase=key, via=via)
    click.get_current_context().with_resource(engine)
    if given("operator") and sign_in and via == "cli":
        # Without a store, `init` and `restore` go on, and the others say what is wrong.
        with contextlib.suppress(StoreError):
            return engine.connect().sign_in(given("operator"), operator_secret())
    return engine


def operator_secret() -> str:
    return os.environ.get("AUTHCORE_OPERATOR_SECRET") or secret(f"Secret of {given('operator')}")


def passphrase_prompt() -> Callable[[], str] | None:
    """A way to get the passphrase, if it is set or someone is there to type it."""
    return ask_passphrase if os.environ.get(PASSPHRASE_VARIABLE) or sys.stdin.isatty() else None


def ask_passphrase(prompt: str = "Passphrase or recovery key", *, new: bool = False) -> str:
    return os.environ.get(PASSPHRASE_VARIABLE) or secret(prompt, new=new)


def secret(prompt: str, *, new: bool = False) -> str:
    """Ask without echo, or read a line of standard input. Arguments would show in `ps`."""
    if sys.stdin.isatty():
        return str(
            click.prompt(printable(prompt), hide_input=True, confirmation_prompt=new, err=True)
        )
    line = sys.stdin.readline().rstrip("\r\n")
    if not line:
        raise InputError(f"{prompt}: none was given; type it at a terminal, or pipe it in.")
    return line


def confirmed(question: str) -> bool:
    """Ask, if someone is there to answer. The default is no."""
    return sys.stdin.isatty() and click.confirm(printable(question), err=True)
