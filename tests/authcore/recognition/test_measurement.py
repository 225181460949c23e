"""A site's measurement of itself, with matchers whose strangers can be drawn by the thousand."""

import dataclasses
import functools
from dataclasses import dataclass

import msgspec
import numpy as np
import pytest
from scipy.stats import norm

from authcore import load_profile
from authcore.recognition.calibration import Calibration
from authcore.recognition.profile import Step
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import (
    MOST_PEOPLE,
    Evidence,
    Member,
    Scorer,
    adapted,
    against_each_other,
    measure,
)

FMR, SIZE = 1e-3, 24
OTHER_SENSORS = 0.4


def unit(rows):
    return (rows / np.linalg.norm(rows, axis=-1, keepdims=True)).astype(np.float32)


@dataclass(frozen=True)
class Plain:
    """Nothing but `compare`."""

    def compare(self, probe, references):
        return -np.log(np.maximum(1 - unit(references) @ unit(probe), 1e-4))


@dataclass(frozen=True)
class WithCohort(Plain):
    cohort_embeddings = unit(np.random.default_rng(99).normal(size=(500, SIZE)))


def recognizer_of(matcher):
    step = Step("test", "matcher", matcher)
    return Recognizer(dataclasses.replace(load_profile("eeg"), matcher=step))


def hearts(random, count, alike=0.0):
    """A sensor that adds the same to everyone makes them `alike`."""
    return unit(random.normal(size=(count, SIZE)) + alike)


def days_of(random, people):
    return unit(people + 0.06 * random.normal(size=people.shape))


@functools.cache
def calibration(matcher, margin):
    """From a site of 50 on a sensor that adds nothing."""
    random, recognizer = np.random.default_rng(0), recognizer_of(matcher)
    people = hearts(random, 50)
    impostors = recognizer.scores(
        hearts(random, 4000), people, adapted(recognizer, members_of(people))
    )
    fitted = Calibration.fit(impostors, profile=recognizer.profile, source="", people=500)
    return msgspec.structs.replace(fitted, unknown_sensor_margin=margin)


def members_of(people):
    return [Member(b"%d" % row, one, [one]) for row, one in enumerate(people)]


def site(matcher, people, margin=OTHER_SENSORS):
    recognizer, shipped = recognizer_of(matcher), calibration(matcher, margin)
    measured = measure(recognizer, shipped, members_of(people))
    return Scorer(recognizer, shipped, measured.evidence, measured.normalization), measured


def scores(scorer, people, probes):
    return scorer.recognizer.scores(list(probes), people, scorer.normalization)


def test_score_follows_the_formula_on_the_thresholds_page():
    random, cohort = np.random.default_rng(9), WithCohort.cohort_embeddings
    people, probe = hearts(random, 4, 0.5), hearts(random, 1, 0.5)[0]
    centre = cohort.mean(0) + 4 / (4 + 5) * (people.mean(0) - cohort.mean(0))
    between = np.cov(people.T)
    covariance = np.eye(SIZE) + 4 / (4 + 200) * between * SIZE / between.trace()
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
    p, r = unit((np.array([probe, people[0]]) - centre) @ whitening)
    radii = [1 - np.sort(unit(cohort - cohort.mean(0)) @ x)[-10:].mean() for x in (p, r)]
    expected = -np.log(1 - p @ r) + np.log(radii).sum() / 2 + 0.4 * (1 - 1 / 4)
    scorer, _ = site(WithCohort(), people)
    assert scorer.scores(probe, people)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("matcher", [Plain(), WithCohort()])
@pytest.mark.parametrize(("alike", "margin"), [(0, OTHER_SENSORS), (0.7, OTHER_SENSORS), (0.7, 0)])
@pytest.mark.parametrize(("size", "sites", "most"), [(10, 10, 2.5), (100, 2, 1.5)])
def test_strangers_pass_at_the_asked_rate_on_any_sensor(matcher, alike, margin, size, sites, most):
    random, rates = np.random.default_rng(1), []
    for _ in range(sites):
        people, strangers = hearts(random, size, alike), hearts(random, 300, alike)
        scorer, _ = site(matcher, people, margin)
        rates.append(np.mean(scores(scorer, people, strangers) >= scorer.threshold(FMR)))
    assert FMR / 30 < np.mean(rates) < most * FMR


