"""`/metrics`. Every label is one of a fixed few words, so none can be personal."""

from __future__ import annotations

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest


class Metrics:
    """One instance's counts since it started."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        self.requests = Counter(
            "authcore_requests", "Requests answered.", ("route", "status"), registry=registry
        )
        self.seconds = Histogram(
            "authcore_request_seconds", "Time to begin an answer.", ("route",), registry=registry
        )
        # As a verifier is told: it could otherwise watch these to learn whether a name exists.
        self.decisions = Counter(
            "authcore_decisions", "Decisions made.", ("via", "outcome"), registry=registry
        )

    def text(self) -> bytes:
        """In Prometheus's format."""
        return generate_latest(self._registry)
