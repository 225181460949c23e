import numpy as np
import pytest

import authcore
from authcore import Signal


def touching(samples, rate):
    seen = authcore.inspect(Signal(samples, rate), "touch")
    return seen.usable and seen.result.usable[-round(rate / 2) :].mean() > 0.5


@pytest.mark.parametrize("rate", [125, 250, 512.5, 1000])
def test_flat_noise_and_hum_are_untouched(rate):
    time = np.arange(round(2 * rate)) / rate
    noise = np.random.default_rng(0).normal(size=len(time))
    hum = np.sin(2 * np.pi * 50.05 * time)
    idle = {
        "flat": 0 * time + 1023,
        "noise": noise,
        "last bit": np.round(512 + 0.3 * noise),
        "hum": np.round(512 + 200 * hum + 2 * noise),
        "harmonics": np.sin(120 * np.pi * time) + 0.2 * np.sin(360 * np.pi * time) + 0.02 * noise,
        "railed hum": np.clip(3 * hum, -1, 1),
        "drift": noise + 30 * time,
        "hum on every channel": 50 * hum + np.random.default_rng(1).normal(size=(4, len(time))),
    }
    assert [name for name, samples in idle.items() if touching(samples, rate)] == []


@pytest.mark.parametrize("rate", [125, 250, 1000])
def test_slow_heart_under_hum_is_touching_at_every_moment(rate):
    time = np.arange(4 * rate) / rate
    samples = np.exp(-(((time % (60 / 45) - 0.5) / 0.015) ** 2)) + 2 * np.sin(100 * np.pi * time)
    samples += 0.05 * np.random.default_rng(2).normal(size=len(time))
    assert all(touching(samples[at : at + 2 * rate], rate) for at in range(0, 2 * rate, rate // 10))


@pytest.mark.parametrize("pattern", ["ecgid/*/rec_1.hea", "eeg-muse/*_1.edf", "eeg-mat/*_1.edf"])
def test_real_people_are_touching(data, pattern):
    signals = [authcore.read(path).crop(7, 9) for path in sorted(data.glob(pattern))]
    assert np.mean([touching(signal.samples, signal.rate_hz) for signal in signals]) >= 0.97
