import itertools
import queue
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from authcore import Chunk, InputError, PluginError, SensorError, Span
from authcore.recognition.profile import Step
from authcore.sensing import capture as capture_module
from authcore.sensing.assembler import ChannelRequest
from authcore.sensing.capture import Capture


def source(chunks, **attributes):
    """A sensor that yields `chunks`, and raises any exception among them."""

    def stream():
        for chunk in chunks:
            if isinstance(chunk, BaseException):
                raise chunk
            yield chunk

    return Step("fake", "sensor", SimpleNamespace(stream=stream, **attributes))


class Bench:
    """A live sensor and its clock, both moved by the test."""

    live = True

    def __init__(self):
        self.now, self.connections, self.connected = 0.0, 0, False
        self._chunks = queue.Queue()

    def capture(self):
        return Capture(Step("bench", "sensor", self), clock=lambda: self.now)

    def stream(self):
        self.connections, self.connected = self.connections + 1, True
        try:
            while True:
                try:
                    chunk = self._chunks.get(timeout=0.01)
                except queue.Empty:
                    yield Chunk([], 100)
                    continue
                try:
                    self.now += 0.1
                    if chunk is None:
                        return
                    yield chunk
                finally:
                    self._chunks.task_done()
        finally:
            self.connected = False

    def send(self, seconds, value=None, **fields):
        for _ in range(round(seconds * 10)):
            samples = np.arange(10.0) if value is None else np.full(10, value)
            self._chunks.put(Chunk(samples, 100, **fields))
        self._chunks.join()

    def end(self):
        self._chunks.put(None)


@pytest.fixture
def bench():
    return Bench()


def test_a_source_that_is_not_live_is_taken_whole_and_may_end():
    with Capture(source([Chunk([1, 2], 2, "mV"), Chunk([3, 4, 5], 2, "mV")])) as capture:
        assert capture.until(2).samples.tolist() == [[1, 2, 3, 4]]
        signal = capture.until(60)
    assert (signal.samples.tolist(), signal.rate_hz, signal.unit) == ([[1, 2, 3, 4, 5]], 2, "mV")
    assert capture.ended
    assert (capture.live, capture.simulated, capture.measured_rate_hz) == (False, False, None)
    assert capture.tail(1).samples.tolist() == [[4, 5]]


@pytest.mark.parametrize("claims", [{"live": "no"}, {"live": True, "simulated": True}])
def test_a_doubtful_claim_to_be_live_is_not_believed(claims):
    assert not Capture(source([], **claims)).live


def test_lead_off_is_left_out_as_no_contact():
    chunks = [Chunk([1, 2], 10, lead_off=[0, 1]), Chunk([3, 4], 10, lead_off=[1, 0])]
    with Capture(source(chunks)) as capture:
        assert capture.until(1).rejected == (Span(0.1, 0.3, "no contact"),)


def test_a_channel_is_picked_by_name_and_an_unknown_one_is_a_usage_error():
    sensor = source([Chunk([[1, 2], [3, 4]], 10, channels=("left", "right"))])
    with Capture(sensor, ChannelRequest("Right")) as capture:
        signal = capture.until(1)
    assert (signal.channels, signal.samples.tolist()) == (("right",), [[3, 4]])
    with (
        Capture(sensor, ChannelRequest(2)) as capture,
        pytest.raises(InputError, match="no channel 2"),
    ):
        capture.until(1)


def test_a_sensor_may_reuse_its_buffer():
    buffer = np.zeros(2)
    with Capture(source(Chunk(np.add(buffer, 1, out=buffer), 10) for _ in range(2))) as capture:
        assert capture.until(1).samples.tolist() == [[1, 1, 2, 2]]


@pytest.mark.parametrize(
    ("chunk", "error", "message"),
    [
        ([1, 2], PluginError, "not a Chunk"),
        (Chunk(["a"], 10), PluginError, "fake failed.*could not convert string"),
        (Chunk(np.ones((2, 2, 2)), 10), PluginError, "shaped"),
        (Chunk([1], float("nan")), PluginError, "rate of nan"),
        (Chunk([1], 20), PluginError, "changed its rate"),
        (Chunk([[1], [2]], 10), PluginError, "changed its rate, unit or channels"),
        (Chunk([1], 10, channels=("a", "b")), PluginError, "2 names"),
        (Chunk([1], 10, lost=-1), PluginError, "-1 lost"),
        (Chunk([1, 2], 10, lead_off=[True]), PluginError, "lead_off"),
        (Chunk([1], 10, timestamps=[np.nan]), PluginError, "timestamp"),
        (ZeroDivisionError("oops"), PluginError, "ZeroDivisionError: oops"),
        (SystemExit(0), PluginError, "SystemExit"),
        (OSError(5, "Input/output error"), SensorError, "plugged in"),
        (InputError("no such file"), InputError, "no such file"),
    ],
)
def test_whatever_a_sensor_does_wrong_is_a_clear_error(chunk, error, message):
    with Capture(source([Chunk([1], 10), chunk])) as capture, pytest.raises(error, match=message):
        capture.until(5)


