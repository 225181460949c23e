import contextlib
import threading

import numpy as np
import pytest

from authcore import Chunk
from authcore.recognition.profile import Step
from authcore.sensing.capture import Capture
from authcore.sensing.touch import TouchSource, touch_profile
from support.simulated import heartbeat

RATE = 250


def nobody(seconds):
    times = np.arange(seconds * RATE) / RATE
    return 0.2 * np.sin(100 * np.pi * times) + np.random.default_rng(0).normal(0, 0.01, len(times))


def person(name, seconds):
    return heartbeat(name).crop(0, seconds).samples[0]


class Playing:
    def __init__(self, parts, size, reports_lead_off):
        self._samples, self._size = np.concatenate(parts), size
        self._reports_lead_off = reports_lead_off

    def stream(self):
        for first in range(0, len(self._samples), self._size):
            samples = self._samples[first : first + self._size]
            yield Chunk(samples, RATE, lead_off=np.isnan(samples) & self._reports_lead_off)


@contextlib.contextmanager
def watching(*parts, size=RATE, cancelled=None, modality="ecg", reports_lead_off=False):
    with Capture(Step("test", "sensor", Playing(parts, size, reports_lead_off))) as capture:
        yield TouchSource(capture, touch_profile(modality), cancelled or threading.Event())


def test_noise_and_hum_are_no_touch():
    with watching(nobody(20)) as presence:
        assert not presence.wait_for_touch(15)


@pytest.mark.parametrize("size", [7, 5000])
def test_signal_starts_at_the_touch_however_it_is_delivered(size):
    with watching(nobody(5), person("ada", 10), size=size) as presence:
        assert presence.wait_for_touch(15)
        assert presence.until(60).seconds == pytest.approx(10, abs=0.8)
        assert presence.still_there()


@pytest.mark.parametrize("after_s", [0.4, 1.0])
def test_quick_touch_spends_none_of_the_first_look_on_an_open_lead(after_s):
    untouched = np.full(round(after_s * RATE), np.nan)
    with watching(untouched, person("ada", 10), reports_lead_off=True) as presence:
        assert presence.wait_for_touch(15)
        assert np.array_equal(presence.until(4).samples[0], person("ada", 4))


def test_whoever_touches_after_a_release_is_not_heard():
    with watching(person("ada", 5), nobody(3), person("bob", 10)) as presence:
        assert presence.wait_for_touch(15)
        first = presence.until(4)
        assert np.array_equal(first.samples[0], person("ada", 4))
        assert np.array_equal(presence.until(18).samples, first.samples)
        assert not presence.still_there()


def test_slip_of_half_a_second_is_no_release():
    with watching(person("ada", 5), np.full(RATE // 2, np.nan), person("ada", 5)) as presence:
        assert presence.wait_for_touch(15)
        assert presence.until(10).seconds == 10


def test_resting_muscle_is_no_release_but_lost_contact_is():
    with watching(nobody(6), np.zeros(6 * RATE), modality="emg") as presence:
        assert presence.wait_for_touch(15)
        assert presence.until(6).seconds == 6
        presence.until(12)
        assert presence.released


def test_cancelling_counts_as_a_release():
    cancelled = threading.Event()
    with watching(person("ada", 10), cancelled=cancelled) as presence:
        assert presence.wait_for_touch(15)
        cancelled.set()
        assert (presence.until(5).seconds, presence.still_there()) == (0, False)