def test_site_without_evidence_is_stricter_than_a_calibration_from_other_sensors():
    alone, shipped = hearts(np.random.default_rng(2), 1), calibration(Plain(), 0)
    assert site(Plain(), alone)[0].threshold(FMR) > shipped.threshold(FMR / 3)
    assert site(Plain(), alone, margin=0)[0].threshold(FMR) == shipped.threshold(FMR)


def test_calibration_for_this_sensor_is_never_eased_and_moves_only_on_evidence():
    random, own = np.random.default_rng(3), calibration(Plain(), 0)
    for people in (hearts(random, 3), hearts(random, 8), np.eye(SIZE, dtype=np.float32)):
        assert site(Plain(), people, margin=0)[0].threshold(FMR) == own.threshold(FMR)
    large = site(Plain(), hearts(random, 90), margin=0)[0].threshold(FMR)
    assert own.threshold(FMR) <= large < own.threshold(FMR / 1.5)


@pytest.mark.parametrize("size", [1, 2, 3, 13, 60])
def test_stricter_rate_never_has_a_lower_threshold(size):
    scorer, _ = site(WithCohort(), hearts(np.random.default_rng(size), size, 0.5))
    thresholds = [scorer.threshold(rate) for rate in np.logspace(-0.3, -12, 80)]
    assert np.isfinite(thresholds).all()
    assert (np.diff(thresholds) >= -1e-9).all()


@pytest.mark.parametrize("others", [0, 5, 30])
def test_one_person_under_many_names_is_named_and_still_gets_in(others):
    random = np.random.default_rng(4)
    one = hearts(random, 1)
    people = np.vstack([one, days_of(random, one), *[one] * 15, hearts(random, others)])
    scorer, measured = site(WithCohort(), people)
    assert measured.evidence.people == 1 + others
    assert max(map(int, measured.alike[0][:2])) < 17
    assert scorer.scores(days_of(random, one)[0], one)[0] >= scorer.threshold(FMR)


def test_large_site_is_measured_on_a_bounded_sample():
    _, measured = site(WithCohort(), hearts(np.random.default_rng(5), MOST_PEOPLE + 50))
    assert measured.evidence.people == MOST_PEOPLE


def test_search_finds_the_best_score_that_verifying_each_would():
    random = np.random.default_rng(6)
    people = hearts(random, 3000, 0.5)
    scorer, _ = site(WithCohort(), people[:60])
    for row in (7, 2500):
        probe = days_of(random, people[row : row + 1])[0]
        found, alone = scorer.scores(probe, people), scorer.scores(probe, people[row : row + 1])
        assert (found.argmax(), found.max()) == (row, pytest.approx(alone[0], abs=1e-4))


def test_members_score_against_each_other_as_strangers_would():
    random = np.random.default_rng(7)
    people = hearts(random, 60, 0.5)
    scorer, _ = site(WithCohort(), people)
    among = against_each_other(scorer.recognizer, members_of(people))[~np.eye(60, dtype=bool)]
    strangers = scores(scorer, people, hearts(random, 300, 0.5))
    assert np.quantile(among, 0.95) == pytest.approx(np.quantile(strangers, 0.95), abs=0.03)


def test_threshold_follows_the_rule_on_the_thresholds_page():
    shipped, recognizer = calibration(Plain(), 0.6), recognizer_of(Plain())
    rates = 0.5 * 10 ** (-np.arange(20) / 10)
    quantiles = tuple(shipped.scores_at(norm.isf(rate) + 0.2) for rate in rates)
    weight = 435 * FMR / (435 * FMR + 0.1)
    expected = shipped.scores_at(norm.isf(FMR) + weight * 0.2 + np.sqrt(1 - weight) * 0.6)
    found = Scorer(recognizer, shipped, Evidence(30, quantiles)).threshold(FMR)
    assert found == pytest.approx(expected, abs=2e-3)
