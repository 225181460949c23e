"""Where a door with `offline_hours` decides: always on its copy, with or without the server.

While the server answers, the copy is brought up to date before each transaction, a write takes its
locks there too, and it is handed in at once. So doors share one count, as they do without a copy.
If the server goes at any point, the same transaction simply carries on, and nothing is done twice.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from authcore.errors import StoreError, Unreachable
from authcore.policy.schedule import Moment
from authcore.policy.settings import Site
from authcore.store import audit
from authcore.store.connection import PATIENCE_S, Mode, Silent
from authcore.store.offline import copy, outbox
from authcore.store.offline.copy import CopyState, Follower, TooFarBehind, refresh
from authcore.store.store import Passphrase, Store, Transaction
from authcore.text import counted

DOOR_PATIENCE_S = 0.8
_GLANCE_S = 0.03
_SLOW_REFUSAL_S = 0.25
_ASK_EVERY_S = 0.2
_SYNC_PATIENCE_S = 3.0
_MOST_AT_THE_DOOR = 1000
"""How many changes someone may be kept waiting for. With more, the server itself decides."""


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


@dataclass(frozen=True)
class CopyStatus:
    """This device's copy. `queued` counts the door's writes that the server does not have yet."""

    synced: float | None
    outage_since: float | None
    queued: int


class DoorStore:
    """Gives transactions as a `Store` does. Threads may share it."""

    def __init__(
        self, site: Site, server: Store, passphrase: Passphrase, clock: Callable[[], float]
    ) -> None:
        self._site, self._server, self._clock = site, server, clock
        self._copy = Store(site, passphrase, copy=site.copy_file)
        self._follower = Follower(site, server, self._copy, clock)
        self._link = Link(server)
        self._reported: float | None = None
        self._unconfirmed = False

    @contextlib.contextmanager
    def transaction(self, mode: Mode) -> Iterator[Transaction]:
        """While the server is away, `Transaction.shut` says if the copy may no longer be used."""
        outage, on_copy = False, mode != "exclusive"
        try:
            self._catch_up()
        except Unreachable:
            if not (on_copy and self._note_outage()):
                raise
            outage = True
        except (StoreError, TooFarBehind):
            on_copy = False  # The server decides, or says for itself what is wrong.
        if not on_copy:
            with self._server.transaction(mode) as tx:
                yield tx
            return
        with self._copy.transaction(mode) if mode == "read" else self._write(not outage) as tx:
            if outage:
                moment = Moment(self._clock(), audit.latest_time(tx))
                state = CopyState.read(tx.connection, tx.keys)
                tx.expired = state.refusal(moment, self._site.offline_hours)
            yield tx

    def sync(self, *, force: bool = False) -> int:
        """Take in every change, hand in all that is queued, and count the audit entries in that.

        The count includes what transactions have handed in since the last call, on their way.
        Unless `force`d, it writes nothing while nothing changes, but for the time once a minute.
        """
        follower = self._follower
        with self._link.waiting(_SYNC_PATIENCE_S):
            self._pull_everything(force)
            due = force or follower.is_due(self._reported)
            while due or follower.waiting():
                follower.push()
                self._reported, due = self._clock(), False
                self._pull_everything(force=False)
        count, follower.handed_in = follower.handed_in, 0
        return count

    def follow(self) -> None:
        """Take in a few changes now, if the server answers."""
        with contextlib.suppress(StoreError, TooFarBehind), self._link.in_a_hurry():
            self._follower.pull(_MOST_AT_THE_DOOR)

    def status(self) -> CopyStatus:
        """Without asking the server."""
        if not self._is_whole():
            return CopyStatus(None, None, 0)
        with self._copy.transaction("read") as tx:
            state = CopyState.read(tx.connection, tx.keys)
            return CopyStatus(state.synced, state.outage_since, outbox.waiting(tx.connection))

    def retire(self) -> None:
        """Hand in what is queued, and delete the copy, which no removal would reach any more."""
        if copy.exists(self._copy.database):
            while self._follower.waiting():
                self._follower.push()
            with self._server.transaction("write") as tx:
                outbox.take_turn(tx)
                outbox.COPIES.delete(tx, tx.head_file.read().device)
                copy.delete(self._copy.database)

    def close(self) -> None:
        """Let go of the copy."""
        if self._unconfirmed:
            self._unconfirmed = False
            self.follow()
        self._link.close()
        self._copy.database.close()

    def _pull_everything(self, force: bool) -> None:
        try:
            self._end_outage(self._follower.pull(force=force))
        except Unreachable:
            self._note_outage()
            raise
        except TooFarBehind:
            raise StoreError(
                "Another program on this device is updating its copy; wait for that."
            ) from None

    def _catch_up(self) -> None:
        """Rules and removals come in first: they matter more than what is waiting to go out."""
        with self._link.in_a_hurry():
            state = self._follower.pull(_MOST_AT_THE_DOOR)
        self._end_outage(state)
        self._unconfirmed = False
        if self._follower.waiting():
            with contextlib.suppress(StoreError, TooFarBehind), self._link.in_a_hurry():
                self._follower.push()
                self._follower.pull(_MOST_AT_THE_DOOR)

    @contextlib.contextmanager
    def _write(self, online: bool) -> Iterator[Transaction]:
        with contextlib.closing(ServerWrite(self._server, self._link)) as server:

            def lock(name: bytes) -> None:
                server.run(lambda theirs: theirs.lock(name))
                server.run(lambda theirs: refresh(theirs, tx, _MOST_AT_THE_DOOR))

            if online:
                server.begin()
            server.run(outbox.take_turn)
            with self._queueing(offline=not online) as tx:
                tx.on_lock = lock
                yield tx
            server.run(self._follower.hand_in, commit=True)
            self._unconfirmed = online

    @contextlib.contextmanager
    def _queueing(self, *, offline: bool) -> Iterator[Transaction]:
        with self._copy.transaction("write") as tx:
            tx.queued = []
            tx.connection.execute("UPDATE copy SET deciding = 1")
            yield tx
            tx.connection.execute("UPDATE copy SET deciding = 0")
            outbox.queue(tx, offline=offline)
            state = CopyState.read(tx.connection, tx.keys)
            latest = max(state.latest, self._clock())
            dataclasses.replace(state, latest=latest).write(tx.connection, tx.keys)

    def _is_whole(self) -> bool:
        if not copy.exists(self._copy.database):
            return False
        with self._copy.database.transaction("read") as local:
            return bool(local.value("SELECT state IS NOT NULL FROM copy"))

    def _note_outage(self) -> bool:
        """Says whether there is a copy to go on with. It keeps the time, so a reboot wins none."""
        if not self._is_whole():
            return False
        with self._copy.transaction("read") as tx:
            state = CopyState.read(tx.connection, tx.keys)
        if state.synced is None:
            return False
        later = self._clock() > state.latest and self._follower.is_due(state.latest)
        if state.outage_since is None or later:
            with self._queueing(offline=True) as tx:
                state = CopyState.read(tx.connection, tx.keys)
                if state.outage_since is None:
                    began = dataclasses.replace(state, outage_since=self._clock())
                    began.write(tx.connection, tx.keys)
                    self._log(tx, "error", "the server is out of reach; deciding from the copy")
        return True

    def _end_outage(self, known: CopyState) -> None:
        if known.outage_since is None:
            return
        with self._queueing(offline=False) as tx:
            state = CopyState.read(tx.connection, tx.keys)
            if state.outage_since is not None:
                dataclasses.replace(state, outage_since=None).write(tx.connection, tx.keys)
                minutes = math.ceil(max(self._clock() - state.outage_since, 1) / 60)
                self._log(tx, "done", f"the server is back after {counted(minutes, 'minute')}")

    def _log(self, tx: Transaction, outcome: str, reason: str) -> None:
        event = audit.AuditEvent("outage", outcome, reason, self._site.door.door)
        audit.append(tx, self._clock(), event)
