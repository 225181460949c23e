import json

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from authcore import InputError, Signal
from authcore_artifacts.arrays import mask_of
from authcore_artifacts.ttd import (
    MAX_LOGGED,
    Windows,
    active_windows,
    activities,
    tail,
)
from harness import experiments
from harness.experiments import PUBLISHED_DTD, PUBLISHED_TTD, spans, step, ttd


@given(st.lists(st.booleans(), max_size=60), st.integers(1, 4), st.integers(1, 4), st.data())
def test_activities_equal_a_literal_loop(over, m, m1, data):
    r0, r1 = data.draw(st.integers(1, m)), data.draw(st.integers(1, m1))
    expected, first, count = np.zeros(len(over), dtype=bool), None, 0
    for start in range(len(over) - m * m1 + 2):
        members = [at for at in range(start, start + m * m1, m) if sum(over[at : at + m]) >= r0]
        if start + m * m1 <= len(over) and len(members) >= r1:
            marks = [k for at in members for k in range(at, at + m) if over[k]]
            first, last, count = marks[0] if first is None else first, marks[-1], count + 1
        elif first is not None:
            expected[first : last + 1], first = True, None
    runs, windows = activities(np.array(over, dtype=bool), Windows(m, r0, m1, r1))
    assert (mask_of(runs, len(over)).tolist(), windows) == (expected.tolist(), count)


@pytest.mark.parametrize(("n", "r", "p"), [(5, 4, 0.2), (1, 1, 0.3), (2000, 900, 0.4), (5, 3, 1)])
def test_tail_is_the_binomial_survival_function(n, r, p):
    assert tail(n, r, p) == pytest.approx(scipy.stats.binom.sf(r - 1, n, p))


@pytest.mark.parametrize("windows", [Windows(1, 1), Windows(5, 4), Windows(5, 4, 5, 3)])
def test_formulas_agree_with_simulation(windows):
    noise = np.random.default_rng(0).rayleigh(size=500_000)
    zeta = np.sqrt(-2 * np.log(0.5))
    active = noise * np.sqrt(1 + 10 ** (3 / 10))
    false_alarms, detections = (active_windows(a > zeta, windows)[1] for a in (noise, active))
    assert false_alarms.mean() == pytest.approx(windows.false_alarm(0.5), rel=0.05)
    assert detections.mean() == pytest.approx(windows.detection(0.5, snr_db=3), rel=0.01)


def test_the_threshold_for_a_false_alarm_rate_gives_that_rate():
    windows = Windows(5, 4, 5, 3)
    assert windows.false_alarm(windows.p_zeta_for(0.001)) == pytest.approx(0.001)


def test_wanted_false_alarm_rate_is_met_on_noise():
    signal = Signal(np.random.default_rng(1).normal(size=400_000), 1000)
    log = step("ttd", **PUBLISHED_TTD, false_alarm=0.01, rest_s=100)(signal).notes["ttd"]
    assert log["active_windows"] / 400_000 == pytest.approx(0.01, rel=0.2)


def test_published_experiment_is_matched_and_beats_dtd():
    published = experiments.bump_scores(ttd(**PUBLISHED_TTD, edges="outermost"))[2]
    assert published >= 0.972
    assert published > experiments.bump_scores(ttd(**PUBLISHED_DTD))[2]
    assert experiments.bump_scores(ttd())[2] >= 0.972


def clenches(rate=200, channels=4, rest=1.0, seconds=12):
    """Five times the usual noise from 3 to 6 s of every 6."""
    time = np.arange(round(seconds * rate)) / rate
    noise = np.random.default_rng(2).normal(size=(channels, len(time)))
    return Signal(512 + noise * np.where(time % 6 >= 3, 5, rest), rate)


@pytest.mark.parametrize("rate", [200, 512.5, 2000])
@pytest.mark.parametrize("channels", [1, 8])
@pytest.mark.parametrize("rest", [0, 1])
def test_lone_step_rejects_the_rest(rate, channels, rest):
    result = step("ttd")(clenches(rate, channels, rest))
    assert spans(result)[:2] == pytest.approx(np.array([[0, 3], [6, 9]]), abs=0.1)
    assert result.usable.mean() == pytest.approx(0.5, abs=0.02)


def test_dropout_is_not_taken_for_the_rest():
    samples = clenches(seconds=18).samples.copy()
    samples[:, 2400:] = 512
    found = spans(step("ttd")(Signal(samples, 200)))
    assert found == pytest.approx(np.array([[0, 3], [6, 9], [12, 18]]), abs=0.1)


def test_published_zeta_is_the_maximum_of_the_rest_before():
    signal = clenches(channels=1)
    rest = signal.samples[0, :400]
    log = step("ttd", zeta="maximum", rest_s=2)(signal).notes["ttd"]
    assert log["zeta"] == pytest.approx(np.abs(rest - rest.mean()).max())


def test_log_finds_the_activity_in_a_recording_without_rest():
    log = json.loads(json.dumps(dict(step("ttd")(clenches()).notes)))
    assert np.array(log["ttd"]["activities"]) == pytest.approx(np.array([[3, 6], [9, 12]]), abs=0.1)
    held = clenches(rest=5)
    assert not step("ttd")(held).usable.any()
    assert step("ttd")(held.replace(prior=log)).usable.mean() > 0.99


@pytest.mark.parametrize("change", [{"unit": "mV"}, {"noise": [1]}, {"zeta": None}, {"zeta": -1}])
def test_log_of_another_sensor_or_a_damaged_one_is_ignored(change):
    log = {**step("ttd")(clenches()).notes["ttd"], **change}
    assert not step("ttd")(clenches(rest=5).replace(prior={"ttd": log})).usable.any()


def test_log_is_not_read_when_the_recording_has_its_own_rest():
    class Unreadable(dict):
        def get(self, *_):
            pytest.fail("the prior was read")

    assert step("ttd")(clenches().replace(prior=Unreadable())).usable.any()


def test_log_stays_small():
    assert len(step("ttd")(clenches(seconds=600)).notes["ttd"]["activities"]) == MAX_LOGGED


def test_muscle_burst_is_dropped_and_fast_heartbeats_are_not():
    time = np.arange(5000) / 500
    noise = np.random.default_rng(3).normal(size=5000) * np.where(abs(time - 5) < 1, 0.2, 0.01)
    beats = np.exp(-(((time % 0.4 - 0.2) / 0.012) ** 2))
    found = spans(step("ttd", keep="rest")(Signal(beats + noise + np.sin(time), 500)))
    assert found == pytest.approx(np.array([[4, 6]]), abs=0.25)


@pytest.mark.parametrize(
    "options",
    [{"r0": 6}, {"r1": 2}, {"zeta": 3, "false_alarm": 0.1}, {"zeta": 3, "zeta_sigmas": 2}],
)
def test_options_that_contradict_are_refused(options):
    with pytest.raises(InputError, match=list(options)[-1]):
        step("ttd", **options)


def test_accuracy_against_the_myo_cues(data):
    assert experiments.cue_accuracy(data, ttd()) >= 0.99
