"""What a kiosk keeps running between visits: its sensor, its outputs and its link to the store."""

import contextlib
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from authcore.decision import Decision
from authcore.engine import Engine
from authcore.errors import AuthcoreError, SensorError, StoreError, Unreachable
from authcore.policy.policy import Place, Policy, SiteRules
from authcore.policy.refusals import CLOCK
from authcore.policy.settings import PASSPHRASE_VARIABLE
from authcore.recognition import pipeline
from authcore.sensing.capture import Capture
from authcore.sensing.choice import ChosenSensor
from authcore.sensing.touch import touch_profile
from authcore.tui.kiosk import pages
from authcore.tui.kiosk.pages import Page

_SENSOR_CHECK_S = 0.2
_PULSE_S = 60
_INCIDENT_S = 5 * 60
_CLOSING_S = 1.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Timing:
    """How long the kiosk waits: for each thing that a visitor does, and between its own checks."""

    typing_s: float = 8.0
    pin_s: float = 15.0
    consent_s: float = 60.0
    touch_s: float = 10.0  # A touch that gives only noise is not seen, and is held this long.
    stalled_s: float = 20.0
    granted_s: float = 4.0
    result_s: float = 8.0
    recheck_s: float = 1.0
    outage_s: float = 5.0
    clock: Callable[[], float] = time.monotonic


