"""Setting a site up and looking after it: the System page, and the first run's steps."""

import asyncio
import shlex
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, VerticalGroup, VerticalScroll
from textual.content import Content

from authcore.policy.schedule import show_time
from authcore.registry import KINDS
from authcore.text import counted
from authcore.tui.console.dialogs import Choice, Form, FormField, Menu, Notice, typed_path
from authcore.tui.console.measuring import ANOTHER, choose_source, sensor_form
from authcore.tui.console.page import Page, flow, restart, start, tell
from authcore.tui.console.session import FILES, ConsoleOptions, ConsoleSession
from authcore.tui.console.widgets import Buttons, Facts, Text, button, signed, toned

if TYPE_CHECKING:
    from authcore.admin.doctor import Finding

Fact = tuple[str, str]
_URGENCY = ("problem", "note", "ok")
_ROLES = [
    Choice("admin", "Admin", "Everything."),
    Choice("enroller", "Enroller", "People, but no rules or keys."),
    Choice("auditor", "Auditor", "Reads people and the audit, and changes nothing."),
]
_SECRET = [
    FormField("secret", "Secret", hint="8 characters or more", secret=True, needed=True),
    FormField("repeated", "Again", secret=True, repeats="secret"),
]
_FIRST = (
    "There are none, so whoever has the key may do anything. Once there is an admin, everyone "
    "signs in. Make a recovery key first: only that helps if every admin's secret is lost."
)
_LATER = Choice("", "Not now", "You can do this later, on the System page (F7).")


class SystemPage(Page):
    LABEL = "System"
    HELP = (
        "Health lists what `authcore doctor` finds, the worst first. Policy sets what it takes to "
        "get in, and says what each choice costs. Restoring a backup takes the key file, a "
        "passphrase or a recovery key, so keep one apart from it."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("l", "policy", "Policy", tooltip="Change what it takes to get in"),
        Binding("c", "check", "Check sensor", tooltip="Read the sensor for a few seconds"),
        Binding("b", "backup", "Back up", tooltip="Write an encrypted backup"),
        Binding("s", "set_up('sensor')", "Sensor", tooltip="Save and test this door's sensor"),
        Binding("d", "set_up('output')", "Output", tooltip="Save and test what opens this door"),
        Binding("k", "set_up('key')", "Recovery key", show=False, tooltip="Make a spare, to print"),
        Binding("o", "operators", "Operators", show=False, tooltip="Who may run the site"),
        Binding("ctrl+r", "reload", "Reload", show=False, tooltip="Run the checks again"),
    ]

    def compose(self) -> ComposeResult:
        self._sensor = Facts("sensor-check", "Sensor")
        with Buttons(classes="toolbar"):
            yield button("Policy", "policy")
            yield button("Check sensor", "check")
            yield button("Back up", "backup")
            yield button("Recovery key", "set_up('key')")
            yield button("Operators", "operators")
        with VerticalScroll(), Container(id="columns"):
            with VerticalGroup():
                yield self._sensor
                yield Facts("health", "Health")
            with VerticalGroup():
                yield Facts("security", "Policy")
                yield Facts("profile", "Profile")
                yield Facts("plugins", "Plugins")

    def on_mount(self) -> None:
        self._sensor.show([("not checked", "c reads it for a few seconds")])

    def enter(self, person: str = "") -> None:
        self.query_one(VerticalScroll).focus()
        self.action_reload()

    def action_reload(self) -> None:
        restart(self, self._load, "load")

    def action_check(self) -> None:
        start(self, self._check_sensor, "sensor")

    @flow
    async def action_policy(self) -> None:
        form = await _policy_form(self.app, self.session)
        if form and await self.ask(form):
            self.action_reload()

    @flow
    async def action_set_up(self, what: str) -> None:
        if what == "sensor":
            await set_up_sensor(self.app, self.session, "This door's sensor")
        elif what == "output":
            await set_up_output(self.app, self.session, "What opens this door")
        else:
            await offer_recovery_key(self.app, self.session, "Make a recovery key?")
        self.action_reload()

    @flow
    async def action_operators(self) -> None:
        if news := await manage_operators(self.app, self.session):
            if self.session.engine.actor:
                tell(self, news)
            else:  # That was the first, who must now sign in.
                await self.app.run_action("lock")

    @flow
    async def action_backup(self) -> None:
        engine = self.session.engine

        def write(typed: dict[str, str]) -> str:
            path = typed_path(typed["file"])
            count = engine.store.back_up(path)
            return f"Backed up {counted(count, 'person', 'people')} to {path}."

        today = show_time(engine.now(), engine.zone)[:10]
        text = (
            "The backup is encrypted, and kiosks can go on running. Restoring it takes the key "
            "file, a passphrase or a recovery key; keep one of them apart from it."
        )
        field = FormField("file", "File", f"authcore-{today}.backup")
        if await self.ask(Form("Back up", text, [field], "Back up", write)):
            self.action_reload()

    async def _load(self) -> None:
        for panel, read in (("security", _policy), ("profile", _profile), ("plugins", _plugins)):
            self.query_one(f"#{panel}", Facts).show(await asyncio.to_thread(read, self.session))
        health = self.query_one("#health", Facts)
        health.border_subtitle = "checking…"
        findings = await asyncio.to_thread(_health, self.session)
        problems = sum(finding.status == "problem" for finding in findings)
        health.border_subtitle = counted(problems, "problem") if problems else "no problems"
        health.show(map(_finding, findings))

    async def _check_sensor(self) -> None:
        session = self.session
        if session.source in (None, FILES):
            await choose_source(self.app, session)
        source = session.source
        if source is None or source == FILES:
            return
        self.query_one(VerticalScroll).scroll_home(animate=False)
        self._sensor.show([("reading…", f"{source}: touch it, and hold still")])
        findings = await asyncio.to_thread(
            session.engine.doctor.sensor, lambda: session.sensor(source, "someone")
        )
        self._sensor.show(map(_finding, findings))


