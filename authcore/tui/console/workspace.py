"""The main screen: a bar of tabs and one page, with help and commands for its keys."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

from textual.app import App, ComposeResult, SystemCommand
from textual.binding import Binding, BindingType
from textual.containers import Container, Horizontal
from textual.content import Content
from textual.dom import DOMNode
from textual.screen import Screen
from textual.widgets import Footer

from authcore.tui.console.audit_page import AuditPage
from authcore.tui.console.dialogs import Notice
from authcore.tui.console.doors_page import DoorsPage
from authcore.tui.console.enroll_page import EnrollPage
from authcore.tui.console.inspect_page import InspectPage
from authcore.tui.console.measuring import choose_source
from authcore.tui.console.page import Page, flow
from authcore.tui.console.people_page import PeoplePage
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.system_page import SystemPage
from authcore.tui.console.verify_page import VerifyPage
from authcore.tui.console.widgets import BRAND, Text, toned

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


class Tab(Text):
    """A page's key and name, to click on."""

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


def help_notice(screen: Screen[Any]) -> Notice:
    """What this page or screen is for, its keys, and those that work on every page."""
    page = screen.page if isinstance(screen, Workspace) else None
    keys = {
        screen.app.get_key_display(binding): binding.tooltip or binding.description
        for binding in _bindings(page or screen)
    }
    keys |= _EVERYWHERE if page else {"^q": _EVERYWHERE["^q"]}
    lines = (Content.styled(f"{key:<9}", "bold $primary") + toned(use) for key, use in keys.items())
    title = f"Help: {page.LABEL}" if page else "Help"
    about = getattr(page or screen, "HELP", _ABOUT)
    return Notice(title, about, Text(Content("\n").join(lines)))


def commands(app: App[None], screen: Screen[Any]) -> Iterator[SystemCommand]:
    """A command for each key of this screen, and of its page."""
    page = screen.page if isinstance(screen, Workspace) else None
    for node in (page, screen) if page else (screen,):
        for binding in _bindings(node):
            key = app.get_key_display(binding)
            about = f"{binding.tooltip} ({key})" if binding.tooltip else key
            run = partial(app.run_action, binding.action, node)
            yield SystemCommand(binding.description, about, run)


def _bindings(node: DOMNode) -> Iterator[Binding]:
    for binding in (b for b in node.BINDINGS if isinstance(b, Binding)):
        if binding.description and node.check_action(binding.action.partition("(")[0], ()):
            yield binding
