"""Verify and identify, at the operator's desk."""

import asyncio
import dataclasses

from textual.app import App, ComposeResult
from textual.containers import VerticalGroup

from authcore.decision import Decision
from authcore.errors import AuthcoreError
from authcore.policy.person import normalize_badge
from authcore.tui.console.dialogs import Form, FormField
from authcore.tui.console.live import AttemptScreen, ResultText
from authcore.tui.console.measuring import AttemptMeasurement, choose_source, obtain
from authcore.tui.console.page import Page, flow, start
from authcore.tui.console.session import SIMULATOR, ConsoleSession
from authcore.tui.console.widgets import Buttons, Field, Problem, SourceLine, Text, button, labelled

_FACTOR_FIELDS = {
    "badge": FormField("badge", "Badge", hint="present it, or type its number", needed=True),
    "pin": FormField("pin", "PIN", hint="let them type it", secret=True, needed=True),
}


class VerifyPage(Page):
    LABEL = "Verify"
    HELP = (
        "With a name, this checks that the person is who they say. With none, it searches "
        "everyone, against a stricter threshold. Each look at the signal gives a score, and "
        "the first to reach the threshold is an accept. Attempts here are audited, and count "
        "towards a lock."
    )

    def compose(self) -> ComposeResult:
        opens = self.session.policy.doors_open_for == "any"
        doors = "An accept here opens the door." if opens else "No door opens from here."
        with VerticalGroup(id="middle"), VerticalGroup(classes="card"):
            yield Text("Who do they say they are?", classes="heading")
            yield Text(f"Leave the name empty to search everyone. {doors}", "lead")
            names = self.session.directory
            yield labelled("Name", Field("name", hint="→ completes a name", suggester=names))
            yield labelled("Signal", SourceLine())
            hint = "who touches it; by default, the name above"
            yield labelled("Simulate", Field("simulated", hint=hint, suggester=names), "simulating")
            yield Problem()
            identify = button("Identify", "verify(False)")
            yield Buttons(button("Verify", "verify", "primary"), identify)
            yield Text(id="last")

    def enter(self, person: str = "") -> None:
        self.query_one("#name", Field).focus()
        self.resume()
        start(self, lambda: asyncio.to_thread(self.session.directory.load_if_small), "names")
        if person:
            self.query_one("#name", Field).value = person
            self.action_verify()

    def resume(self) -> None:
        self.query_one(SourceLine).show(self.session.source)
        self.query_one("#simulating").display = self.session.source == SIMULATOR

    def on_input_changed(self) -> None:
        self.query_one(Problem).show()

    def on_input_submitted(self) -> None:
        self.action_verify(named=bool(self.query_one("#name", Field).value.strip()))

    @flow
    async def action_verify(self, named: bool = True) -> None:
        session, field = self.session, self.query_one("#name", Field)
        typed, name = field.value, None
        try:
            if named:
                name = (await asyncio.to_thread(session.roster.get, typed)).person.name
        except AuthcoreError as error:
            if whole := await session.directory.get_suggestion(typed):
                field.value = whole
                field.action_end()
            else:
                self.query_one(Problem).show(error)
            return
        if session.source is None and not await choose_source(self.app, session):
            return
        simulated = self.query_one("#simulated", Field).value.strip() or typed.strip()
        if session.source == SIMULATOR and not simulated:
            self.resume()
            self.query_one(Problem).show("The simulator has nobody to play; type any name.")
            self.query_one("#simulated").focus()
            return
        if (decision := await attempt(self.app, session, name, simulated)) is not None:
            last = self.query_one("#last", Text)
            last.say(ResultText.of(decision).content())
            last.display = True
            field.select_all()


async def attempt(
    app: App[None], session: ConsoleSession, name: str | None, simulated: str, step: str = ""
) -> Decision | None:
    """Verify `name`, or identify, as often as the operator likes. Gives the last decision."""
    decision = None
    why = "Pick a recording that has not been used: one that has is refused as a replay."
    while (factors := await _factors(app, session, name)) is not None:
        given = await obtain(app, session, simulated, why)
        if given is None:
            break
        screen = AttemptScreen(AttemptMeasurement(session, given, name, factors), step)
        again = await app.push_screen_wait(screen)
        if screen.result is not None:
            decision = screen.result
        if not again:
            break
    return decision


async def _factors(
    app: App[None], session: ConsoleSession, name: str | None
) -> dict[str, str] | None:
    policy = await asyncio.to_thread(session.current_policy)
    listing = await asyncio.to_thread(session.find, name) if name else None
    fields = [_FACTOR_FIELDS[factor] for factor in sorted(policy.required_factors)]
    title, text = "Badge and PIN", "This site asks for more than a measurement."
    if listing and listing.status == "exempt":
        fields = list(_FACTOR_FIELDS.values())
        text = f"{name} is exempt: with badge and PIN, nothing is measured."
    elif policy.needs_badge_or_pin("any"):
        fields = [dataclasses.replace(each, needed=False) for each in _FACTOR_FIELDS.values()]
        title, text = "Badge or PIN", "An accept here opens the door, so it takes one of the two."
    if not fields:
        return {}
    if len(fields) == 1:
        title = fields[0].label
    return await app.push_screen_wait(Form(title, text, fields, "Continue", _presented))


def _presented(typed: dict[str, str]) -> dict[str, str]:
    factors = {factor: text for factor, text in typed.items() if text}
    if "badge" in factors:
        normalize_badge(factors["badge"])
    return factors
