"""What all requests share, and what one of them knows of its caller."""

from __future__ import annotations

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Request

from authcore.engine import Engine
from authcore.policy.roles import Right, Role
from authcore.sensing.capture import Capture
from authcore.sensing.choice import ChosenSensor
from authcore.service.limits import ServiceLimits
from authcore.service.metrics import Metrics
from authcore.service.problems import HttpProblem, later
from authcore.service.workers import Workers

T = TypeVar("T")
_HANDOVER_S = 1.0


class Service:
    """One engine, and the threads and the sensor through which requests use it."""

    def __init__(self, engine: Engine, sensor: ChosenSensor | None, limits: ServiceLimits) -> None:
        self.engine, self.sensor, self.limits = engine, sensor, limits
        self.metrics = Metrics()
        # Apart, so that no kind of work keeps another waiting. More threads for uploads would
        # only fight over the interpreter, and five attempts under way at one person lock them out.
        self.lookups = Workers("lookup", 4, limits)
        self.uploads = Workers("upload", 2, limits)
        self.records = Workers("records", 4, limits)
        self.devices = Workers("device", 8, limits)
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


@dataclass(frozen=True)
class TokenHolder:
    """Who sent a request. `engine` is bound by their role, and names them in the audit."""

    service: Service
    engine: Engine
    name: str
    role: Role
    token: str

    async def run(self, work: Callable[[Engine], T], workers: Workers | None = None) -> T:
        """Do it on a thread."""
        return await (workers or self.service.records).run(self.name, lambda: work(self.engine))


async def _holder(request: Request) -> TokenHolder:
    holder: TokenHolder = request.state.holder
    return holder


Caller = Annotated[TokenHolder, Depends(_holder)]


def needs(*rights: Right) -> list[Any]:
    """Has the engine refuse a role before its fields are judged or its upload is read."""

    async def check(request: Request) -> None:
        request.state.holder.engine.require(*rights)

    return [Depends(check)]