def test_a_source_with_no_samples_is_a_failure():
    with Capture(source([])) as capture, pytest.raises(SensorError, match="stopped sending"):
        capture.until(1)


def test_a_live_sensor_shows_nothing_until_it_has_been_timed(bench):
    with bench.capture() as capture:
        bench.send(0.5)
        assert capture.seconds == capture.so_far().seconds == capture.tail(5).seconds == 0
        bench.send(3)
        assert capture.until(3).seconds == 3
        assert capture.measured_rate_hz == pytest.approx(100)


@pytest.mark.parametrize("worked_s", [0, 2])
def test_a_silent_sensor_fails_within_seconds_and_the_next_capture_reconnects(bench, worked_s):
    with bench.capture() as capture:
        bench.send(worked_s)
        bench.now += 2
        assert capture.failure is None
        bench.now += 3.1
        with pytest.raises(SensorError, match="sent nothing"):
            capture.until(3)
    assert not bench.connected
    with bench.capture() as capture:
        bench.send(4)
        assert capture.until(3).seconds == 3
    assert bench.connections == 2


def test_nothing_but_missing_samples_is_silence(bench):
    with bench.capture() as capture:
        bench.send(2)
        bench.send(2.9, np.nan)
        bench.now += 0.2
        assert isinstance(capture.failure, SensorError)


def test_the_libraries_load_while_a_live_sensor_is_captured(bench, monkeypatch):
    monkeypatch.setattr(capture_module, "load_libraries", lambda: bench.send(2))
    with bench.capture() as capture:
        bench.send(2)
        assert capture.until(3).seconds == 3  # Only with what came during the loading.


def test_no_capture_waits_for_scipy_to_load_first():
    code = (
        "import sys, authcore, authcore.cli, authcore.registry, authcore.sensing.choice\n"
        "authcore.Engine, authcore.load_profile('ecg'), authcore.load_profile('ecg_two_lead')\n"
        "authcore.registry.builtin_registry().provided('sensor')\n"
        "sys.exit('scipy.signal' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_live_sensor_that_ends_is_a_failure(bench):
    with bench.capture() as capture:
        bench.send(2)
        bench.end()
        with pytest.raises(SensorError, match="stopped sending"):
            capture.until(3)


def test_one_value_fails_an_attempt_but_a_kiosk_can_wait_for_the_touch(bench):
    with bench.capture() as capture:
        bench.send(3, 1023)
        with pytest.raises(SensorError, match="stuck"):
            capture.until(3)
        assert capture.stuck
        assert capture.failure is None
        bench.send(1)
        capture.restart()
        bench.send(3)
        assert capture.until(3).samples.max() == 9


def test_one_value_with_lead_off_is_no_contact_and_not_stuck(bench):
    with bench.capture() as capture:
        bench.send(9, 1023, lead_off=[True] * 10)
        assert capture.until(8).rejected == (Span(0, 8, "no contact"),)


def test_restart_forgets_the_previous_person(bench):
    with bench.capture() as capture:
        bench.send(2, 777, lost=1)
        capture.restart()
        assert (capture.seconds, capture.tail(5).seconds) == (0, 0)
        assert not any("lost" in warning for warning in capture.warnings)
        bench.send(2)
        assert capture.so_far().samples.max() == 9


def test_stop_wakes_a_waiter_with_what_there_is(bench):
    with bench.capture() as capture:
        bench.send(2)
        threading.Timer(0.05, capture.stop).start()
        assert 1.5 < capture.until(60).seconds < 2


def test_an_endless_source_that_never_sleeps_is_read_only_a_little_ahead():
    with Capture(source(itertools.repeat(Chunk(np.ones(100), 100))), clock=lambda: 0) as capture:
        assert capture.until(300).seconds == 300
        time.sleep(0.1)
        assert capture.seconds < 500


def test_leaving_closes_the_sensor_and_leaves_no_thread(bench):
    before = set(threading.enumerate())
    for _ in range(20):
        with bench.capture():
            bench.send(0.1)
        assert not bench.connected
    assert set(threading.enumerate()) <= before


def test_a_driver_that_never_returns_neither_hangs_nor_piles_up(monkeypatch):
    monkeypatch.setattr(capture_module, "_RELEASE_S", 0.01)
    released = threading.Event()
    sensor = Step("hung", "sensor", SimpleNamespace(stream=released.wait, connect_s=0.01))
    try:
        for _ in range(4):
            with Capture(sensor) as capture, pytest.raises(SensorError, match="sent nothing"):
                capture.until(1)
        with pytest.raises(SensorError, match="no longer answers"), Capture(sensor):
            pass
    finally:
        released.set()
