import numpy as np
import pytest

import authcore
from authcore import Signal
from support.ecg import draw, rhythm

PEAKS = rhythm()
ECG = draw(PEAKS, rate=250, noise=0.03).samples[0]
WHITE = np.random.default_rng(1).normal(size=60 * 250)
QUIET = {
    "noise": 0.004 * WHITE,
    "noise at another level": 9 + 0.004 * WHITE,
    "hum": 0.004 * WHITE + np.sin(2 * np.pi * np.arange(len(WHITE)) / 5),
    "a flickering bit": 0.005 * (WHITE > 2),
    "flat": 0 * WHITE,
    "missing": np.nan * WHITE,
}


def beats(*parts):
    found = authcore.inspect(Signal(np.concatenate(parts), 250)).to_json()
    assert found["usable"], found["reason"]
    return np.array(found["beats"])


@pytest.mark.parametrize("quiet", QUIET)
def test_a_long_quiet_start_has_no_beats_and_spoils_none(quiet):
    found = beats(QUIET[quiet], ECG) - 60
    assert found.min() > -0.1
    assert found[found > 1] == pytest.approx(PEAKS[PEAKS > 1], abs=0.01)


@pytest.mark.parametrize("quiet", ["noise", "flat", "missing"])
def test_no_beat_is_listed_inside_a_gap(quiet):
    found = beats(ECG[:2500], QUIET[quiet], ECG[2500:])
    assert not ((found > 10.05) & (found < 69.95)).any()
    assert len(found) >= len(PEAKS) - 2


@pytest.mark.parametrize("size", [8, -1e4, 1e300])
@pytest.mark.parametrize("at", [0, 2600, -1])
def test_one_huge_sample_costs_no_beat(size, at):
    spoilt = ECG.copy()
    spoilt[at] = size
    assert beats(spoilt) == pytest.approx(PEAKS, abs=0.01)


def test_heartbeats_beside_a_long_artifact_are_not_taken_for_silence():
    artifact = np.convolve(WHITE[:2500], np.hanning(15), "same")
    result = authcore.inspect(Signal(np.append(ECG, artifact), 250)).result
    assert result.usable[: round(19 * result.rate_hz)].all()
