import numpy as np
import pytest
from scipy.stats import binomtest, norm

from authcore.evaluation.manifest import Manifest, Row
from authcore.evaluation.rates import Curve, summarize
from authcore.evaluation.trials import Trials

NAN = np.nan


def test_eer_of_two_normal_distributions_follows_the_formula():
    scores = norm.ppf((np.arange(5000) + 0.5) / 5000)
    assert Curve(scores + 3, scores).eer() == pytest.approx(norm.cdf(-1.5), abs=0.001)


def test_refusing_a_hard_recording_never_improves_the_eer():
    impostor, genuine = np.linspace(0, 1, 101), np.linspace(0.8, 2, 10)
    refused = np.where(genuine < 1, NAN, genuine)
    assert Curve(refused, impostor).eer() >= Curve(genuine, impostor).eer() > 0
    assert Curve(np.full(3, NAN), np.full(3, NAN)).eer() == 0.5


def test_weights_count_as_repeated_trials():
    rng = np.random.default_rng(0)
    genuine, impostor = rng.normal(1, 1, 30), rng.normal(0, 1, 90)
    g, i = rng.integers(0, 4, 30), rng.integers(0, 4, 90)
    repeated = Curve(genuine.repeat(g), impostor.repeat(i)).eer()
    assert Curve(genuine, impostor).eer(g, i) == pytest.approx(repeated)


@pytest.fixture
def manifest(tmp_path):
    def rows(*pairs):
        return tuple(Row("", tmp_path, person, session) for person, session in pairs)

    return Manifest(tmp_path, rows("a1", "b1"), rows("a1", "a2", "b2", "b1"))


def test_a_few_trials_that_all_go_one_way_give_no_certainty(manifest):
    scores = np.array([[[6.0, 0]], [[6, 0]], [[0, 6]], [[0, 6]]])
    trials = Trials(manifest, scores, np.ones((4, 1)), np.ones(2, bool), np.ones(4, bool))
    figures = summarize(trials, threshold=5)
    assert figures["fmr_ci"] == pytest.approx(binomtest(0, 4).proportion_ci())
    for name in ("eer_ci", "fnmr_ci"):
        assert figures["same_session"][name] == pytest.approx(binomtest(0, 2).proportion_ci())
    missed = summarize(trials, threshold=7)["same_session"]
    assert missed["fnmr_ci"] == pytest.approx(binomtest(2, 2).proportion_ci())


def test_summary_counts_by_hand(manifest):
    scores = [  # For each probe and look, against a and b.
        [[5, 0], [6, 0]],
        [[0, 0], [5, 7]],
        [[0, 1], [0, 2]],
        [[NAN, NAN], [NAN, NAN]],
    ]
    acquired = np.array([True, True, True, False])
    trials = Trials(
        manifest, np.array(scores), np.tile([4.0, 8.0], (4, 1)), np.ones(2, bool), acquired
    )
    figures = summarize(trials, threshold=5)
    assert (figures["fmr"], figures["failure_to_acquire"], figures["failure_to_enrol"]) == (
        0.25,
        0.25,
        0,
    )
    for kind, seconds in ("same_session", 4), ("cross_session", 8):
        assert [figures[kind][name] for name in ("trials", "fnmr", "median_seconds")] == [
            2,
            0.5,
            seconds,
        ]
        assert figures[kind]["fnmr_ci"] == [0.5, 0.5]
