"""The server as a door sees it: it answers at once, or it is done without."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from authcore.errors import StoreError, Unreachable
from authcore.store.connection import PATIENCE_S, Silent
from authcore.store.store import Store, Transaction

DOOR_PATIENCE_S = 0.8
_GLANCE_S = 0.03
_SLOW_REFUSAL_S = 0.25
_ASK_EVERY_S = 0.2


class Link:
    """After one wait in vain, nobody waits again until a thread has heard from the server."""

    def __init__(self, server: Store) -> None:
        self._server = server
        self._listener: threading.Thread | None = None
        self._closed = threading.Event()
        self._silence = ""

    @contextlib.contextmanager
    def in_a_hurry(self) -> Iterator[None]:
        """Within it, a silent server soon raises `Silent`. One known to be so does at once."""
        if listener := self._listener:
            listener.join(_GLANCE_S)
            if listener.is_alive():
                raise Silent(self._silence)
        with self.waiting(DOOR_PATIENCE_S):
            yield

    @contextlib.contextmanager
    def waiting(self, seconds: float) -> Iterator[None]:
        """Within it, a server that is silent for that long raises `Silent`."""
        token, began = PATIENCE_S.set(seconds), time.monotonic()
        try:
            yield
        except Unreachable as error:
            # A router that takes a while to say "no route" holds a person up as silence does.
            if isinstance(error, Silent) or time.monotonic() - began > _SLOW_REFUSAL_S:
                self._fell_silent(error)
            raise
        else:
            if self._listener:
                self.close()
        finally:
            PATIENCE_S.reset(token)

    def _fell_silent(self, silence: Unreachable) -> None:
        self._silence = str(silence)
        if not (self._listener and self._listener.is_alive()):
            listener = threading.Thread(
                target=self._listen, args=[self._closed], name="server", daemon=True
            )
            listener.start()
            self._listener = listener

    def close(self) -> None:
        """Stop listening."""
        self._closed.set()
        self._closed, self._listener = threading.Event(), None

    def _listen(self, closed: threading.Event) -> None:
        PATIENCE_S.set(2 * DOOR_PATIENCE_S)
        database = self._server.database
        while not closed.is_set():
            try:
                with database.transaction("read"):
                    break
            except Unreachable:
                closed.wait(_ASK_EVERY_S)
            except StoreError:  # It answers, so doors may go and hear that for themselves.
                break
        if closed.is_set():
            database.close()


class ServerWrite:
    """A transaction on the server beside one on the copy. Whatever fails in it merely ends it."""

    def __init__(self, server: Store, link: Link) -> None:
        self._server, self._link = server, link
        self._open = contextlib.ExitStack()
        self._tx: Transaction | None = None

    def begin(self) -> None:
        """Start it, if the server answers."""
        with contextlib.suppress(StoreError), self._link.in_a_hurry():
            self._tx = self._open.enter_context(self._server.transaction("write"))

    def run(self, action: Callable[[Transaction], object], *, commit: bool = False) -> None:
        """Do `action` in it, unless it has ended."""
        tx, self._tx = self._tx, None
        if tx is not None:
            with contextlib.suppress(StoreError), self._link.waiting(DOOR_PATIENCE_S), self._open:
                action(tx)
                if not commit:
                    self._open, self._tx = self._open.pop_all(), tx

    def close(self) -> None:
        """Roll back what was not committed."""
        self.run(_give_up)


def _give_up(_: Transaction) -> None:
    raise StoreError
