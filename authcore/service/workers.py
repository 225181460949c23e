"""The threads that do the engine's work, and the queue for them."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from authcore.service.limits import ServiceLimits
from authcore.service.problems import later

T = TypeVar("T")


@dataclass
class _Line:
    turns: asyncio.Semaphore
    length: int = 0


class Workers:
    """Each client waits in a line of its own, for half the threads, so it holds up only itself.

    Work that has begun is never abandoned: its decision is made, audited and answered.
    """

    def __init__(self, name: str, threads: int, limits: ServiceLimits) -> None:
        self._share, self._limits = threads // 2, limits
        self._pool = ThreadPoolExecutor(threads, f"authcore-{name}")
        self._free = asyncio.Semaphore(threads)
        self._lines: dict[Hashable, _Line] = {}

    async def run(self, client: Hashable, work: Callable[[], T]) -> T:
        """What `work` gives, or a `HttpProblem` if it could not begin in time."""
        line = self._lines.setdefault(client, _Line(asyncio.Semaphore(self._share)))
        if line.length >= self._limits.waiting:
            raise later(429, "too_many", "Too many of your requests wait; send fewer at once.")
        line.length += 1
        try:
            async with contextlib.AsyncExitStack() as held:
                try:
                    async with asyncio.timeout(self._limits.queue_s):
                        await held.enter_async_context(line.turns)
                        await held.enter_async_context(self._free)
                except TimeoutError:
                    raise later(503, "busy", "The service is busy; nothing was done.") from None
                return await asyncio.get_running_loop().run_in_executor(self._pool, work)
        finally:
            line.length -= 1
            if not line.length:
                del self._lines[client]

    def close(self) -> None:
        """Wait for the work that has begun."""
        self._pool.shutdown(cancel_futures=True)
