"""What the console's pages have in common."""

from __future__ import annotations

from typing import ClassVar

from textual.containers import Vertical
from textual.message import Message

from authcore.tui.console.session import ConsoleSession


class Page(Vertical):
    """`LABEL` names its tab, and `HELP` says what it is for. Its id is its label in lower case."""

    LABEL: ClassVar[str]
    HELP: ClassVar[str]

    class Go(Message):
        """Asks for another page, to be about `person`."""

        def __init__(self, page: str, person: str = "") -> None:
            super().__init__()
            self.page, self.person = page, person

    def __init__(self, session: ConsoleSession) -> None:
        super().__init__(id=self.LABEL.lower(), classes="page")
        self.session = session

    def enter(self, person: str = "") -> None:
        """Take the focus, and bring what is shown up to date."""
        raise NotImplementedError

    def resume(self) -> None:
        """A dialog or a measurement has closed over this page."""
