import numpy as np
import pytest

from authcore import InputError
from support.recordings import COUNT, WAVE, xdf_stream

TIMES = 4000 + np.arange(COUNT) / 250
ECG = xdf_stream(7, "ECG", [""], TIMES, WAVE)
EEG = xdf_stream(2, "EEG", ["a", "b", "Right AUX"], TIMES, np.stack([WAVE] * 3, 1))
MARKERS = xdf_stream(1, "Markers", [""], [4001], [3], rate=0)


def test_the_stream_is_chosen_by_its_type(read):
    content = b"XDF:" + MARKERS + EEG + ECG
    signal = read(content, ".xdf")
    assert signal.rate_hz == 250
    np.testing.assert_allclose(signal.samples, [WAVE], atol=1e-6)
    assert read(content, ".xdf", modality="eeg").channels == ("a", "b")
    assert read(content, ".xdf", channel="b").channels == ("b",)


def test_a_short_dropout_is_a_gap(read):
    kept = np.arange(COUNT) // 10 != 50
    signal = read(b"XDF:" + xdf_stream(1, "ECG", ["I"], TIMES[kept], WAVE[kept]), ".xdf")
    np.testing.assert_allclose(signal.samples[0], np.where(kept, WAVE, np.nan), atol=1e-6)


@pytest.mark.parametrize("declared", [0, 200])
def test_the_measured_rate_replaces_a_wrong_or_absent_one(read, declared):
    assert read(b"XDF:" + xdf_stream(1, "ECG", ["I"], TIMES, WAVE, declared), ".xdf").rate_hz == 250


@pytest.mark.parametrize(
    ("chunks", "problem"),
    [
        (ECG[:-3], "cut short"),
        (xdf_stream(1, "ECG", ["I"], TIMES, WAVE, claimed=10**9), "50 million"),
        (xdf_stream(1, "ECG", ["I"], TIMES, WAVE, claimed=10**6), "fewer samples"),
        (xdf_stream(1, "EEG", ["x"] * 257, [], []), "limit of 256"),
        (xdf_stream(1, "ECG", ["I"], [], []), "no signal channel"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_or_oversized_file_is_refused(read, chunks, problem):
    with pytest.raises(InputError, match=problem):
        read(b"XDF:" + chunks, ".xdf")
