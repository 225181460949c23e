"""The operator's console: opening the store, signing in, and the screen that holds the pages."""

import asyncio
import contextlib
import os
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

from textual import events
from textual.app import ComposeResult, SystemCommand
from textual.binding import Binding, BindingType
from textual.containers import Container, Horizontal, VerticalGroup
from textual.content import Content
from textual.dom import DOMNode
from textual.screen import Screen
from textual.theme import Theme
from textual.widgets import Footer

from authcore.errors import AuthcoreError, NoStore
from authcore.tui.console.audit_page import AuditPage
from authcore.tui.console.dialogs import Notice
from authcore.tui.console.doors_page import DoorsPage
from authcore.tui.console.enroll_page import EnrollPage
from authcore.tui.console.inspect_page import InspectPage
from authcore.tui.console.measuring import choose_source
from authcore.tui.console.page import Page, flow, leave
from authcore.tui.console.people_page import PeoplePage
from authcore.tui.console.session import ConsoleOptions, ConsoleSession, Locked
from authcore.tui.console.system_page import SystemPage, first_run
from authcore.tui.console.verify_page import VerifyPage
from authcore.tui.console.widgets import (
    BRAND,
    Buttons,
    Field,
    Problem,
    Text,
    button,
    labelled,
)
from authcore.tui.safe_app import SafeApp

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
_PULSE = """\
               ╭╮
         ╭─╮   ││    ╭──╮
─────────╯ ╰──╮││╭───╯  ╰─────────
              ╰╯╰╯"""
_NEW = (
    "There is no store here yet. It will hold the people that you enrol, and the audit log, "
    "encrypted. Its key is kept in a file, or else behind a passphrase that you type each time."
)
_KINDS = (EnrollPage, VerifyPage, PeoplePage, AuditPage, InspectPage, SystemPage, DoorsPage)
PAGES: dict[str, type[Page]] = {kind.LABEL.lower(): kind for kind in _KINDS}
_KEYS = dict(zip(PAGES, ("f2", "f3", "f4", "f5", "f6", "f7", "f9"), strict=True))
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


class ConsoleApp(SafeApp):
    """Opens the store, by way of the welcome screen if need be, and then shows the pages."""

    TITLE = "authcore"
    CSS_PATH: ClassVar = ["base.tcss", "dialogs.tcss", "live.tcss", "pages.tcss"]
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("f1", "help", "Help"),
        Binding("ctrl+l", "lock", "Lock", show=False, priority=True),
        Binding("ctrl+q", "quit", "Quit", priority=True),
    ]
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (110, "-wide")]  # noqa: RUF012
    VERTICAL_BREAKPOINTS = [(0, "-short"), (32, "-tall")]  # noqa: RUF012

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
        page = screen.page if isinstance(screen, Workspace) else None
        for node in (page, screen) if page else (screen,):
            for binding in _bindings(node):
                key = self.get_key_display(binding)
                about = f"{binding.tooltip} ({key})" if binding.tooltip else key
                run = partial(self.run_action, binding.action, node)
                yield SystemCommand(binding.description, about, run)
        yield SystemCommand("Help", "f1", self.action_help)
        yield SystemCommand("Lock", "^l", self.action_lock)
        yield SystemCommand("Theme", "Change the colours until you quit", self.action_change_theme)
        yield SystemCommand("Quit", "^q", self.action_quit)

    def action_help(self) -> None:
        """What this page or screen is for, its keys, and those that work on every page."""
        screen = self.screen
        page = screen.page if isinstance(screen, Workspace) else None
        keys = {
            self.get_key_display(binding): binding.tooltip or binding.description
            for binding in _bindings(page or screen)
        }
        keys |= _EVERYWHERE if page else {"^q": _EVERYWHERE["^q"]}
        lines = [Content.assemble((f"{key:<9}", "bold $primary"), use) for key, use in keys.items()]
        title = f"Help: {page.LABEL}" if page else "Help"
        about = getattr(page or screen, "HELP", _ABOUT)
        self.push_screen(Notice(title, about, Text(Content("\n").join(lines))))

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


