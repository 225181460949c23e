"""Enrol: a name, consent, the recording, a PIN and a trial."""

import asyncio
import dataclasses
from typing import ClassVar

from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical, VerticalGroup
from textual.content import Content
from textual.screen import Screen
from textual.widgets import Footer

from authcore.engine import Mode
from authcore.errors import InputError
from authcore.policy.person import consent_terms, normalize_name, signal_name
from authcore.text import counted
from authcore.tui.console.dialogs import Choice, Form, FormField, Menu
from authcore.tui.console.live import RecordScreen, ResultText, steps, title_bar
from authcore.tui.console.measuring import EnrollmentMeasurement, FinishedEnrollment, obtain
from authcore.tui.console.page import Page, flow, leave
from authcore.tui.console.person_card import PersonForms, code_notice
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.verify_page import attempt
from authcore.tui.console.widgets import Buttons, Field, Problem, SourceLine, Text, button, labelled
from authcore.tui.trace import Overlay

_MODES: dict[str, Mode] = {"add": "add", "replace": "replace"}
_CODE_VALID_S = 15 * 60
_WHY_FACTORS = (
    "A door takes their badge or their PIN beside the heartbeat. With both, they can get in on a "
    "day when it does not quite match. Let them type the PIN themselves, and look away."
)
_TRY_IT = "Now test it: they let go of the sensor, and touch it again."


class EnrollPage(Page):
    LABEL = "Enrol"
    HELP = (
        "Type a name, get the person's consent, and record until there are enough good beats. "
        "Nothing is stored before that, so Esc cancels cleanly. To add another day's recording, "
        "which makes recognition more reliable, enrol the same name again."
    )
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "back", "Back")]

    _asked: tuple[str, Mode] | None = None

    def compose(self) -> ComposeResult:
        profile = self.session.profile
        signal = signal_name(profile.modality)
        yield Text(steps("Name"), "steps")
        with VerticalGroup(id="middle"):
            with VerticalGroup(id="naming", classes="card"):
                yield Text("Who are you enrolling?", classes="heading")
                amount = f"about {profile.enrolment.seconds:g} seconds of their {signal}"
                yield Text(f"It takes their consent, and {amount}.", "lead")
                yield labelled("Name", Field("name", hint="a name or an ID, then Enter"))
                yield labelled("Signal", SourceLine())
                yield Problem()
                kiosk = button("Enrol at the kiosk instead", "invite")
                yield Buttons(button("Continue", "continue", "primary"), kiosk)
            with VerticalGroup(id="consent", classes="card"):
                yield Text(id="question", classes="heading")
                yield Text("Read this to them. Their consent is recorded with the time.", "lead")
                yield Text(id="terms")
                yield Buttons(button("They agree", "agree", "primary"), button("Back", "back"))

    def enter(self, person: str = "") -> None:
        self.action_back()
        self.resume()
        if person:
            self.query_one(Field).value = person
            self.action_continue(adding=True)

    def resume(self) -> None:
        self.query_one(SourceLine).show(self.session.source)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return action != "back" or self._asked is not None

    def on_input_changed(self) -> None:
        self.query_one(Problem).show()

    def on_input_submitted(self) -> None:
        self.action_continue()

    @flow
    async def action_invite(self) -> None:
        if name := self._typed_name():
            await invite(self.app, self.session, name)

    def action_back(self) -> None:
        self._ask(None)

    def _ask(self, asked: tuple[str, Mode] | None) -> None:
        self._asked = asked
        self.set_class(asked is not None, "-consent")
        self.query_one("#steps", Text).say(steps("Consent" if asked else "Name"))
        self.query_one("#question", Text).say(f"Does {asked[0]} agree?" if asked else "")
        profile, contact = self.session.profile, self.session.site.door.contact
        said = consent_terms(profile.modality, contact, learns=bool(self.session.policy.learn))
        self.query_one("#terms", Text).say("\n".join(f"• {paragraph}" for paragraph in said))
        self.screen.set_focus(self.query_one("#agree" if asked else "#name"))
        self.refresh_bindings()

    def _typed_name(self) -> str | None:
        try:
            return normalize_name(self.query_one(Field).value)
        except InputError as error:
            self.query_one(Problem).show(error)
            return None

    @flow
    async def action_continue(self, adding: bool = False) -> None:
        name = self._typed_name()
        if name and (mode := await _mode(self.app, self.session, name, adding)):
            await asyncio.to_thread(self.session.current_policy)
            self._ask((name, mode))

    @flow
    async def action_agree(self) -> None:
        if self._asked is None:
            return
        app, session = self.app, self.session
        name, mode = self._asked
        while given := await obtain(app, session, name, f"Pick a recording of {name} at rest."):
            screen = RecordScreen(EnrollmentMeasurement(session, given, name, mode))
            again = await app.push_screen_wait(screen)
            if again:
                continue
            self.action_back()
            if screen.result:
                self.query_one(Field).value = ""
                await app.push_screen_wait(EnrolledScreen(session, screen.result))
            else:
                self.notify("Nothing was stored.")
            return


