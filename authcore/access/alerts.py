"""Telling the outputs that have subscribed. Alerts never travel the way that decisions do."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections.abc import Callable

from authcore.access.context import SiteContext
from authcore.access.outputs import anonymous, configured_outputs
from authcore.alert import Alert, AlertKind
from authcore.errors import AuthcoreError, StoreError
from authcore.policy.policy import SiteRules
from authcore.policy.schedule import show_time
from authcore.recognition.profile import Step
from authcore.registry import blamed_on


class Alerts:
    """No call waits for an output or for the store, but `wait`. Threads may share it."""

    def __init__(self, context: Callable[[], SiteContext]) -> None:
        self._context = context
        self._lasting: set[AlertKind] = set()
        self._sending: list[tuple[threading.Thread, float]] = []
        self._changing = threading.RLock()

    def is_wanted(self, kind: AlertKind) -> bool:
        """Whether an output of this device has subscribed to it."""
        return bool(self._subscribers(kind))

    def send(
        self, kind: AlertKind, reason: str, *, person: str | None = None, door: str | None = None
    ) -> None:
        """Raise an alert for something that has just happened, at this door unless at `door`."""
        context = self._context()
        here = context.site.door
        zone = (context.latest_rules or SiteRules()).zone_at(here)  # The store may be away.
        alert = Alert(kind, door or here.door, show_time(context.clock(), zone), reason, person)
        for step, timeout_s in self._subscribers(kind):
            thread = threading.Thread(target=self._deliver, args=(step, alert), daemon=True)
            thread.start()
            with self._changing:
                self._sending = [each for each in self._sending if each[0].is_alive()]
                self._sending.append((thread, time.monotonic() + timeout_s))

    def note(self, kind: AlertKind, problem: str | None) -> None:
        """Say, as often as you like, whether a problem is there. Only its beginning is sent."""
        with self._changing:
            if problem is None:
                self._lasting.discard(kind)
            elif kind not in self._lasting:
                self._lasting.add(kind)
                self.send(kind, problem)

    def wait(self) -> None:
        """Until every alert so far has been delivered, or has timed out."""
        for thread, deadline in self._sending:
            thread.join(max(deadline - time.monotonic(), 0))

    def _subscribers(self, kind: AlertKind) -> list[tuple[Step, float]]:
        return [(step, timeout_s) for step, kinds, timeout_s in self._outputs if kind in kinds]

    @functools.cached_property
    def _outputs(self) -> list[tuple[Step, set[str], float]]:
        context = self._context()
        try:
            outputs = configured_outputs(context.site, context.registry)
        except AuthcoreError:  # A kiosk does not start so, and a decision at the desk must stand.
            return []
        return [(step, routing.alerts, routing.timeout_s) for step, routing in outputs]

    def _deliver(self, step: Step, alert: Alert) -> None:
        try:
            with blamed_on(step.name):
                step.plugin.send_alert(alert)
        except AuthcoreError as error:
            problem = f"The output {step.name} failed on the alert {alert.kind}. {error}"
            with contextlib.suppress(StoreError):
                self._context().record("alert", anonymous(problem, alert.person), outcome="error")
