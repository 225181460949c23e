"""The line of keys at the bottom of a screen."""

from __future__ import annotations

from textual import events
from textual.binding import Binding
from textual.content import Content
from textual.widget import Widget

_EVERYWHERE = (("f1", "f1", "Help"), ("ctrl+p", "^p", "Commands"), ("ctrl+q", "^q", "Quit"))


class Footer(Widget):
    """This screen's keys on the left, and the app's on the right. A click presses one.

    Textual's own footer mounts a widget for each key whenever the focus moves, which delays the
    answer to the key that moved it.
    """

    ALLOW_SELECT = False

    def on_mount(self) -> None:
        self.screen.bindings_updated_signal.subscribe(self, lambda _: self.refresh())

    def on_click(self, event: events.Click) -> None:
        end = 0
        for key, label in self._labels():
            end += label.cell_length
            if event.x < end:
                if key:
                    self.app.simulate_key(key)
                return

    def render(self) -> Content:
        return Content("").join(label for _, label in self._labels())

    def _labels(self) -> list[tuple[str, Content]]:
        shown: dict[str, Binding] = {}
        for node, binding, *_ in self.screen.active_bindings.values():
            if binding.show and node is not self.app:
                shown.setdefault(binding.action, binding)
        own = [(b.key, _label(self.app.get_key_display(b), b.description)) for b in shown.values()]
        common = [(key, _label(display, use)) for key, display, use in _EVERYWHERE]
        spare = self.size.width - sum(label.cell_length for _, label in (*own, *common))
        return [*own, ("", Content(" " * max(spare, 0))), *common]


def _label(key: str, use: str) -> Content:
    return Content.assemble((f" {key}", "bold $primary"), f" {use} ")
