"""Handing decisions to outputs, so that one that fails or hangs holds up nothing else."""

from __future__ import annotations

import contextlib
import functools
import queue
import re
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, get_args

import msgspec

from authcore.access.context import SiteContext
from authcore.alert import AlertKind
from authcore.decision import Decision, Outcome
from authcore.errors import AuthcoreError, InputError, Refused, StoreError
from authcore.hookspecs import Checks, SendsAlerts
from authcore.options import build
from authcore.policy.settings import Site
from authcore.recognition.profile import Step, configure
from authcore.registry import Registry, blamed_on
from authcore.store import people

_RECHECK_S = 2.0
_STUCK = "It is still stuck on earlier work; restart the kiosk."


@dataclass(frozen=True)
class Routing:
    """The options that every output takes."""

    on: tuple[Literal[Outcome, AlertKind, "alert"], ...] = ("accept",)
    timeout_s: Annotated[float, msgspec.Meta(gt=0, le=60)] = 5.0

    @classmethod
    def of(cls, table: Mapping[str, Any], where: str = "An output") -> Routing:
        """Those of one `[[outputs]]` table."""
        return build(cls, {key: table[key] for key in ("on", "timeout_s") if key in table}, where)

    @property
    def alerts(self) -> set[str]:
        """The kinds of alert that it takes."""
        return {kind for kind in get_args(AlertKind) if kind in self.on or "alert" in self.on}


@dataclass
class _Job:
    decision: Decision
    deadline: float
    done: threading.Event = field(default_factory=threading.Event)
    problem: str | None = None


def configured_outputs(site: Site, registry: Registry) -> list[tuple[Step, Routing]]:
    """The site file's outputs. None is connected, and a bad one raises `InputError`."""
    return [
        configure_output(table, registry, f"{site.path}, output {number}")
        for number, table in enumerate(site.outputs, 1)
    ]


def configure_output(
    table: Mapping[str, Any], registry: Registry, where: str = "An output"
) -> tuple[Step, Routing]:
    """The same for one table."""
    routing = Routing.of(table, where)
    options = {key: value for key, value in table.items() if key not in vars(routing)}
    step = configure(options, registry, where, "output")
    if routing.alerts and not isinstance(step.plugin, SendsAlerts):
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


class _Worker:
    """One output on a thread of its own, connected for as long as it works."""

    def __init__(self, step: Step, routing: Routing) -> None:
        self.step = step
        self.routing = routing
        self._problem: str | None = None
        self._jobs: queue.Queue[_Job | None] = queue.Queue()
        self._busy_until = float("inf")
        self._act: Any = None
        self._connection = contextlib.ExitStack()
        self._thread = threading.Thread(target=self._serve, name=f"output {step.name}", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str | None:
        problem = self._problem
        if not problem and time.monotonic() > self._busy_until:
            problem = _STUCK
        return problem and f"The output {self.step.name} failed. {problem}"

    def submit(self, decision: Decision, since: float) -> _Job:
        job = _Job(decision, since + self.routing.timeout_s)
        if time.monotonic() > self._busy_until:
            job.problem = _STUCK
            job.done.set()
        else:
            self._jobs.put(job)
        return job

    def stop(self) -> None:
        self._jobs.put(None)

    def join(self) -> None:
        self._thread.join(self.routing.timeout_s)

    def _serve(self) -> None:
        # A panel polls its reader all day, not only when someone is let in.
        self._problem = self._connected(lambda: None)
        while True:
            try:
                job = self._jobs.get(timeout=_RECHECK_S)
            except queue.Empty:
                self._problem = self._connected(self._check)
                continue
            if job is None:
                self._disconnect()
                return
            job.problem = self._connected(functools.partial(self._act_on, job))
            if not (job.problem and self._act):  # A refusal says nothing of the connection.
                self._problem = job.problem
            job.done.set()

    def _check(self) -> None:
        if isinstance(self._act, Checks):
            self._act.check()

    def _act_on(self, job: _Job) -> None:
        # Late is worse than never: the door would open for whoever stands there by then.
        if time.monotonic() > job.deadline:
            raise Refused("It was not ready in time.")
        self._act(job.decision)

    def _connected(self, work: Callable[[], None]) -> str | None:
        """Connect if need be, do `work`, and tell what went wrong."""
        self._busy_until = time.monotonic() + self.routing.timeout_s
        try:
            with blamed_on(self.step.name):
                self._act = self._act or self._connection.enter_context(self.step.plugin.connect())
                work()
        except AuthcoreError as error:
            if not isinstance(error, Refused):
                self._disconnect()
            return str(error)
        finally:
            self._busy_until = float("inf")
        return None

    def _disconnect(self) -> None:
        self._act = None
        with contextlib.suppress(Exception):
            self._connection.close()


class Outputs:
    """The site's outputs, connected until `close`. `context` gives the store to audit in."""

    def __init__(self, site: Site, registry: Registry, context: Callable[[], SiteContext]) -> None:
        self._context = context
        self._workers = [_Worker(*output) for output in configured_outputs(site, registry)]
        self._watchers: list[threading.Thread] = []

    def send(
        self, decision: Decision, on_failure: Callable[[str], None], since: float | None = None
    ) -> list[threading.Thread]:
        """Start acting on an audited decision. Each failure is audited, and reported later.

        Each output's `timeout_s` counts from `since`, a `time.monotonic()`, or else from now.
        Gives threads that end when the outputs have acted, or timed out.
        """
        if since is None:
            since = time.monotonic()
        started = []
        for worker in self._workers:
            if decision.outcome in worker.routing.on:
                arguments = (worker, worker.submit(decision, since), on_failure)
                started.append(threading.Thread(target=self._watch, args=arguments, daemon=True))
                started[-1].start()
        self._watchers = [*filter(threading.Thread.is_alive, self._watchers), *started]
        return started

    @property
    def problem(self) -> str | None:
        """Why an output could not act now, if one could not."""
        return next((worker.problem for worker in self._workers if worker.problem), None)

    def wait(self) -> None:
        """Until every decision sent so far has been acted on, or has timed out."""
        for watcher in self._watchers:
            watcher.join()

    def close(self) -> None:
        """Disconnect, which leaves every door locked."""
        self.wait()
        for worker in self._workers:
            worker.stop()
        for worker in self._workers:
            worker.join()

    def _watch(self, worker: _Worker, job: _Job, on_failure: Callable[[str], None]) -> None:
        finished = job.done.wait(job.deadline - time.monotonic())
        problem = job.problem if finished else f"No answer in {worker.routing.timeout_s:g} s."
        if not problem:
            return
        message = f"The output {worker.step.name} failed. {problem}"
        context, person = self._context(), job.decision.person
        with contextlib.suppress(StoreError), context.door_store.transaction("write") as tx:
            id = people.id_of(tx, person) if person else None
            account = people.by_id(tx, id, lock=True) if id else None
            reason = anonymous(message, person, job.decision.badge)
            context.log(tx, "output", reason, outcome="error", account=account)
        on_failure(message)
