"""The small parts that screens share. Every tone has a sign, so nothing rests on colour alone."""

import re
from collections.abc import Iterable
from typing import Any, ClassVar, Literal

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import HorizontalGroup, VerticalGroup
from textual.content import Content
from textual.widget import Widget
from textual.widgets import Button, Input, Static
from textual.widgets.button import ButtonVariant

from authcore.text import printable

BRAND = Content.assemble(("♥ ", "$accent"), ("authcore", "bold"))
_NO_CONTROLS = r"[^\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]*"
Tone = Literal["", "good", "warn", "bad", "muted"]
STYLES: dict[Tone, str] = {
    "": "",
    "good": "$text-success",
    "warn": "$text-warning",
    "bad": "$text-error",
    "muted": "$foreground 60%",
}
_SIGNS: dict[str, tuple[str, Tone]] = {
    "active": ("●", "good"),
    "awaiting enrolment": ("○", "muted"),
    "exempt": ("◐", "warn"),
    "locked": ("■", "bad"),
    "disabled": ("✗", "bad"),
    "expired": ("◌", "warn"),
    "not started": ("◌", "muted"),
    "no group": ("◌", "warn"),
    "running": ("●", "good"),
    "failing": ("!", "bad"),
    "silent": ("✗", "bad"),
    "no kiosk": ("○", "muted"),
    "locked down": ("■", "bad"),
    "accept": ("✓", "good"),
    "reject": ("✗", "bad"),
    "retry": ("↻", "warn"),
    "refused": ("■", "bad"),
    "error": ("!", "bad"),
    "done": ("·", "muted"),
    "ok": ("✓", "good"),
    "note": ("•", "warn"),
    "problem": ("✗", "bad"),
}


class Text(Static):
    """Text as it is, with control characters spelt out."""

    def __init__(self, text: str | Content = "", id: str | None = None, classes: str = "") -> None:
        super().__init__(_content(text), id=id, classes=classes, markup=False)

    def say(self, *lines: str | Content) -> None:
        """Show these instead. Nothing is drawn again if they are the same."""
        content = Content("\n").join(map(_content, lines))
        if not (isinstance(self.content, Content) and self.content.is_same(content)):
            self.update(content)


def _content(text: str | Content) -> Content:
    return text if isinstance(text, Content) else toned(text)


class Problem(Text):
    """What is wrong with what was typed. It takes no room until something is."""

    def show(self, error: object = "") -> None:
        """Show an error or, with none, go away."""
        self.say(f"✗ {error}" if error else "")
        self.set_class(bool(error), "-shown")
        if error and self.is_mounted:
            self.call_after_refresh(self.scroll_visible, animate=False)


class Field(Input):
    """One line to type on. It refuses a pasted escape sequence, which it would otherwise draw."""

    def __init__(self, id: str, value: str = "", hint: str = "", **options: Any) -> None:
        super().__init__(value, hint, restrict=_NO_CONTROLS, id=id, **options)
        self.compact, self.cursor_blink = True, False


def labelled(label: str, widget: Widget, id: str | None = None) -> Widget:
    return HorizontalGroup(Text(label, classes="label"), widget, id=id, classes="labelled")


def button(label: str, action: str, variant: ButtonVariant = "default") -> Button:
    """A button that runs an action of the nearest `Buttons`' owner. A bare action is its id."""
    id = action if action.isidentifier() else None
    made = Button(Content(label), variant, name=action, id=id, compact=True)
    made.active_effect_duration = 0  # While that effect lasts, a button ignores Enter.
    return made


class Buttons(HorizontalGroup):
    """A row of buttons, between which the arrows move."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("left", "app.focus_previous", show=False),
        Binding("right", "app.focus_next", show=False),
    ]

    async def on_button_pressed(self, event: Button.Pressed) -> None:
        event.stop()
        action = event.button.name or ""
        method = f"action_{action.partition('(')[0]}"
        owner = next(node for node in self.ancestors if hasattr(node, method))
        await self.app.run_action(action, owner)


class Facts(VerticalGroup):
    """Names and values in two columns. A long value wraps within its own."""

    def __init__(self, id: str, title: str = "") -> None:
        super().__init__(id=id, classes="panel" if title else "")
        self.border_title = title
        self._facts: list[tuple[Content, Content]] = []

    def show(self, facts: Iterable[tuple[str | Content, str | Content]]) -> None:
        count = len(self._facts)
        self._facts = [(_content(name), _content(value)) for name, value in facts]
        texts = list(self.query(Text))
        if count == len(self._facts) and len(texts) == 2 * count:
            for text, said in zip(texts, (c for fact in self._facts for c in fact), strict=True):
                text.say(said)
        else:
            self.refresh(recompose=True)

    def compose(self) -> ComposeResult:
        for name, value in self._facts:
            yield HorizontalGroup(Text(name, classes="name"), Text(value, classes="value"))


class SourceLine(Text):
    def show(self, source: str | None) -> None:
        """Name the source, with a link that changes it."""
        link = Content.from_markup("[@click=screen.source]F8 changes[/]")
        named = toned(source) if source else toned("not chosen yet", "muted")
        self.say(Content("   ").join([named, link]))


def safe(text: object) -> str:
    """`printable`, but for the joiners that are ordinary spelling in Persian and Indic names."""
    parts = re.split("([\u200c\u200d])", str(text))
    return "".join(part if odd % 2 else printable(part) for odd, part in enumerate(parts))


def toned(text: object, tone: Tone = "", *, bold: bool = False) -> Content:
    """Text in a tone. It is never read as markup."""
    style = f"{'bold ' if bold else ''}{STYLES[tone]}".strip()
    return Content.styled(safe(text), style) if style else Content(safe(text))


def signed(state: str, text: str | None = None) -> tuple[str, Tone]:
    """A status or an outcome, or else `text`, after its sign and with its tone."""
    mark, tone = _SIGNS.get(state, ("·", ""))
    return f"{mark} {text or state}", tone


def moment(iso: str) -> str:
    """A time of the site's zone, to the minute. The last second of a day stands for that day."""
    return iso[:10] if iso[11:19] == "23:59:59" else iso[:16].replace("T", " ")
