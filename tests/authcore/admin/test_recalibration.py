import numpy as np
import pytest

from authcore.recognition.calibration import Calibration


def in_force(bench, fmr=0.001):
    return bench.engine.scorer().threshold(fmr)


def proposal(bench, count, people, top):
    """From `count` impostor scores that reach up to `top` above the threshold in force."""
    scores = np.random.default_rng(0).normal(size=count)
    scores += in_force(bench) + top - scores.max()
    fitted = Calibration.fit(scores, profile=bench.profile, source="a test", people=people)
    return bench.engine.calibration.proposal(fitted, scores.max())


@pytest.mark.parametrize(
    ("count", "people", "top", "unconfirmed", "confirmed"),
    [
        pytest.param(10_000, 100, 3, 1, 1, id="much data, stricter"),
        pytest.param(10_000, 100, -3, 0, -1, id="much data, looser"),
        pytest.param(10_000, 10, -3, 0, 0, id="many recordings of few people, looser"),
        pytest.param(72, 9, 3, 1, 1, id="little data, in which impostors pass"),
        pytest.param(72, 9, -0.01, 0, 1, id="little data, stricter only by extrapolation"),
        pytest.param(72, 9, -9, 0, 0, id="little data, looser"),
    ],
)
def test_threshold_moves_only_on_evidence(local, count, people, top, unconfirmed, confirmed):
    before, proposed, moves = in_force(local), proposal(local, count, people, top), []
    for answer in (False, True):
        assert local.engine.calibration.apply(proposed, confirmed=answer) == in_force(local)
        moves.append(np.sign(in_force(local) - before))
    assert moves == [unconfirmed, confirmed]


def test_little_data_lowers_no_other_rate_either(local):
    before = in_force(local, 0.3)
    local.engine.calibration.apply(proposal(local, 72, 9, -0.01), confirmed=True)
    assert in_force(local, 0.3) >= before


def test_one_lookalike_among_five_people_raises_the_threshold_only_past_their_score(local):
    before, proposed = in_force(local), proposal(local, 20, 5, 0.05)
    assert proposed.proposed > before + 0.5
    local.engine.calibration.apply(proposed, confirmed=False)
    assert before + 0.05 < in_force(local) < before + 0.051


def test_audit_has_the_threshold_before_and_after(local):
    before = in_force(local)
    after = local.engine.calibration.apply(proposal(local, 10_000, 100, 3), confirmed=True)
    change = {"field": "threshold", "from": f"{before:.3f}", "to": f"{after:.3f}"}
    assert local.entries()[-1]["changes"] == [change]
