import numpy as np
import pytest
from scipy.stats import binomtest, norm

from authcore.evaluation.evaluating import Curve, by_person, by_time, summarize
from authcore.evaluation.manifest import Manifest, Row
from authcore.evaluation.trials import ProbeLooks, Trials, outcomes
from authcore.recognition.scorer import StoppingRule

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


def trials_of(manifest, scores, threshold, seconds=4.0):
    scores = np.array(scores, dtype=float)
    acquired, times = np.isfinite(scores).any(axis=1), scores * 0 + seconds
    return Trials(manifest, scores, scores, times, np.ones(2, bool), acquired, threshold, 2)


def test_a_few_trials_that_all_go_one_way_give_no_certainty(manifest):
    scores = [[6, 0], [6, 0], [0, 6], [0, 6]]
    figures = summarize(trials_of(manifest, scores, 5))
    assert figures["fmr_ci"] == pytest.approx(binomtest(0, 4).proportion_ci())
    for name in ("eer_ci", "fnmr_ci"):
        assert figures["same_session"][name] == pytest.approx(binomtest(0, 2).proportion_ci())
    missed = summarize(trials_of(manifest, scores, 7))["same_session"]
    assert missed["fnmr_ci"] == pytest.approx(binomtest(2, 2).proportion_ci())


def test_summary_counts_by_hand(manifest):
    scores = [[6, 0], [5, 7], [0, 2], [NAN, NAN]]  # For each probe, against a and b.
    trials = trials_of(manifest, scores, 5, np.array([[4, 3], [8, 9], [3, 20], [0, 0]]))
    figures = summarize(trials)
    names = ("fmr", "failure_to_acquire", "failure_to_enrol", "rank1", "impostor_median_seconds")
    assert [figures[name] for name in names] == [0.25, 0.25, 0, 0.5, 3]
    names = ("trials", "fnmr", "fnmr_ci", "fnmr_step_up", "median_seconds", "rank1")
    assert [figures["same_session"][name] for name in names] == [2, 0.5, [0.5, 0.5], 0.5, 4, 0.5]
    assert [figures["cross_session"][name] for name in names] == [2, 0.5, [0.5, 0.5], 0, 8, 0.5]
    names = ("person", "trials", "false_non_matches", "false_matches", "matched_others")
    people = [[each[name] for name in names] for each in by_person(trials)]
    assert people == [["a", 2, 0, 0, 1], ["b", 2, 2, 1, 0]]


def test_errors_are_counted_by_the_days_since_enrollment(tmp_path):
    days = ("2030-01-01", "2030-01-01 17:00", "2030-01-08", "2030-01-09", "2032-01-01", "later")
    own = [Row(day, tmp_path, "a", day) for day in days]
    manifest = Manifest(tmp_path, (own[0], Row("", tmp_path, "b", "")), tuple(own[1:]))
    spans = by_time(trials_of(manifest, [[6, 0], [6, 0], [3, 0], [1, 0], [1, 0]], 5))
    assert [tuple(span.values()) for span in spans] == [
        ("same day", 1, 0, 0),
        ("a week", 1, 0, 0),
        ("a month", 1, 1, 0),
        ("longer", 1, 1, 1),
    ]


def test_pin_is_asked_for_early_only_where_a_match_is_far_off():
    scores = np.array([[2.5, 4, 1], [2.5, 4, 1], [9, 4, 1]])
    looks = ProbeLooks([], [3, 4, 9], [3, 4, 9], 9)
    best, _, seconds = outcomes(StoppingRule(5, 2, 0, 3, 9), scores, looks)
    assert (best.tolist(), seconds.tolist()) == ([2.5, 4, 1], [4, 9, 9])


def test_door_stops_at_a_match_or_a_clear_mismatch_and_holds_on_in_doubt():
    scores = np.array([[6, -1, 1, 1, -1], [9, 1, 6, 1, 6], [9, 0, 0, 3, 0]], dtype=float)
    looks = ProbeLooks([], [3, 4, 9], [3, 4, 9], 12)
    best, unstopped, seconds = outcomes(StoppingRule(5, 2, 0), scores, looks)
    assert seconds.tolist() == [3, 3, 4, 12, 3]
    assert (best >= 5).tolist() == [True, False, True, False, False]
    assert unstopped.tolist() == [9, 1, 6, 3, 6]
