"""The operator's console."""

from __future__ import annotations

import asyncio
import contextlib
import os
import time
from collections.abc import Iterator
from typing import Any, ClassVar

from textual import events
from textual.app import SystemCommand
from textual.binding import Binding, BindingType
from textual.screen import Screen
from textual.theme import Theme

from authcore.errors import AuthcoreError
from authcore.tui.console.session import ConsoleOptions, ConsoleSession
from authcore.tui.console.welcome import SignIn, Welcome
from authcore.tui.console.workspace import Workspace, commands, help_notice
from authcore.tui.safe_app import SafeApp

_WIDTHS = [(0, "-narrow"), (110, "-wide")]
_HEIGHTS = [(0, "-short"), (32, "-tall")]
THEME = Theme(
    name="authcore",
    primary="#5cc8e6",
    secondary="#7f93b2",
    accent="#ff6b81",
    success="#4fd6a0",
    warning="#f2bd5c",
    error="#ff6b6b",
    foreground="#dde5f0",
    background="#0f141c",
    surface="#171e2a",
    panel="#2c394d",
    variables={"input-selection-background": "#5cc8e6 35%"},
)


class ConsoleApp(SafeApp):
    """Opens the store, by way of the welcome screen if need be, and then shows the pages."""

    TITLE = "authcore"
    CSS_PATH: ClassVar = ["base.tcss", "dialogs.tcss", "live.tcss", "pages.tcss"]
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("f1", "help", "Help"),
        Binding("ctrl+l", "lock", "Lock", show=False, priority=True),
        Binding("ctrl+q", "quit", "Quit", priority=True),
    ]
    HORIZONTAL_BREAKPOINTS = _WIDTHS
    VERTICAL_BREAKPOINTS = _HEIGHTS

    def __init__(self, setup: ConsoleOptions) -> None:
        super().__init__()
        self._setup = setup
        self.session: ConsoleSession | None = None
        self._touched = time.monotonic()
        self.register_theme(THEME)
        self.theme = THEME.name

    def on_mount(self) -> None:
        self.run_worker(self._open())
        self.set_interval(1, self._lock_if_idle)

    def on_unmount(self) -> None:
        if self.session:
            self.session.engine.close()

    def get_system_commands(self, screen: Screen[Any]) -> Iterator[SystemCommand]:
        # Not Textual's own: its screenshot would leave names and waveforms in a file, unasked.
        yield from commands(self, screen)
        yield SystemCommand("Help", "f1", self.action_help)
        yield SystemCommand("Lock", "^l", self.action_lock)
        yield SystemCommand("Theme", "Change the colours until you quit", self.action_change_theme)
        yield SystemCommand("Quit", "^q", self.action_quit)

    def action_help(self) -> None:
        self.push_screen(help_notice(self.screen))

    async def on_event(self, event: events.Event) -> None:
        if isinstance(event, events.Key | events.MouseDown | events.Paste):
            self._touched = time.monotonic()
        await super().on_event(event)

    def action_lock(self) -> None:
        """Close every screen, and ask who is there. A key file alone leaves nothing to ask."""
        if any(isinstance(screen, Workspace) for screen in self.screen_stack):
            self.run_worker(self._lock(), group="lock")

    def _lock_if_idle(self) -> None:
        if time.monotonic() - self._touched > self._setup.site.door.console_lock_s:
            self._touched = time.monotonic()
            self.action_lock()

    async def _lock(self) -> None:
        if (session := self.session) is None:
            return
        named = session.engine.actor is not None
        with contextlib.suppress(AuthcoreError):
            named = named or await asyncio.to_thread(session.engine.operators.exist)
        if not named and os.path.lexists(session.site.key_file):
            return
        self.clear_notifications()
        while len(self.screen_stack) > 1:
            await self.pop_screen()
        if not named:
            session.engine.close()
            self.session = None
        await self._open()

    async def _open(self) -> None:
        try:
            session = self.session or await asyncio.to_thread(self._setup.open)
        except AuthcoreError as obstacle:
            session = await self.push_screen_wait(Welcome(self._setup, obstacle))
        self.session, last, named = session, session.engine.actor, True
        with contextlib.suppress(AuthcoreError):  # Signing in then says what is wrong.
            named = await asyncio.to_thread(session.engine.operators.exist)
        if named:
            session = await self.push_screen_wait(SignIn(session, last.name if last else ""))
        self.session, self._touched = session, time.monotonic()
        await self.push_screen(Workspace(session))
