import numpy as np
import pytest

from authcore import Retry, Signal, read
from harness.experiments import step

TIME = np.arange(2500) / 250
BEATS = np.exp(-(((TIME % 1.33 - 0.4) / 0.02) ** 2))
NOISY = BEATS + 0.02 * np.random.default_rng(0).normal(size=2500)


def found(samples):
    rejected = step("contact", pad_s=0)(Signal(samples, 250)).rejected
    return [(span.reason, span.start, span.end) for span in rejected]


def test_flat_and_railed_stretches_are_left_out():
    samples = NOISY.copy()
    samples[500:1000], samples[1500:1600] = 0.25, 3
    assert found(samples) == [("flat", 2, 4), ("clipped", 6, 6.4)]


@pytest.mark.parametrize(
    "samples",
    [np.minimum(NOISY, 0.4), np.round(8 * BEATS), 1e-9 * NOISY, np.array([NOISY, 0 * NOISY])],
    ids=["clipped R peaks", "coarse converter", "tiny unit", "one dead channel"],
)
def test_poor_but_real_signal_is_kept(samples):
    assert found(samples) == []


def test_clipped_peaks_are_counted():
    notes = step("contact")(Signal(np.minimum(NOISY, 0.4), 250)).notes
    assert notes == {"contact": {"clipped_peaks": 8}}
    assert not step("contact")(Signal(NOISY, 250)).notes


def test_a_noisy_rail_is_left_out_though_it_is_not_the_extreme():
    samples = NOISY + 0.1 * np.sin(2 * np.pi * 50 * TIME)
    samples[1200:1680] = -6 + 0.02 * np.sin(2 * np.pi * 50 * TIME[1200:1680])
    samples[2300:2500:3] = -90
    assert ("clipped", 4.8, 6.72) in found(samples)


def test_the_noisy_rail_of_a_real_recording_is_left_out(data):
    usable = step("contact")(read(data / "ecgid" / "Person_88" / "rec_1.hea", channel=0)).usable
    assert usable[: 10 * 500].all()
    assert not usable[round(11.2 * 500) : 13 * 500].any()


@pytest.mark.parametrize("drift", [3 * TIME, 8 * np.sin(TIME), 6.0 * (TIME > 8)])
def test_drift_is_no_rail(drift):
    assert found(NOISY + drift) == []


def test_hum_between_the_rails_is_left_out():
    samples = NOISY.copy()
    samples[1000:2000] = np.clip(9 * np.sin(2 * np.pi * 49.7 * TIME[:1000]), -3, 3)
    assert ("clipped", pytest.approx(4, abs=0.1), pytest.approx(8, abs=0.1)) in found(samples)


@pytest.mark.parametrize("count", [2, 2500])
def test_flat_line_is_a_retry(count):
    with pytest.raises(Retry, match="no contact"):
        found(np.full(count, 512.0))
