"""What all requests share: the engine, its threads, the sensor and the metrics."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import prometheus_client as prometheus
from fastapi import Depends, Request
from pydantic import Field

from authcore.engine import Engine
from authcore.policy.roles import Right, Role
from authcore.sensing.capture import Capture
from authcore.sensing.choice import ChosenSensor
from authcore.service.limits import ServiceLimits
from authcore.service.problems import HttpProblem, later, unauthorized
from authcore.service.uploads import UploadReader

T = TypeVar("T")
Text = Annotated[str, Field(max_length=1000)]
_HANDOVER_S = 1.0


@dataclass
class _Queue:
    turns: asyncio.Semaphore
    length: int = 0


class Workers:
    """Each client waits in a queue of its own, for half the threads, so it holds up only itself.

    Work that has begun is never abandoned: its decision is made, audited and answered.
    """

    def __init__(self, name: str, threads: int, limits: ServiceLimits) -> None:
        self._share, self._limits = threads // 2, limits
        self._pool = ThreadPoolExecutor(threads, f"authcore-{name}")
        self._free = asyncio.Semaphore(threads)
        self._queues: dict[Hashable, _Queue] = {}

    async def run(self, client: Hashable, work: Callable[[], T]) -> T:
        """What `work` gives, or a `HttpProblem` if it could not begin in time."""
        queue = self._queues.setdefault(client, _Queue(asyncio.Semaphore(self._share)))
        if queue.length >= self._limits.waiting:
            raise later(429, "too_many", "Too many of your requests wait; send fewer at once.")
        queue.length += 1
        try:
            async with contextlib.AsyncExitStack() as held:
                try:
                    async with asyncio.timeout(self._limits.queue_s):
                        await held.enter_async_context(queue.turns)
                        await held.enter_async_context(self._free)
                except TimeoutError:
                    raise later(503, "busy", "The service is busy; nothing was done.") from None
                return await asyncio.get_running_loop().run_in_executor(self._pool, work)
        finally:
            queue.length -= 1
            if not queue.length:
                del self._queues[client]

    def close(self) -> None:
        """Wait for the work that has begun."""
        self._pool.shutdown(cancel_futures=True)


class Service:
    """One engine, and the threads and the sensor through which requests use it."""

    def __init__(self, engine: Engine, sensor: ChosenSensor | None, limits: ServiceLimits) -> None:
        self.engine, self.sensor, self.limits = engine, sensor, limits
        # Every label is one of a few fixed words, so none can be personal.
        self.metrics = metrics = prometheus.CollectorRegistry()
        self.request_counts = prometheus.Counter(
            "authcore_requests", "Requests answered.", ("route", "status"), registry=metrics
        )
        self.request_seconds = prometheus.Histogram(
            "authcore_request_seconds", "Time to begin an answer.", ("route",), registry=metrics
        )
        self.decision_counts = prometheus.Counter(
            "authcore_decisions", "Decisions made.", ("via", "outcome"), registry=metrics
        )
        # Apart, so that no kind of work keeps another waiting. More threads for uploads would
        # only fight over the interpreter, and five attempts under way at one person lock them out.
        self.lookups = Workers("lookup", 4, limits)
        self.uploads = Workers("upload", 2, limits)
        self.records = Workers("records", 4, limits)
        self.devices = Workers("device", 8, limits)
        self.upload_reader = UploadReader()
        self.streams = Counter[str]()
        self.stopping = False
        self._sensor_free = threading.Lock()

    @contextlib.contextmanager
    def capture(self) -> Iterator[Capture]:
        """The sensor, for one attempt. In between, other programs may have it."""
        if self.sensor is None:
            raise HttpProblem(422, "invalid", "This service has no sensor; send a `recording`.")
        if not self._sensor_free.acquire(timeout=_HANDOVER_S):
            raise later(503, "busy", "The sensor is measuring someone else; try again.", 5)
        try:
            with self.sensor.capture() as capture:
                timer = threading.Timer(self.limits.sensor_s, capture.stop)
                timer.start()
                try:
                    yield capture
                finally:
                    timer.cancel()
        finally:
            self._sensor_free.release()

    def close(self) -> None:
        """Wait for the work that has begun."""
        for workers in (self.lookups, self.uploads, self.records, self.devices):
            workers.close()
        self.upload_reader.close()


@dataclass(frozen=True)
class TokenHolder:
    """Who sent a request. `engine` is bound by their role, and names them in the audit."""

    service: Service
    engine: Engine
    name: str
    role: Role
    token: str

    async def run(self, work: Callable[[Engine], T], workers: Workers | None = None) -> T:
        """Do it on a thread, unless the token ended while the request arrived or waited."""

        def checked() -> T:
            if self.engine.tokens.find(self.token) is None:
                raise unauthorized()
            return work(self.engine)

        return await (workers or self.service.records).run(self.name, checked)


async def _holder(request: Request) -> TokenHolder:
    holder: TokenHolder = request.state.holder
    return holder


Caller = Annotated[TokenHolder, Depends(_holder)]


def needs(*rights: Right) -> list[Any]:
    """Has the engine refuse a role before its fields are judged or its upload is read."""

    async def check(request: Request) -> None:
        request.state.holder.engine.require(*rights)

    return [Depends(check)]
