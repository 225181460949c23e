import numpy as np
import pytest

import authcore
from authcore import Signal
from authcore.recognition.consistency import enrollment_samples
from authcore.recognition.looks import Recording, observe
from support.ecg import ECTOPIC, NORMAL, draw, pretenders, rhythm

ECG = draw(rhythm())
PRETENDERS = dict(pretenders())


def reasons(recognizer, signal):
    """The reason for a retry at each look, or None."""
    return [seen.retry and seen.retry.reason for seen in observe(recognizer, Recording(signal))]


@pytest.mark.parametrize("name", PRETENDERS)
def test_what_is_not_an_ecg_is_a_retry_at_every_look(recognizer, name):
    assert all(reasons(recognizer, Signal(PRETENDERS[name], 500)))


@pytest.mark.parametrize("path", ["eeg-mat/S00_1.edf", "eeg-muse/M101_1.edf", "blinks/eeg.edf"])
def test_an_eeg_is_a_retry_at_every_look(recognizer, data, path):
    assert all(reasons(recognizer, authcore.read(data / path, channel=0)))


def test_each_fault_has_its_own_reason(recognizer):
    bursts = np.convolve(PRETENDERS["white noise"], np.hanning(25), "same")
    bursts *= 0.3 * (1.1 + np.sin(np.arange(len(bursts)) / 400)) ** 2
    faults = {
        "no contact": Signal(np.append(ECG.samples[0, :400], np.zeros(9600)), 500),
        "too short": ECG.crop(0, 1),
        "not a heartbeat": Signal(PRETENDERS["white noise"], 500),
        "moving": Signal(ECG.samples + bursts, 500),
    }
    assert [reasons(recognizer, signal)[-1] for signal in faults.values()] == list(faults)


@pytest.mark.parametrize(
    "signal",
    [
        pytest.param(draw(rhythm(interval=0.65, spread=0.18), NORMAL[1:]), id="fibrillation"),
        pytest.param(draw(rhythm(spread=0)), id="paced"),
        pytest.param(draw(rhythm(), noise=0), id="no noise at all"),
        pytest.param(draw(rhythm(interval=1.5)), id="40 a minute"),
        pytest.param(draw(rhythm(interval=0.45, spread=0.01)), id="133 a minute"),
        pytest.param(draw(rhythm(), noise=0.1), id="low voltage"),
        pytest.param(draw(rhythm(), (*NORMAL[:4], (0.25, 0.045, 1.8))), id="T taller than R"),
    ],
)
def test_an_unusual_heart_can_enroll(recognizer, calibration, signal):
    (sample,) = enrollment_samples(recognizer, [signal], calibration)
    assert len(sample.features["beats"]) >= 10


def test_a_late_touch_is_usable_once_there_are_beats(recognizer):
    late = Signal(np.append(np.full(3000, 5.0), ECG.samples), 500)
    found = reasons(recognizer, late)
    assert (found[0], found[-1]) == ("no contact", None)


def test_a_clean_bigeminy_is_not_told_to_keep_still(recognizer, data):
    signal = authcore.read(data / "devices/misread/bigeminy.csv")
    found = reasons(recognizer, signal)
    assert found[-1] == "extra beats"
    assert set(found) <= {"too short", "extra beats"}


@pytest.mark.parametrize("extra_size", [0.7, 1, 2])
def test_the_usual_beats_of_a_bigeminy_are_used_if_the_extra_ones_are_clear(recognizer, extra_size):
    usual = rhythm(interval=1.6)
    extra = draw(usual + 0.58, ECTOPIC, noise=0).samples
    signal = Signal(draw(usual).samples + extra_size * extra, 500)
    times = recognizer.sample(signal).features["times"]
    assert len(times) >= 8
    assert np.abs(times[:, None] - usual).min(axis=1).max() < 0.01


def test_a_steady_heart_with_a_tiny_t_wave_is_a_heartbeat(recognizer, data):
    assert reasons(recognizer, authcore.read(data / "heartprint/206/rec_1.hea"))[-1] is None
