"""The small parts that screens share. Every tone has a sign, so nothing rests on colour alone."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, HorizontalGroup, VerticalGroup
from textual.content import Content
from textual.suggester import Suggester
from textual.widget import Widget
from textual.widgets import Button, Input, Static
from textual.widgets.button import ButtonVariant

from authcore.decision import Decision
from authcore.text import printable, sentence

BRAND = Content.assemble(("♥ ", "$accent"), ("authcore", "bold"))
_ENROLLMENT = ("Name", "Consent", "Record", "Test")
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

    def __init__(
        self,
        id: str,
        value: str = "",
        hint: str = "",
        *,
        secret: bool = False,
        suggester: Suggester | None = None,
    ) -> None:
        super().__init__(
            value, hint, password=secret, restrict=_NO_CONTROLS, suggester=suggester, id=id
        )
        self.compact, self.cursor_blink = True, False


def labelled(label: str, widget: Widget, id: str | None = None) -> Widget:
    """A row of a form."""
    return HorizontalGroup(Text(label, classes="label"), widget, id=id, classes="labelled")


def button(label: str, action: str, variant: ButtonVariant = "default") -> Button:
    """A button that runs an action of the nearest `Buttons`' owner. Its id is that action."""
    made = Button(Content(label), variant, id=action, compact=True)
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
        action = event.button.id or ""
        owner = next(node for node in self.ancestors if hasattr(node, f"action_{action}"))
        await self.app.run_action(action, owner)


class Facts(VerticalGroup):
    """Names and values in two columns. A long value wraps within its own."""

    def __init__(self, id: str, title: str = "") -> None:
        super().__init__(id=id, classes="panel" if title else "")
        self.border_title = title
        self._facts: list[tuple[Content, Content]] = []

    def show(self, facts: Iterable[tuple[str | Content, str | Content]]) -> None:
        """Show these instead."""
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


class TitleBar(Horizontal):
    """The top line of a screen that has taken over from the pages."""

    def __init__(self, title: str, aside: str = "") -> None:
        parts = Text(BRAND, "brand"), Text(title, "title"), Text(aside, "aside")
        super().__init__(*parts, classes="bar")


def steps(current: str) -> Content:
    """Where an enrolment has got to. Any other word than a step's means that all are done."""
    at = _ENROLLMENT.index(current) if current in _ENROLLMENT else len(_ENROLLMENT)
    parts = [
        toned(f"✓ {step}", "good")
        if number < at
        else Content.styled(f"● {step}", "bold $text-primary")
        if number == at
        else toned(f"○ {step}", "muted")
        for number, step in enumerate(_ENROLLMENT)
    ]
    return toned(" ─── ", "muted").join(parts)


class SourceLine(HorizontalGroup):
    """Where the signal comes from, as a row of a form."""

    def __init__(self) -> None:
        super().__init__(Text("Signal", classes="label"), Text(id="source"), classes="labelled")

    def show(self, source: str | None) -> None:
        """Name the source, with a link that changes it."""
        link = Content.from_markup("[@click=screen.source]F8 changes[/]")
        named = toned(source) if source else toned("not chosen yet", "muted")
        self.query_one("#source", Text).say(Content("   ").join([named, link]))


def safe(text: object) -> str:
    """`printable`, but for the joiners that are ordinary spelling in Persian and Indic names."""
    parts = re.split("([\u200c\u200d])", str(text))
    return "".join(part if odd % 2 else printable(part) for odd, part in enumerate(parts))


def toned(text: object, tone: Tone = "", *, bold: bool = False) -> Content:
    """Text in a tone. It is never read as markup."""
    style = f"{'bold ' if bold else ''}{STYLES[tone]}".strip()
    return Content.styled(safe(text), style) if style else Content(safe(text))


def sign(state: str) -> tuple[str, Tone]:
    """The sign and tone of a person's status, an outcome, or a finding's status."""
    return _SIGNS.get(state, ("·", ""))


def signed(state: str, text: str | None = None) -> tuple[str, Tone]:
    """That state, or `text`, after the state's sign."""
    mark, tone = sign(state)
    return f"{mark} {text or state}", tone


def moment(iso: str) -> str:
    """A time of the site's zone, to the minute. The last second of a day stands for that day."""
    return iso[:10] if iso[11:19] == "23:59:59" else iso[:16].replace("T", " ")


@dataclass(frozen=True)
class ResultText:
    """How something ended: an outcome, a headline, and why."""

    outcome: str
    headline: str
    why: str

    @classmethod
    def of(cls, decision: Decision) -> Self:
        person, reason = decision.person, sentence(decision.reason)
        if decision.outcome == "retry":
            return cls("retry", "Try again", f"{reason} Nothing was compared.")
        if decision.outcome == "refused":
            return cls("refused", f"Refused: {person}" if person else "Refused", reason)
        if decision.code == "step_up":
            reason = "It was a near miss, and the PIN was right."
        elif decision.score is not None and decision.threshold is not None:
            score, threshold = f"{decision.score:.3f}", f"{decision.threshold:.3f}"
            seconds = f"{decision.seconds:.1f} s"
            reason = (
                f"The score, {score}, reached the threshold of {threshold} after {seconds}."
                if decision.accepted
                else f"The best score in {seconds}, {score}, is below the threshold of {threshold}."
            )
        if decision.accepted:
            return cls("accept", f"Accepted: {person}", reason)
        return cls("reject", f"Rejected: {f'not {person}' if person else 'nobody known'}", reason)

    def content(self, *warnings: str) -> Content:
        """The headline, the reason, and a line for each warning."""
        lines = [toned(*signed(self.outcome, self.headline), bold=True), toned(self.why)]
        return Content("\n").join([*lines, *(toned(f"! {text}", "warn") for text in warnings)])
