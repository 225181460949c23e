"""What a kiosk does between visits for the site: releases, the lockdown's notice, and alerts."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable

from authcore.decision import Decision
from authcore.errors import AuthcoreError, StoreError
from authcore.kiosk.door import Door
from authcore.kiosk.sensor import KioskSensor
from authcore.kiosk.visit import Timing

_CLOSING_S = 2.0
_log = logging.getLogger(__name__)


class Watch:
    """Each job has a thread of its own, so that a frozen server holds up no alert."""

    def __init__(self, door: Door, sensor: KioskSensor, timing: Timing) -> None:
        self.locked_down = False
        self._door, self._sensor, self._engine, self._timing = door, sensor, door.engine, timing
        self._releases, self._silence = door.engine.door_watches()
        self._answered, self._store_problem = time.monotonic(), ""
        self._closing = threading.Event()
        # A trial is no door of the site's, so it takes no release and raises no alert.
        jobs = [self._read_rules, *[self._ask_server, self._raise_alerts] * door.opens]
        self._threads = [
            threading.Thread(target=self._run, args=(job,), name="kiosk watch", daemon=True)
            for job in jobs
        ]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        """Stop, without waiting for a store that does not answer."""
        self._closing.set()
        for thread in self._threads:
            thread.join(_CLOSING_S / len(self._threads))

    def _run(self, job: Callable[[], None]) -> None:
        while not self._closing.is_set():
            try:
                job()
            except AuthcoreError:
                pass  # The pulse shows and logs what is wrong.
            except Exception as error:
                _log.warning("The kiosk's watch failed (%s); report this.", type(error).__name__)
            self._closing.wait(self._timing.recheck_s / 2)

    def _read_rules(self) -> None:
        engine = self._engine
        self.locked_down = engine.doors.is_locked_down()
        if self._door.opens and engine.alerts.is_wanted("clock"):
            engine.alerts.note("clock", engine.doctor.clock_problem())

    def _ask_server(self) -> None:
        try:
            self._releases.poll(self._release)
            self._silence.poll()
        except StoreError as error:
            self._store_problem = str(error)
            self._silence.forget()
        else:
            self._answered, self._store_problem = time.monotonic(), ""

    def _release(self, decision: Decision) -> str | None:
        self._answered = math.inf  # A slow output is no outage.
        try:
            return self._door.release(decision)
        finally:
            self._answered = time.monotonic()

    def _raise_alerts(self) -> None:
        alerts, problem = self._engine.alerts, self._sensor.problem
        alerts.note("sensor", str(problem) if problem else None)
        away = time.monotonic() - self._answered > self._timing.outage_s
        why = self._store_problem or "The store does not answer; check its server."
        alerts.note("outage", why if away else None)
