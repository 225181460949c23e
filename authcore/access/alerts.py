"""Telling the outputs that have subscribed, and trying again until they have been told.

Each alert waits in a file on this device until it is delivered, since the store itself may be what
failed.
"""

import contextlib
import dataclasses
import hashlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec

from authcore.access.context import SiteContext
from authcore.access.outputs import Routing, anonymous, configure_output
from authcore.alert import Alert, AlertKind
from authcore.errors import AuthcoreError, InputError, StoreError
from authcore.files import inherit_access, make_folder, writing
from authcore.policy.policy import SiteRules
from authcore.policy.schedule import show_time
from authcore.registry import blamed_on
from authcore.store import people

_FIRST_RETRY_S, _LONGEST_RETRY_S = 2.0, 60.0
_ROUND_S = 5.0
_Table = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Undelivered:
    """An alert that one output has yet to take. The file holds a person's id, never their name."""

    alert: Alert
    output_digest: str
    person_id: bytes | None = None


class Alerts:
    """Only `retry`, `wait` and `close` wait for an output or the store. Threads may share it."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context
        self._lasting: set[AlertKind] = set()
        self._deadlines: dict[threading.Thread, float] = {}
        self._retrying, self._closing = threading.Thread(), threading.Event()

    def subscribers(self, kind: AlertKind) -> dict[str, _Table]:
        """This device's outputs that take it, by digest. One with a bad option counts too."""
        tables = {}
        for table in self._context.site.outputs:
            with contextlib.suppress(InputError):
                if kind in Routing.of(table).alerts:
                    tables[hashlib.sha256(repr(table).encode()).hexdigest()] = table
        return tables

    def send(
        self, kind: AlertKind, reason: str, *, person: str | None = None, door: str | None = None
    ) -> None:
        """Raise an alert for something that has just happened, at this door unless at `door`."""
        context, here = self._context, self._context.site.door
        zone = (context.latest_rules or SiteRules()).zone_at(here)  # The store may be away.
        alert = Alert(kind, door or here.door, show_time(context.clock(), zone), reason, person)
        for digest, table in self.subscribers(kind).items():
            self._start(self._first_try, table, digest, alert)

    def note(self, kind: AlertKind, problem: str | None) -> None:
        """Say, as often as you like, whether a problem is there. Only its beginning is sent."""
        if problem is None:
            self._lasting.discard(kind)
        elif kind not in self._lasting:
            self._lasting.add(kind)
            self.send(kind, problem)

    def undelivered(self) -> dict[Path, Undelivered]:
        """The alerts that are waiting on this device, oldest first, by their files."""
        found = {}
        for path in sorted(self._context.site.state_folder.glob("alert-*.json")):
            with contextlib.suppress(OSError, msgspec.DecodeError):  # It may just have gone.
                found[path] = msgspec.json.decode(path.read_bytes(), type=Undelivered)
        return found

    def retry(self) -> None:
        """Try the waiting alerts once, oldest first, giving up after a few seconds of failures."""
        deadline = time.monotonic() + _ROUND_S
        for path, waiting in self.undelivered().items():
            tables = self.subscribers(waiting.alert.kind)
            # If its output has been edited since, any that takes this kind will do.
            table = tables.get(waiting.output_digest) or next(iter(tables.values()), None)
            if table:
                self._start(self._next_try, table, waiting, path)
                self.wait()
            if path.exists() and time.monotonic() > deadline:
                return

    def resume(self, after_s: float = 0.0) -> None:
        """Go on trying the waiting alerts in the background, if there are any, until `close`."""
        if not self._retrying.is_alive() and self.undelivered():
            thread = threading.Thread(target=self._keep_trying, args=(after_s,), daemon=True)
            thread.start()
            self._retrying = thread

    def wait(self) -> None:
        """Until every try that has begun has ended, or has timed out."""
        for thread, deadline in self._deadlines.copy().items():
            thread.join(deadline - time.monotonic())

    def close(self) -> None:
        """Stop trying. What is left waits for the next program on this device."""
        self.wait()
        self._closing.set()
        if self._retrying.is_alive():
            self._retrying.join(_ROUND_S)

    def _start(self, work: Callable[..., None], table: _Table, *arguments: object) -> None:
        thread = threading.Thread(target=work, args=(table, *arguments), daemon=True)
        thread.start()
        self._deadlines[thread] = time.monotonic() + Routing.of(table).timeout_s
        for ended in [each for each in self._deadlines.copy() if not each.is_alive()]:
            self._deadlines.pop(ended, None)

    def _keep_trying(self, pause_s: float) -> None:
        while self.undelivered() and not (pause_s and self._closing.wait(pause_s)):
            self.retry()
            pause_s = min(max(2 * pause_s, _FIRST_RETRY_S), _LONGEST_RETRY_S)

    def _first_try(self, table: _Table, digest: str, alert: Alert) -> None:
        context, person_id = self._context, None
        if alert.person:
            with contextlib.suppress(StoreError), context.door_store.transaction("read") as tx:
                person_id = people.id_of(tx, alert.person)
        waiting = Undelivered(dataclasses.replace(alert, person=None), digest, person_id)
        path = context.site.state_folder / f"alert-{time.time_ns()}-{os.urandom(4).hex()}.json"
        try:
            make_folder(path.parent)
            with writing(path, overwrite=True) as file:
                inherit_access(file, path.parent)
                file.write(msgspec.json.encode(waiting))
        except OSError:  # On a full disk, it still gets its one try.
            problem = self._deliver(table, alert)
        else:
            problem = self._deliver_from(path, table, alert)
        if problem:
            self.resume(_FIRST_RETRY_S)
            with contextlib.suppress(StoreError):
                context.record("alert", anonymous(problem, alert.person), outcome="error")

    def _next_try(self, table: _Table, waiting: Undelivered, path: Path) -> None:
        context, alert = self._context, waiting.alert
        if waiting.person_id:
            with contextlib.suppress(StoreError), context.door_store.transaction("read") as tx:
                if account := people.by_id(tx, waiting.person_id):
                    alert = dataclasses.replace(alert, person=account.person.name)
        self._deliver_from(path, table, alert)

    def _deliver_from(self, path: Path, table: _Table, alert: Alert) -> str | None:
        """Deliver the alert and delete its file, unless another thread or program is at it."""
        problem = None
        with contextlib.suppress(OSError), locked(path):
            if path.exists():
                problem = self._deliver(table, alert)
            if not problem:
                path.unlink()
        return problem

    def _deliver(self, table: _Table, alert: Alert) -> str | None:
        try:
            step, _ = configure_output(table, self._context.registry)
            with blamed_on(step.name):
                step.plugin.send_alert(alert)
        except AuthcoreError as error:
            return f"The output {table.get('use')} failed on the alert {alert.kind}. {error}"
        return None


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a file's or folder's lock, or raise `BlockingIOError`. Windows has no such lock."""
    with contextlib.ExitStack() as held:
        if os.name == "posix":
            import fcntl

            descriptor = os.open(path, os.O_RDONLY)
            held.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
