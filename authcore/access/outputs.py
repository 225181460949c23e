"""Handing decisions to outputs, so that one that fails or hangs holds up nothing else."""

from __future__ import annotations

import contextlib
import queue
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any

import msgspec

from authcore.access.context import SiteContext
from authcore.decision import Decision, Outcome
from authcore.errors import AuthcoreError, Refused, StoreError
from authcore.options import build
from authcore.recognition.profile import Step, configure
from authcore.registry import Registry, blamed_on
from authcore.site.settings import Site

_RECONNECT_S = 2.0


@dataclass(frozen=True)
class _Routing:
    on: tuple[Outcome, ...] = ("accept",)
    timeout_s: Annotated[float, msgspec.Meta(gt=0, le=60)] = 5.0


@dataclass
class _Job:
    decision: Decision
    deadline: float
    done: threading.Event = field(default_factory=threading.Event)
    problem: str | None = None


def configured_outputs(site: Site, registry: Registry) -> list[tuple[Step, _Routing]]:
    """The site file's outputs, validated. None is connected."""
    found = []
    for number, table in enumerate(site.outputs, 1):
        where, options = f"{site.path}, output {number}", dict(table)
        routing = {key: options.pop(key) for key in ("on", "timeout_s") if key in options}
        found.append(
            (configure(options, registry, where, "output"), build(_Routing, routing, where))
        )
    return found


class _Worker:
    """One output on a thread of its own, connected for as long as it works."""

    def __init__(self, step: Step, routing: _Routing) -> None:
        self.step = step
        self.routing = routing
        self.problem: str | None = None
        self._jobs: queue.Queue[_Job | None] = queue.Queue()
        self._busy_until = float("inf")
        self._act: Any = None
        self._connection = contextlib.ExitStack()
        self._thread = threading.Thread(target=self._serve, name=f"output {step.name}", daemon=True)
        self._thread.start()

    def submit(self, decision: Decision) -> _Job:
        job = _Job(decision, time.monotonic() + self.routing.timeout_s)
        if time.monotonic() > self._busy_until:
            job.problem = "It is still stuck on earlier work; restart the kiosk."
            job.done.set()
        else:
            self._jobs.put(job)
        return job

    def stop(self) -> None:
        self._jobs.put(None)

    def join(self) -> None:
        self._thread.join(self.routing.timeout_s)

    def _serve(self) -> None:
        self._work(None)  # A panel polls its reader all day, not only when someone is let in.
        while True:
            try:
                job = self._jobs.get(timeout=None if self._act else _RECONNECT_S)
            except queue.Empty:
                self._work(None)
                continue
            if job is None:
                self._disconnect()
                return
            job.problem = self._work(job)
            job.done.set()

    def _work(self, job: _Job | None) -> str | None:
        self._busy_until = time.monotonic() + self.routing.timeout_s
        try:
            with blamed_on(self.step.name):
                self._act = self._act or self._connection.enter_context(self.step.plugin.connect())
                self.problem = None
                # Late is worse than never: the door would open for whoever stands there by then.
                if job and time.monotonic() > job.deadline:
                    return "It was not ready in time."
                if job:
                    self._act(job.decision)
        except AuthcoreError as error:
            if not isinstance(error, Refused):
                self.problem = f"The output {self.step.name} failed. {error}"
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

    def send(self, decision: Decision, on_failure: Callable[[str], None]) -> None:
        """Start acting on an audited decision. Each failure is audited, and reported later."""
        self._watchers = [watcher for watcher in self._watchers if watcher.is_alive()]
        for worker in self._workers:
            if decision.outcome in worker.routing.on:
                arguments = (worker, worker.submit(decision), on_failure)
                self._watchers.append(
                    threading.Thread(target=self._watch, args=arguments, daemon=True)
                )
                self._watchers[-1].start()

    @property
    def problem(self) -> str | None:
        """Why an output is not connected now, if one is not."""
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
        if problem:
            message = f"The output {worker.step.name} failed. {problem}"
            # The audit's reasons outlive a person's removal, so they must not name one.
            anonymous = message
            for private in filter(None, (job.decision.person, job.decision.badge)):
                anonymous = re.sub(rf"(?<!\w){re.escape(private)}(?!\w)", "…", anonymous)
            with contextlib.suppress(StoreError):
                self._context().record("output", anonymous, outcome="error")
            on_failure(message)
