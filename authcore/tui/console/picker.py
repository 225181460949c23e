"""Choosing a file, by browsing or by typing its path."""

import asyncio
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, TypeVar

from textual.app import ComposeResult
from textual.binding import BindingType
from textual.containers import HorizontalGroup

from authcore.errors import InputError
from authcore.tui.console.dialogs import Form, FormField
from authcore.tui.console.page import flow, restart
from authcore.tui.console.rows import Cell, Rows, TableColumn, steering
from authcore.tui.console.widgets import Buttons, Field, Problem, button, labelled

T = TypeVar("T")


@dataclass(frozen=True)
class _Entry:
    path: Path
    label: str
    is_folder: bool


class Picker(Form[T]):
    """`act` is given the file's path, and what was typed in the `fields` beside it."""

    BINDINGS: ClassVar[list[BindingType]] = steering("move")

    def __init__(
        self,
        title: str,
        text: str,
        folder: Path,
        act: Callable[[Path, dict[str, str]], T],
        fields: Sequence[FormField] = (),
    ) -> None:
        super().__init__(title, text, fields, "Open", lambda typed: act(self._picked, typed))
        self._folder = self._picked = folder.absolute()
        self._rows = Rows([TableColumn("", 10, stretch=1)], _cells)
        self._rows.can_focus = False
        self._listed: str | None = None

    def body(self) -> ComposeResult:
        yield labelled("File", Field("path", hint="type a path, or pick with ↑ ↓ and Enter"))
        yield self._rows
        fields = (labelled(b.label, Field(b.name, b.value, b.hint)) for b in self._fields)
        yield HorizontalGroup(*fields, id="options")
        yield Problem()
        yield Buttons(button("Open", "submit", "primary"), button("Cancel", "cancel"))

    def on_mount(self) -> None:
        restart(self, self._list, "list")

    def on_input_changed(self, event: Field.Changed) -> None:
        if event.input.id == "path":
            restart(self, self._list, "list")

    def on_input_submitted(self, event: Field.Submitted) -> None:
        event.prevent_default()
        self.action_submit()

    def on_rows_chosen(self) -> None:
        self.action_submit()

    def action_move(self, unit: str, direction: int) -> None:
        self._rows.action_move(unit, direction)

    @flow
    async def action_submit(self) -> None:
        typed, entry = self.query_one("#path", Field), self._rows.item
        if self._listed != typed.value:  # Enter came on the heels of a paste.
            await self._list()
            entry = self._rows.item
        if entry and entry.is_folder:
            self._folder = entry.path
            with typed.prevent(Field.Changed):
                typed.value = ""
            await self._list()
        else:
            self._picked = entry.path if entry else self._folder / _expanded(typed.value)
            await self._submit()

    async def _list(self) -> None:
        typed = self.query_one("#path", Field).value
        above, slash, part = typed.rpartition("/")
        folder = Path(os.path.normpath(self._folder / _expanded(above + slash)))
        empty = "No file matches."
        try:
            entries = await asyncio.to_thread(_entries, folder, part, bool(slash))
        except OSError as error:
            entries, empty = [], f"This folder cannot be read ({error.strerror})."
        self._listed = typed
        self._rows.retitle(_ending(str(folder), 64))
        self._rows.show(entries, empty=empty)


def typed_path(text: str) -> Path:
    """The path that an operator typed."""
    if not text.strip():
        raise InputError("There is no file name; type one.")
    return _expanded(text.strip()).absolute()


def _expanded(text: str) -> Path:
    return Path(os.path.expanduser(text))  # noqa: PTH111  (Path's own raises for ~nobody.)


def _entries(folder: Path, part: str, typed: bool) -> list[_Entry]:
    """What in `folder` has `part` in its name: an exact match first, and then the folders."""
    found = []
    for path in folder.iterdir():
        hidden = path.name.startswith(".") and not part.startswith(".")
        if part.casefold() in path.name.casefold() and not hidden:
            found.append(_Entry(path, path.name, os.path.isdir(path)))  # noqa: PTH112
    found.sort(key=lambda entry: (entry.label != part, not entry.is_folder, entry.label.casefold()))
    if part in ("", ".."):
        found.insert(0, _Entry(folder.parent, "..", True))
    if typed and not part:
        found.insert(0, _Entry(folder, ".", True))
    return found


def _cells(entry: _Entry) -> list[Cell]:
    return [f"{entry.label}/" if entry.is_folder else entry.label]


def _ending(text: str, room: int) -> str:
    return text if len(text) <= room else f"…{text[1 - room :]}"
