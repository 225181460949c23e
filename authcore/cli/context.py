"""What commands share: their common options, and the site and store that they work on."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click
from click.shell_completion import CompletionItem

from authcore.cli.display import progress, report, wants_json
from authcore.errors import InputError, StoreError
from authcore.files import writing_for_user
from authcore.policy.settings import PASSPHRASE_VARIABLE, Site
from authcore.recognition.profile import Profile, load_profile_with
from authcore.registry import Registry
from authcore.text import printable

if TYPE_CHECKING:
    from authcore.access.context import Via
    from authcore.engine import Engine
    from authcore.sensing.capture import Capture
    from authcore.sensing.choice import ChosenSensor

F = TypeVar("F", bound=Callable[..., Any])

SECRET_VARIABLE = "AUTHCORE_OPERATOR_SECRET"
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


def current_site() -> Site:
    """The site that `--home` or the environment names."""
    return Site.load(click.get_current_context().find_root().params["home"])


def site_and_profile(name: str | None) -> tuple[Site, Registry, Profile]:
    """For commands that need no store."""
    site = current_site()
    registry = Registry(site.allowed_plugins)
    return site, registry, load_profile_with(registry, name or site.profile)


def open_engine(
    profile: str | Profile | None = None,
    passphrase: str | None = None,
    via: Via = "cli",
    *,
    sign_in: bool = True,
) -> Engine:
    """The engine, as `--operator` sees it. It unlocks the store when it needs to."""
    from authcore.engine import Engine  # Commands without a store start sooner.

    context, key = click.get_current_context(), passphrase or passphrase_prompt()
    engine = context.with_resource(Engine.at(current_site(), profile, passphrase=key, via=via))
    name = context.find_root().params["operator"]
    if name and sign_in and via == "cli":
        # Without a store, `init` and `restore` go on, and the others say what is wrong.
        with contextlib.suppress(StoreError):
            engine.connect()
            typed = os.environ.get(SECRET_VARIABLE) or secret(f"Secret of {printable(name)}")
            return engine.sign_in(name, typed)
    return engine


def passphrase_prompt() -> Callable[[], str] | None:
    """A way to get the passphrase, if it is set or someone is there to type it."""
    return ask_passphrase if os.environ.get(PASSPHRASE_VARIABLE) or sys.stdin.isatty() else None


def ask_passphrase(*, new: bool = False) -> str:
    """From the environment, or else as a `secret`."""
    prompt = "New passphrase" if new else "Passphrase or recovery key"
    return os.environ.get(PASSPHRASE_VARIABLE) or secret(prompt, new=new)


def secret(prompt: str, *, new: bool = False) -> str:
    """Ask without echo, or read a line of standard input. Arguments would show in `ps`."""
    if sys.stdin.isatty():
        return str(click.prompt(prompt, hide_input=True, confirmation_prompt=new, err=True))
    line = sys.stdin.readline().rstrip("\r\n")
    if not line:
        raise InputError(f"{prompt}: none was given; type it at a terminal, or pipe it in.")
    return line


def confirmed(question: str) -> bool:
    """Ask, if someone is there to answer. The default is no."""
    return sys.stdin.isatty() and click.confirm(printable(question), err=True)


@contextlib.contextmanager
def shown_capture(sensor: ChosenSensor, seconds: float) -> Iterator[Capture]:
    """A capture whose progress shows on a terminal."""
    done = threading.Event()
    with sensor.capture() as capture, progress("Measuring; hold still", seconds) as update:

        def follow() -> None:
            while not done.wait(0.1):
                update(capture.seconds)

        threading.Thread(target=follow, daemon=True).start()
        try:
            yield capture
        finally:
            done.set()


def refuse_to_overwrite(inputs: Iterable[Path], *outputs: Path | None) -> None:
    """Keep a slip on the command line from replacing an input, the store or its key."""
    site = current_site()
    precious = {path.resolve() for path in inputs}
    for output in outputs:
        if output and (site.owns(output) or output.resolve() in precious):
            raise InputError(f"{output} is a file that authcore reads; choose another to write.")


def csv_option(help: str) -> Callable[[F], F]:
    """`--csv`, with or without a file."""
    return click.option(
        "--csv", "csv_file", type=PATH, is_flag=False, flag_value="-", metavar="[FILE]", help=help
    )


def write_csv(file: Path, make: Callable[[], bytes]) -> None:
    """Do what `--csv` asks. `make` is called only once the file could be opened."""
    if file != Path("-"):
        refuse_to_overwrite([], file)
        with writing_for_user(file) as stream:
            stream.write(make())
        report({"path": str(file)}, f"Wrote {file}.")
    elif wants_json():
        raise InputError("--csv and --json would both print; pass one, or give --csv a file.")
    else:
        sys.stdout.buffer.write(make())
