"""A site's measurement of itself, with matchers whose strangers can be drawn by the thousand."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
import pytest

from authcore import load_profile
from authcore.evaluation.comparison import Comparison
from authcore.recognition import learning
from authcore.recognition.calibration import Calibration
from authcore.recognition.learning import LearnedDay
from authcore.recognition.measurement import MOST_PEOPLE, Measurement, Member, measure
from authcore.recognition.profile import Step
from authcore.recognition.recognizer import Recognizer

FMR, SIZE, DAY = 1e-3, 24, 86400
OTHER_SENSORS = 0.4


def unit(rows):
    return (rows / np.linalg.norm(rows, axis=-1, keepdims=True)).astype(np.float32)


@dataclass(frozen=True)
class Plain:
    """As a plugin for release 1.0 is: nothing but `compare`."""

    def compare(self, probe, references):
        return -np.log(np.maximum(1 - unit(references) @ unit(probe), 1e-4))


class WithDirections(Plain):
    def directions(self, embeddings):
        return unit(embeddings)


def recognizer_of(matcher):
    step = Step("test", "matcher", matcher)
    return Recognizer(dataclasses.replace(load_profile("eeg"), matcher=step))


def hearts(random, count, alike=0.0):
    """A sensor that adds the same to everyone makes them `alike`."""
    return unit(random.normal(size=(count, SIZE)) + alike)


def days_of(random, people, drift=0.0):
    """Another day of each. It may `drift` in the first two dimensions."""
    change = np.where(np.arange(SIZE) < 2, drift, 0) + 0.06
    return unit(people + change * random.normal(size=people.shape))


@functools.cache
def calibration(doubt=OTHER_SENSORS):
    people = hearts(np.random.default_rng(0), 500)
    scores = np.array([Plain().compare(each, people) for each in people])[~np.eye(500, dtype=bool)]
    return Calibration.fit(scores, profile=load_profile("eeg"), source="", people=500, doubt=doubt)


def site(matcher, people, doubt=OTHER_SENSORS, templates=None):
    members = [
        Member(b"%d" % row, each, [each], () if templates is None else [each, templates[row]])
        for row, each in enumerate(people)
    ]
    measured = measure(recognizer_of(matcher), calibration(doubt), members)
    return measured.scorer(recognizer_of(matcher), calibration(doubt)), measured


def scores(scorer, people, probes):
    ids = [b"%d" % row for row in range(len(people))]
    comparison = Comparison(scorer.recognizer, Measurement(cohort=scorer.cohort), people, ids)
    return comparison.scores(list(probes), b"a stranger")


@pytest.mark.parametrize("matcher", [Plain(), WithDirections()])
@pytest.mark.parametrize(("alike", "doubt"), [(0, OTHER_SENSORS), (0.7, OTHER_SENSORS), (0.7, 0)])
@pytest.mark.parametrize(("size", "sites", "most"), [(10, 10, 2.5), (100, 2, 1.5)])
def test_strangers_pass_at_the_asked_rate_on_any_sensor(matcher, alike, doubt, size, sites, most):
    random, rates, unmeasured = np.random.default_rng(1), [], []
    for _ in range(sites):
        people, strangers = hearts(random, size, alike), hearts(random, 300, alike)
        scorer, _ = site(matcher, people, doubt)
        rates.append(np.mean(scores(scorer, people, strangers) >= scorer.threshold(FMR)))
        unmeasured.append(Plain().compare(strangers[0], people) >= calibration().threshold(FMR))
    assert FMR / 30 < np.mean(rates) < most * FMR
    assert alike == 0 or np.mean(unmeasured) > 20 * FMR


def test_site_without_evidence_is_stricter_than_a_calibration_from_other_sensors():
    alone = hearts(np.random.default_rng(2), 1)
    assert site(Plain(), alone)[0].threshold(FMR) > calibration().threshold(FMR / 3)
    assert site(Plain(), alone, doubt=0)[0].threshold(FMR) == calibration().threshold(FMR)


def test_calibration_for_this_sensor_is_never_eased_and_moves_only_on_evidence():
    random = np.random.default_rng(3)
    for people in (hearts(random, 8), hearts(random, 90), np.eye(SIZE, dtype=np.float32)):
        assert site(Plain(), people, doubt=0)[0].threshold(FMR) == calibration().threshold(FMR)


@pytest.mark.parametrize("size", [1, 2, 3, 13, 14, 60])
def test_stricter_rate_never_has_a_lower_threshold(size):
    scorer, _ = site(WithDirections(), hearts(np.random.default_rng(size), size, 0.5))
    thresholds = [scorer.threshold(rate) for rate in np.logspace(-0.3, -12, 80)]
    assert np.isfinite(thresholds).all()
    assert (np.diff(thresholds) >= 0).all()
    assert scorer.hopeless(FMR) <= scorer.threshold(0.05)


@pytest.mark.parametrize("others", [0, 5, 30])
def test_one_person_under_many_names_is_named_and_still_gets_in(others):
    random = np.random.default_rng(4)
    one = hearts(random, 1)
    people = np.vstack([one, days_of(random, one), *[one] * 15, hearts(random, others)])
    scorer, measured = site(WithDirections(), people)
    assert measured.evidence.people == 1 + others
    assert max(int(measured.alike[0].one), int(measured.alike[0].other)) < 17
    assert scorer.scores(days_of(random, one)[0], one, [b"0"])[0] >= scorer.threshold(FMR)


def test_large_site_is_measured_on_a_bounded_sample():
    _, measured = site(WithDirections(), hearts(np.random.default_rng(5), MOST_PEOPLE + 50))
    assert len(measured.cohort.ids) == measured.evidence.people == MOST_PEOPLE


def test_search_finds_the_best_score_that_verifying_each_would():
    random = np.random.default_rng(6)
    people = hearts(random, 3000, 0.5)
    scorer, _ = site(WithDirections(), people[:60])
    ids = [b"%d" % row for row in range(len(people))]
    for row in (7, 2500):
        probe = days_of(random, people[row : row + 1])[0]
        found = scorer.scores(probe, people, ids)
        alone = scorer.scores(probe, people[row : row + 1], ids[row : row + 1])[0]
        assert (found.argmax(), found.max()) == (row, pytest.approx(alone, abs=1e-4))


def test_enrolled_impostor_is_scored_as_the_stranger_that_they_stand_for():
    random = np.random.default_rng(7)
    people, ids = hearts(random, 60, 0.5), [b"%d" % row for row in range(60)]
    scorer, measured = site(WithDirections(), people)
    comparison = Comparison(scorer.recognizer, measured, people, ids)
    left_out = np.array([comparison.scores([people[row]], ids[row])[0] for row in range(60)])
    others, inside = ~np.eye(60, dtype=bool), scores(scorer, people, people)
    strangers = np.quantile(scores(scorer, people, hearts(random, 300, 0.5)), 0.95)
    assert np.quantile(left_out[others], 0.95) == pytest.approx(strangers, abs=0.02)
    assert np.quantile(inside[others], 0.99) < np.quantile(left_out[others], 0.99)
    assert left_out.diagonal() == pytest.approx(inside.diagonal(), abs=1e-2)


def test_two_people_unlike_the_whole_site_do_not_match_for_that():
    random = np.random.default_rng(11)
    odd = hearts(random, 200, -0.7)
    people = np.vstack([odd[:1], hearts(random, 80, 0.7)])
    scorer, _ = site(WithDirections(), people)
    assert np.mean(scores(scorer, people, odd[1:])[:, 0] >= scorer.threshold(FMR)) < 0.1


def test_site_learns_how_its_people_change_between_days():
    random = np.random.default_rng(8)
    people = hearts(random, 100)
    second, third = days_of(random, people, 0.9), days_of(random, people, 0.9)

    def accepted(templates):
        scorer, _ = site(WithDirections(), people, templates=templates)
        return np.mean(scores(scorer, people, third).diagonal() >= scorer.threshold(FMR))

    assert accepted(second) > accepted(None) + 0.1


def test_learned_days_are_bounded_and_age_out():
    days = [LearnedDay(number * DAY, np.zeros(1)) for number in range(30)]
    assert learning.kept(days[::-1], 30 * DAY) == days[-learning.MAX_DAYS :]
    assert learning.kept(days, 28 * DAY + learning.MAX_AGE_S) == days[-2:]