async def invite(app: App[None], session: ConsoleSession, name: str) -> None:
    """Show a code with which that person enrols at a kiosk."""
    if mode := await _mode(app, session, name):
        for_name = session.engine.invitations.for_name
        add, replace = mode == "add", mode == "replace"
        issued = await asyncio.to_thread(for_name, name, _CODE_VALID_S, add=add, replace=replace)
        notice = code_notice(name, issued[0].code, _CODE_VALID_S, *issued.warnings)
        await app.push_screen_wait(notice)


async def _mode(
    app: App[None], session: ConsoleSession, name: str, adding: bool = False
) -> Mode | None:
    listing = await asyncio.to_thread(session.find, name)
    if listing is None or session.profile.template_key not in listing.person.templates:
        return "new"
    if adding:
        return "add"
    choices = [
        Choice("add", "Add a day", "Keep their templates, and add one. Recognition improves."),
        Choice("replace", "Replace", "Drop their templates once the new one is stored."),
    ]
    text = "If this is someone else of the same name, go back and use another."
    chosen = await app.push_screen_wait(Menu(f"{name} is already enrolled", text, choices))
    return _MODES.get(chosen or "")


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
        overlay = Overlay()
        yield title_bar(f"Enrolled {done.person}")
        yield Text(steps("Test"), "steps")
        with Vertical(id="signal", classes="panel") as panel:
            panel.border_title = f"{counted(done.epochs, f'normalized {cut}')}, overlaid"
            panel.border_subtitle = "the closer they lie, the better"
            panel.visible = bool(epochs)
            yield overlay
        overlay.show(*epochs)
        source = f"{counted(done.epochs, f'good {cut}')} in " if done.epochs else ""
        why = f"From {source}{done.seconds:.0f} s. They have {counted(done.templates, 'template')}."
        verdict = ResultText("accept", f"{done.person} is enrolled", why)
        with VerticalGroup(id="result"):
            yield Text(verdict.content(*self._enrolled.warnings), "verdict")
            yield Text(Content.styled(_TRY_IT, "bold"), "trial")
            test, edit = button("Test it", "test"), button("Badge and PIN", "edit")
            yield Buttons(test, edit, button("Done", "done"))
        yield Footer(compact=True)

    def action_done(self) -> None:
        leave(self, None)

    @flow
    async def action_edit(self) -> None:
        listing = await asyncio.to_thread(self._session.roster.get, self._person)
        await self.app.push_screen_wait(PersonForms(self._session, listing).edit())

    def on_mount(self) -> None:
        self.call_after_refresh(self._ask_for_factors)  # So that this screen shows behind the form.

    @flow
    async def _ask_for_factors(self) -> None:
        """Take the badge that they lack, and let them choose a PIN if they have none."""
        session, name = self._session, self._person
        person = (await asyncio.to_thread(session.roster.get, name)).person
        fields = []
        if person.badge is None and session.policy.factors not in ((), ("pin",)):
            fields.append(FormField("badge", "Badge", hint="present it; or none"))
        if person.pin is None and session.policy.uses_pins:
            hint = "they choose 4 to 32 digits"
            fields.append(FormField("pin", "PIN", hint=hint, secret=True, needed=True))
            fields.append(FormField("repeated", "PIN again", secret=True, repeats="pin"))

        def save(typed: dict[str, str]) -> bool:
            given = {field: text for field, text in typed.items() if text}
            if given:
                session.roster.set(name, disabled=None, **given)
            return True

        if fields:
            form = Form(f"Badge and PIN for {name}", _WHY_FACTORS, fields, "Save", save)
            await self.app.push_screen_wait(form)

    @flow
    async def action_test(self) -> None:
        session = self._session
        decision = await attempt(self.app, session, self._person, self._person, step="Test")
        if decision is None:
            return
        headline = "Test passed" if decision.accepted else "Test not passed"
        verdict = dataclasses.replace(ResultText.of(decision), headline=headline)
        self.query_one("#trial", Text).say(verdict.content())
        if decision.accepted:
            self.query_one("#steps", Text).say(steps("finished"))
            self.query_one("#done").focus()
