"""The door's sensor between visits."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

from authcore.errors import AuthcoreError, SensorError
from authcore.sensing.capture import Capture
from authcore.sensing.choice import ChosenSensor
from authcore.sensing.touch import touch_profile

_CHECK_S = 0.2


class KioskSensor:
    """Gives each visit a capture that holds nothing from before it.

    A live sensor stays connected, since an Arduino takes seconds to start and a fault should show
    before anyone tries; what it sends between visits is thrown away. Any other sensor is opened
    for each visit, so that a recording plays from its beginning.
    """

    def __init__(self, sensor: ChosenSensor, modality: str, reconnect_s: float) -> None:
        self.touch = touch_profile(modality)
        self.problem: SensorError | None = None
        self._sensor = sensor
        self._live = sensor.live
        self._reconnect_s = reconnect_s
        self._capture: Capture | None = None
        self._in_use = threading.Lock()
        self._tried, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep, name="kiosk sensor", daemon=True)
        if self._live:
            self._thread.start()

    def close(self) -> None:
        """Let the sensor go."""
        self._closing.set()
        if self._live:
            self._thread.join()

    @contextlib.contextmanager
    def fresh(self) -> Iterator[Capture]:
        """A capture that starts now."""
        if not self._live:
            with self._sensor.capture() as capture:
                yield capture
            return
        self._tried.wait()
        with self._in_use:
            if self.problem or self._capture is None:
                raise SensorError(str(self.problem))
            self._capture.restart()
            yield self._capture

    def _keep(self) -> None:
        while not self._closing.is_set():
            try:
                with self._sensor.capture() as self._capture:
                    self._tried.set()
                    self._follow(self._capture)
            except AuthcoreError as error:
                self.problem = SensorError(str(error))
                self._tried.set()
            self._closing.wait(self._reconnect_s)

    def _follow(self, capture: Capture) -> None:
        while not self._closing.wait(_CHECK_S):
            if failure := capture.failure:
                raise failure
            if capture.seconds:
                self.problem = None
            if self._in_use.acquire(blocking=False):
                capture.restart()
                self._in_use.release()
