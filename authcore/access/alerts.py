"""Telling the outputs that have subscribed, and trying again until they have been told.

Alerts never travel the way that decisions do. Each waits in a file on this device until it is
delivered, since the store itself may be what failed.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

import msgspec

from authcore.access.context import SiteContext
from authcore.access.outputs import anonymous, configured_outputs
from authcore.alert import Alert, AlertKind
from authcore.errors import AuthcoreError, StoreError
from authcore.files import inherit_access, make_folder, writing
from authcore.policy.policy import SiteRules
from authcore.policy.schedule import show_time
from authcore.recognition.profile import Step
from authcore.registry import blamed_on
from authcore.store import people

_FIRST_RETRY_S, _LONGEST_RETRY_S = 2.0, 60.0
_CLOSING_S = 5.0


@dataclasses.dataclass(frozen=True)
class _Subscriber:
    step: Step
    kinds: set[str]
    timeout_s: float
    digest: str


@dataclasses.dataclass(frozen=True)
class Undelivered:
    """An alert that one output has yet to take. The file holds a person's id, never their name."""

    alert: Alert
    output_digest: str
    person_id: bytes | None = None


class Alerts:
    """Only `retry`, `wait` and `close` wait for an output or the store. Threads may share it."""

    def __init__(self, context: Callable[[], SiteContext]) -> None:
        self._context = context
        self._lasting: set[AlertKind] = set()
        self._sending: list[tuple[threading.Thread, float]] = []
        self._retrying: tuple[threading.Thread, threading.Event] | None = None
        self._changing = threading.RLock()

    def is_wanted(self, kind: AlertKind) -> bool:
        """Whether an output of this device has subscribed to it."""
        return any(kind in each.kinds for each in self._subscribers)

    def send(
        self, kind: AlertKind, reason: str, *, person: str | None = None, door: str | None = None
    ) -> None:
        """Raise an alert for something that has just happened, at this door unless at `door`."""
        context = self._context()
        here = context.site.door
        zone = (context.latest_rules or SiteRules()).zone_at(here)  # The store may be away.
        alert = Alert(kind, door or here.door, show_time(context.clock(), zone), reason, person)
        for subscriber in self._subscribers:
            if kind in subscriber.kinds:
                self._start(subscriber, functools.partial(self._first_try, subscriber, alert))

    def note(self, kind: AlertKind, problem: str | None) -> None:
        """Say, as often as you like, whether a problem is there. Only its beginning is sent."""
        with self._changing:
            if problem is None:
                self._lasting.discard(kind)
            elif kind not in self._lasting:
                self._lasting.add(kind)
                self.send(kind, problem)

    def undelivered(self) -> dict[Path, Undelivered]:
        """The alerts that are waiting on this device, oldest first, by their files."""
        found = {}
        for path in sorted(self._folder.glob("*.json")):
            with contextlib.suppress(OSError, msgspec.DecodeError):  # It may just have gone.
                found[path] = msgspec.json.decode(path.read_bytes(), type=Undelivered)
        return found

    def retry(self) -> None:
        """Try the waiting alerts once, oldest first, giving up after a few seconds of failures."""
        deadline = time.monotonic() + _CLOSING_S
        for path, waiting in self.undelivered().items():
            takers = [each for each in self._subscribers if waiting.alert.kind in each.kinds]
            # If its output has been edited since, any that takes this kind will do.
            own = [each for each in takers if each.digest == waiting.output_digest]
            for taker in (own or takers)[:1]:
                work = functools.partial(self._next_try, taker, path, waiting)
                self._start(taker, work).join(taker.timeout_s)
            if path.exists() and time.monotonic() > deadline:
                return

    def resume(self, after_s: float = 0.0) -> None:
        """Go on trying the waiting alerts in the background, if there are any, until `close`."""
        with self._changing:
            if self._retrying is None and self.undelivered():
                stop = threading.Event()
                thread = threading.Thread(target=self._persist, args=(stop, after_s), daemon=True)
                self._retrying = thread, stop
                thread.start()

    def wait(self) -> None:
        """Until every try that has begun has ended, or has timed out."""
        for thread, deadline in self._sending:
            thread.join(max(deadline - time.monotonic(), 0))

    def close(self) -> None:
        """Stop trying. What is left waits for the next program on this device."""
        self.wait()
        with self._changing:
            retrying, self._retrying = self._retrying, None
        if retrying:
            thread, stop = retrying
            stop.set()
            thread.join(_CLOSING_S)

    @property
    def _folder(self) -> Path:
        return self._context().site.state_folder / "alerts"

    @functools.cached_property
    def _subscribers(self) -> list[_Subscriber]:
        context, found = self._context(), []
        for table in context.site.outputs:
            site = dataclasses.replace(context.site, outputs=(table,))
            # A kiosk does not start with a bad output, but a decision at the desk must stand.
            with contextlib.suppress(AuthcoreError):
                ((step, routing),) = configured_outputs(site, context.registry)
                digest = hashlib.sha256(repr(table).encode()).hexdigest()
                found.append(_Subscriber(step, routing.alerts, routing.timeout_s, digest))
        return found

    def _start(self, subscriber: _Subscriber, work: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=work, name="alert", daemon=True)
        thread.start()
        with self._changing:
            self._sending = [each for each in self._sending if each[0].is_alive()]
            self._sending.append((thread, time.monotonic() + subscriber.timeout_s))
        return thread

    def _persist(self, stop: threading.Event, pause_s: float) -> None:
        while not (pause_s and stop.wait(pause_s)):
            self.retry()
            with self._changing:
                if not (stop.is_set() or self.undelivered()):
                    self._retrying = None
                    return
            pause_s = min(max(2 * pause_s, _FIRST_RETRY_S), _LONGEST_RETRY_S)

    def _first_try(self, subscriber: _Subscriber, alert: Alert) -> None:
        context, person_id = self._context(), None
        if alert.person:
            with contextlib.suppress(StoreError), context.door_store.transaction("read") as tx:
                person_id = people.id_of(tx, alert.person)
        waiting = Undelivered(dataclasses.replace(alert, person=None), subscriber.digest, person_id)
        path = self._folder / f"{time.time_ns()}-{os.urandom(4).hex()}.json"
        try:
            make_folder(self._folder)
            with writing(path, overwrite=True) as file:
                inherit_access(file, self._folder)
                file.write(msgspec.json.encode(waiting))
        except OSError:  # On a full disk, it still gets its one try.
            problem = _deliver(subscriber.step, alert)
        else:
            problem = _deliver_once(subscriber.step, alert, path)
        if problem:
            self.resume(_FIRST_RETRY_S)
            with contextlib.suppress(StoreError):
                context.record("alert", anonymous(problem, alert.person), outcome="error")

    def _next_try(self, subscriber: _Subscriber, path: Path, waiting: Undelivered) -> None:
        alert = waiting.alert
        if waiting.person_id:
            context = self._context()
            with contextlib.suppress(StoreError), context.door_store.transaction("read") as tx:
                if account := people.by_id(tx, waiting.person_id):
                    alert = dataclasses.replace(alert, person=account.person.name)
        _deliver_once(subscriber.step, alert, path)


def _deliver_once(step: Step, alert: Alert, path: Path) -> str | None:
    """Deliver the alert and delete its file, unless another thread or program is at it."""
    problem = None
    with contextlib.suppress(OSError), contextlib.ExitStack() as held:
        if os.name == "posix":
            import fcntl

            fcntl.flock(held.enter_context(path.open("rb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        if path.exists():
            problem = _deliver(step, alert)
        if not problem:
            path.unlink()
    return problem


def _deliver(step: Step, alert: Alert) -> str | None:
    try:
        with blamed_on(step.name):
            step.plugin.send_alert(alert)
    except AuthcoreError as error:
        return f"The output {step.name} failed on the alert {alert.kind}. {error}"
    return None
