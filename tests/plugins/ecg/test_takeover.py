import numpy as np
import pytest

from authcore import Retry, Signal
from authcore.recognition.consistency import enrollment_samples


def level(signal):
    return signal.samples[0] - np.median(signal.samples[0])


@pytest.mark.parametrize("at_s", [3.5, 6, 14, 16.5])
@pytest.mark.parametrize(("first", "second", "gain"), [(10, 24, 1), (52, 2, 1), (24, 52, 5)])
def test_nobody_can_take_over(recognizer, calibration, ecgid, at_s, first, second, gain):
    at = round(at_s * 500)
    both = np.append(level(ecgid(first, 1))[:at], gain * level(ecgid(second, 1))[at:])
    with pytest.raises(Retry):
        enrollment_samples(recognizer, [Signal(both, 500)], calibration)


def test_a_change_of_size_or_noise_is_no_second_person(recognizer, calibration, ecgid):
    own = level(ecgid(10, 1))
    own[7000:] = 1.4 * own[7000:] + np.random.default_rng(0).normal(0, 0.1, 3000)
    assert enrollment_samples(recognizer, [Signal(own, 500)], calibration)


def test_every_touch_must_be_the_same_persons(recognizer, calibration, ecgid):
    touches = [ecgid(10, record).crop(0, 6) for record in (1, 2, 3)]
    assert len(enrollment_samples(recognizer, touches, calibration)) == 3
    with pytest.raises(Retry, match="inconsistent"):
        enrollment_samples(recognizer, [*touches[:2], ecgid(24, 1).crop(0, 6)], calibration)
