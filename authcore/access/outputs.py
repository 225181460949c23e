"""Handing decisions and alerts to outputs, so that one that fails or hangs holds up no other."""

import contextlib
import hashlib
import math
import os
import queue
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import msgspec

from authcore.access.context import SiteContext
from authcore.decision import Alert, AlertKind, Decision, Outcome
from authcore.errors import AuthcoreError, InputError, Refused, StoreError
from authcore.files import inherit_access, make_folder, writing
from authcore.hookspecs import Checks, SendsAlerts, has_part
from authcore.options import build
from authcore.policy.policy import SiteRules
from authcore.policy.schedule import show_time
from authcore.policy.settings import Site
from authcore.recognition.profile import Step, configure
from authcore.registry import Registry, blamed_on
from authcore.store import people

_RECHECK_S = 2.0
_FAILURE_SHOWN_S = 5 * 60
_FIRST_RETRY_S, _LONGEST_RETRY_S = 2.0, 60.0
_ROUND_S = 5.0
_Table = dict[str, Any]
_Job = tuple[Decision, float, Future[str | None]]  # With its deadline, and what went wrong.


@dataclass(frozen=True)
class Routing:
    """The options that every output takes."""

    on: tuple[Literal[Outcome, AlertKind, "alert"], ...] = ("accept",)
    timeout_s: Annotated[float, msgspec.Meta(gt=0, le=60)] = 5.0

    @classmethod
    def of(cls, table: Mapping[str, Any], where: str = "An output") -> Self:
        return build(cls, {key: table[key] for key in ("on", "timeout_s") if key in table}, where)

    @property
    def alerts(self) -> set[str]:
        return {kind for kind in get_args(AlertKind) if kind in self.on or "alert" in self.on}


def configured_outputs(site: Site, registry: Registry) -> list[tuple[Step, Routing]]:
    """The site file's outputs. None is connected, and a bad one raises `InputError`."""
    return [
        configure_output(table, registry, f"{site.path}, output {number}")
        for number, table in enumerate(site.outputs, 1)
    ]


def configure_output(
    table: Mapping[str, Any], registry: Registry, where: str = "An output"
) -> tuple[Step, Routing]:
    routing = Routing.of(table, where)
    options = {key: value for key, value in table.items() if key not in vars(routing)}
    step = configure(options, registry, where, "output")
    if routing.alerts and not has_part(step.plugin, SendsAlerts):
        raise InputError(f"{where}: {step.name} takes no alerts; send them by mqtt or command.")
    if routing.alerts and "accept" in routing.on:
        raise InputError(
            f"{where} acts on an accept, so an alert might open its door; "
            "give alerts an [[outputs]] table of their own."
        )
    return step, routing


def anonymous(text: str, *private: str | None) -> str:
    """The audit's reasons outlive a person's removal, so they must not name one."""
    for word in filter(None, private):
        text = re.sub(rf"(?<!\w){re.escape(word)}(?!\w)", "…", text)
    return text


