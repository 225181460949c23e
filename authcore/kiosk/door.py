"""An unattended door: its engine, sensor and outputs, which stay connected between visits."""

from __future__ import annotations

import contextlib
import os
import threading

from authcore.decision import Decision
from authcore.engine import Engine, Outputs
from authcore.errors import StoreError, Unreachable
from authcore.policy.policy import Place, Policy, SiteRules
from authcore.policy.settings import PASSPHRASE_VARIABLE
from authcore.recognition import pipeline
from authcore.sensing.choice import ChosenSensor


class Door:
    """Any method may raise an `AuthcoreError`. A store that is down is tried again on each call.

    `policy` is the one in force at the latest `pulse`, for the screen: each attempt reads its own.
    """

    def __init__(self, engine: Engine, sensor: ChosenSensor, policy: Policy) -> None:
        self.engine, self.sensor = engine, sensor
        self.site, self.profile, self.policy = engine.site, engine.profile, policy
        self.place: Place = "live-kiosk" if sensor.live else "kiosk"
        self._reporter = engine.kiosk_reporter()
        if self.opens:
            with contextlib.suppress(StoreError):
                self._reporter.report(None)  # It raises if this device may not be that door.
        self._connecting = threading.Lock()
        self._outputs = engine.outputs() if self.opens else None
        self._running = contextlib.ExitStack()
        self._running.enter_context(engine.store.syncing())

    def close(self) -> None:
        """Disconnect the outputs, which locks the door, and let go of the store."""
        if self._outputs:
            self._outputs.close()
        self._running.close()
        self._reporter.close()
        self.engine.close()

    @property
    def opens(self) -> bool:
        """Whether an accept here opens the door. If not, the kiosk is a trial."""
        return self.policy.opens_for(self.place)

    @property
    def outputs(self) -> Outputs:
        """The connected outputs. A trial connects them if the policy turns it into a door."""
        with self._connecting:
            self._outputs = self._outputs or self.engine.outputs()
            return self._outputs

    @property
    def output_problem(self) -> str | None:
        """Why an output is not connected now, if one is not."""
        return self._outputs.problem if self._outputs else None

    def pulse(self, problem: str | None = None) -> None:
        """Check that the door can decide and, unless it is a trial, tell `doctor` that it lives."""
        doctor = self.engine.doctor
        self.policy, obstacle = self.engine.policy.in_force(), doctor.obstacle()
        if self.opens:
            self._reporter.report(str(obstacle) if obstacle else problem or doctor.clock_problem())
        if obstacle:
            raise obstacle

    def release(self, decision: Decision) -> str | None:
        """Hand an audited release to the outputs, and say what went wrong, if anything did."""
        failures: list[str] = []
        for watcher in self.outputs.send(decision, failures.append):
            watcher.join()
        return " ".join(failures) or None


def open_door(engine: Engine, sensor: ChosenSensor) -> Door:
    """The door, even if its store is busy or out of reach, or its sensor is unplugged.

    Raises:
        AuthcoreError: For what time will not mend: a missing store, a wrong key, a bad setting or
            an unreadable recording.
    """
    with contextlib.ExitStack() as on_failure:
        on_failure.enter_context(engine)
        pipeline.load_libraries()  # Now, and not while the first person waits.
        if not sensor.live:
            with sensor.capture() as capture:
                capture.until(0.01)
        try:
            policy = engine.policy.in_force()
            if obstacle := engine.doctor.obstacle():
                raise obstacle
        except Unreachable:
            # Once the screen is up, nobody can be asked for a passphrase.
            if not (os.path.lexists(engine.site.key_file) or os.environ.get(PASSPHRASE_VARIABLE)):
                raise
            policy = SiteRules().in_force(engine.site.own_policy)
        door = Door(engine, sensor, policy)
        on_failure.pop_all()
    return door
