"""The end of an enrolment: the beats that were stored, and a trial."""

from __future__ import annotations

import asyncio
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical, VerticalGroup
from textual.screen import Screen

from authcore.text import counted
from authcore.tui.console.attempts import attempt
from authcore.tui.console.footer import Footer
from authcore.tui.console.measuring import FinishedEnrollment
from authcore.tui.console.overlay import Overlay
from authcore.tui.console.person_forms import edit_form
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.tasks import leave, start
from authcore.tui.console.widgets import Buttons, Text, TitleBar, button, steps
from authcore.tui.console.words import ResultText, signed, toned

_TRY_IT = "Now test it: they let go of the sensor, and touch it again."


class EnrolledScreen(Screen[None]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "done", "Done"),
        Binding("t", "test", "Test"),
        Binding("e", "edit", "Badge and PIN"),
    ]
    AUTO_FOCUS = "#test"

    def __init__(self, session: ConsoleSession, enrolled: FinishedEnrollment) -> None:
        super().__init__(classes="live -over -accept")
        self._session, self._enrolled = session, enrolled
        self._person = enrolled.enrolment.person

    def compose(self) -> ComposeResult:
        done, epochs = self._enrolled.enrolment, self._enrolled.epochs
        cut = "beat" if done.modality == "ecg" else "epoch"
        yield TitleBar(f"Enrolled {done.person}")
        yield Text(steps("Test"), "steps")
        with Vertical(id="signal", classes="panel") as panel:
            panel.border_title = f"{counted(done.epochs, f'normalized {cut}')}, overlaid"
            panel.border_subtitle = "the closer they lie, the better"
            panel.visible = epochs is not None
            yield (overlay := Overlay())
        overlay.show(epochs)
        source = f"{counted(done.epochs, f'good {cut}')} in " if done.epochs else ""
        why = f"From {source}{done.seconds:.0f} s. They have {counted(done.templates, 'template')}."
        verdict = ResultText("accept", f"{done.person} is enrolled", why)
        with VerticalGroup(id="result"):
            yield Text(verdict.content(*self._enrolled.warnings), "verdict")
            yield Text(toned(_TRY_IT, bold=True), "trial")
            test, edit = button("Test it", "test"), button("Badge and PIN", "edit")
            yield Buttons(test, edit, button("Done", "done"))
        yield Footer()

    def action_done(self) -> None:
        leave(self, None)

    def action_test(self) -> None:
        start(self, self._test)

    def action_edit(self) -> None:
        start(self, self._edit)

    async def _edit(self, text: str = "") -> bool:
        listing = await asyncio.to_thread(self._session.roster.get, self._person)
        return await self.app.push_screen_wait(edit_form(self._session, listing, text)) is not None

    async def _test(self) -> None:
        session = self._session
        person = (await asyncio.to_thread(session.roster.get, self._person)).person
        lacking = [factor for factor in session.policy.factors if not getattr(person, factor)]
        needs = " and a ".join(lacking).replace("pin", "PIN")
        if lacking and not await self._edit(f"This site asks for a {needs}, so give that first."):
            return
        decision = await attempt(self.app, session, self._person, self._person, step="Test")
        if decision is None:
            return
        verdict = ResultText.of(decision)
        word = "Test passed" if decision.accepted else "Test not passed"
        headline = toned(*signed(verdict.outcome, f"{word}. "), bold=True)
        self.query_one("#trial", Text).say(headline + toned(verdict.why))
        if decision.accepted:
            self.query_one("#steps", Text).say(steps("finished"))
            self.query_one("#done").focus()
