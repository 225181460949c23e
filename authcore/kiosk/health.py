"""Whether the door can work now: for its screen, its log and, through the store, `doctor`."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable

from authcore.errors import AuthcoreError, SensorError, StoreError
from authcore.kiosk.door import Door
from authcore.kiosk.sensor import KioskSensor
from authcore.kiosk.verdicts import Verdict, fault
from authcore.kiosk.visit import Timing, Visit

_REMEMBERED_S = 5 * 60
_CLOSING_S = 2.0
_log = logging.getLogger(__name__)


class Health:
    """Pulses every `pulse_s`, when a problem comes or goes, and again until a pulse succeeds."""

    def __init__(
        self, door: Door, sensor: KioskSensor, timing: Timing, clock: Callable[[], float]
    ) -> None:
        self._door, self._sensor, self._timing, self._clock = door, sensor, timing, clock
        self._trouble: Verdict | None = None
        self._incident: tuple[str, float] | None = None
        self.last_let_in: Visit | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="kiosk pulse", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop pulsing, without waiting for a store that does not answer."""
        self._closing.set()
        self._thread.join(_CLOSING_S)

    @property
    def trouble(self) -> Verdict | None:
        """Why the door would stay shut now."""
        problem = self._sensor.problem
        return self._trouble or (fault(problem) if problem else None)

    @property
    def outputs_failing(self) -> bool:
        """Whether an output is not connected, or failed for the latest person to be let in."""
        failed = self.last_let_in.output_failed if self.last_let_in else None
        lately = failed is not None and self._clock() - failed < _REMEMBERED_S
        return lately or self._door.output_problem is not None

    def note_error(self, error: Exception) -> None:
        """Record what ended a visit."""
        _log.warning("%s", _described(error))
        if isinstance(error, StoreError):
            self._trouble = fault(error)
        elif not isinstance(error, SensorError):
            self._incident = _described(error), self._clock()

    def _problem(self) -> str | None:
        if problem := self._sensor.problem or self._door.output_problem:
            return str(problem)
        if self.outputs_failing:
            return "An output failed; `authcore audit list` says how."
        if self._incident and self._clock() - self._incident[1] < _REMEMBERED_S:
            return self._incident[0]
        return None

    def _run(self) -> None:
        reported, logged, due = None, None, 0.0
        while not self._closing.is_set():
            problem = self._problem()
            if self._trouble or problem != reported or time.monotonic() >= due:
                try:
                    self._door.pulse(problem)
                except Exception as error:
                    self._trouble, problem = fault(error), _described(error)
                else:
                    self._trouble, reported = None, problem
                    due = time.monotonic() + self._timing.pulse_s
            if problem != logged:
                _log.warning("%s", problem or "The door is working again.")
                logged = problem
            self._closing.wait(self._timing.recheck_s)


def _described(error: Exception) -> str:
    if isinstance(error, AuthcoreError):
        return str(error)
    # Not its message, which could quote a key or a template.
    return f"The kiosk failed unexpectedly ({type(error).__name__}); please report this."
