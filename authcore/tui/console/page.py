"""What the console's screens share: pages, and slow work that runs beside them."""

import functools
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import ClassVar, Concatenate, ParamSpec, TypeVar

from textual.containers import Vertical
from textual.message import Message
from textual.screen import Screen
from textual.widget import Widget

from authcore.errors import AuthcoreError
from authcore.tui.console.session import ConsoleSession
from authcore.tui.console.widgets import safe

T = TypeVar("T")
W = TypeVar("W", bound=Widget)
P = ParamSpec("P")
_UNREADABLE = "✗ the store cannot be read"
Task = Callable[[], Awaitable[object]]


class Page(Vertical):
    """`LABEL` names its tab, and `HELP` says what it is for. Its id is its label in lower case."""

    LABEL: ClassVar[str]
    HELP: ClassVar[str]

    @dataclass
    class Go(Message):
        """Asks for another page, to be about `person`."""

        page: str
        person: str = ""

    def __init__(self, session: ConsoleSession) -> None:
        super().__init__(id=self.LABEL.lower(), classes="page")
        self.session = session

    def enter(self, person: str = "") -> None:
        """Take the focus, and bring what is shown up to date."""
        raise NotImplementedError

    def resume(self) -> None:
        """A dialog or a measurement has closed over this page."""

    def poll(self, task: Task, every_s: float, panel: Widget) -> None:
        """Repeat `task` while this page shows. A failure is noted on `panel`, not as a notice."""

        async def quietly() -> None:
            try:
                await task()
                if panel.border_subtitle == _UNREADABLE:
                    panel.border_subtitle = ""
            except AuthcoreError:
                panel.border_subtitle = _UNREADABLE

        def tick() -> None:
            if self.display and self.screen.is_active:
                start(self, quietly, task.__name__)

        self.set_interval(every_s, tick)

    async def ask(self, form: Screen[str | None]) -> bool:
        """Show a form, and then say what it did. False if the operator backed out."""
        news = await self.app.push_screen_wait(form)
        if news:
            tell(self, news)
        return bool(news)


def flow(
    method: Callable[Concatenate[W, P], Awaitable[None]],
) -> Callable[Concatenate[W, P], None]:
    """Make a call of this method `start` it, so that it can wait for dialogs and threads."""

    @functools.wraps(method)
    def started(owner: W, /, *args: P.args, **kwargs: P.kwargs) -> None:
        start(owner, lambda: method(owner, *args, **kwargs))

    return started


def start(owner: Widget, task: Task, group: str = "flow") -> None:
    """Run `task`, unless one of its group is under way, as after a key that was pressed twice."""
    if not any(w.node is owner and w.group == group and not w.is_finished for w in owner.workers):
        restart(owner, task, group)


def restart(owner: Widget, task: Task, group: str) -> None:
    """Run `task` in place of any other of its group. An error of the engine's becomes a notice."""

    async def reported() -> None:
        try:
            await task()
        except AuthcoreError as error:
            owner.notify(f"✗ {safe(error)}", severity="error", timeout=12, markup=False)

    owner.run_worker(reported, group=group, exclusive=True)  # type: ignore[arg-type]


def tell(owner: Widget, news: str) -> None:
    owner.notify(f"✓ {safe(news)}", markup=False)


def leave(screen: Screen[T], result: T) -> None:
    """Dismiss a screen, once. If help or the palette is open over it, that is when they close."""
    if screen.is_active:
        screen.dismiss(result)
    elif screen in screen.app.screen_stack:
        screen.set_timer(0.05, lambda: leave(screen, result))
