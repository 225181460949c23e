"""What one client may take of the service. docs/service.md states these."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass

MB = 10**6
_MOST_BUCKETS = 10_000


@dataclass(frozen=True)
class ServiceLimits:
    """Those from `requests_per_s` to `streams` are for each token."""

    body_bytes: int = 8 * MB
    requests_per_s: float = 200.0
    bodies_in_memory: int = 16
    waiting: int = 100
    streams: int = 8
    connections: int = 1000
    head_s: float = 5.0
    transfer_s: float = 30.0
    queue_s: float = 20.0
    touch_s: float = 10.0
    sensor_s: float = 60.0


class RateLimiter:
    """A token bucket for each client, which holds one second's worth."""

    def __init__(self, per_s: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._interval, self._clock = 1 / per_s, clock
        self._burst_s = max(1.0, self._interval)
        self._full_at: dict[Hashable, float] = {}

    def wait_s(self, client: Hashable) -> float:
        """0 if the client may go ahead, which is then counted. Otherwise, how long until it may."""
        now = self._clock()
        if len(self._full_at) > _MOST_BUCKETS:
            self._full_at = {key: at for key, at in self._full_at.items() if at > now}
        owed_s = max(self._full_at.get(client, now) - now, 0.0) + self._interval
        if owed_s > self._burst_s + 1e-9:
            return owed_s - self._burst_s
        self._full_at[client] = now + owed_s
        return 0.0
