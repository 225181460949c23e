"""Reading a sensor on a thread of its own, so that it can fail but never hang."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Self

import numpy as np

from authcore.errors import AuthcoreError, SensorError
from authcore.hookspecs import Chunk, Live, MayFallSilent, Simulated, SlowToConnect, Worn, has_part
from authcore.recognition.pipeline import load_libraries
from authcore.recognition.profile import Step
from authcore.registry import blamed_on
from authcore.sensing.assembler import ChannelRequest, SampleAssembler
from authcore.signal import Signal

_ENDINGS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]
_CONNECT_S = 5.0
_SILENCE_S = 3.0
_STUCK_S = 2.5
_RELEASE_S = 2.0
_POLL_S = 0.05
_READ_AHEAD_S = 120.0
_MOST_ABANDONED = 4
_CHECK_IT = "check that it is plugged in, switched on, and not used by another program"


@contextlib.contextmanager
def releasing_on_termination() -> Iterator[None]:
    """Delay SIGTERM and SIGHUP until this block has been left, so no device is left running.

    It does nothing where the program has its own handler, or on any thread but the main one.
    """
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise SystemExit(128 + number)

    on_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in _ENDINGS if on_main and signal.getsignal(n) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in taken:
            with contextlib.suppress(ValueError):  # The block was left on another thread.
                signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


class Capture:
    """One attempt's signal. Entering it connects the sensor, and leaving it lets the sensor go.

    `live`, `simulated`, `worn` and `connect_s` are what the sensor says of itself, by the protocols
    in `hookspecs`. `ended` is set once a source that is not live has finished. Every method may be
    called from any thread. `clock` gives seconds, and never goes back.
    """

    def __init__(
        self,
        sensor: Step,
        request: ChannelRequest | None = None,
        *,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._name, self._sensor, self._clock = sensor.name, sensor.plugin, clock
        plugin, self.connect_s, self._silence_s = sensor.plugin, _CONNECT_S, _SILENCE_S
        with blamed_on(self._name):
            self.simulated = has_part(plugin, Simulated) and bool(plugin.simulated)
            self.live = has_part(plugin, Live) and plugin.live is True and not self.simulated
            self.worn = has_part(plugin, Worn) and bool(plugin.worn)
            if has_part(plugin, SlowToConnect):
                self.connect_s = float(plugin.connect_s)
            if has_part(plugin, MayFallSilent):
                self._silence_s = float(plugin.silence_s)
        self._timeout_s = self.connect_s
        self._assembler = SampleAssembler(
            self._name, live=self.live, request=request or ChannelRequest()
        )
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._read, name="authcore-capture", daemon=True)
        self._failure: AuthcoreError | None = None
        self._stopped = self.ended = self._paused = False
        self._last_sample_at = self._restarted = clock()
        self._wanted_s = 0.0
        self._signals = contextlib.ExitStack()

    def __enter__(self) -> Self:
        # Python cannot end a thread that a driver never returns from, so their number is capped.
        names = [thread.name for thread in threading.enumerate()]
        if names.count(f"abandoned {self._name}") >= _MOST_ABANDONED:
            raise SensorError(f"The sensor {self._name} no longer answers; restart authcore.")
        self._last_sample_at = self._restarted = self._clock()
        self._thread.start()
        if self.live:
            self._signals.enter_context(releasing_on_termination())
        return self

    def __exit__(self, *exception: object) -> None:
        with self._signals:
            self.stop()
            self._thread.join(_RELEASE_S)
            self._thread.name = f"abandoned {self._name}"

    @property
    def seconds(self) -> float:
        """How much has been captured. A live sensor's first second shows once it is timed."""
        with self._changed:
            return self._assembler.count / self._assembler.rate_hz

    @property
    def warnings(self) -> tuple[str, ...]:
        """A corrected rate and lost samples, in words."""
        return self._assembler.warnings

    @property
    def measured_rate_hz(self) -> float | None:
        """The rate at which a live sensor's samples arrive, once that is known."""
        return self._assembler.pace.rate_hz if self._assembler.pace else None

    @property
    def stuck(self) -> bool:
        """Whether one value has been repeated for seconds, with no lead-off reported.

        An untouched sensor that cannot detect lead-off may rest at its rail for hours. So this is
        no `failure` and passes when the signal moves; it is an error only when `until` meets it.
        """
        with self._changed:
            if not self.live or self.seconds < _STUCK_S:
                return False
            recent = self.tail(_STUCK_S)
        present = recent.samples[:, np.isfinite(recent.samples).all(axis=0)]
        mostly_gaps = 2 * present.size < recent.samples.size
        return not (recent.rejected or mostly_gaps or np.diff(present).any())

    @property
    def failure(self) -> AuthcoreError | None:
        """Why nothing more will come, for a caller that watches `tail` and does not wait."""
        with self._changed:
            running = not (self._stopped or self.ended or self._paused or self._failure)
            if running and self._clock() - self._last_sample_at > self._timeout_s:
                problem = f"sent nothing for {self._timeout_s:g} s"
                self._failure = SensorError(f"The sensor {self._name} {problem}; {_CHECK_IT}.")
            return self._failure

    def until(self, seconds: float) -> Signal:
        """Wait for the first `seconds`. Less comes back only after the end, or after `stop`.

        Raises the sensor's `SensorError`, `PluginError` or `InputError`.
        """
        if self.live and seconds > 0:
            # The libraries load while signal arrives, but only once its rate has been measured,
            # since loading delays the thread that times it.
            self.until(0)
            load_libraries()
        with self._changed:
            while True:
                failure = self.failure
                if failure:
                    raise failure
                if self.stuck and not self._stopped:
                    raise SensorError(
                        f"The sensor {self._name} is stuck at one value; check that the "
                        "electrodes touch the skin, then check its wiring and power."
                    )
                if self._stopped or self.ended or self._assembler.has(seconds):
                    return self._assembler.first(seconds)
                self._wanted_s = max(self._wanted_s, seconds)
                self._changed.wait(_POLL_S)

    def so_far(self) -> Signal:
        """Everything that is held, without waiting. It may have no samples."""
        return self.tail(math.inf)

    def tail(self, seconds: float) -> Signal:
        """The last `seconds`, as a recording that starts at 0."""
        with self._changed:
            return self._assembler.last(seconds)

    def restart(self) -> None:
        """Forget what was captured. Time starts again from 0."""
        with self._changed:
            self._assembler.restart()
            self._restarted, self._wanted_s = self._clock(), 0.0

    def stop(self) -> None:
        """End the recording here, and wake whoever waits in `until`."""
        with self._changed:
            self._stopped = True
            self._changed.notify_all()

    def _read(self) -> None:
        try:
            with blamed_on(self._name), contextlib.closing(self._chunks()) as chunks:
                finished = all(map(self._take, chunks))
            if finished and (self.live or not self._assembler.ready):
                raise SensorError(f"The sensor {self._name} stopped sending; {_CHECK_IT}.")
            self.ended = finished
        except AuthcoreError as error:
            if not (self._stopped or self._failure):
                self._failure = error
        with self._changed:
            self._changed.notify_all()

    def _chunks(self) -> Generator[Chunk, None, None]:
        try:
            yield from self._sensor.stream()
        except OSError as error:
            raise SensorError(f"The sensor {self._name} failed ({error}); {_CHECK_IT}.") from error

    def _take(self, chunk: object) -> bool:
        now = self._clock()
        with self._changed:
            if self._stopped or self.failure:
                return False
            if self._assembler.add(chunk, now):
                self._last_sample_at, self._timeout_s = now, self._silence_s
                self._changed.notify_all()
            while not self._stopped and self._far_ahead():
                self._paused = True
                self._changed.wait(_POLL_S)
                self._paused, self._last_sample_at = False, self._clock()
            return not self._stopped

    def _far_ahead(self) -> bool:
        # An endless source that never sleeps would otherwise fill the memory and take a core.
        needed = max(self._wanted_s, self._clock() - self._restarted)
        return not self.live and self.seconds > needed + _READ_AHEAD_S
