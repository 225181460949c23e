"""The ways of asking: a form, a menu, a notice and a file picker."""

import asyncio
import os
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, ClassVar, TypeVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import HorizontalGroup, VerticalScroll
from textual.content import Content
from textual.screen import ModalScreen
from textual.widget import Widget
from textual.widgets import OptionList

from authcore.errors import AuthcoreError, InputError
from authcore.files import writing_for_user
from authcore.tui.console.page import flow, leave, restart, start
from authcore.tui.console.rows import Rows, TableColumn, steering
from authcore.tui.console.widgets import Buttons, Field, Problem, Text, button, labelled, toned

T = TypeVar("T")
_ABOUT_WIDTH = 60
_MOST_SPACED = 6
"""More fields than this fit 24 lines only without a blank line after each."""


class Dialog(ModalScreen[T | None]):
    """A titled box over the screen. Escape closes it with None."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "cancel", "Cancel"),
        Binding("up", "app.focus_previous", show=False),
        Binding("down", "app.focus_next", show=False),
    ]
    AUTO_FOCUS = "Field, OptionList, Button"

    def __init__(self, title: str, text: str | Content = "") -> None:
        super().__init__(classes="dialog")
        self._heading, self._text = title, text

    def compose(self) -> ComposeResult:
        with VerticalScroll(id="box", can_focus=False) as box:
            box.border_title, box.border_subtitle = toned(self._heading), "esc closes"
            if self._text:
                yield Text(self._text, "text")
            yield from self.body()

    def body(self) -> ComposeResult:
        """What comes under the text."""
        yield from ()

    def action_cancel(self) -> None:
        leave(self, None)


@dataclass(frozen=True)
class FormField:
    """One field of a form. Enter passes on to an empty one that is `needed`.

    One that `repeats` another must hold the same, and is not handed on.
    """

    name: str
    label: str
    value: str = ""
    hint: str = ""
    secret: bool = False
    needed: bool = False
    repeats: str = ""


class Form(Dialog[T]):
    """`act` runs on a thread with what was typed. If it raises, the form stays, and says why."""

    def __init__(
        self,
        title: str,
        text: str,
        fields: Sequence[FormField],
        verb: str,
        act: Callable[[dict[str, str]], T],
        *,
        danger: bool = False,
    ) -> None:
        super().__init__(title, text)
        self._fields, self._verb, self._act, self._danger = fields, verb, act, danger
        self._acting = False
        self.set_class(len(fields) > _MOST_SPACED, "-long")

    def body(self) -> ComposeResult:
        for field in self._fields:
            widget = Field(field.name, field.value, field.hint, password=field.secret)
            yield labelled(field.label, widget)
        yield Problem()
        submit = button(self._verb, "submit", "error" if self._danger else "primary")
        cancel = button("Cancel", "cancel")
        # Where harm can be done, Enter alone must not do it.
        yield Buttons(cancel, submit) if self._danger else Buttons(submit, cancel)

    def on_input_submitted(self, event: Field.Submitted) -> None:
        typed = self._typed()
        needed = [field.name for field in self._fields if field.needed or typed.get(field.repeats)]
        waiting = [name for name in needed if not typed[name] and name != event.input.id]
        if waiting:
            self.set_focus(self.query_one(f"#{waiting[0]}"))
        else:
            self.action_submit()

    def action_submit(self) -> None:
        start(self, self._submit)

    def action_cancel(self) -> None:
        if not self._acting:  # It cannot be called back, so its result must be seen.
            super().action_cancel()

    def _typed(self) -> dict[str, str]:
        return {field.id or "": field.value for field in self.query(Field)}

    async def _submit(self) -> None:
        typed, box = self._typed(), self.query_one("#box")
        for field in self._fields:
            if field.repeats and typed.pop(field.name) != typed[field.repeats]:
                self.query_one(Problem).show("The two entries differ; type the same in both.")
                return
        self._acting, box.border_subtitle = True, "working…"
        try:
            leave(self, await asyncio.to_thread(self._act, typed))
        except AuthcoreError as error:
            self.query_one(Problem).show(error)
        finally:
            self._acting, box.border_subtitle = False, "esc closes"


@dataclass(frozen=True)
class Choice:
    """One line of a menu, with the `key` that picks it and, below it, what it is `about`."""

    value: str
    label: str
    about: str = ""
    key: str = ""


class Menu(Dialog[str]):
    """Gives the `value` of the choice that was picked."""

    def __init__(self, title: str, text: str, choices: Sequence[Choice], at: str = "") -> None:
        super().__init__(title, text)
        self._choices = choices
        self._keys = [choice.key or str(number) for number, choice in enumerate(choices, 1)]
        self._at = next((n for n, choice in enumerate(choices) if choice.value == at), 0)

    def body(self) -> ComposeResult:
        prompts = []
        for key, choice in zip(self._keys, self._choices, strict=True):
            about = "".join(f"\n    {line}" for line in textwrap.wrap(choice.about, _ABOUT_WIDTH))
            number = Content.styled(f"{key:>2}  ", "bold")
            prompts.append(number + toned(choice.label) + toned(about, "muted"))
        options = OptionList(*prompts, compact=True)
        options.highlighted = self._at
        yield options

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        leave(self, self._choices[event.option_index].value)

    def on_key(self, event: events.Key) -> None:
        if event.key in self._keys:
            event.stop()
            leave(self, self._choices[self._keys.index(event.key)].value)


class Notice(Dialog[None]):
    """Something to read, which stays until it is closed."""

    def __init__(self, title: str, text: str | Content, *more: Widget) -> None:
        super().__init__(title, text)
        self._more = more

    def body(self) -> ComposeResult:
        yield from self._more
        yield Buttons(button("Close", "cancel", "primary"))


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
        self._folder = self._shown = self._picked = folder.absolute()
        self._rows: Rows[str] = Rows([TableColumn("", 10, stretch=1)], lambda name: [name])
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
        typed = self.query_one("#path", Field)
        if self._listed != typed.value:  # Enter came on the heels of a paste.
            await self._list()
        entry = self._rows.item
        if entry and entry.endswith("/"):
            self._folder = Path(os.path.normpath(self._shown / entry))
            with typed.prevent(Field.Changed):
                typed.value = ""
            await self._list()
        else:
            self._picked = self._shown / entry if entry else self._folder / _expanded(typed.value)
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
        self._listed, self._shown = typed, folder
        self._rows.columns = [TableColumn(_ending(str(folder), 64), 10, stretch=1)]
        self._rows.show(entries, empty=empty)


def typed_path(text: str) -> Path:
    if not text.strip():
        raise InputError("There is no file name; type one.")
    return _expanded(text.strip()).absolute()


def _expanded(text: str) -> Path:
    return Path(os.path.expanduser(text))  # noqa: PTH111  (Path's own raises for ~nobody.)


def _entries(folder: Path, part: str, typed: bool) -> list[str]:
    """The names that hold `part`: an exact match first, and then the folders, which end in /."""
    found = []
    for path in folder.iterdir():
        hidden = path.name.startswith(".") and not part.startswith(".")
        if part.casefold() in path.name.casefold() and not hidden:
            found.append(f"{path.name}/" if os.path.isdir(path) else path.name)  # noqa: PTH112
    found.sort(key=lambda name: (name.rstrip("/") != part, not name.endswith("/"), name.casefold()))
    if part in ("", ".."):
        found.insert(0, "../")
    if typed and not part:
        found.insert(0, "./")
    return found


def _ending(text: str, room: int) -> str:
    return text if len(text) <= room else f"…{text[1 - room :]}"


def file_form(
    title: str,
    text: str,
    name: str,
    write: Callable[[IO[bytes], dict[str, str]], object],
    *more: FormField,
) -> Form[str]:
    """Ask for a new file's name. `write` gets the open file, and what was typed."""

    def act(typed: dict[str, str]) -> str:
        path = typed_path(typed["file"])
        with writing_for_user(path, overwrite=False) as file:
            write(file, typed)
        return f"Wrote {path}."

    return Form(title, text, [*more, FormField("file", "File", name)], "Write", act)
