"""Before the pages: making the store, unlocking it, and signing in."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from textual.app import ComposeResult
from textual.containers import VerticalGroup
from textual.screen import Screen
from textual.widgets import Footer

from authcore.errors import AuthcoreError, NoStore
from authcore.tui.console.site_setup import first_run
from authcore.tui.console.page import leave, start
from authcore.tui.console.session import ConsoleOptions, ConsoleSession, Locked
from authcore.tui.console.widgets import Buttons, Field, Problem, Text, button, labelled

_PULSE = """\
               ╭╮
         ╭─╮   ││    ╭──╮
─────────╯ ╰──╮││╭───╯  ╰─────────
              ╰╯╰╯"""
_NEW = (
    "There is no store here yet. It will hold the people that you enrol, and the audit log, "
    "encrypted. Its key is kept in a file, or else behind a passphrase that you type each time."
)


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
            yield Buttons(create, button("Use a passphrase", "protect"), stop)
        elif isinstance(self._obstacle, Locked):
            yield Text("The store is locked", classes="heading")
            yield Text("Type its passphrase, or a recovery key.", "lead")
            yield labelled("Passphrase", Field("passphrase", secret=True))
            yield Problem()
            yield Buttons(button("Unlock", "unlock", "primary"), stop)
        else:
            yield Text("The store cannot be opened", classes="heading")
            yield (problem := Problem())
            problem.show(self._obstacle)
            yield Buttons(button("Try again", "unlock", "primary"), stop)

    def on_input_submitted(self) -> None:
        self.action_unlock()

    def action_unlock(self) -> None:
        typed = "".join(field.value for field in self.query(Field))
        start(self, lambda: self._try(lambda: self._setup.open(typed)))

    def action_create(self) -> None:
        start(self, self._create)

    def action_protect(self) -> None:
        start(self, lambda: self._create(protected=True))

    async def _try(self, opening: Callable[[], ConsoleSession]) -> None:
        try:
            session = await asyncio.to_thread(opening)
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

    async def _create(self, *, protected: bool = False) -> None:
        (card := self.query_one(".card")).visible = False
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
            yield labelled("Secret", Field("secret", secret=True))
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

    def action_sign_in(self) -> None:
        start(self, self._sign_in)

    async def _sign_in(self) -> None:
        name, secret = (self.query_one(f"#{id}", Field) for id in ("name", "secret"))
        try:
            leave(self, await asyncio.to_thread(self._session.signed_in, name.value, secret.value))
        except AuthcoreError as error:
            self.query_one(Problem).show(error)
            secret.clear()
