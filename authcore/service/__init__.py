"""`authcore serve`: the engine over HTTP, and log-in for PAM. It needs the extra `service`."""

from dataclasses import dataclass

MB = 10**6


@dataclass(frozen=True)
class ServiceLimits:
    """What clients may take. Those from `requests_per_s` to `streams` are for each token."""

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
