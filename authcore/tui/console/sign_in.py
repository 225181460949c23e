"""Signing in, at a site with named operators: at the start, and after the console has locked."""

from __future__ import annotations

import asyncio

from textual.app import ComposeResult
from textual.containers import VerticalGroup
from textual.screen import Screen

from authcore.errors import AuthcoreError
from authcore.tui.console.footer import Footer
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.tasks import leave, start
from authcore.tui.console.widgets import Buttons, Field, Problem, Text, button, labelled


class SignIn(Screen[ConsoleSession]):
    """Gives the session as that operator sees it. `name` is who was here last."""

    def __init__(self, session: ConsoleSession, name: str = "") -> None:
        super().__init__()
        self._session, self._last = session, name

    def compose(self) -> ComposeResult:
        with VerticalGroup(id="middle"), VerticalGroup(classes="card"):
            yield Text("The console is locked", classes="heading")
            yield Text("Sign in as one of this site's operators.", "lead")
            yield labelled("Name", Field("name", self._last))
            yield labelled("Secret", Field("secret", secret=True))
            yield Problem()
            yield Buttons(button("Sign in", "sign_in", "primary"), button("Quit", "quit"))
        yield Footer()

    def on_mount(self) -> None:
        self.query_one("#secret" if self._last else "#name").focus()

    def on_input_submitted(self, event: Field.Submitted) -> None:
        if event.input.id == "name":
            self.query_one("#secret").focus()
        else:
            self.action_sign_in()

    def action_sign_in(self) -> None:
        start(self, self._sign_in)

    async def _sign_in(self) -> None:
        name, secret = (self.query_one(f"#{id}", Field) for id in ("name", "secret"))
        try:
            leave(self, await asyncio.to_thread(self._session.signed_in, name.value, secret.value))
        except AuthcoreError as error:
            self.query_one(Problem).show(error)
            secret.clear()
