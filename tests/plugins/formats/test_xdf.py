import numpy as np
import pytest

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


def test_a_short_dropout_is_a_gap(read):
    kept = np.arange(COUNT) // 10 != 50
    signal = read(b"XDF:" + xdf_stream(1, "ECG", ["I"], TIMES[kept], WAVE[kept]), ".xdf")
    np.testing.assert_allclose(signal.samples[0], np.where(kept, WAVE, np.nan), atol=1e-6)


def test_the_measured_rate_replaces_a_wrong_one(read):
    signal = read(b"XDF:" + xdf_stream(1, "ECG", ["I"], TIMES, WAVE, 200), ".xdf")
    assert signal.rate_hz == 250
    assert "states a rate of 200 Hz, but its times give 250 Hz" in signal.warnings[0]


def test_a_chunk_that_claims_more_than_it_holds_is_left_out(read):
    signal = read(b"XDF:" + ECG + xdf_stream(1, "ECG", ["I"], TIMES, WAVE, claimed=10**9), ".xdf")
    np.testing.assert_allclose(signal.samples, [WAVE], atol=1e-6)
    assert "damaged" in signal.warnings[0]


def test_a_sender_that_stalls_is_read_at_the_rate_that_pyxdf_gives(read):
    """Its usual step is that of 108 Hz, and the stalls between are no lost samples."""
    random = np.random.default_rng(0)
    stalls = (random.random(COUNT) < 0.04) * random.uniform(0.5, 1.5, COUNT)
    steps = 1 / 108 + stalls * (1 / 100 - 1 / 108) / stalls.mean()
    signal = read(b"XDF:" + xdf_stream(1, "EEG", ["Cz"], np.cumsum(steps), WAVE, 100), ".xdf")
    assert (signal.rate_hz, signal.warnings) == (100, ())
    np.testing.assert_allclose(signal.samples, [WAVE], atol=1e-6)


@pytest.mark.parametrize(("every", "mean_hz"), [(10, 100), (100, 100), (300, 100), (50, 93)])
def test_a_sender_that_bursts_has_the_rate_and_samples_of_pyxdf(read, folder, every, mean_hz):
    import pyxdf

    numbers = np.arange(COUNT)
    times = numbers // every * every / mean_hz + numbers % every / 108
    signal = read(b"XDF:" + xdf_stream(1, "EEG", ["Cz"], times, WAVE, 100), ".xdf")
    (stream,), _ = pyxdf.load_xdf(folder / "recording.xdf")
    assert signal.rate_hz == pytest.approx(stream["info"]["effective_srate"], rel=0.01)
    np.testing.assert_array_equal(signal.samples, stream["time_series"].T)


def test_channels_of_two_streams_meet_at_their_times(read):
    later = 4001 + np.arange(300) / 50
    pulse = xdf_stream(2, "PPG", ["Pleth"], later, later - 4000, 50)
    signal = read(b"XDF:" + pulse + ECG, ".xdf", channel="ECG,PPG")
    np.testing.assert_allclose(signal.samples[0], WAVE, atol=1e-6)
    np.testing.assert_allclose(signal.samples[1, 251:], TIMES[251:] - 4000, atol=1e-4)
    assert np.isnan(signal.samples[1, :250]).all()


def test_chunks_whose_stamps_overlap_keep_their_rate(read):
    late = np.random.default_rng(0).uniform(0, 0.2, 30).repeat(50)
    signal = read(b"XDF:" + xdf_stream(1, "ECG", ["I"], TIMES + late, WAVE), ".xdf")
    assert (signal.rate_hz, signal.warnings) == (250, ())
    np.testing.assert_allclose(signal.samples, [WAVE], atol=1e-6)
