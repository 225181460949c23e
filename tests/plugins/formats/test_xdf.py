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
        (xdf_stream(1, "ECG", ["I"], TIMES, WAVE, claimed=10**9), "50 million"),
        (xdf_stream(1, "EEG", ["x"] * 257, [], []), "limit of 256"),
        (xdf_stream(1, "ECG", ["I"], [], []), "no signal channel"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_or_oversized_file_is_refused(read, chunks, problem):
    with pytest.raises(InputError, match=problem):
        read(b"XDF:" + chunks, ".xdf")


def test_a_replaced_rate_is_reported(read):
    (warning,) = read(b"XDF:" + xdf_stream(1, "ECG", ["I"], TIMES, WAVE, 200), ".xdf").warnings
    assert "states a rate of 200 Hz, but its times give 250 Hz" in warning


@pytest.mark.parametrize(("lost", "left"), [(3, COUNT - 1), (13 * 500, 1000)])
def test_the_whole_samples_of_a_truncated_file_are_read(read, lost, left):
    signal = read(b"XDF:" + ECG[:-lost], ".xdf")
    np.testing.assert_allclose(signal.samples, [WAVE[:left]], atol=1e-6)
    assert "cut short" in signal.warnings[0]


@pytest.mark.parametrize(
    "chunks",
    [
        ECG.replace(b"device", b"R & D "),
        ECG.replace(b">250<", b">n/a<"),
        MARKERS.replace(b"count>1", b"count>x") + ECG,
        ECG + bytes(500),
        xdf_stream(1, "ECG", ["I"], TIMES, WAVE, claimed=10**6),
        b"\x07junk" + bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4") + ECG,
    ],
    ids=range(6),
)
def test_damage_beside_the_samples_does_not_cost_them(read, chunks):
    signal = read(b"XDF:" + chunks, ".xdf")
    assert signal.rate_hz == 250
    np.testing.assert_allclose(signal.samples, [WAVE], atol=1e-6)


def test_chunks_whose_stamps_overlap_keep_their_rate(read):
    late = np.random.default_rng(0).uniform(0, 0.2, 30).repeat(50)
    signal = read(b"XDF:" + xdf_stream(1, "ECG", ["I"], TIMES + late, WAVE), ".xdf")
    assert (signal.rate_hz, signal.warnings) == (250, ())
    np.testing.assert_allclose(signal.samples, [WAVE], atol=1e-6)
