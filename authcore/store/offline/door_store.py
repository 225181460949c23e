"""Where a door with `offline_hours` decides: always on its copy, with or without the server.

While the server answers, the copy is brought up to date before each transaction, a write takes its
locks there too, and it is handed in at once. So doors share one count, as they do without a copy.
If the server goes at any point, the same transaction simply carries on, and nothing is done twice.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator

from authcore.errors import StoreError, Unreachable
from authcore.policy.schedule import Moment
from authcore.policy.settings import Site
from authcore.store import audit
from authcore.store.database import PATIENCE_S, Mode
from authcore.store.kinds import COPIES
from authcore.store.offline import outbox
from authcore.store.offline.copy import CopyState, OfflineCopy, refresh
from authcore.store.store import Passphrase, Store, Transaction
from authcore.text import counted

DOOR_PATIENCE_S = 0.8
_SLOW_REFUSAL_S = 0.25
_ASK_AGAIN_S = 5.0  # Longer than a kiosk's failed sync and its pause, so nobody there waits twice.
_SYNC_PATIENCE_S = 3.0
_MOST_AT_THE_DOOR = 1000
"""How many changes someone may be kept waiting for. With more, the server itself decides."""


class Link:
    """After one wait in vain, nobody at the door waits again for a while, or until a sync works."""

    _silent_until = -math.inf
    _silence = ""

    @contextlib.contextmanager
    def waiting(self, seconds: float | None = None) -> Iterator[None]:
        """Within it, a server that is silent for that long raises `Unreachable`.

        Without `seconds`, someone is at the door: a server known to be silent is not even asked.
        """
        began = time.monotonic()
        if seconds is None and began < self._silent_until:
            raise Unreachable(self._silence)
        token = PATIENCE_S.set(seconds or DOOR_PATIENCE_S)
        try:
            yield
            self._silent_until = -math.inf
        except Unreachable as error:
            # A router that takes a while to say "no route" holds a person up as silence does.
            if time.monotonic() - began > _SLOW_REFUSAL_S:
                self._silence = str(error)
                self._silent_until = time.monotonic() + _ASK_AGAIN_S
            raise
        finally:
            PATIENCE_S.reset(token)


class ServerWrite:
    """A transaction on the server beside one on the copy. Whatever fails in it merely ends it."""

    def __init__(self, server: Store | None, link: Link) -> None:
        self._link, self._open = link, contextlib.ExitStack()
        self._tx: Transaction | None = None
        if server:
            with contextlib.suppress(StoreError), link.waiting():
                self._tx = self._open.enter_context(server.transaction("write"))

    def run(self, action: Callable[[Transaction], object], *, commit: bool = False) -> None:
        """Do `action` in it, unless it has ended."""
        tx, self._tx = self._tx, None
        if tx is not None:
            with contextlib.suppress(StoreError), self._link.waiting(DOOR_PATIENCE_S), self._open:
                action(tx)
                if not commit:
                    self._open, self._tx = self._open.pop_all(), tx

    def close(self) -> None:
        """Roll back what was not committed, as an error in the transaction does."""
        if self._tx is not None:
            with contextlib.suppress(StoreError), self._link.waiting(DOOR_PATIENCE_S), self._open:
                raise StoreError


class DoorStore:
    """Gives transactions as a `Store` does. Threads may share it."""

    def __init__(
        self, site: Site, server: Store, passphrase: Passphrase, clock: Callable[[], float]
    ) -> None:
        self.local = OfflineCopy(site, server, passphrase, clock)
        self._site, self._server, self._clock = site, server, clock
        self._link = Link()
        self._reported: float | None = None
        self._handed_in = 0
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
        except StoreError:
            on_copy = False  # The server decides, or says for itself what is wrong.
        if not on_copy:
            transaction = self._server.transaction(mode)
        elif mode == "read":
            transaction = self.local.store.transaction(mode)
        else:
            transaction = self._write(online=not outage)
        with transaction as tx:
            if outage:
                moment = Moment(self._clock(), audit.latest_time(tx))
                state = CopyState.read(tx.connection, tx.keys)
                tx.expired = state.refusal(moment, self._site.offline_hours)
            yield tx

    def sync(self, *, force: bool = False) -> int:
        """Take in every change, hand in the queue, and count audit entries since the last call.

        Unless `force`d, it writes nothing while nothing changes, but for the time once a minute.
        """
        try:
            with self._link.waiting(_SYNC_PATIENCE_S):
                self._end_outage(self.local.pull(force=force))
                due = force or self.local.is_due(self._reported)
                while due or self.local.queued():
                    self._handed_in += self.local.push()
                    self._reported, due = self._clock(), False
                    self.local.pull()
        except Unreachable:
            self._note_outage()
            raise
        count, self._handed_in = self._handed_in, 0
        return count

    def follow(self) -> None:
        """Take in a few changes now, if the server answers."""
        with contextlib.suppress(StoreError), self._link.waiting():
            self.local.pull(_MOST_AT_THE_DOOR)

    def retire(self) -> None:
        """Hand in what is queued, and delete the copy, which no removal would reach any more."""
        if self.local.exists():
            while self.local.queued():
                self.local.push()
            with self._server.transaction("write") as tx:
                outbox.take_turn(tx)
                COPIES.delete(tx, tx.head_file.read().device)
                self.local.delete()

    def close(self) -> None:
        if self._unconfirmed:
            self._unconfirmed = False
            self.follow()
        self.local.file.close()

    def _catch_up(self) -> None:
        """Rules and removals come in first: they matter more than what is waiting to go out."""
        with self._link.waiting():
            state = self.local.pull(_MOST_AT_THE_DOOR)
        self._end_outage(state)
        self._unconfirmed = False
        if self.local.queued():
            with contextlib.suppress(StoreError), self._link.waiting():
                self._handed_in += self.local.push()
                self.local.pull(_MOST_AT_THE_DOOR)

    @contextlib.contextmanager
    def _write(self, *, online: bool) -> Iterator[Transaction]:
        server = ServerWrite(self._server if online else None, self._link)

        def lock(name: bytes) -> None:
            server.run(lambda theirs: theirs.lock(name))
            server.run(lambda theirs: refresh(theirs, tx, _MOST_AT_THE_DOOR))

        with contextlib.closing(server):
            server.run(outbox.take_turn)
            with self._queueing(offline=not online) as tx:
                tx.on_lock = lock
                yield tx
            server.run(self.local.hand_in, commit=True)
            self._unconfirmed = online

    @contextlib.contextmanager
    def _queueing(self, *, offline: bool) -> Iterator[Transaction]:
        with self.local.store.transaction("write") as tx:
            tx.queued = []
            tx.connection.execute("UPDATE copy SET deciding = 1")
            yield tx
            tx.connection.execute("UPDATE copy SET deciding = 0")
            outbox.queue(tx, offline=offline)
            state = CopyState.read(tx.connection, tx.keys)
            latest = max(state.latest, self._clock())
            dataclasses.replace(state, latest=latest).write(tx.connection, tx.keys)

    def _note_outage(self) -> bool:
        """Says whether there is a copy to go on with. It keeps the time, so a reboot wins none."""
        state = self.local.state()
        later = self._clock() > state.latest and self.local.is_due(state.latest)
        if state.synced is not None and (state.outage_since is None or later):
            self._set_outage(self._clock(), "the server is out of reach; deciding from the copy")
        return state.synced is not None

    def _end_outage(self, state: CopyState) -> None:
        if state.outage_since is not None:
            minutes = math.ceil(max(self._clock() - state.outage_since, 1) / 60)
            self._set_outage(None, f"the server is back after {counted(minutes, 'minute')}")

    def _set_outage(self, since: float | None, reason: str) -> None:
        """Audit the start or end of an outage, unless another program just has."""
        with self._queueing(offline=since is not None) as tx:
            state = CopyState.read(tx.connection, tx.keys)
            if (state.outage_since is None) != (since is None):
                dataclasses.replace(state, outage_since=since).write(tx.connection, tx.keys)
                outcome = "done" if since is None else "error"
                event = audit.AuditEvent("outage", outcome, reason, self._site.door.door)
                audit.append(tx, self._clock(), event)
