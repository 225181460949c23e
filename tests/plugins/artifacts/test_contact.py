import numpy as np
import pytest

from authcore import Retry, Signal
from benchmarks.methods_experiments import step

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


@pytest.mark.parametrize("count", [2, 2500])
def test_flat_line_is_a_retry(count):
    with pytest.raises(Retry, match="no contact"):
        found(np.full(count, 512.0))
