import numpy as np
import pytest

from authcore.admin.recalibration import Proposal
from authcore.recognition.calibration import Calibration


def threshold_in_force(bench):
    return Proposal.of(bench.context, bench.profile).current.threshold(0.001)


def proposal(bench, count, top):
    """From `count` impostor scores that reach up to `top` above the threshold in force."""
    scores = np.random.default_rng(0).normal(size=count)
    scores += threshold_in_force(bench) + top - scores.max()
    fitted = Calibration.fit(scores, profile=bench.profile, source="a test", people=9)
    return Proposal.of(bench.context, bench.profile, fitted, scores.max())


@pytest.mark.parametrize(
    ("count", "top", "unconfirmed", "confirmed"),
    [
        pytest.param(10_000, 3, 1, 1, id="much data, stricter"),
        pytest.param(10_000, -3, 0, -1, id="much data, looser"),
        pytest.param(72, 3, 1, 1, id="little data, in which impostors pass"),
        pytest.param(72, -0.01, 0, 1, id="little data, stricter only by extrapolation"),
        pytest.param(72, -9, 0, -1, id="little data, looser"),
    ],
)
def test_threshold_moves_unasked_only_up_and_on_evidence(local, count, top, unconfirmed, confirmed):
    before, proposed, moves = threshold_in_force(local), proposal(local, count, top), []
    for answer in (False, True):
        proposed.apply(local.context, confirmed=answer)
        moves.append(np.sign(threshold_in_force(local) - before))
    assert moves == [unconfirmed, confirmed]


def test_one_lookalike_among_five_people_raises_the_threshold_only_past_their_score(local):
    before = threshold_in_force(local)
    proposed = proposal(local, 20, 0.05)
    assert proposed.new.threshold(0.001) > before + 0.5
    proposed.apply(local.context, confirmed=False)
    assert before + 0.05 < threshold_in_force(local) < before + 0.051
