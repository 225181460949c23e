"""What all requests share: the engine, its threads, the sensor, the upload folder and metrics."""

import asyncio
import contextlib
import os
import secrets
import subprocess
import sys
import tempfile
import threading
from asyncio import Semaphore
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

import prometheus_client as prometheus
from fastapi import Depends, Request
from fastapi.security import HTTPBearer
from pydantic import Field
from starlette.datastructures import UploadFile

from authcore.engine import Engine
from authcore.errors import InputError, StoreError
from authcore.policy.policy import Right, Role
from authcore.sensing.capture import Capture
from authcore.sensing.choice import ChosenSensor
from authcore.service import ServiceLimits
from authcore.service.problems import HttpProblem, later, unauthorized
from authcore.signal import Signal

_IN_MEMORY = "/dev/shm"
# Its standard input closes when the service ends, however that happens.
_CLEANER = """
import glob, shutil, signal, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
sys.stdin.read()
for folder in glob.glob(glob.escape(sys.argv[1]) + "*"):
    shutil.rmtree(folder, ignore_errors=True)
"""
T = TypeVar("T")
Text = Annotated[str, Field(max_length=1000)]
_HANDOVER_S = 1.0
_BEARER = HTTPBearer(scheme_name="token")  # For the OpenAPI description. `Admission` checks it.


class UploadReader:
    """Each upload is read alone in a private folder, in memory where possible, and then deleted.

    If the service is killed meanwhile, a small process of its own deletes the folder.
    """

    def __init__(self) -> None:
        usual = _IN_MEMORY if os.access(_IN_MEMORY, os.W_OK) else tempfile.gettempdir()
        self._parent = Path(os.environ.get("TMPDIR") or usual).resolve()
        self._prefix = f"authcore-{secrets.token_hex(8)}-"
        self.cleaner = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _CLEANER, self._parent / self._prefix],
            stdin=subprocess.PIPE,
            start_new_session=True,
        )

    def read(
        self, engine: Engine, upload: UploadFile, rate: float | None, channel: str | None
    ) -> Signal:
        """`Engine.read`. Of the client's name for the file, only a known ending is used."""
        name = (upload.filename or "").lower()
        if name.endswith(".hea"):  # The one format that names other files for its reader to open.
            raise InputError("A WFDB record is several files; send it as EDF or CSV instead.")
        readers = engine.registry.provided("reader").values()
        known = (ending for each in readers for ending in each.factory.suffixes if ending != "*")
        ending = max(filter(name.endswith, known), key=len, default="")
        try:
            with tempfile.TemporaryDirectory(prefix=self._prefix, dir=self._parent) as folder:
                path, hidden = Path(folder, "recording" + ending), folder + os.sep
                path.write_bytes(upload.file.read())
                signal = engine.read(path, rate=rate, channel=channel)
        except InputError as error:
            raise InputError(str(error).replace(hidden, "")) from None
        except OSError as error:
            raise StoreError(f"No upload can be read ({error.strerror}); check TMPDIR.") from None
        return signal.replace(warnings=tuple(each.replace(hidden, "") for each in signal.warnings))


class Workers:
    """Each client waits in a queue of its own, for half the threads, so it holds up only itself.

    Work that has begun is never abandoned: its decision is made, audited and answered.
    """

    def __init__(self, name: str, threads: int, limits: ServiceLimits) -> None:
        self._limits = limits
        self.pool = ThreadPoolExecutor(threads, f"authcore-{name}")
        self._free = Semaphore(threads)
        self._turns: dict[Hashable, Semaphore] = defaultdict(lambda: Semaphore(threads // 2))
        self._waiting = Counter[Hashable]()

    async def run(self, client: Hashable, work: Callable[[], T]) -> T:
        """What `work` gives, or a `HttpProblem` if it could not begin in time."""
        if self._waiting[client] >= self._limits.waiting:
            raise later(429, "too_many", "Too many of your requests wait; send fewer at once.")
        self._waiting[client] += 1
        async with contextlib.AsyncExitStack() as held:
            held.callback(self._waiting.subtract, [client])
            try:
                async with asyncio.timeout(self._limits.queue_s):
                    await held.enter_async_context(self._turns[client])
                    await held.enter_async_context(self._free)
            except TimeoutError:
                raise later(503, "busy", "The service is busy; nothing was done.") from None
            return await asyncio.get_running_loop().run_in_executor(self.pool, work)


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
        with contextlib.ExitStack() as stack:
            stack.callback(self._sensor_free.release)
            capture = stack.enter_context(self.sensor.capture())
            timer = threading.Timer(self.limits.sensor_s, capture.stop)
            timer.start()
            stack.callback(timer.cancel)
            yield capture

    def close(self) -> None:
        """Wait for the work that has begun."""
        for workers in (self.uploads, self.records, self.devices):
            workers.pool.shutdown(cancel_futures=True)
        self.upload_reader.cleaner.communicate()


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


def needs(*rights: Right) -> Any:
    """Gives a route its caller, and refuses a role with none of these before judging any field."""

    async def holder(request: Request, _scheme: Annotated[object, Depends(_BEARER)]) -> Any:
        request.state.holder.engine.require(*rights)
        return request.state.holder

    return Depends(holder)


Decider = Annotated[TokenHolder, needs("decide")]
Reader = Annotated[TokenHolder, needs("read", "people")]
Auditor = Annotated[TokenHolder, needs("read")]
Enroller = Annotated[TokenHolder, needs("people")]
Admin = Annotated[TokenHolder, needs("rules")]
