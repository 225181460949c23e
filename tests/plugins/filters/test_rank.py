import numpy as np
import pytest
import scipy.ndimage

from authcore_filters.rank import closing, median, opening

NOISE = np.random.default_rng(0).normal(size=(2, 300))


@pytest.mark.parametrize("size", [1, 3, 5, 9])
def test_median_is_that_of_each_window(size):
    padded = np.pad(NOISE, [(0, 0), (size // 2, size // 2)], "reflect")
    expected = [np.median(padded[:, at : at + size], axis=1) for at in range(300)]
    assert np.array_equal(median(NOISE, size), np.transpose(expected))


@pytest.mark.parametrize("size", [1, 3, 51, 75])
def test_opening_and_closing_equal_scipys(size):
    for ours, theirs in (
        (opening, scipy.ndimage.grey_opening),
        (closing, scipy.ndimage.grey_closing),
    ):
        assert np.array_equal(ours(NOISE[0], size), theirs(NOISE[0], size, mode="mirror"))
