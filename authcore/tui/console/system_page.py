"""System: health, sensor, policy, operators, profile and plugins."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, VerticalGroup, VerticalScroll

from authcore.policy.schedule import show_time
from authcore.registry import KINDS
from authcore.text import counted
from authcore.tui.console import site_setup
from authcore.tui.console.dialogs import Choice, Form, FormField, Menu, typed_path
from authcore.tui.console.measuring import choose_source
from authcore.tui.console.page import Page, flow, restart, start, tell
from authcore.tui.console.session import FILES, ConsoleSession
from authcore.tui.console.widgets import Buttons, Facts, button, signed, toned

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
        Binding("s", "sensor", "Sensor", tooltip="Save and test this door's sensor"),
        Binding("d", "output", "Output", tooltip="Save and test what opens this door"),
        Binding("k", "recovery", "Recovery key", show=False, tooltip="Make a spare key, to print"),
        Binding("o", "operators", "Operators", show=False, tooltip="Who may run the site"),
        Binding("ctrl+r", "reload", "Reload", show=False, tooltip="Run the checks again"),
    ]

    def compose(self) -> ComposeResult:
        with Buttons(classes="toolbar"):
            yield button("Policy", "policy")
            yield button("Check sensor", "check")
            yield button("Back up", "backup")
            yield button("Recovery key", "recovery")
            yield button("Operators", "operators")
        with VerticalScroll(), Container(id="columns"):
            with VerticalGroup():
                yield Facts("sensor-check", "Sensor")
                yield Facts("health", "Health")
            with VerticalGroup():
                yield Facts("security", "Policy")
                yield Facts("profile", "Profile")
                yield Facts("plugins", "Plugins")

    def on_mount(self) -> None:
        self._report("#sensor-check", [], "c reads it for a few seconds", "not checked")

    def enter(self, person: str = "") -> None:
        self.query_one(VerticalScroll).focus()
        self.action_reload()

    def action_reload(self) -> None:
        restart(self, self._load, "load")

    def action_check(self) -> None:
        start(self, self._check_sensor, "sensor")

    @flow
    async def action_policy(self) -> None:
        if news := await site_setup.change_policy(self.app, self.session):
            tell(self, news)
            self.action_reload()

    @flow
    async def action_sensor(self) -> None:
        await site_setup.set_up_sensor(self.app, self.session, "This door's sensor")
        self.action_reload()

    @flow
    async def action_output(self) -> None:
        await site_setup.set_up_output(self.app, self.session, "What opens this door")
        self.action_reload()

    @flow
    async def action_recovery(self) -> None:
        await site_setup.offer_recovery_key(self.app, self.session, "Make a recovery key?")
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

    def _report(
        self, panel: str, findings: Iterable[Finding], meanwhile: str = "", state: str = ""
    ) -> None:
        facts = [(toned(*signed(f.status, f.check)), toned(f.detail)) for f in findings]
        self.query_one(panel, Facts).show(facts or [(state, meanwhile)])

    async def _load(self) -> None:
        for panel, read in (("security", _policy), ("profile", _profile), ("plugins", _plugins)):
            self.query_one(f"#{panel}", Facts).show(await asyncio.to_thread(read, self.session))
        health = self.query_one("#health")
        health.border_subtitle = "checking…"
        findings = await asyncio.to_thread(_health, self.session)
        problems = sum(finding.status == "problem" for finding in findings)
        health.border_subtitle = counted(problems, "problem") if problems else "no problems"
        self._report("#health", findings)

    async def _check_sensor(self) -> None:
        session = self.session
        if session.source in (None, FILES):
            await choose_source(self.app, session)
        source = session.source
        if source is None or source == FILES:
            return
        self.query_one(VerticalScroll).scroll_home(animate=False)
        self._report("#sensor-check", [], f"{source}: touch it, and hold still", "reading…")
        findings = await asyncio.to_thread(
            session.engine.doctor.sensor, lambda: session.sensor(source, "someone")
        )
        self._report("#sensor-check", findings)


def _health(session: ConsoleSession) -> list[Finding]:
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
    """Gives what was done, if anything."""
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
        return await app.push_screen_wait(
            Form(f"A new secret for {name}", "", _SECRET, "Save", set_secret)
        )
    if action == "remove":
        text = "They can no longer sign in. The audit keeps their name."
        return await app.push_screen_wait(
            Form(f"Remove {name}?", text, [], "Remove", remove, danger=True)
        )
    if action and (
        role := await app.push_screen_wait(Menu("Their role", "", _ROLES, operator["role"]))
    ):
        await asyncio.to_thread(admin.set, name, role=role)
        return f"{name} is now an {role}."
    return None
