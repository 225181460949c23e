"""Keeping a door's copy and the server in step, in both directions."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from authcore.errors import StoreError, Unreachable
from authcore.policy.settings import Site
from authcore.store.connection import Unreadable
from authcore.store.offline import copy, outbox
from authcore.store.offline.copy import CopyState
from authcore.store.offline.following import Step, TooFarBehind, Update
from authcore.store.offline.outbox import CopyReport
from authcore.store.sealing import Tampered
from authcore.store.store import Store, Transaction

_TRIES = 5
_NOTED_EVERY_S = 60


class _Overtaken(Exception):
    """Another thread or program wrote to the copy meanwhile, so what was fetched may be older."""


class _Dismissed(Exception):
    """The server answers, but not to this key or version. That ends the copy's authority too."""

    def __init__(self, why: StoreError) -> None:
        self.why = why


class Follower:
    """Threads and programs may each have one for the same copy."""

    def __init__(self, site: Site, server: Store, own: Store, clock: Callable[[], float]) -> None:
        self._site, self._server, self._copy, self._clock = site, server, own, clock
        self._local = own.database
        self.handed_in = 0
        self._log_is_clean = False  # A program may have been killed just before it emptied it.

    def is_due(self, last: float | None) -> bool:
        """Whether to write the time down again. Every second would wear out a memory card."""
        every = min(_NOTED_EVERY_S, self._site.offline_hours * 3600 / 50)
        return last is None or not 0 <= self._clock() - last < every

    def pull(self, most: int | None = None, *, force: bool = False) -> CopyState:
        """Take in the server's changes. Raises `TooFarBehind` if there are more than `most`."""
        for _ in range(_TRIES):
            try:
                return self._pull(most, force)
            except _Overtaken:
                continue
            except _Dismissed as dismissed:
                with contextlib.suppress(StoreError):
                    with self._copy.transaction("read"):
                        pass  # A key that does not open the copy either is just a wrong key.
                    copy.empty(self._local)
                raise dismissed.why from None
            except Unreadable:
                self._local.set_aside()
        raise TooFarBehind

    def waiting(self) -> int:
        """How many of the door's transactions the server is not known to have."""
        with self._local.transaction("read") as local:
            return outbox.waiting(local)

    def push(self) -> None:
        """Hand in the oldest of what is queued, and add its audit entries to `handed_in`."""
        with self._server.transaction("write") as server:
            ids, entries = self.hand_in(server)
        with self._local.transaction("write") as local:
            local.execute("UPDATE copy SET version = version + 1")
            local.execute_many("DELETE FROM outbox WHERE id = ?", [(id,) for id in ids])
        self.handed_in += entries

    def hand_in(self, server: Transaction) -> tuple[list[bytes], int]:
        """`push`, within a transaction. The next `pull` finds the receipts, if it commits."""
        report = CopyReport(self._site.door.door, self._clock(), self._site.offline_hours)
        earlier = outbox.take_turn(server)
        with self._local.transaction("read") as local:
            return outbox.hand_in(server, local, earlier, report)

    def _pull(self, most: int | None, force: bool) -> CopyState:
        copy.create(self._local)
        with contextlib.ExitStack() as stack:
            # The copy's snapshot comes first, so that the server's is no older than anything in it.
            with self._local.transaction("read") as local:
                version = local.value("SELECT version FROM copy")
                now, server = self._clock(), stack.enter_context(self._admitted())
                if local.value("SELECT store FROM meta") not in (None, server.keys.store):
                    raise Unreadable("The copy is of another store.")
                try:
                    update = Update.needed(server, local, most)
                except Tampered:
                    raise Unreadable("The copy's state is damaged.") from None
            if force or not update.is_empty or self.is_due(update.state.synced):
                self._apply(update, version, now)
        if update.erased or not self._log_is_clean:
            self._log_is_clean = self._local.empty_log(wait=False)
        return update.state

    def _apply(self, update: Update, version: int, now: float) -> None:
        def commit(*steps: Step) -> int:
            with self._local.transaction("write") as local:
                bump = "UPDATE copy SET version = version + 1 WHERE version = ?"
                if not local.execute(bump, version):
                    raise _Overtaken
                for step in steps:
                    step(local)
                return int(local.value("SELECT version FROM copy"))

        pending: list[Step] = []  # The last one shares its commit with the finish.
        for step in update.steps():
            if pending:
                version = commit(pending.pop())
            pending.append(step)
        commit(*pending, lambda local: update.finish(local, now))

    @contextlib.contextmanager
    def _admitted(self) -> Iterator[Transaction]:
        with contextlib.ExitStack() as stack:
            try:
                server = stack.enter_context(self._server.transaction("read"))
                server.require_format(2, "Deciding offline")
                if self._server.database.file:
                    raise StoreError("The store has moved to SQLite, so it needs no copy.")
            except Unreachable:
                raise
            except StoreError as error:
                raise _Dismissed(error) from None
            yield server
