import numpy as np
import pytest

from authcore import Retry, Signal
from harness.experiments import step


def wave(time):
    return 5000 + np.sin(2 * np.pi * 31 * time + 1) + np.sin(2 * np.pi * 3 * time)


@pytest.mark.parametrize("rate", [100, 128, 250.3, 360, 499.97, 512.5, 2000])
def test_times_stay_exact_to_the_end_of_five_minutes(rate):
    result = step("resample", rate_hz=250)(Signal(wave(np.arange(round(300 * rate)) / rate), rate))
    assert result.rate_hz == 250
    assert np.abs(result.samples[0] - wave(np.arange(75_000) / 250))[50:-50].max() < 0.005


def test_what_the_new_rate_cannot_hold_does_not_alias():
    tone = np.sin(2 * np.pi * 140 * np.arange(5000) / 1000)
    assert np.abs(step("resample")(Signal(tone, 1000)).samples[0, 50:-50]).max() < 1e-3


def test_absurdly_low_rate_is_a_retry_and_not_a_huge_array():
    with pytest.raises(Retry, match="rate too low"):
        step("resample")(Signal(np.arange(5000.0), 0.001))