class Welcome(Screen[ConsoleSession]):
    """`obstacle` is what stood in the way of opening the store. Gives the open session."""

    AUTO_FOCUS = "Field, Button"

    def __init__(self, setup: ConsoleOptions, obstacle: AuthcoreError) -> None:
        super().__init__()
        self._setup, self._obstacle = setup, obstacle

    def compose(self) -> ComposeResult:
        with VerticalGroup(id="middle"):
            yield Text(_PULSE, "logo")
            with VerticalGroup(classes="card"):
                yield from self._card()
        yield Footer(compact=True)

    def _card(self) -> ComposeResult:
        stop = button("Quit", "quit")
        if isinstance(self._obstacle, NoStore):
            database = self._setup.site.database
            yield Text("Welcome to authcore", classes="heading")
            yield Text(_NEW, "lead")
            # A server's URL may hold a password.
            place = "the PostgreSQL server" if isinstance(database, str) else str(database)
            yield labelled("Store", Text(place))
            yield labelled("Key file", Text(str(self._setup.site.key_file)))
            yield Problem()
            create = button("Make the store", "create", "primary")
            yield Buttons(create, button("Use a passphrase", "create(True)"), stop)
        elif isinstance(self._obstacle, Locked):
            yield Text("The store is locked", classes="heading")
            yield Text("Type its passphrase, or a recovery key.", "lead")
            yield labelled("Passphrase", Field("passphrase", password=True))
            yield Problem()
            yield Buttons(button("Unlock", "unlock", "primary"), stop)
        else:
            yield Text("The store cannot be opened", classes="heading")
            yield Problem(f"✗ {self._obstacle}", classes="-shown")
            yield Buttons(button("Try again", "unlock", "primary"), stop)

    def on_input_submitted(self) -> None:
        self.action_unlock()

    @flow
    async def action_unlock(self) -> None:
        typed = "".join(field.value for field in self.query(Field))
        try:
            session = await asyncio.to_thread(self._setup.open, typed)
        except AuthcoreError as error:
            if isinstance(error, NoStore | Locked) and type(error) is not type(self._obstacle):
                self._obstacle = error
                await self.recompose()
                self.query(self.AUTO_FOCUS).first().focus()
                return
            self.query_one(Problem).show(error)
            for field in self.query(Field):
                field.clear()
        else:
            leave(self, session)

    @flow
    async def action_create(self, protected: bool = False) -> None:
        card = self.query_one(".card")
        card.visible = False
        if session := await first_run(self.app, self._setup, protected=protected):
            leave(self, session)
        else:
            card.visible = True
            self.query_one("#create").focus()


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
            yield labelled("Secret", Field("secret", password=True))
            yield Problem()
            yield Buttons(button("Sign in", "sign_in", "primary"), button("Quit", "quit"))
        yield Footer(compact=True)

    def on_mount(self) -> None:
        self.query_one("#secret" if self._last else "#name").focus()

    def on_input_submitted(self, event: Field.Submitted) -> None:
        if event.input.id == "name":
            self.query_one("#secret").focus()
        else:
            self.action_sign_in()

    @flow
    async def action_sign_in(self) -> None:
        name, secret = (self.query_one(f"#{id}", Field) for id in ("name", "secret"))
        try:
            leave(self, await asyncio.to_thread(self._session.signed_in, name.value, secret.value))
        except AuthcoreError as error:
            self.query_one(Problem).show(error)
            secret.clear()


class Tab(Text):
    ALLOW_SELECT = False

    def __init__(self, page: str) -> None:
        super().__init__(f" {_KEYS[page].upper()} {PAGES[page].LABEL} ", f"to-{page}")
        self.page = page

    def on_click(self) -> None:
        self.post_message(Page.Go(self.page))


class Workspace(Screen[None]):
    """A page is built when it is first opened, and then keeps its state."""

    BINDINGS: ClassVar[list[BindingType]] = [
        *(
            Binding(key, f"go('{page}')", f"Go to {PAGES[page].LABEL}", show=False, priority=True)
            for page, key in _KEYS.items()
        ),
        Binding("ctrl+n", "turn", "Next page", show=False),
        Binding("f8", "source", "Signal source", show=False, tooltip="Sensor, files or simulator"),
    ]
    AUTO_FOCUS = None

    def __init__(self, session: ConsoleSession) -> None:
        super().__init__()
        self.session = session
        self.page: Page | None = None

    def compose(self) -> ComposeResult:
        with Horizontal(classes="bar"):
            yield Text(BRAND, "brand")
            yield from map(Tab, PAGES)
            yield Text(f"door {self.session.site.door.door} · {self.session.profile.name}", "place")
        yield Container(id="pages")
        yield Footer(compact=True)

    async def on_mount(self) -> None:
        actor = self.session.engine.actor
        await self.action_go("audit" if actor and actor.role == "auditor" else "enrol")

    def on_screen_resume(self) -> None:
        if self.page:
            self.page.resume()

    async def on_page_go(self, event: Page.Go) -> None:
        await self.action_go(event.page, event.person)

    async def action_go(self, id: str, person: str = "") -> None:
        pages = self.query_one("#pages")
        with self.app.batch_update():
            self.set_focus(None)
            if id not in (page.id for page in pages.children):
                await pages.mount(PAGES[id](self.session))
            for page in pages.children:
                page.display = page.id == id
            for tab in self.query(Tab):
                tab.set_class(tab.page == id, "-current")
            self.page = pages.get_child_by_id(id, Page)
            self.page.enter(person)

    async def action_turn(self) -> None:
        ids = list(PAGES)
        await self.action_go(ids[(ids.index(str(self.page and self.page.id)) + 1) % len(ids)])

    @flow
    async def action_source(self) -> None:
        await choose_source(self.app, self.session)
        self.on_screen_resume()


def _bindings(node: DOMNode) -> Iterator[Binding]:
    for binding in (b for b in node.BINDINGS if isinstance(b, Binding)):
        if binding.description and node.check_action(binding.action.partition("(")[0], ()):
            yield binding
