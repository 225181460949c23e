"""What commands print. Results go to standard output, and all else to standard error."""

from __future__ import annotations

import contextlib
import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from authcore.files import writing_for_user
from authcore.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def say(text: str) -> None:
    """Print a result. Names and paths in it cannot steer the terminal."""
    click.echo(printable(text))


def warn(*texts: str) -> None:
    """Print remarks beside the result."""
    for text in texts:
        click.echo(printable(text), err=True)


def _remember_json(context: click.Context, _option: click.Parameter, given: bool) -> None:
    if given:
        context.meta["json"] = True


json_option = click.option(
    "--json", is_flag=True, expose_value=False, callback=_remember_json, help="Print JSON."
)


class _JsonCommand(click.Command):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        json_option(self)


class JsonGroup(click.Group):
    """A group whose commands all take `--json`."""

    command_class = _JsonCommand


class ListingGroup(JsonGroup, _JsonCommand):
    """The same, which runs its `list` when it is called by its name alone."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Put `list` in, where no command is named."""
        if args in ([], ["--json"]) and not ctx.resilient_parsing:
            args = [*args, "list"]
        return super().parse_args(ctx, args)


def wants_json() -> bool:
    """Whether `--json` was given."""
    return "json" in click.get_current_context().meta


def report(value: object, text: str) -> None:
    """Print the result in the form that was asked for."""
    if wants_json():
        click.echo(json.dumps(value, allow_nan=False))
    else:
        say(text)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns. Rich's own tables take minutes over a large site's people."""
    from rich.cells import cell_len

    lines = [[_cell(value) for value in row] for row in ([header, *rows] if header else rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(c + " " * (w - cell_len(c)) for c, w in zip(line, widths, strict=True)).rstrip()
        for line in lines
    )


def _cell(value: object) -> str:
    if isinstance(value, Mapping):
        value = [f"{key} {item}" for key, item in value.items()]
    if isinstance(value, list | tuple):
        value = ", ".join(map(str, value)) or None
    return "-" if value is None else printable(value)


def percent(rate: float) -> str:
    """A small rate, without losing its digits."""
    return f"{float(f'{rate * 100:.2g}'):g}%"


@contextlib.contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """A bar on a terminal, gone afterwards. Call what it gives with no argument to count one
    step, or with how much is done and, if it has changed, the total."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)

        def update(done: float | None = None, total: float | None = None) -> None:
            bar.update(task, completed=done, total=total, advance=1 if done is None else None)

        yield update


def save_figure(figure: Figure, path: Path) -> None:
    """Write a plot as PNG, or as SVG or PDF if the name ends so."""
    kind = path.suffix.lower()[1:]
    with writing_for_user(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A file's name, in another script.
        figure.savefig(file, format=kind if kind in ("svg", "pdf") else "png", dpi=110)
