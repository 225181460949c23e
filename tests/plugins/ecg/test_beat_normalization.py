import tomllib

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import authcore
from authcore import Retry, Signal, Span
from authcore_ecg import ideal_beat as ideal_beat_command
from authcore_ecg.beat_normalization import BeatNormalization, ideal_beat, join_by_parabola
from authcore_ecg.waves import beat_times
from support.ecg import ECTOPIC, NORMAL, draw, rhythm
from support.simulated import write_csv

PEAKS = rhythm()
ECG = draw(PEAKS)
normalize = BeatNormalization()


def test_ideal_beat_has_the_published_peaks_and_segments():
    beat = dict(enumerate(ideal_beat(), 1))
    expected = {
        20: 0.03, 35: -0.37, 39: 1.75, 43: -0.65, 74: 0.22, 1: 0, 30: 0, 95: 0,
        13: 0.03 - 36 / 1200, 33: -0.2, 37: 0.43, 41: 0.25, 40: 1.0, 72: 729 / 3330, 76: 64 / 300,
    }  # fmt: skip
    assert len(beat) == 95
    assert {number: beat[number] for number in expected} == pytest.approx(expected)


def test_ideal_beat_passes_through_other_peaks():
    peaks = ((17, 0.2), (34, -0.1), (39, 1.75), (44, -0.3), (70, 0.5))
    beat = ideal_beat(peaks)
    assert [beat[number - 1] for number, _ in peaks] == pytest.approx([h for _, h in peaks])


def test_ideal_beat_command_measures_the_reference_recordings(tmp_path):
    files = [write_csv(tmp_path / "a.csv", ECG), write_csv(tmp_path / "b.csv", ECG.crop(0, 1))]
    result = CliRunner().invoke(ideal_beat_command, list(map(str, files)))
    peaks = tomllib.loads(result.stdout)["ideal_peaks"]
    assert [at for at, _ in peaks] == pytest.approx([39 + 128 * w[0] for w in NORMAL], abs=1)
    assert peaks[4][1] == pytest.approx(1.75 * 0.3, rel=0.2)
    assert "too short" in result.stderr
    assert BeatNormalization(ideal_peaks=tuple(map(tuple, peaks)))(ECG).epochs.kept.sum() > 20


def test_peaks_out_of_order_are_refused():
    with pytest.raises(ValueError, match="rising samples"):
        BeatNormalization(ideal_peaks=((40, 0.1), (35, -0.3), (39, 1.7), (43, -0.6), (74, 0.2)))


@pytest.mark.parametrize("rate", [125, 130, 360, 512.5, 1000])
def test_r_peaks_are_timed_to_a_fraction_of_a_sample(rate):
    found = normalize(draw(PEAKS, rate=rate)).events["beats"]
    assert found == pytest.approx(PEAKS, abs=0.002)
    assert np.diff(found) == pytest.approx(np.diff(PEAKS), abs=0.001)


def test_swapped_electrodes_give_the_same_beats():
    swapped = normalize(Signal(7 - ECG.samples, ECG.rate_hz))
    np.testing.assert_allclose(swapped.epochs.samples, normalize(ECG).epochs.samples, atol=1e-6)


def test_ectopic_beats_are_found_but_not_kept_even_in_bigeminy():
    samples = draw(PEAKS[::2]).samples + draw(PEAKS[1::2], ECTOPIC, noise=0).samples
    result = normalize(Signal(samples, 500))
    assert result.events["beats"] == pytest.approx(PEAKS, abs=0.1)
    assert result.epochs.kept[:-1:2].all()
    assert not result.epochs.kept[1::2].any()


def test_a_beat_that_touches_a_rejected_span_is_dropped_with_its_reason():
    result = normalize(ECG.replace(rejected=(Span(PEAKS[5] + 0.2, PEAKS[5] + 0.3, "clipped"),)))
    assert result.epochs.reasons[4:7] == (None, "clipped", None)


def test_a_retry_still_carries_the_beats():
    with pytest.raises(Retry, match="too short") as raised:
        normalize(ECG.crop(0, 2))
    assert raised.value.signal.events["beats"] == pytest.approx(PEAKS[:2], abs=0.005)


@pytest.mark.parametrize("join", ["ramp", "parabola"])
def test_joined_beats_start_alike_and_meet_without_a_step(join):
    beats = BeatNormalization(join=join)(ECG).epochs.samples[:, 0]
    assert (beats[:, 0] == 0).all()
    assert np.abs(beats[:, -1]).max() < 0.03


def test_parabola_runs_from_the_steepest_point_after_t_to_the_next_beat():
    times = beat_times(200)
    beat = np.exp(-0.5 * ((times - 0.25) / 0.0425) ** 2)
    steepest = np.flatnonzero(times > 0.25 + 0.0425)[0]  # A Gaussian's, one σ past its peak.
    through = [steepest - 2, steepest - 1, len(times)]
    parabola = np.polyfit(through, [*beat[through[:2]], 0], 2)
    expected = np.append(beat[:steepest], np.polyval(parabola, np.arange(steepest, len(times))))
    assert join_by_parabola(beat[None], 200)[0] == pytest.approx(expected, abs=1e-9)


def test_published_form_keeps_only_beats_like_the_ideal():
    published = BeatNormalization(
        low_hz=0.01,
        high_hz=45,
        judge_hz=45,
        median_s=0.01,
        ideal_similarity=0.95,
        own_correlation=0,
        join="parabola",
        quality_gate=False,
    )
    ideal = Signal(np.tile(np.append(ideal_beat(), np.zeros(15)), 20), 128)
    tall_t = draw(PEAKS, (*NORMAL[:4], (0.25, 0.045, 0.8)))
    assert published(ideal).epochs.kept.sum() >= 18
    assert set(published(tall_t).epochs.reasons) <= {"unlike a heartbeat", "cut off"}


@given(
    st.integers(2, 1500),
    st.sampled_from([60, 125, 200, 1000]),
    st.sampled_from([0, 1e-12, 1, 1e12]),
    st.booleans(),
)
def test_any_noise_gives_a_retry_or_finite_beats(count, rate, gain, gate):
    noise = Signal(gain * np.random.default_rng(count).standard_t(2, count) + 1, rate)
    try:
        result = BeatNormalization(quality_gate=gate)(noise)
    except Retry as retry:
        result = retry.signal
    assert np.isfinite(result.epochs.samples).all()
    assert (np.diff(result.events["beats"]) > 0).all()


@pytest.mark.parametrize("record", ["105", "119", "228"])
def test_r_peaks_agree_with_the_cardiologists(data, record):
    wfdb = pytest.importorskip("wfdb")
    notes = wfdb.rdann(str(data / "mitdb" / record), "atr", sampto=300 * 360)
    truth = notes.sample[np.isin(notes.symbol, list("NVAFQ"))] / 360
    signal = authcore.read(data / "mitdb" / f"{record}.hea", channel=0).crop(0, 300)
    found = np.array(authcore.inspect(signal).to_json()["beats"])
    hits = (np.abs(found[:, None] - truth).min(axis=0) < 0.15).sum()
    assert 2 * hits / (len(found) + len(truth)) > 0.98
