"""Real LSL outlets. test_lsl.py runs this where there is no network to broadcast on."""

import contextlib
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from authcore import InputError, SensorError
from authcore.recognition.profile import Step
from authcore.sensing.capture import Capture
from authcore.testing import assert_conforms
from authcore_sensors import lab_streams

if [name for _, name in socket.if_nameindex()] != ["lo"]:
    raise SystemExit("Run this through test_lsl.py: it broadcasts.")

pylsl = lab_streams._import_pylsl()


@contextlib.contextmanager
def outlet(name, *, real_hz=250, declared_hz=250, source_id="one", dropped=lambda number: False):
    """Sends each sample's number on its first channel, and gives a list of those sent."""
    info = pylsl.StreamInfo(name, "ECG", 2, declared_hz, "float32", source_id)
    info.set_channel_labels(["I", "II"])
    info.set_channel_units("uV")
    stop, sent = threading.Event(), []

    def send():
        stream, began = pylsl.StreamOutlet(info), pylsl.local_clock()
        while not stop.wait(0.01):
            for number in range(len(sent), int((pylsl.local_clock() - began) * real_hz)):
                sent.append(number)
                if not dropped(number):
                    stream.push_sample([number, 0], began + number / real_hz)

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield sent
    finally:
        stop.set()
        thread.join()


def read(name, seconds=0.2, channel="I", **options):
    with Capture(
        Step("lsl", "sensor", lab_streams.Lsl(name, channel=channel, **options))
    ) as capture:
        return capture.until(seconds)


def fresh():
    with outlet("it's", real_hz=280, dropped=lambda number: 300 <= number % 560 < 312) as sent:
        time.sleep(0.3)
        before = len(sent)
        signal = read("it's", 4)
    samples = signal.samples[0]
    known = np.flatnonzero(~np.isnan(samples))
    assert (signal.channels, signal.unit) == (("I",), "uV")
    assert np.nanmin(samples) > before
    assert len(set(samples[known] - known)) == 1
    assert np.isnan(samples).sum() >= 12
    assert signal.rate_hz == pytest.approx(280, rel=0.03)


def gone():
    with contextlib.ExitStack() as stack:
        with outlet("gone"):
            capture = stack.enter_context(Capture(Step("lsl", "sensor", lab_streams.Lsl("gone"))))
            capture.until(0.2)
        with pytest.raises(SensorError, match="has gone"):
            capture.until(60)
    with outlet("gone"):
        both = read("gone", channel="II,I")
        assert both.channels == ("II", "I")
        assert both.samples[0, -1] == 0 < both.samples[1, -1]
        with pytest.raises(InputError, match="no channel V1"):
            read("gone", channel="I,V1")


def absent():
    with outlet("other"), pytest.raises(SensorError, match=r"no stream named absent.*other"):
        read("absent")


def twins():
    with outlet("twin", source_id="a"), outlet("twin", source_id="b"):
        time.sleep(0.5)
        with pytest.raises(SensorError, match="2 streams are named twin"):
            read("twin")
        assert read("twin", source_id="b").seconds > 0


def unfit():
    with outlet("irregular", declared_hz=0):
        with pytest.raises(InputError, match="--rate"):
            read("irregular")
        assert read("irregular", rate_hz=250).seconds > 0


def conforms():
    with outlet("kit"):
        assert_conforms(lab_streams.Lsl("kit"), "sensor")


with ThreadPoolExecutor(5) as pool:
    for scenario, done in [(s, pool.submit(s)) for s in (fresh, gone, absent, twins, unfit)]:
        done.result()
        print(scenario.__name__)
conforms()  # On its own, since it counts threads and sockets.
print("conforms")