def _finding(finding: "Finding") -> tuple[Content, str]:
    return toned(*signed(finding.status, finding.check)), finding.detail


def _health(session: ConsoleSession) -> list["Finding"]:
    """What `doctor` finds without touching the sensor, the worst first."""
    findings = [*session.engine.doctor.store(), *session.engine.doctor.installation()]
    return sorted(findings, key=lambda finding: _URGENCY.index(finding.status))


def _policy(session: ConsoleSession) -> list[Fact]:
    session.current_policy()
    settings = [(each.title, each.in_force) for each in session.engine.policy.choices().values()]
    return [*settings, *_threshold(session), ("Site file", str(session.site.path))]


def _threshold(session: ConsoleSession) -> Iterator[Fact]:
    if (report := session.engine.calibration.report()) is None:
        yield "Threshold", "none; run `authcore calibrate`"
        return
    yield "Threshold", f"{report.threshold:.3f}"
    shown = f"1 in {int(1 / report.evidence_fmr):,}" if report.evidence_fmr < 0.5 else "no rate"
    yield "Evidence", f"{counted(report.people, 'person', 'people')} can show {shown}"
    if report.expected_fnmr is not None:
        yield "Rejections", f"roughly {report.expected_fnmr:.0%} on another day"
    if pairs := [" and ".join(pair) for pair in report.alike]:
        yield "Alike", ", ".join(pairs[:2]) + (", and more" if pairs[2:] else "")


def _profile(session: ConsoleSession) -> list[Fact]:
    profile = session.profile
    return [
        ("Name", profile.name),
        ("Steps", " → ".join(step.name for step in profile.steps) or "none"),
        ("Matcher", profile.matcher.name if profile.matcher else "none"),
        ("Looks", f"after {', '.join(f'{seconds:g}' for seconds in profile.looks_s)} s"),
        *([("Notice", profile.notice)] if profile.notice else []),
    ]


def _plugins(session: ConsoleSession) -> list[Fact]:
    registry = session.engine.registry
    provided = [found for kind in KINDS for found in registry.provided(kind).values()]
    facts = []
    for plugin in registry.plugins:
        state = ", ".join(found.name for found in provided if found.plugin == plugin.name)
        if plugin.error:
            state = f"✗ failed to load: {plugin.error}"
        elif not plugin.enabled:
            state = f"not enabled; see `authcore plugins enable {plugin.name}`"
        elif not plugin.builtin:
            state = f"{state} (from {plugin.distribution} {plugin.version})"
        facts.append((plugin.name, state))
    return facts


