import numpy as np
import pytest

from authcore import InputError
from support.recordings import COUNT, COUNTS, WAVE, npy

TIMES = np.arange(COUNT) / 250


@pytest.mark.parametrize("array", [COUNTS.astype(">i2"), COUNTS[None], COUNTS[:, None] * 1.0])
def test_one_channel_needs_a_rate(read, array):
    with pytest.raises(InputError, match="--rate"):
        read(npy(array), ".npy")
    np.testing.assert_array_equal(read(npy(array), ".npy", rate=250).samples, [COUNTS])


@pytest.mark.parametrize("axis", [0, 1])
def test_the_longer_axis_is_time(read, axis):
    signal = read(npy(np.stack([WAVE, -WAVE], axis)), ".npy", rate=250, modality="eeg")
    np.testing.assert_array_equal(signal.samples, [WAVE, -WAVE])


@pytest.mark.parametrize(
    "array", [np.stack([TIMES, WAVE], 1), np.rec.fromarrays([WAVE, TIMES], names="ecg,time")]
)
def test_a_time_column_gives_the_rate(read, array):
    signal = read(npy(array), ".npy")
    assert signal.rate_hz == 250
    np.testing.assert_array_equal(signal.samples, [WAVE])


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (npy(np.array([{}, {}])), "damaged"),
        (npy(WAVE * 1j), "real numbers"),
        (npy(np.zeros((2, 3, 4))), "no list of samples"),
        (npy(np.zeros(0)), "no list of samples"),
        (npy(np.zeros((300, 400), np.int8)), "limit of 256"),
        (npy(WAVE)[:130], "cut short"),
        (npy(WAVE).replace(b"(1500,), }      ", b"(1500000000,), }"), "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_recording_is_refused(read, content, problem):
    with pytest.raises(InputError, match=problem):
        read(content, ".npy", rate=250)
