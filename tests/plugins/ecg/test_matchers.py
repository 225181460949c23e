import dataclasses

import numpy as np
import pytest
from scipy.signal import resample_poly

import authcore
from authcore import InputError, Retry, Signal, Span
from authcore.recognition.calibration import builtin_calibration
from authcore.recognition.consistency import enrollment_samples
from authcore.recognition.pipeline import apply
from authcore.recognition.profile import Step
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer
from authcore_ecg import matchers
from authcore_ecg.beat_normalization import BeatNormalization
from support.ecg import draw, rhythm

ECG = draw(rhythm())
TIMES = np.arange(10_000) / 500


@pytest.fixture(params=["ecg_embedding", "ecg_linear", "ecg_correlation"])
def any_matcher(request, recognizer, tmp_path):
    """The ecg profile as a user would edit it, with only the matcher swapped."""
    path = tmp_path / "mine.toml"
    text = recognizer.profile.path.read_text(encoding="utf-8")
    path.write_text(text.replace('"ecg_embedding"', f'"{request.param}"'), encoding="utf-8")
    return Recognizer(authcore.load_profile(path))


def test_every_matcher_has_a_shipped_calibration(any_matcher):
    assert builtin_calibration(any_matcher.profile), "run `make calibrate`"


@pytest.mark.parametrize("any_matcher", ["ecg_embedding", "ecg_linear"], indirect=True)
def test_trained_matchers_tell_two_people_apart(any_matcher, ecgid):
    enrolled, own, other = (
        any_matcher.sample(ecgid(*which)).embedding for which in ((10, 1), (10, 2), (12, 1))
    )
    threshold = builtin_calibration(any_matcher.profile).threshold(1e-3)
    genuine, impostor = any_matcher.compare(enrolled, np.stack([own, other]))
    assert genuine > threshold > impostor


def test_every_matcher_keeps_its_false_match_rates_and_beats_neurokit(any_matcher, data):
    report = authcore.evaluate(data / "ecgid" / "manifest.csv", any_matcher.profile).to_json()
    assert report["fmr"] <= 1.5e-3
    for kind, eer in (("same_session", 0.132), ("cross_session", 0.146)):
        assert report[kind]["eer"] < eer
    assert report["cross_session"]["fnmr"] < 0.73


def test_scores_are_symmetric_and_combining_copies_changes_nothing(any_matcher):
    one, other = (any_matcher.sample(draw(rhythm(interval=s))).embedding for s in (0.6, 1.0))
    score = any_matcher.compare(one, other[None])
    assert any_matcher.compare(other, one[None]) == pytest.approx(score, abs=1e-5)
    assert any_matcher.combine([one, one]) == pytest.approx(one, abs=1e-5)


def test_the_stored_format_is_the_promised_one(any_matcher):
    peaks = rhythm()
    features = any_matcher.sample(ECG).features
    count = len(features["times"])
    assert {name: (array.dtype.name, array.shape) for name, array in features.items()} == {
        "beats": ("float16", (count, 150)),
        "times": ("float32", (count,)),
        "intervals": ("float32", (count,)),
    }
    assert (features["beats"].argmax(axis=1) == 60).all()
    assert features["times"] == pytest.approx(peaks[:count], abs=0.002)
    assert features["intervals"][1:] == pytest.approx(np.diff(peaks[:count]), abs=0.002)


def test_a_profile_at_another_rate_stores_the_same_beats():
    step, matcher = BeatNormalization(), matchers.EcgCorrelation()
    slow, fast = (matcher.extract(step(draw(rhythm(), rate=hz, noise=0))) for hz in (200, 1000))
    np.testing.assert_allclose(slow["beats"][1:-1], fast["beats"][1:-1], atol=0.02)


def test_shortened_features_hold_the_first_beats(recognizer):
    short = matchers.EcgEmbedding().shorten(recognizer.sample(ECG).features, 8)
    assert len(short["beats"]) == pytest.approx(8 / 0.8, abs=1)
    assert short["times"].max() < 8


def test_all_the_weights_fit_in_eight_megabytes():
    assert sum(path.stat().st_size for path in matchers.FOLDER.glob("*.npz")) < 8e6


def test_beats_dropped_after_the_gate_make_a_retry():
    spoil = Step("later", "rejector", lambda signal: [Span(1.5, 20, "spike")])
    with pytest.raises(Retry, match="moving"):
        matchers.EcgEmbedding().extract(apply(spoil, BeatNormalization()(ECG)))


def test_a_profile_without_beat_normalization_is_told_so(recognizer):
    with pytest.raises(InputError, match="beat_normalization"):
        Recognizer(dataclasses.replace(recognizer.profile, steps=())).sample(ECG)


@pytest.mark.parametrize(
    ("rate", "change"),
    [
        pytest.param(125, lambda x: resample_poly(x, 1, 4), id="125 Hz"),
        pytest.param(130, lambda x: resample_poly(x, 13, 50), id="130 Hz"),
        pytest.param(512.5, lambda x: resample_poly(x, 41, 40), id="512.5 Hz"),
        pytest.param(1000, lambda x: resample_poly(x, 2, 1), id="1000 Hz"),
        pytest.param(500, lambda x: x / 1000, id="volts"),
        pytest.param(500, lambda x: np.rint(32768 + 900 * x), id="counts"),
        pytest.param(500, lambda x: -x, id="swapped"),
        pytest.param(500, lambda x: x + np.sin(2 * np.pi * 50 * TIMES), id="50 Hz hum"),
        pytest.param(500, lambda x: x + np.sin(2 * np.pi * 60 * TIMES), id="60 Hz hum"),
    ],
)
@pytest.mark.parametrize("person", [10, 24, 52])
def test_a_site_of_one_accepts_its_owner_on_any_sensor(
    recognizer, calibration, ecgid, person, rate, change
):
    enrolled = recognizer.sample(ecgid(person, 1)).embedding
    probe = recognizer.sample(Signal(change(ecgid(person, 2).samples[0]), rate)).embedding
    threshold = Scorer(recognizer, calibration).threshold(1e-3)
    assert recognizer.compare(probe, enrolled[None])[0] > threshold


def test_two_people_spliced_cannot_enroll(recognizer, calibration, ecgid):
    spliced = np.append(ecgid(10, 1).samples[0, :5000], ecgid(24, 1).samples[0, :5000])
    with pytest.raises(Retry, match="inconsistent"):
        enrollment_samples(recognizer, [Signal(spliced, 500)], calibration)


def test_enrollment_whose_beats_change_part_way_is_a_retry(recognizer, calibration, ecgid):
    """Person 20's R wave falls to a third, which cannot be told from a change of person."""
    with pytest.raises(Retry, match="inconsistent"):
        enrollment_samples(recognizer, [ecgid(20, 1)], calibration)


def test_error_rates_on_people_never_trained_on(data):
    report = authcore.evaluate(data / "ecgid" / "manifest.csv").to_json()
    assert report["failure_to_enrol"] == 1 / 45  # Person 20, above.
    assert report["fmr"] <= 2e-3
    for kind, eer in (("same_session", 0.05), ("cross_session", 0.03)):
        assert report[kind]["eer"] <= eer
        assert report[kind]["fnmr"] <= 0.2
        assert report[kind]["median_seconds"] <= 4
