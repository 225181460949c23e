import numpy as np
import pytest

import authcore
from authcore.recognition.calibration import builtin_calibration
from authcore.recognition.recognizer import Recognizer
from authcore.sensing.capture import Capture
from authcore_sensors.simulated import SimulatedSession
from support.devices import sensor

NAMES = ("ada", "bob", "grace", "alice", "mallory", "José", "김민수")


def record(name, seconds, **options):
    with Capture(sensor("simulated", name=name, speed=1000, **options)) as capture:
        assert (capture.simulated, capture.live) == (True, False)
        return capture.until(seconds)


@pytest.fixture(scope="module")
def recognizer():
    return Recognizer(authcore.load_profile("ecg"))


def test_the_default_profile_accepts_the_same_name_and_rejects_the_others(recognizer):
    enrolled = [recognizer.sample(record(name, 20, seed=1)).embedding for name in NAMES]
    probes = [recognizer.sample(record(name, 7, seed=2)).embedding for name in NAMES]
    scores = np.array([recognizer.compare(probe, np.stack(enrolled)) for probe in probes])
    threshold = builtin_calibration(recognizer.profile).threshold(0.001)
    np.testing.assert_array_equal(scores >= threshold, np.eye(len(NAMES), dtype=bool))


def test_two_leads_tell_the_names_apart_too():
    recognizer = Recognizer(authcore.load_profile("ecg_two_lead"))
    enrolled, probes = (
        [recognizer.sample(record(name, 10, seed=seed, channel="I,II")).embedding for name in NAMES]
        for seed in (1, 2)
    )
    scores = np.array([recognizer.compare(probe, np.stack(enrolled)) for probe in probes])
    threshold = builtin_calibration(recognizer.profile).threshold(0.001)
    np.testing.assert_array_equal(scores >= threshold, np.eye(len(NAMES), dtype=bool))


def test_another_sitting_is_no_replay_but_the_same_seed_is(recognizer):
    first, again, other = (
        recognizer.fingerprint(record("ada", 13, seed=seed)) for seed in (1, 1, 2)
    )
    assert recognizer.is_replay(again, [first])
    assert not recognizer.is_replay(other, [first])


def test_without_a_seed_every_capture_is_fresh():
    assert not np.allclose(record("ada", 1).samples, record("ada", 1).samples)


def test_the_samples_do_not_depend_on_the_chunks():
    times = np.arange(2000) / 250
    whole, cut = SimulatedSession("ada", 1), SimulatedSession("ada", 1)
    parts = [cut.at_rest(part) for part in np.array_split(times, 77)]
    np.testing.assert_allclose(np.hstack(parts), whole.at_rest(times), atol=1e-12)


@pytest.mark.parametrize("contact", ["none", "moving"])
def test_bad_contact_ends_in_a_retry(recognizer, contact):
    signal = record("ada", 25, contact=contact, seed=1)
    for seconds in recognizer.profile.looks_s:
        with pytest.raises(authcore.Retry):
            recognizer.sample(signal.crop(0, seconds))


def test_it_does_not_pass_for_another_modality():
    with pytest.raises(authcore.InputError, match="only ECG"):
        record("ada", 1, modality="eeg")


def test_lead_i_is_the_same_with_or_without_the_other_channels():
    both = record("ada", 3, seed=1, channel="PPG,I")
    assert both.channels == ("PPG", "I")
    np.testing.assert_array_equal(both.samples[1], record("ada", 3, seed=1).samples[0])


def test_a_channel_that_it_lacks_is_named():
    with pytest.raises(authcore.InputError, match="no channel V1"):
        record("ada", 1, channel="I,V1")
