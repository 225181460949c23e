"""The kiosk's screen. It passes keys to a `Kiosk`, and draws what that says."""

import math
import os
from dataclasses import dataclass

from rich.segment import Segment
from textual import events
from textual.app import ComposeResult
from textual.containers import Center, Horizontal, Vertical
from textual.driver import Driver
from textual.geometry import Size
from textual.strip import Strip
from textual.widget import Widget
from textual.widgets import Static

from authcore.policy.person import consent_terms, signal_name
from authcore.text import printable
from authcore.tui.kiosk.letters import Blocks, Picture, symbol, word
from authcore.tui.kiosk.session import Kiosk, KioskView
from authcore.tui.safe_app import SafeApp
from authcore.tui.trace import HATCH, Trace

_FRAME_S = 1 / 22  # A frame that comes late is skipped, and 20 a second must remain.
_ROOMY = Size(70, 22)
_TEXT_ROWS, _FEWEST_TEXT_ROWS = 10, 8
_WORD_ROWS = 5
_PICTURE_ROWS = 13
_WIDEST_WORD = 39
_TYPED_SHOWN = 20
_OUTPUTS_FAILING = "An output is failing, so the door may not open. Please report this."
_BRAILLE = 0x2800
_WITHOUT_BRAILLE = {_BRAILLE + dots: "█" if dots else " " for dots in range(256)} | {
    ord(HATCH): "/"
}
_LOOKS = {
    "granted": ("tick", "WELCOME"),
    "enrolled": ("tick", "ENROLLED"),
    "denied": ("cross", "DENIED"),
    "retry": ("again", "RETRY"),
    "wait": ("hourglass", "WAIT"),
    "closed": ("barrier", "NO ENTRY"),
    "fault": ("warning", "FAULT"),
}
_TYPE, _CHOOSE = "Type your PIN, then press Enter", "Choose a PIN, then press Enter"
_PIN_PROMPTS = {
    "first": (_TYPE, ""),
    "after": (_TYPE, "The reading alone was not enough. If you have no PIN, just press Enter."),
    "choose": (_CHOOSE, "At least four digits that only you know. For no PIN, type 0."),
    "change": (_CHOOSE, "At least four digits that only you know. To keep your PIN, type 0."),
    "repeat": ("Type the same PIN again", ""),
    "too short": (_CHOOSE, "A PIN has at least four digits, and nothing else."),
    "differ": (_CHOOSE, "Those two were not the same, so start again."),
}
_CANCEL = "Esc: cancel"
_MEANWHILE = dict.fromkeys(("ecg", "eeg"), "Hold still, and breathe as usual.")


@dataclass(frozen=True)
class KioskPage:
    """One screen. `tone` is its class in the style sheet; `prompt` adds a line to type on."""

    tone: str
    symbol: str
    word: str
    headline: str
    detail: str
    prompt: bool = False
    terms: str = ""
    keys: str = ""


def page_for(view: KioskView) -> KioskPage:
    signal = signal_name(view.modality)
    if view.verdict:
        kind, headline, person = view.verdict.kind, view.verdict.headline, view.verdict.person
        if person:
            headline += f", {person}"
        return KioskPage(kind, *_LOOKS[kind], headline, view.verdict.next_step)
    if view.stage == "pin":
        headline, why = _PIN_PROMPTS[view.pin_prompt]
        return KioskPage("asking", "keypad", "PIN", headline, why, prompt=True, keys=_CANCEL)
    if view.stage == "consent":
        terms = "\n\n".join(consent_terms(view.modality, view.contact, learns=view.learns))
        reply = "Type 1 to agree or 0 to refuse, then press Enter."
        return KioskPage(
            "consenting", "", "", f"Enrol as {view.invited}?", reply, True, terms, _CANCEL
        )
    if view.stage == "touch":
        how = "Rest a finger of each hand on it." if view.modality == "ecg" else "Keep it on."
        headline = "Touch the sensor"
        if view.prompt == "touch again":
            headline += " once more"
        return KioskPage("asking", "hands", "TOUCH", headline, how, keys=_CANCEL)
    if view.prompt == "lift":
        how = "Take them off the sensor, until you are asked to touch it again."
        return KioskPage("asking", "hands", "LIFT", "Now lift your hands", how, keys=_CANCEL)
    if view.stage == "measuring":
        headline = f"{'Recording' if view.invited else 'Measuring'} your {signal}"
        advice = view.advice or _MEANWHILE.get(view.modality, "Keep touching the sensor.")
        return KioskPage("measuring", "", "HOLD", headline, advice, keys=_CANCEL)
    if view.stage == "checking":
        return KioskPage("idle", "heart", "HELLO", "One moment", "Please wait.", prompt=True)
    ask = "Present your badge"
    if not view.badge_only:
        ask += ", or type your ID and press Enter"
    keys = f"To stop: kill {view.trial_pid}" if view.trial_pid else ""
    return KioskPage("idle", "heart", "HELLO", ask, "", prompt=True, keys=keys)


class ConsoleTrace(Trace):
    """The trace in blocks, since the Linux console's fonts have no braille."""

    def render_line(self, y: int) -> Strip:
        strip = super().render_line(y)
        blocks = [Segment(part.text.translate(_WITHOUT_BRAILLE), part.style) for part in strip]
        return Strip(blocks, strip.cell_length)