def _in_background(work: Callable[..., object], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


class _Worker(threading.Thread):
    """One output, connected for as long as it works."""

    def __init__(self, step: Step, routing: Routing) -> None:
        super().__init__(name=f"output {step.name}", daemon=True)
        self.step, self.routing = step, routing
        self.jobs: queue.Queue[_Job | None] = queue.Queue()
        self.failure, self.failure_shown_until = "", 0.0
        self._problem: str | None = None
        self._busy_until = math.inf
        self._act: Any = None
        self._connection = contextlib.ExitStack()
        self.start()

    @property
    def problem(self) -> str | None:
        if time.monotonic() > self._busy_until:
            return self._problem or "It is still stuck on earlier work; restart the kiosk."
        if time.monotonic() < self.failure_shown_until:
            return self._problem or self.failure
        return self._problem

    def run(self) -> None:
        self._problem = self._attempt(lambda: None)  # A panel polls its reader all day.
        while True:
            try:
                job = self.jobs.get(timeout=_RECHECK_S)
            except queue.Empty:
                self._problem = self._attempt(self._check)
                continue
            if job is None:
                self._disconnect()
                return
            decision, deadline, result = job
            result.set_result(self._attempt(self._act_on, decision, deadline))

    def _check(self) -> None:
        if has_part(self._act, Checks):
            self._act.check()

    def _act_on(self, decision: Decision, deadline: float) -> None:
        # Late is worse than never: the door would open for whoever stands there by then.
        if time.monotonic() > deadline:
            raise Refused("It was not ready in time.")
        self._act(decision)
        self._problem = None

    def _attempt(self, work: Callable[..., None], *arguments: object) -> str | None:
        self._busy_until = time.monotonic() + self.routing.timeout_s
        try:
            with blamed_on(self.step.name):
                self._act = self._act or self._connection.enter_context(self.step.plugin.connect())
                work(*arguments)
        except AuthcoreError as error:
            if not isinstance(error, Refused):  # A refusal says nothing of the connection.
                self._disconnect()
            return str(error)
        finally:
            self._busy_until = math.inf
        return None

    def _disconnect(self) -> None:
        self._act = None
        with contextlib.suppress(Exception):
            self._connection.close()


class Outputs:
    """This device's outputs. Without `connect`, they are connected for one decision at a time."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context
        self._workers: list[_Worker] | None = None
        self._watchers: list[threading.Thread] = []

    def connect(self) -> None:
        """Keep them connected until `close`. A bad setting raises `InputError`."""
        if self._workers is None:
            outputs = configured_outputs(self._context.site, self._context.registry)
            self._workers = [_Worker(*output) for output in outputs]

    def send(
        self, decision: Decision, on_failure: Callable[[str], None], since: float
    ) -> list[threading.Thread]:
        """Start acting on an audited decision, and give threads that end when the outputs have.

        Each `timeout_s` counts from `since`, a `time.monotonic()`. Failures are audited first.
        """
        if self._workers is None:
            with contextlib.closing(Outputs(self._context)) as once:
                once.connect()
                return once.send(decision, on_failure, since)
        started = []
        for worker in self._workers:
            if decision.outcome in worker.routing.on:
                job = decision, since + worker.routing.timeout_s, Future[str | None]()
                worker.jobs.put(job)
                started.append(_in_background(self._watch, worker, job, on_failure))
        self._watchers = [*filter(threading.Thread.is_alive, self._watchers), *started]
        return started

    def act(self, decision: Decision) -> list[str]:
        """`send`, and wait. Gives the failures."""
        failures: list[str] = []
        for watcher in self.send(decision, failures.append, time.monotonic()):
            watcher.join()
        return failures

    @property
    def problem(self) -> str | None:
        """Why a connected output could not act now, or lately failed to."""
        for worker in self._workers or ():
            if problem := worker.problem:
                return f"The output {worker.step.name} failed. {problem}"
        return None

    def close(self) -> None:
        """Let the outputs finish, and disconnect them, which leaves every door locked."""
        for watcher in self._watchers:
            watcher.join()
        workers, self._workers = self._workers or [], None
        for worker in workers:
            worker.jobs.put(None)
        for worker in workers:
            worker.join(worker.routing.timeout_s)

    def _watch(self, worker: _Worker, job: _Job, on_failure: Callable[[str], None]) -> None:
        decision, deadline, result = job
        try:
            problem = result.result(deadline - time.monotonic())
        except TimeoutError:
            problem = f"No answer in {worker.routing.timeout_s:g} s."
        if not problem:
            worker.failure_shown_until = 0.0
            return
        worker.failure = anonymous(problem, decision.person, decision.badge)
        worker.failure_shown_until = time.monotonic() + _FAILURE_SHOWN_S
        context, message = self._context, f"The output {worker.step.name} failed. {worker.failure}"
        with contextlib.suppress(StoreError), context.door_store.transaction("write") as tx:
            id = decision.person and people.id_of(tx, decision.person)
            account = people.by_id(tx, id, lock=True) if id else None
            context.log(tx, "output", message, outcome="error", account=account)
        on_failure(message)


@dataclass(frozen=True)
class Undelivered:
    """An alert that one output has yet to take. The file holds a person's id, never their name."""

    alert: Alert
    output_digest: str
    person_id: bytes | None = None


class Alerts:
    """Each alert waits in a file until it is delivered, since the store may be what failed.

    Only `retry`, `wait` and `close` wait for an output or the store. Threads may share it.
    """

    def __init__(self, context: SiteContext) -> None:
        self._context = context
        self._lasting: set[AlertKind] = set()
        self._deadlines: dict[threading.Thread, float] = {}
        self._retrying, self._closed = threading.Thread(), threading.Event()

    def subscribers(self, kind: AlertKind) -> dict[str, _Table]:
        """This device's outputs that take it, by digest. One with a bad option counts too."""
        tables = {}
        for table in self._context.site.outputs:
            with contextlib.suppress(InputError):
                if kind in Routing.of(table).alerts:
                    tables[hashlib.sha256(repr(table).encode()).hexdigest()] = table
        return tables

    def send(
        self, kind: AlertKind, reason: str, *, person: bytes | None = None, door: str | None = None
    ) -> None:
        """Raise an alert about the `person` of that id, at this door unless at `door`."""
        context, here = self._context, self._context.site.door
        zone = (context.latest_rules or SiteRules()).zone_at(here)  # The store may be away.
        alert = Alert(kind, door or here.door, show_time(context.clock(), zone), reason)
        for digest, table in self.subscribers(kind).items():
            self._start(self._first_try, table, Undelivered(alert, digest, person))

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
                self._start(self._deliver_from, table, waiting, path)
                self.wait()
            if path.exists() and time.monotonic() > deadline:
                return

    def resume(self, after_s: float = 0.0) -> None:
        """Go on trying the waiting alerts in the background, if there are any, until `close`."""
        if not self._retrying.is_alive() and self.undelivered():
            self._closed.clear()
            self._retrying = _in_background(self._keep_trying, after_s)

    def wait(self) -> None:
        """Until every try that has begun has ended, or has timed out."""
        for thread, deadline in self._deadlines.copy().items():
            thread.join(deadline - time.monotonic())

    def close(self) -> None:
        """Stop trying. What is left waits for the next program on this device."""
        self.wait()
        self._closed.set()
        if self._retrying.is_alive():
            self._retrying.join(_ROUND_S)

    def _start(self, work: Callable[..., object], table: _Table, *arguments: object) -> None:
        thread = _in_background(work, table, *arguments)
        self._deadlines[thread] = time.monotonic() + Routing.of(table).timeout_s
        for ended in [each for each in self._deadlines.copy() if not each.is_alive()]:
            self._deadlines.pop(ended, None)

    def _keep_trying(self, pause_s: float) -> None:
        while self.undelivered() and not (pause_s and self._closed.wait(pause_s)):
            self.retry()
            pause_s = min(max(2 * pause_s, _FIRST_RETRY_S), _LONGEST_RETRY_S)

    def _first_try(self, table: _Table, waiting: Undelivered) -> None:
        folder = self._context.site.state_folder
        path = folder / f"alert-{time.time_ns()}-{os.urandom(4).hex()}.json"
        try:
            write_state(path, msgspec.json.encode(waiting))
        except OSError:  # On a full disk, it still gets its one try.
            problem = self._deliver(table, waiting)
        else:
            problem = self._deliver_from(table, waiting, path)
        if problem:
            self.resume(_FIRST_RETRY_S)
            with contextlib.suppress(StoreError):
                self._context.record("alert", problem, outcome="error")

    def _deliver_from(self, table: _Table, waiting: Undelivered, path: Path) -> str | None:
        """Deliver the alert and delete its file, unless another thread or program is at it."""
        problem = None
        with contextlib.suppress(OSError), locked(path):
            if path.exists():
                problem = self._deliver(table, waiting)
            if not problem:
                path.unlink()
        return problem

    def _deliver(self, table: _Table, waiting: Undelivered) -> str | None:
        context, alert = self._context, waiting.alert
        if waiting.person_id:
            with contextlib.suppress(StoreError), context.door_store.transaction("read") as tx:
                if account := people.by_id(tx, waiting.person_id):
                    alert = replace(alert, person=account.person.name)
        try:
            step, _ = configure_output(table, context.registry)
            with blamed_on(step.name):
                step.plugin.send_alert(alert)
        except AuthcoreError as error:
            problem = f"The output {table.get('use')} failed on the alert {alert.kind}. {error}"
            return anonymous(problem, alert.person)
        return None


def write_state(path: Path, data: bytes) -> None:
    """Write a file in this device's state folder, whole or not at all."""
    make_folder(path.parent)
    with writing(path, overwrite=True) as file:
        inherit_access(file, path.parent)
        file.write(data)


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
