"""Lettering and symbols that can be read from across a corridor.

They are made of the full block alone, which every console font has.
"""

from rich.segment import Segment
from rich.style import Style
from textual.strip import Strip
from textual.widget import Widget

Picture = tuple[str, ...]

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


def word(text: str) -> Picture:
    """`text` in capitals five rows high."""
    letters = [_FONT[letter].split() for letter in text]
    return tuple(".".join(row) for row in zip(*letters, strict=True))


def symbol(name: str) -> Picture:
    """A symbol seven rows high."""
    return tuple(_SYMBOLS[name].split())


class Blocks(Widget):
    """A picture, centred, with each dot as `dot` columns and rows of blocks."""

    _rows: tuple[str, ...] = ()

    def show(self, picture: Picture, dot: tuple[int, int]) -> None:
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