class Line(Static):
    """Text that is never markup, and is laid out again only when it changes."""

    def __init__(self, id: str) -> None:
        super().__init__(id=id, markup=False)
        self.display = False

    def say(self, text: str) -> None:
        """Show `text`, or take no room if it is empty."""
        if (text := printable(text)) != self.content:
            self.update(text)
            self.display = bool(text)


class Progress(Widget):
    """A bar that moves most in the first seconds, when most people are let in."""

    _filled = 0

    def show(self, share: float) -> None:
        """Fill it for that share of the longest measurement."""
        if (filled := round(math.sqrt(share) * self.size.width)) != self._filled:
            self._filled = filled
            self.refresh()

    def render(self) -> str:
        return ("█" * self._filled).ljust(self.size.width, "─")


class KioskApp(SafeApp):
    """No key or click reaches Textual's own bindings, so none quits or opens anything."""

    CSS_PATH = "kiosk.tcss"
    TITLE = "authcore kiosk"
    ENABLE_COMMAND_PALETTE = False
    ALLOW_SELECT = False
    AUTO_FOCUS = None

    def __init__(self, kiosk: Kiosk, driver: type[Driver] | None = None) -> None:
        super().__init__(driver)
        self._kiosk = kiosk
        self._shown: tuple[KioskView, Size] | None = None
        self._trace = ConsoleTrace() if os.environ.get("TERM") == "linux" else Trace()
        self._progress = Progress()
        self._echo_due = False

    def compose(self) -> ComposeResult:
        with Horizontal(id="top"):
            yield Line("door")
            yield Line("notice")
        yield Line("warning")
        with Vertical(id="middle"):
            yield Blocks(id="symbol")
            yield Blocks(id="word")
            yield self._trace
            yield Center(self._progress, id="progress")
            yield Line("headline")
            yield Center(Line("terms"), id="consent")
            yield Line("detail")
            yield Center(Line("prompt"))
        with Horizontal(id="bottom"):
            yield Line("contact")
            yield Line("keys")

    def on_mount(self) -> None:
        self._frame()
        self.set_interval(_FRAME_S, self._frame)

    async def on_event(self, event: events.Event) -> None:
        if isinstance(event, events.Key):
            self._press(event)
        elif not isinstance(event, events.InputEvent):
            await super().on_event(event)

    def _press(self, key: events.Key) -> None:
        kiosk = self._kiosk
        actions = {"enter": kiosk.enter, "backspace": kiosk.erase, "escape": kiosk.cancel}
        if key.key in actions:
            actions[key.key]()
        elif key.character and key.character >= " ":
            kiosk.type(key.character)
        if not self._echo_due:  # One frame answers a whole swipe.
            self._echo_due = self.call_later(self._frame)

    def _frame(self) -> None:
        self._echo_due = False
        if not self.is_running:
            return
        view = self._kiosk.view()
        if (view, self.size) != self._shown:
            self._shown = view, self.size
            with self.batch_update():
                self._draw(view, page_for(view))
        if view.capture:
            self._trace.follow(view.capture)
            self._progress.show(view.progress)

    def _draw(self, view: KioskView, page: KioskPage) -> None:
        small = self.size.width < _ROOMY.width or self.size.height < _ROOMY.height
        # Setting classes restyles every widget, which is too slow to do for each key.
        if (classes := {page.tone, "small"} if small else {page.tone}) != self.screen.classes:
            self.screen.set_classes(classes)
        self._draw_pictures(page, small)
        typed = view.typed[-_TYPED_SHOWN:]
        keys = "" if small else page.keys
        self._say(
            door="" if small and view.notice else f"Door: {view.door}",
            notice=view.notice,
            contact=f"Need help? Ask {view.contact}",
            warning=_OUTPUTS_FAILING if view.outputs_failing else "",
            headline=page.headline,
            terms=page.terms.replace("\n\n", " ") if small else page.terms,
            detail=page.detail,
            prompt=f"{typed}_" if page.prompt else "",
            keys=f"{typed}_" if typed and not page.prompt else keys,
        )
        if view.stage != "measuring":
            self._trace.show(None)
            self._progress.show(0)

    def _draw_pictures(self, page: KioskPage, small: bool) -> None:
        width, height = self.size
        # The trace needs the rows that a small screen would give to the word.
        rows = height - (_FEWEST_TEXT_ROWS if small and page.symbol else _TEXT_ROWS)
        scale = max(1, min(width // (2 * _WIDEST_WORD), rows // _PICTURE_ROWS))
        dot = (2 * scale if width >= 2 * _WIDEST_WORD else 1, scale)
        nothing: Picture = ()
        fits = width >= _WIDEST_WORD and rows >= _WORD_ROWS
        letters = word(page.word) if page.word and fits else nothing
        picture = symbol(page.symbol) if page.symbol and rows >= _PICTURE_ROWS else nothing
        self.query_one("#symbol", Blocks).show(picture, dot)
        self.query_one("#word", Blocks).show(letters, dot)

    def _say(self, **texts: str) -> None:
        for id, text in texts.items():
            self.query_one(f"#{id}", Line).say(text)
