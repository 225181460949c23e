import numpy as np
import pytest

from authcore_sensors.lab_streams import LossFinder

NUMBERS = np.arange(1500)


def found(numbers, times):
    """Each loss with the sample after it, once every sample has come out in order."""
    finder = LossFinder(250, 1)
    runs = [
        run
        for at in range(0, len(numbers), 8)
        for run in finder.feed(
            numbers[None, at : at + 8], times[at : at + 8], last=at + 8 >= len(numbers)
        )
    ]
    np.testing.assert_array_equal(np.concatenate([run[0] for _, run in runs]), numbers)
    return [(lost, run[0, 0]) for lost, run in runs if lost]


@pytest.mark.parametrize("rate_hz", [250, 200])
def test_exact_timestamps_give_exact_losses(rate_hz):
    kept = np.delete(NUMBERS, np.r_[300, 600:612, 1480:1490])
    assert found(kept, kept / rate_hz) == [(1, 301), (12, 612), (10, 1490)]


def test_a_sender_that_stalls_and_catches_up_has_lost_nothing():
    times = NUMBERS / 250
    times[500:575] = times[575]
    assert found(NUMBERS, times) == []


def test_bursts_stamped_on_arrival_show_only_a_real_dropout():
    times = NUMBERS // 10 * 0.04 + NUMBERS * 1e-6
    assert found(NUMBERS, times) == []
    kept = np.delete(NUMBERS, np.r_[700:800])
    assert found(kept, times[kept]) == [(100, 800)]
