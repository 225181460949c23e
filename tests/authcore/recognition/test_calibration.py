import msgspec
import numpy as np
import pytest
from scipy.stats import norm

from authcore import InputError, load_profile
from authcore.recognition.calibration import Calibration, per_comparison


def fit(scores):
    return Calibration.fit(scores, profile=load_profile(), source="s", people=2)


def normal_scores(count):
    return norm.ppf((np.arange(count) + 0.5) / count)


@pytest.mark.parametrize("fmr", [0.1, 0.01, 0.001, 0.0003, 0.0001])
def test_threshold_is_the_quantile_of_the_impostor_scores(fmr):
    assert fit(normal_scores(200_000)).threshold(fmr) == pytest.approx(norm.isf(fmr), abs=0.01)


def test_ties_and_float32_never_let_more_through():
    scores = np.random.default_rng(0).normal(size=5000).round(1).astype(np.float32)
    assert (scores >= fit(scores).threshold(0.01)).mean() <= 0.01
    assert fit(np.ones(100)).threshold(0.001) > 1


def test_small_rates_follow_the_normal_tail_and_say_so():
    calibration = fit(normal_scores(3000))
    assert (calibration.extrapolates(0.001), calibration.extrapolates(0.0009)) == (False, True)
    assert calibration.threshold(1e-7) == pytest.approx(norm.isf(1e-7), abs=0.15)
    thresholds = [calibration.threshold(rate) for rate in np.geomspace(1, 1e-12, 200)]
    assert thresholds == sorted(thresholds)


def test_attempts_that_were_not_compared_do_not_lower_it():
    scores = normal_scores(1000)
    assert fit(np.append(scores, np.full(9000, np.nan))) == fit(scores)
    with pytest.raises(InputError, match="add more people"):
        fit(np.full(100, np.nan))


def test_floor_holds_at_every_rate():
    narrow, wide = fit(normal_scores(5000) + 3), fit(normal_scores(5000) * 2)
    both = msgspec.json.decode(narrow.no_looser_than(wide).to_json(), type=Calibration)
    for rate in (0.1, 1e-6):
        assert both.threshold(rate) == max(narrow.threshold(rate), wide.threshold(rate))
    assert narrow.threshold(0.1) > wide.threshold(0.1)
    assert narrow.threshold(1e-6) < wide.threshold(1e-6)


def test_a_whole_search_keeps_the_rate():
    assert 1 - (1 - per_comparison(0.001, 500)) ** 500 == pytest.approx(0.001)
