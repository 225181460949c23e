"""The kiosk's screen. It passes keys to a `Kiosk`, and draws what that says."""

import math
import os
from collections.abc import Iterable

from rich.segment import Segment
from rich.style import Style
from textual import events
from textual.app import ComposeResult
from textual.containers import Center, Horizontal, Vertical
from textual.driver import Driver
from textual.geometry import Size
from textual.strip import Strip
from textual.widget import Widget
from textual.widgets import Static

from authcore.text import printable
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
# For each kind of page: its class in the style sheet, its symbol and its word.
_LOOKS = {
    "idle": ("idle", "heart", "HELLO"),
    "checking": ("idle", "heart", "HELLO"),
    "pin": ("asking", "keypad", "PIN"),
    "consent": ("consenting", "", ""),
    "touch": ("asking", "hands", "TOUCH"),
    "lift": ("asking", "hands", "LIFT"),
    "measuring": ("measuring", "", "HOLD"),
    "granted": ("granted", "tick", "WELCOME"),
    "enrolled": ("granted", "tick", "ENROLLED"),
    "denied": ("denied", "cross", "DENIED"),
    "closed": ("denied", "barrier", "NO ENTRY"),
    "retry": ("retry", "again", "RETRY"),
    "wait": ("retry", "hourglass", "WAIT"),
    "fault": ("fault", "warning", "FAULT"),
}
# Made of the full block alone, which every console font has, and legible across a corridor.
_FONT = {
    "A": ".##. #..# #### #..# #..#",
    "C": ".### #... #... #... .###",
    "D": "###. #..# #..# #..# ###.",
    "E": "#### #... ###. #... ####",
    "F": "#### #... ###. #... #...",
    "H": "#..# #..# #### #..# #..#",
    "I": "### .#. .#. .#. ###",
    "L": "#.. #.. #.. #.. ###",
    "M": "#...# ##.## #.#.# #...# #...#",
    "N": "#..# ##.# #.## #..# #..#",
    "O": ".##. #..# #..# #..# .##.",
    "P": "###. #..# ###. #... #...",
    "R": "###. #..# ###. #.#. #..#",
    "T": "##### ..#.. ..#.. ..#.. ..#..",
    "U": "#..# #..# #..# #..# .##.",
    "W": "#...# #...# #.#.# ##.## #...#",
    "Y": "#...# .#.#. ..#.. ..#.. ..#..",
    " ": ". . . . .",
}
_SYMBOLS = {
    "heart": ".###.###. ######### ######### .#######. ..#####.. ...###... ....#....",
    "tick": ".........## ........##. .......##.. ##....##... .##..##.... ..####..... ...##......",
    "cross": "##....## .##..##. ..####.. ...##... ..####.. .##..##. ##....##",
    "again": "..#...... .##...... #######.. .##....#. ..#.....# .......#. ...####..",
    "hourglass": "####### .#...#. ..#.#.. ...#... ..###.. .#####. #######",
    "barrier": "..#####.. .#######. ######### #.......# ######### .#######. ..#####..",
    "warning": ".....#..... ....###.... ...##.##... ..###.###.. .#########. #####.##### "
    "###########",
    "keypad": "#.#.# ..... #.#.# ..... #.#.# ..... ..#..",
    "hands": ".#.#.#.......#.#.#. .#.#.#.......#.#.#. .#.#.#.......#.#.#. .#####.#...#.#####. "
    ".#######...#######. .######.....######. ..####.......####..",
}


class Blocks(Widget):
    """A picture, centred, with each dot as `dot` columns and rows of blocks."""

    _rows: tuple[str, ...] = ()

    def show(self, picture: Iterable[str], dot: tuple[int, int]) -> None:
        """Draw this picture, or take no room if it is empty."""
        columns, rows = dot
        cells = {ord("#"): "█" * columns, ord("."): " " * columns}
        drawn = tuple(row.translate(cells) for row in picture for _ in range(rows))
        if drawn != self._rows:
            self._rows = drawn
            self.styles.height = len(drawn)
            self.refresh()
        self.display = bool(drawn)

    def render_line(self, y: int) -> Strip:
        paper = self.rich_style
        # The same colour behind a block closes the gaps that some fonts leave between rows.
        ink = paper + Style(bgcolor=paper.color)
        row = (self._rows[y] if y < len(self._rows) else "").center(self.size.width)
        return Strip(Segment(cell, paper if cell == " " else ink) for cell in row).simplify()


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
        self._bar = Static(id="bar")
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
            yield Center(self._bar, id="progress")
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
                self._draw(view)
        if view.capture:
            self._trace.follow(view.capture)
            # The bar moves most in the first seconds, when most people are let in.
            width = self._bar.size.width
            filled = "█" * round(math.sqrt(view.progress) * width)
            self._bar.update(filled.ljust(width, "─"), layout=False)

    def _draw(self, view: KioskView) -> None:
        page = view.verdict or view.prompt
        tone, symbol, word = _LOOKS[page.kind]
        small = self.size.width < _ROOMY.width or self.size.height < _ROOMY.height
        classes = {tone, "small"} if small else {tone}
        if classes != self.screen.classes:  # Restyling every widget is too slow to do for each key.
            self.screen.set_classes(classes)
        self._draw_pictures(symbol, word, small)
        typed, keys = view.typed[-_TYPED_SHOWN:], ""
        has_prompt = page.kind in ("idle", "checking", "pin", "consent")
        if typed and not has_prompt:
            keys = f"{typed}_"
        elif page.kind == "idle" and view.trial_pid and not small:
            keys = f"To stop: kill {view.trial_pid}"
        elif tone in ("asking", "consenting", "measuring") and not small:
            keys = "Esc: cancel"
        texts = {
            "door": "" if small and view.notice else f"Door: {view.door}",
            "notice": view.notice,
            "contact": f"Need help? Ask {view.contact}",
            "warning": _OUTPUTS_FAILING if view.outputs_failing else "",
            "headline": f"{page.headline}, {page.person}" if page.person else page.headline,
            "terms": page.terms.replace("\n\n", " ") if small else page.terms,
            "detail": page.next_step,
            "prompt": f"{typed}_" if has_prompt else "",
            "keys": keys,
        }
        for id, text in texts.items():
            self.query_one(f"#{id}", Line).say(text)
        if view.stage != "measuring":
            self._trace.show(None)

    def _draw_pictures(self, symbol: str, word: str, small: bool) -> None:
        width, height = self.size
        # The trace needs the rows that a small screen would give to the word.
        rows = height - (_FEWEST_TEXT_ROWS if small and symbol else _TEXT_ROWS)
        scale = max(1, min(width // (2 * _WIDEST_WORD), rows // _PICTURE_ROWS))
        dot = (2 * scale if width >= 2 * _WIDEST_WORD else 1, scale)
        if rows < _PICTURE_ROWS:
            symbol = ""
        if width < _WIDEST_WORD or rows < _WORD_ROWS:
            word = ""
        letters = [_FONT[letter].split() for letter in word]
        self.query_one("#word", Blocks).show(map(".".join, zip(*letters, strict=True)), dot)
        self.query_one("#symbol", Blocks).show(_SYMBOLS.get(symbol, "").split(), dot)
