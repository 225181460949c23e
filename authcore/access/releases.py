"""Opening a door once from afar. The request lies on the server, and never acts from a copy."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Literal

from authcore.access.context import SiteContext
from authcore.decision import Decision
from authcore.policy.schedule import CLOCK_SLACK_S, show_time
from authcore.store import audit
from authcore.store.kinds import RELEASES, Release
from authcore.store.store import Transaction

WITHIN_S = 8.0
"""How soon after it was asked for a release must happen, or not at all."""


def slot_of(tx: Transaction, door: str) -> bytes:
    """The id of a door's one request."""
    return tx.keys.lookup("release", door.casefold())


class ReleaseTaker:
    """A running kiosk's end. `poll` must be called well within `WITHIN_S`, by one thread.

    A request is no older than the last poll that did not find it. So its age is known by this
    device's clock alone, and one that was made before a restart or during a freeze is never taken.
    """

    def __init__(self, context: SiteContext) -> None:
        self._context = context
        self._polled: float | None = None
        self._seen: bytes | None = None

    def poll(self, open_door: Callable[[Decision], str | None]) -> None:
        """Audit a new request and hand it to `open_door`, which gives what went wrong, if any."""
        context, door = self._context, self._context.site.door
        since, began = self._polled, context.clock()
        with context.store.transaction("read") as tx:
            found = RELEASES.get(tx, slot_of(tx, door.door))
        seen, self._seen, self._polled = self._seen, found.id if found else None, began
        if found is None or found.id == seen or found.state != "asked" or since is None:
            return

        def in_time() -> bool:
            now = context.clock()
            # The second test is for a request that a restored backup brings back.
            return 0 <= now - since <= WITHIN_S and abs(now - found.time) <= CLOCK_SLACK_S

        reason = "released once by an operator"
        with context.store.transaction("write") as tx:
            shut = context.rules(tx).lockdown.covers(door.door) and not found.despite_lockdown
            if shut or not in_time() or not self._move(tx, found, state="taken"):
                return
            event = audit.AuditEvent(
                "release", "accept", reason, door.door, found.via, found.operator, "release"
            )
            audit.append(tx, context.clock(), dataclasses.replace(event, opened=True))
        if in_time():
            time = show_time(context.clock(), context.zone)
            problem = open_door(
                Decision(
                    "accept", None, reason, door=door.door, time=time, code="release", opened=True
                )
            )
        else:
            context.record("output", problem := "Not started, since it was late.", outcome="error")
        with context.store.transaction("write") as tx:
            taken = dataclasses.replace(found, state="taken")
            self._move(tx, taken, state="failed" if problem else "opened", problem=problem or "")

    def _move(
        self,
        tx: Transaction,
        release: Release,
        state: Literal["taken", "opened", "failed"],
        problem: str = "",
    ) -> bool:
        slot = slot_of(tx, self._context.site.door.door)
        if RELEASES.get(tx, slot, lock=True) != release:
            return False
        RELEASES.put(tx, slot, dataclasses.replace(release, state=state, problem=problem))
        return True