async def manage_operators(app: App[None], session: ConsoleSession) -> str | None:
    everyone = await asyncio.to_thread(session.engine.operators.everyone)
    choices = [Choice("", "Add an operator", key="a")]
    choices += [Choice(each["name"], f"{each['name']}, {each['role']}") for each in everyone]
    chosen = await app.push_screen_wait(Menu("Operators", "" if everyone else _FIRST, choices))
    if chosen is None:
        return None
    if chosen:
        return await _change(app, session, next(o for o in everyone if o["name"] == chosen))
    role = await app.push_screen_wait(Menu("Their role", "", _ROLES)) if everyone else "admin"

    def add(typed: dict[str, str]) -> str:
        added = session.engine.operators.add(typed["name"], str(role), typed["secret"])
        return f"Added {added['name']}, as {role}."

    fields = [FormField("name", "Name", needed=True), *_SECRET]
    form = Form(f"Add an {role}", "Let them type their own secret.", fields, "Add", add)
    return await app.push_screen_wait(form) if role else None


async def _change(app: App[None], session: ConsoleSession, operator: dict[str, Any]) -> str | None:
    admin, name = session.engine.operators, operator["name"]

    def set_secret(typed: dict[str, str]) -> str:
        admin.set(name, secret=typed["secret"])
        return f"{name} has a new secret."

    def remove(_: object) -> str:
        admin.remove(name)
        return f"Removed the operator {name}."

    choices = [
        Choice("role", "Change their role"),
        Choice("secret", "Give them a new secret, and end any lock"),
        Choice("remove", "Remove them"),
    ]
    action = await app.push_screen_wait(Menu(name, "", choices))
    if action == "secret":
        form = Form(f"A new secret for {name}", "", _SECRET, "Save", set_secret)
        return await app.push_screen_wait(form)
    if action == "remove":
        text = "They can no longer sign in. The audit keeps their name."
        form = Form(f"Remove {name}?", text, [], "Remove", remove, danger=True)
        return await app.push_screen_wait(form)
    role = action and await app.push_screen_wait(Menu("Their role", "", _ROLES, operator["role"]))
    if not role:
        return None
    await asyncio.to_thread(admin.set, name, role=role)
    return f"{name} is now an {role}."


async def first_run(
    app: App[None], setup: ConsoleOptions, *, protected: bool
) -> ConsoleSession | None:
    """Make the store, with a passphrase if it is to be `protected`. None if they back out."""

    def create(typed: dict[str, str]) -> ConsoleSession:
        return setup.create(typed["door"], typed.get("passphrase"))

    fields = [FormField("door", "Door", setup.site.door.door, "such as main or lab")]
    text = "Groups, reports and the audit know this device by its door's name."
    if protected:
        fields += [
            FormField("passphrase", "Passphrase", secret=True, needed=True),
            FormField("repeated", "Again", secret=True, repeats="passphrase"),
        ]
        text += "\n\nThere is no key file, so a kiosk cannot start until someone types this."
    form = Form("1 of 4: name this door", text, fields, "Make the store", create)
    session = await app.push_screen_wait(form)
    if session is not None:
        await set_up_sensor(app, session, "2 of 4: this door's sensor")
        await set_up_output(app, session, "3 of 4: what opens the door")
        await offer_recovery_key(app, session, "4 of 4: make a recovery key?")
    return session


async def set_up_sensor(app: App[None], session: ConsoleSession, title: str) -> None:
    """Save a sensor in the site file and test it, until it passes or the operator goes on."""
    engine, setup = session.engine, session.setup

    def save(spec: str) -> None:
        engine.device.set_sensor(spec, setup.rate, setup.channel)
        session.source = setup.sensor = spec

    while True:
        plugged_in = await asyncio.to_thread(session.plugged_in)
        found = dict.fromkeys(filter(None, [session.own_sensor, *plugged_in]))
        choices = [Choice(spec, spec) for spec in found]
        choices += [ANOTHER, _LATER] if found else [_LATER, ANOTHER]
        text = "The kiosk and this console will use it." if found else "None is plugged in."
        chosen = await app.push_screen_wait(Menu(title, text, choices))
        if not chosen:
            return
        form = sensor_form(session, title, "Save", save, chosen if chosen in found else "")
        if await app.push_screen_wait(form):
            text = "Touch the sensor, and hold still for five seconds."
            if await _test(app, "sensor", text, lambda: engine.doctor.sensor(engine.sensor)):
                return


