"""What commands print and write. Results go to standard output, and all else to standard error."""

import contextlib
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from authcore.cli.inputs import current_site, given
from authcore.errors import InputError
from authcore.files import writing_for_user
from authcore.text import printable

if TYPE_CHECKING:
    from rich.console import Console

    from authcore.sensing.capture import Capture
    from authcore.sensing.choice import ChosenSensor

_ISO_TIME = re.compile(r"^(\d{4}-\d\d-\d\d)T(\d\d:\d\d:\d\d)\S*$")


def say(text: str) -> None:
    """Print a result. Names and paths in it cannot steer the terminal."""
    click.echo(printable(text))


def warn(*texts: str) -> None:
    for text in texts:
        click.echo(printable(text), err=True)


def report(value: object, text: str) -> None:
    """Print a result as text or, with `--json`, its value. Its `warnings` are printed first."""
    if isinstance(value, dict):
        warn(*value.get("warnings", ()))
    if given("json"):
        click.echo(json.dumps(value, allow_nan=False))
    else:
        say(text)


def report_list(
    found: list[Any], fields: Sequence[str], if_empty: str, shown: Callable[[Any], Any] = dict
) -> None:
    """Report JSON objects, or a table of those `fields` of each as it is `shown`."""
    text = if_empty
    if found and not given("json"):
        rows = ([each[field] for field in fields] for each in map(shown, found))
        text = table([[field.replace("_", " ") for field in fields], *rows])
    report(found, text)


def table(rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns. Rich's own tables take minutes over a large site's people."""
    from rich.cells import cell_len, set_cell_size

    lines = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(set_cell_size, line, widths)).rstrip() for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        value = [f"{key} {item}" for key, item in value.items()]
    if isinstance(value, list | tuple):
        value = ", ".join(map(_cell, value)) or None
    return "-" if value is None else _ISO_TIME.sub(r"\1 \2", printable(value))


def _console() -> "Console":
    from rich.console import Console

    return Console(stderr=True, force_terminal=sys.stderr.isatty(), quiet=not sys.stderr.isatty())


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, gone afterwards. Call what it gives with the steps done, and all."""
    from rich.progress import Progress

    with Progress(console=_console(), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextlib.contextmanager
def shown_capture(sensor: "ChosenSensor", seconds: float) -> Iterator["Capture"]:
    """A capture whose progress shows on a terminal."""
    from rich.live import Live

    def status() -> str:
        return f"Measuring; hold still. {capture.seconds:.0f} of {seconds:.0f} s"

    with (
        sensor.capture() as capture,
        Live(console=_console(), transient=True, get_renderable=status),
    ):
        yield capture


def refuse_to_overwrite(inputs: Iterable[Path], *outputs: Path | None) -> None:
    """Keep a slip on the command line from replacing an input, the store or its key."""
    site = current_site()
    precious = {path.resolve() for path in inputs}
    for output in outputs:
        if output and (site.owns(output) or output.resolve() in precious):
            raise InputError(f"{output} is a file that authcore reads; choose another to write.")


def writing(file: Path | None) -> contextlib.AbstractContextManager[IO[bytes]]:
    """The file that the user named, or else standard output."""
    refuse_to_overwrite([], file)
    return writing_for_user(file) if file else contextlib.nullcontext(sys.stdout.buffer)


def write_csv(file: Path, make: Callable[[], bytes]) -> None:
    """Do what `--csv` asks. `make` is called only once the file could be opened."""
    if file != Path("-"):
        with writing(file) as stream:
            stream.write(make())
        report({"path": str(file)}, f"Wrote {file}.")
    elif given("json"):
        raise InputError("--csv and --json would both print; pass one, or give --csv a file.")
    else:
        sys.stdout.buffer.write(make())
