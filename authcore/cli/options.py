"""The options that mean the same for several commands."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click
from click.shell_completion import CompletionItem

F = TypeVar("F", bound=Callable[..., Any])
PATH = click.Path(path_type=Path, readable=False)
_PROFILES = ("ecg", "ecg_two_lead", "eeg", "emg")


def _number(_context: click.Context, _option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 0 < value <= 1e9:  # That refuses NaN too.
        raise click.BadParameter("it must be a number above 0, and at most 1e9.")
    return value


def number_option(name: str, metavar: str, help: str, **more: Any) -> Callable[[F], F]:
    """An option that takes a positive number."""
    more = {"type": float, "show_default": True, **more}
    return click.option(name, metavar=metavar, callback=_number, help=help, **more)


def _complete_profile(_context: click.Context, _option: click.Parameter, typed: str) -> list[Any]:
    names = [name for name in _PROFILES if name.startswith(typed)]
    return names or [CompletionItem(typed, type="file")]


def _profile_option(help: str, **more: Any) -> Callable[[F], F]:
    more.update(metavar="NAME|PATH", shell_complete=_complete_profile)
    return click.option("--profile", help=f"{', '.join(_PROFILES)} or a file. {help}", **more)


yes_option = click.option("--yes", "-y", is_flag=True, help="Confirm without being asked.")
profile_option = _profile_option("Default: the site's.")
sensor_option = click.option(
    "--sensor", metavar="NAME:ARG", help="Such as serial:/dev/ttyACM0. Default: the site's."
)
seconds_option = number_option("--seconds", "N", "Use only the first N seconds.")


def signal_options(command: F) -> F:
    """`--profile`, `--rate` and `--channel`."""
    return profile_option(reading_options(command))


def signal_options_with_profiles(command: F) -> F:
    """The same, with `--profile` given any number of times."""
    return _profile_option("Repeat it to compare.", multiple=True)(reading_options(command))


def reading_options(command: F) -> F:
    """`--rate` and `--channel`."""
    channel = click.option("--channel", metavar="NAME|INDEX", help="From 0; several as I,II.")
    rate = number_option("--rate", "HZ", "The sampling rate, where it is not stated.")
    return rate(channel(command))


def csv_option(help: str) -> Callable[[F], F]:
    """`--csv`, with or without a file."""
    return click.option(
        "--csv", "csv_file", type=PATH, is_flag=False, flag_value="-", metavar="[FILE]", help=help
    )