async def set_up_output(app: App[None], session: ConsoleSession, title: str) -> None:
    """Save an output in the site file and test it, until it passes or the operator goes on."""
    device, doctor = session.engine.device, session.engine.doctor
    outputs = await asyncio.to_thread(session.engine.registry.provided, "output")
    about = {name: (each.factory.__doc__ or "").split("\n")[0] for name, each in outputs.items()}
    choices = [_LATER, *(Choice(name, name, about[name]) for name in sorted(outputs))]

    def form(name: str) -> Form[str]:
        def save(typed: dict[str, str]) -> str:
            more = typed.pop("more")
            given = shlex.join(f"{option}={text}" for option, text in typed.items() if text)
            device.set_outputs([f"{name}:{given} {more}"])
            return name

        required = device.needed_options(name).items()
        fields = [FormField(option, option, hint=hint, needed=True) for option, hint in required]
        fields.append(FormField("more", "others", hint="none; or OPTION=VALUE …"))
        return Form(title, about[name], fields, "Save", save)

    text = "It acts when the kiosk lets someone in."
    while chosen := await app.push_screen_wait(Menu(title, text, choices)):
        saved = await app.push_screen_wait(form(chosen))
        if saved and await _test(app, "output", "This opens the door once.", doctor.outputs):
            return


async def _test(app: App[None], what: str, text: str, run: Callable[[], list["Finding"]]) -> bool:
    """Offer a test and show its findings. False only if it was run and failed."""
    form = Form(f"Saved. Test the {what}?", text, [], "Test", lambda _: run())
    findings = await app.push_screen_wait(form)
    if findings is None:
        return True
    passed = all(finding.status != "problem" for finding in findings)
    lines = Content("\n").join(toned(*signed(each.status, each.detail)) for each in findings)
    title = f"The {what} works" if passed else f"The {what} has a problem"
    await app.push_screen_wait(Notice(title, lines))
    return passed


async def offer_recovery_key(app: App[None], session: ConsoleSession, title: str) -> None:
    """Make one if they agree, and show it once."""

    def add(_: object) -> str:
        return session.engine.keys.add_recovery_key("recovery")[1]

    text = "It opens the store, and later backups, if the key file or passphrase is lost."
    key = await app.push_screen_wait(Form(title, text, [], "Make", add))
    if key:
        text = "Write it down, and lock it away. It cannot be shown again."
        await app.push_screen_wait(Notice("Recovery key", text, Text(key, "secret")))


async def _policy_form(app: App[None], session: ConsoleSession) -> Form[str] | None:
    """Show the policy in plain words, and give the form that confirms the chosen change."""
    policy = session.engine.policy
    settings = await asyncio.to_thread(policy.choices)
    listed = [Choice(name, f"{each.title}: {each.in_force}") for name, each in settings.items()]
    name = await app.push_screen_wait(Menu("Policy", "What it takes to get in.", listed))
    if name is None:
        return None
    setting = settings[name]
    choices = {choice.label: choice for choice in setting.choices}
    listed = [Choice(label, label, choice.cost) for label, choice in choices.items()]
    label = await app.push_screen_wait(Menu(setting.title, "", listed, setting.in_force))
    if label is None:
        return None
    change = {name: choices[label].value}

    def save(_: object) -> str:
        session.policy = policy.set(**change)
        now = policy.choices()[name]
        if now.in_force != label:
            return f"Saved, but a stricter setting applies at this door: {now.in_force}."
        return f"{setting.title}: {label}."

    text = f"{choices[label].cost}\n\nIt applies at every door, from the next attempt on."
    return Form(f"{setting.title}: {label}?", text, [], "Change", save, danger=True)
