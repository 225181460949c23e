"""A widget that is drawn whole, and kept until what it shows, its size or its style changes."""

from __future__ import annotations

from textual.strip import Strip
from textual.widget import Widget


class Canvas(Widget):
    """A subclass gives `draw`, and calls `redraw` when it has something new to show."""

    ALLOW_SELECT = False

    _strips: list[Strip] | None = None

    def draw(self, width: int, height: int) -> list[Strip]:
        """The lines, from the top. Those that it leaves out are blank."""
        raise NotImplementedError

    def redraw(self) -> None:
        """Draw afresh in the next frame."""
        self._strips = None
        self.refresh()

    def on_resize(self) -> None:
        self._strips = None

    def notify_style_update(self) -> None:
        super().notify_style_update()
        self._strips = None

    def render_line(self, y: int) -> Strip:
        if self._strips is None:
            self._strips = self.draw(*self.size)
        if y < len(self._strips):
            return self._strips[y]
        return Strip.blank(self.size.width, self.rich_style)
