"""Verify and identify, at the operator's desk."""

from __future__ import annotations

import asyncio

from textual.app import ComposeResult
from textual.containers import VerticalGroup

from authcore.errors import AuthcoreError
from authcore.tui.console.attempts import attempt
from authcore.tui.console.desk import SIMULATOR
from authcore.tui.console.directory import Names
from authcore.tui.console.page import Page
from authcore.tui.console.sources import choose_source
from authcore.tui.console.tasks import start
from authcore.tui.console.widgets import (
    Buttons,
    Field,
    Problem,
    SourceLine,
    Text,
    button,
    labelled,
)
from authcore.tui.console.words import Verdict


class VerifyPage(Page):
    LABEL = "Verify"
    HELP = (
        "With a name, this checks that the person is who they say. With none, it searches "
        "everyone, against a stricter threshold. Each look at the signal gives a score, and "
        "the first to reach the threshold is an accept. Attempts here are audited, and count "
        "towards a lock."
    )

    def compose(self) -> ComposeResult:
        opens = self.desk.site.policy.doors_open_for == "any"
        doors = "An accept here opens the door." if opens else "No door opens from here."
        with VerticalGroup(id="middle"), VerticalGroup(classes="card"):
            yield Text("Who do they say they are?", classes="heading")
            yield Text(f"Leave the name empty to search everyone. {doors}", "lead")
            names = Names(self.desk.directory)
            yield labelled("Name", Field("name", hint="→ completes a name", suggester=names))
            yield SourceLine()
            hint = "who touches it; by default, the name above"
            yield labelled("Simulate", Field("simulated", hint=hint, suggester=names), "simulating")
            yield Problem()
            yield Buttons(button("Verify", "verify", "primary"), button("Identify", "identify"))
            yield Text(id="last")

    def enter(self, person: str = "") -> None:
        self.query_one("#name", Field).focus()
        self.resume()
        start(self, lambda: asyncio.to_thread(self.desk.directory.load_if_small), "names")
        if person:
            self.query_one("#name", Field).value = person
            self.action_verify()

    def resume(self) -> None:
        self.query_one(SourceLine).show(self.desk.source)
        self.query_one("#simulating").display = self.desk.source == SIMULATOR

    def on_input_changed(self) -> None:
        self.query_one(Problem).show()

    def on_input_submitted(self) -> None:
        named = bool(self.query_one("#name", Field).value.strip())
        start(self, lambda: self._attempt(named))

    def action_verify(self) -> None:
        start(self, lambda: self._attempt(named=True))

    def action_identify(self) -> None:
        start(self, lambda: self._attempt(named=False))

    async def _attempt(self, named: bool) -> None:
        desk, typed, name = self.desk, self.query_one("#name", Field).value, None
        try:
            if named:
                name = (await asyncio.to_thread(desk.roster.get, typed)).person.name
        except AuthcoreError as error:
            if whole := desk.directory.complete(typed):
                self.query_one("#name", Field).value = whole
                self.query_one("#name", Field).action_end()
            else:
                self.query_one(Problem).show(error)
            return
        if desk.source is None and not await choose_source(self.app, desk):
            return
        simulated = self.query_one("#simulated", Field).value.strip() or typed.strip()
        if desk.source == SIMULATOR and not simulated:
            self.resume()
            self.query_one(Problem).show("The simulator has nobody to play; type any name.")
            self.query_one("#simulated").focus()
            return
        if (decision := await attempt(self.app, desk, name, simulated)) is not None:
            last = self.query_one("#last", Text)
            last.say(Verdict.of(decision).content())
            last.display = True
            self.query_one("#name", Field).select_all()
            if person := decision.person:
                desk.directory.note(person, await asyncio.to_thread(desk.find, person))
