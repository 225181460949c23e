"""What commands share: the site and store that they work on, secrets, and files to write."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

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

SECRET_VARIABLE = "AUTHCORE_OPERATOR_SECRET"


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
