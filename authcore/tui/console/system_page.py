"""System: health, sensor, security level, profile and plugins."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, VerticalGroup, VerticalScroll

from authcore.policy.schedule import show_time
from authcore.text import counted
from authcore.tui.console.dialogs import Choice, Form, FormField, Menu
from authcore.tui.console.first_run import offer_recovery_key
from authcore.tui.console.operators import manage_operators
from authcore.tui.console.overview import LEVELS, health, odds, overview
from authcore.tui.console.page import Page
from authcore.tui.console.picker import typed_path
from authcore.tui.console.session import FILES
from authcore.tui.console.sources import choose_source
from authcore.tui.console.tasks import restart, start, tell
from authcore.tui.console.widgets import Buttons, Facts, button
from authcore.tui.console.words import signed, toned

if TYPE_CHECKING:
    from authcore.admin.findings import Finding


class SystemPage(Page):
    LABEL = "System"
    HELP = (
        "Health lists what `authcore doctor` finds, the worst first. A stricter security level "
        "lets fewer impostors in, and turns the right person away more often. Restoring a backup "
        "takes the key file, a passphrase or a recovery key, so keep one apart from it."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("c", "sensor", "Check sensor", tooltip="Read the sensor for a few seconds"),
        Binding("b", "backup", "Back up", tooltip="Write an encrypted backup"),
        Binding("l", "level", "Level", tooltip="Change the security level"),
        Binding("k", "recovery", "Recovery key", show=False, tooltip="Make a spare key, to print"),
        Binding("o", "operators", "Operators", show=False, tooltip="Who may run the site"),
        Binding("ctrl+r", "reload", "Reload", show=False, tooltip="Run the checks again"),
    ]

    def compose(self) -> ComposeResult:
        with Buttons(classes="toolbar"):
            yield button("Check sensor", "sensor")
            yield button("Back up", "backup")
            yield button("Security level", "level")
            yield button("Recovery key", "recovery")
            yield button("Operators", "operators")
        with VerticalScroll(), Container(id="columns"):
            with VerticalGroup():
                yield Facts("sensor-check", "Sensor")
                yield Facts("health", "Health")
            with VerticalGroup():
                yield Facts("security", "Security")
                yield Facts("profile", "Profile")
                yield Facts("plugins", "Plugins")

    def on_mount(self) -> None:
        self._report("#sensor-check", [], "c reads it for a few seconds", "not checked")

    def enter(self, person: str = "") -> None:
        self.query_one(VerticalScroll).focus()
        self.action_reload()

    def action_reload(self) -> None:
        restart(self, self._load, "load")

    def action_sensor(self) -> None:
        start(self, self._check_sensor, "sensor")

    def action_backup(self) -> None:
        start(self, self._back_up)

    def action_level(self) -> None:
        start(self, self._set_level)

    def action_recovery(self) -> None:
        start(self, self._add_recovery_key)

    def action_operators(self) -> None:
        start(self, self._manage_operators)

    async def _manage_operators(self) -> None:
        if news := await manage_operators(self.app, self.session):
            if self.session.engine.actor:
                tell(self, news)
            else:  # That was the first, who must now sign in.
                await self.app.run_action("lock")

    def _report(
        self, panel: str, findings: Iterable[Finding], meanwhile: str = "", state: str = ""
    ) -> None:
        facts = [(toned(*signed(f.status, f.check)), toned(f.detail)) for f in findings]
        self.query_one(panel, Facts).show(facts or [(state, meanwhile)])

    async def _load(self) -> None:
        found = await asyncio.to_thread(overview, self.session)
        for panel, facts in vars(found).items():
            self.query_one(f"#{panel}", Facts).show(facts)
        panel_of_health = self.query_one("#health")
        panel_of_health.border_subtitle = "checking…"
        findings = await asyncio.to_thread(health, self.session)
        problems = sum(finding.status == "problem" for finding in findings)
        panel_of_health.border_subtitle = (
            counted(problems, "problem") if problems else "no problems"
        )
        self._report("#health", findings)

    async def _check_sensor(self) -> None:
        session = self.session
        if session.source in (None, FILES):
            await choose_source(self.app, session)
        if (source := session.source) is None or source == FILES:
            return

        self.query_one(VerticalScroll).scroll_home(animate=False)
        self._report("#sensor-check", [], f"{source}: touch it, and hold still", "reading…")
        findings = await asyncio.to_thread(
            session.engine.doctor.sensor, lambda: session.sensor(source, "someone")
        )
        self._report("#sensor-check", findings)

    async def _back_up(self) -> None:
        engine = self.session.engine

        def write(typed: dict[str, str]) -> str:
            count = engine.store.back_up(path := typed_path(typed["file"]))
            return f"Backed up {counted(count, 'person', 'people')} to {path}."

        today = show_time(engine.now(), engine.site.door.zone)[:10]
        text = (
            "The backup is encrypted, and kiosks can go on running. Restoring it takes the key "
            "file, a passphrase or a recovery key; keep one of them apart from it."
        )
        blank = FormField("file", "File", f"authcore-{today}.backup")
        if news := await self.app.push_screen_wait(
            Form("Back up", text, [blank], "Back up", write)
        ):
            tell(self, news)
            self.action_reload()

    async def _set_level(self) -> None:
        policy, now = self.session.engine.policy, self.session.policy.fmr
        choices = [Choice(str(fmr), name, f"About {odds(fmr)}.") for fmr, name in LEVELS.items()]
        text = "The stricter it is, the more often the right person has to try again."
        chosen = await self.app.push_screen_wait(Menu("Security level", text, choices, str(now)))
        if chosen is None or (fmr := float(chosen)) == now:
            return

        def save(_: object) -> str:
            if shared := self.session.engine.store.format() > 1:
                policy.set(fmr=fmr)
            if "fmr" in self.session.site.own_policy or not shared:
                policy.set_on_device("fmr", fmr)
            return f"The level is {LEVELS[fmr]}."

        text = f"About {odds(fmr)}. It applies at every door whose own site file is no stricter."
        form = Form(f"Change to {LEVELS[fmr]}?", text, [], "Change", save, danger=fmr > now)
        if news := await self.app.push_screen_wait(form):
            tell(self, news)
            self.action_reload()

    async def _add_recovery_key(self) -> None:
        if await offer_recovery_key(self.app, self.session, "Make a recovery key?"):
            self.action_reload()
