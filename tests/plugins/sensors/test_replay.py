import time

import numpy as np
import pytest

import authcore
from authcore.sensing.capture import Capture
from authcore.testing import assert_conforms
from authcore_sensors.simulated import Replay
from support.devices import sensor


@pytest.fixture
def recording(tmp_path):
    samples = np.sin(np.arange(1000.0))
    samples[300:320] = np.nan
    np.save(tmp_path / "take.npy", samples)
    return str(tmp_path / "take.npy")


def test_it_gives_exactly_the_file_and_is_not_live(recording):
    with Capture(sensor("replay", file=recording, rate_hz=250, speed=1000)) as capture:
        signal = capture.until(60)
    np.testing.assert_array_equal(signal.samples[0], np.load(recording))
    assert (signal.rate_hz, capture.ended, capture.live, capture.warnings) == (250, True, False, ())


def test_no_sample_comes_before_its_time(recording):
    began = time.monotonic()
    with Capture(sensor("replay", file=recording, rate_hz=250)) as capture:
        capture.until(0.2)
        assert capture.seconds <= time.monotonic() - began


def test_a_real_recording_plays_as_it_reads(data):
    path = data / "ecgid/Person_10/rec_2.hea"
    with Capture(sensor("replay", file=str(path), modality="ecg", speed=1000)) as capture:
        played = capture.until(60)
    read = authcore.read(path, modality="ecg")
    np.testing.assert_array_equal(played.samples, read.samples)
    assert (played.channels, played.unit) == (read.channels, read.unit)


def test_a_missing_file_is_a_usage_error(tmp_path):
    with (
        Capture(sensor("replay", file=str(tmp_path / "none.edf"))) as capture,
        pytest.raises(authcore.InputError, match="does not exist"),
    ):
        capture.until(1)


def test_it_conforms(recording):
    assert_conforms(Replay(recording, rate_hz=250, speed=10), "sensor")