class Door:
    """Runs until closed, even while the store is out of reach or the sensor is unplugged.

    Attributes:
        policy: The policy at the latest check, for the screen. Each attempt reads its own.

    Raises:
        AuthcoreError: For what time will not mend, such as a missing store, a wrong key, a bad
            setting, or a door that has another kiosk.
    """

    def __init__(self, engine: Engine, sensor: ChosenSensor, timing: Timing) -> None:
        self.engine, self.sensor, self.timing = engine, sensor, timing
        self.live = sensor.live
        self.place: Place = "live-kiosk" if self.live else "kiosk"
        self._shut: Page | None = None
        self._capture: Capture | None = None
        self._sensor_problem: str | None = None
        self._sensor_tried, self._sensor_in_use = threading.Event(), threading.Lock()
        self._incident, self._incident_until = "", 0.0
        self._logged: str | None = None
        self._pulse_due = 0.0
        self._link = engine.kiosk_link()
        self._store_answered, self._store_problem = time.monotonic(), ""
        self._closing = threading.Event()
        with contextlib.ExitStack() as running:
            running.enter_context(engine)
            self.policy = _check_setup(engine, sensor)
            self.modality = engine.profile.modality
            self.touch = touch_profile(self.modality)
            running.callback(self._link.close)
            if self.opens:
                with contextlib.suppress(StoreError):
                    self._link.report(None)
                engine.outputs.connect()
            running.enter_context(engine.store.syncing())
            self._running = running.pop_all()

    def start(self) -> None:
        """Give each job a thread of its own, so that a frozen server holds up no alert."""
        jobs = [self._check_health, self._ask_server, self._raise_alerts]
        if self.live:
            jobs.append(self._keep_sensor)
        for job in jobs:
            thread = threading.Thread(target=self._repeat, args=(job,), daemon=True)
            thread.start()
            self._running.callback(thread.join, _CLOSING_S)

    def close(self) -> None:
        """Let go of the sensor, the outputs and the store. That leaves the door locked."""
        self._closing.set()
        self._running.close()

    @property
    def opens(self) -> bool:
        """Whether an accept opens the door. If not, this is a trial, which reports to nobody."""
        return self.policy.opens_for(self.place)

    @property
    def trouble(self) -> Page | None:
        """Why the door would stay shut for anyone now."""
        if self._sensor_problem and not self._shut:
            return pages.NO_SENSOR
        return self._shut

    @contextlib.contextmanager
    def fresh_capture(self) -> Iterator[Capture]:
        """A capture that holds no signal from before now. A recording plays from its beginning."""
        if not self.live:
            with self.sensor.capture() as capture:
                yield capture
            return
        self._sensor_tried.wait()
        with self._sensor_in_use:
            if self._sensor_problem or self._capture is None:
                raise SensorError(self._sensor_problem)
            self._capture.restart()
            yield self._capture

    def note_error(self, error: Exception) -> None:
        """Log what ended a visit, and show it in `doctor` for a few minutes."""
        _log.warning("%s", _described(error))
        if isinstance(error, StoreError):
            self._shut, self._pulse_due = pages.NO_STORE, 0.0
        elif not isinstance(error, SensorError):
            self._incident, self._incident_until = _described(error), time.monotonic() + _INCIDENT_S

    def _repeat(self, job: Callable[[], None]) -> None:
        while not self._closing.is_set():
            try:
                job()
            except Exception as error:
                self.note_error(error)
            self._closing.wait(self.timing.recheck_s)

    def _keep_sensor(self) -> None:
        """Stay connected, since a board takes seconds to start, and discard what comes unasked."""
        try:
            with self.sensor.capture() as capture:
                self._capture = capture
                self._sensor_tried.set()
                while not self._closing.wait(_SENSOR_CHECK_S):
                    if capture.failure:
                        raise capture.failure
                    if capture.seconds:
                        self._sensor_problem = None
                    if self._sensor_in_use.acquire(blocking=False):
                        capture.restart()
                        self._sensor_in_use.release()
        except AuthcoreError as error:
            self._sensor_problem = str(error)
            self._sensor_tried.set()

    def _check_health(self) -> None:
        try:
            problem = self._pulse()
        except Exception as error:
            self._shut, self._pulse_due, problem = pages.fault(error), 0.0, _described(error)
        if problem != self._logged:
            _log.warning("%s", problem or "The door is working again.")
            self._logged = problem

    def _pulse(self) -> str | None:
        """Follow the site's rules, and report every minute, or when a problem comes or goes."""
        engine = self.engine
        conditions = engine.conditions(self.place)
        self.policy, shut = conditions.policy, conditions.shut
        clock_problem = None if conditions.moment.trusted else CLOCK.reason
        if self.opens:
            engine.outputs.connect()
            engine.alerts.note("clock", clock_problem)
        problem = self._sensor_problem or engine.outputs.problem or clock_problem
        if shut and shut.code != "lockdown":
            problem = shut.reason
        elif not problem and time.monotonic() < self._incident_until:
            problem = self._incident
        if problem != self._logged or time.monotonic() >= self._pulse_due:
            obstacle = engine.doctor.obstacle()
            if self.opens:
                self._link.report(str(obstacle) if obstacle else problem)
            if obstacle:
                raise obstacle
            self._pulse_due = time.monotonic() + _PULSE_S
        self._shut = pages.told(shut.code) if shut else None
        return problem

    def _ask_server(self) -> None:
        try:
            if self.opens:
                self._link.take_release(self._release)
                self._link.watch_others()
        except StoreError as error:
            self._store_problem = str(error)
            self._link.forget_others()
        else:
            self._store_answered, self._store_problem = time.monotonic(), ""

    def _release(self, decision: Decision) -> list[str]:
        self._store_answered = math.inf  # A slow output is no outage.
        try:
            return self.engine.outputs.act(decision)
        finally:
            self._store_answered = time.monotonic()

    def _raise_alerts(self) -> None:
        if not self.opens:
            return
        outage = None
        if time.monotonic() - self._store_answered > self.timing.outage_s:
            outage = self._store_problem or "The store does not answer; check its server."
        self.engine.alerts.note("outage", outage)
        self.engine.alerts.note("sensor", self._sensor_problem)


def _check_setup(engine: Engine, sensor: ChosenSensor) -> Policy:
    """Raise what would stop every attempt, and give the policy to start with."""
    pipeline.load_libraries()  # Now, and not while the first person waits.
    if not sensor.live:
        with sensor.capture() as capture:
            capture.until(0.01)
    try:
        obstacle = engine.doctor.obstacle()
        if obstacle:
            raise obstacle
        return engine.policy.in_force()
    except Unreachable:
        # Once the screen is up, nobody can be asked for a passphrase.
        if not (os.path.lexists(engine.site.key_file) or os.environ.get(PASSPHRASE_VARIABLE)):
            raise
        return SiteRules().in_force(engine.site.own_policy)


def _described(error: Exception) -> str:
    if isinstance(error, AuthcoreError):
        return str(error)
    # Not its message, which could quote a key or a template.
    return f"The kiosk failed unexpectedly ({type(error).__name__}); please report this."
