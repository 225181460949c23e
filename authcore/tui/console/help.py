"""Help and the command palette, both drawn from the keys that are in force."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from textual.app import App, SystemCommand
from textual.binding import Binding
from textual.content import Content
from textual.dom import DOMNode
from textual.screen import Screen

from authcore.tui.console.dialogs import Notice
from authcore.tui.console.widgets import Text
from authcore.tui.console.words import toned
from authcore.tui.console.workspace import Workspace

_ABOUT = "authcore confirms who someone is from their heartbeat, offline."
_EVERYWHERE = {
    "f2 … f7": "Enrol, Verify, People, Audit, Inspect, System",
    "f9": "Doors, groups and holidays",
    "^n": "The next page",
    "f8": "Choose the signal's source: sensor, files or simulator",
    "tab": "The next field or button",
    "^p": "Search every command",
    "^q": "Quit",
}


def help_notice(screen: Screen[Any]) -> Notice:
    """What this page or screen is for, its keys, and those that work on every page."""
    page = screen.page if isinstance(screen, Workspace) else None
    keys = {
        screen.app.get_key_display(binding): binding.tooltip or binding.description
        for binding in _bindings(page or screen)
    }
    keys |= _EVERYWHERE if page else {"^q": _EVERYWHERE["^q"]}
    lines = (Content.styled(f"{key:<9}", "bold $primary") + toned(use) for key, use in keys.items())
    title = f"Help: {page.LABEL}" if page else "Help"
    about = getattr(page or screen, "HELP", _ABOUT)
    return Notice(title, about, Text(Content("\n").join(lines)))


def commands(app: App[None], screen: Screen[Any]) -> Iterator[SystemCommand]:
    """A command for each key of this screen, and of its page."""
    page = screen.page if isinstance(screen, Workspace) else None
    for node in (page, screen) if page else (screen,):
        for binding in _bindings(node):
            key = app.get_key_display(binding)
            about = f"{binding.tooltip} ({key})" if binding.tooltip else key
            run = partial(app.run_action, binding.action, node)
            yield SystemCommand(binding.description, about, run)


def _bindings(node: DOMNode) -> Iterator[Binding]:
    for binding in (b for b in node.BINDINGS if isinstance(b, Binding)):
        if binding.description and node.check_action(binding.action.partition("(")[0], ()):
            yield binding
