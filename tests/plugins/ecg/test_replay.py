import numpy as np
import pytest
from scipy.signal import resample_poly

from authcore import Signal, read
from support.ecg import draw, rhythm


@pytest.fixture(scope="module")
def sketch(recognizer):
    return recognizer.sketch


@pytest.mark.parametrize("rate", [125, 360, 1000])
@pytest.mark.parametrize(("start", "end"), [(0, 20), (7.3, 15.3), (11, 15)])
def test_a_trimmed_rescaled_resampled_copy_is_a_replay(recognizer, sketch, ecgid, rate, start, end):
    part = resample_poly(ecgid(10, 1).crop(start, end).samples[0], rate, 500, padtype="line")
    history = [sketch(ecgid(10, record)) for record in (3, 1, 2)]
    assert recognizer.is_replay(sketch(Signal(40 - 3 * part, rate)), history)


def test_a_persons_other_recordings_are_no_replay(recognizer, sketch, ecgid):
    sketches = [sketch(ecgid(2, record)) for record in range(1, 23)]
    assert not any(recognizer.is_replay(one, sketches[:at]) for at, one in enumerate(sketches))


def test_frequent_ectopic_beats_are_no_replay(recognizer, sketch, data):
    record = read(data / "mitdb" / "233.hea", channel=0)
    sketches = [sketch(record.crop(at, at + 20)) for at in range(0, 1200, 20)]
    assert not any(recognizer.is_replay(one, sketches[:at]) for at, one in enumerate(sketches))


@pytest.mark.parametrize("rest", ["noise", "flat", "missing", "another heart", "hum"])
def test_what_is_added_to_a_replay_does_not_hide_it(recognizer, sketch, ecgid, rest):
    part = ecgid(10, 1).crop(3, 11).samples[0]
    spoilt = {
        "noise": np.append(part, np.random.default_rng(0).normal(0, 0.3, 6000)),
        "flat": np.append(part, np.zeros(6000)),
        "missing": np.append(part, np.full(6000, np.nan)),
        "another heart": np.append(part, -ecgid(24, 1).samples[0]),
        "hum": part + np.sin(2 * np.pi * np.arange(len(part)) / 10),
    }
    assert recognizer.is_replay(sketch(Signal(spoilt[rest], 500)), [sketch(ecgid(10, 1))])


def test_a_paced_heart_collides_only_with_its_own_recording(recognizer, sketch):
    first, *later = [sketch(draw(rhythm(spread=0), seed=seed)) for seed in range(15)]
    assert not recognizer.is_replay(first, later)
    assert recognizer.is_replay(first, [*later, first])


def test_the_end_of_a_long_recording_is_remembered(recognizer, sketch):
    long = draw(rhythm(120), seconds=120, rate=250)
    assert recognizer.is_replay(sketch(long.crop(110, 118)), [sketch(long)])
    assert recognizer.is_replay(sketch(long), [sketch(long.crop(110, 118))])


def test_foreign_and_damaged_sketches_are_skipped(recognizer, sketch):
    own = sketch(draw(rhythm()))
    junk = [b"", b"\x01", own[:-1], b"\x07" + own[1:], np.random.default_rng(0).bytes(999)]
    assert not recognizer.is_replay(own, junk)
    assert recognizer.is_replay(own, [*junk, own])


@pytest.mark.parametrize("seconds", [0.004, 0.3, 1.2, 2])
def test_too_few_beats_give_a_sketch_that_matches_nothing(recognizer, seconds):
    few = recognizer.fingerprint(draw(rhythm()).crop(0, seconds))
    assert not recognizer.is_replay(few, [few])


@pytest.mark.parametrize("speed", [0.95, 0.98, 0.995, 1.01, 1.03, 1.05])
@pytest.mark.parametrize("remembered_s", [4, 20])
def test_a_copy_at_another_speed_is_a_replay(recognizer, sketch, ecgid, speed, remembered_s):
    copy = Signal(ecgid(10, 1).crop(0, 8).samples, 500 * speed)
    history = [sketch(ecgid(10, record).crop(0, remembered_s)) for record in (3, 1, 2)]
    assert recognizer.is_replay(sketch(copy), history)


def test_a_sketch_of_the_fewest_beats_matches_its_copy(recognizer, sketch, ecgid):
    thin = ecgid(20, 2).crop(4, 7.5)
    copy = Signal(7 - 2 * resample_poly(thin.samples[0], 1, 2, padtype="line"), 250)
    assert recognizer.is_replay(sketch(copy), [sketch(thin)])


@pytest.mark.parametrize("seed", range(10))
def test_whatever_is_long_enough_to_be_accepted_matches_itself(recognizer, sketch, seed):
    signal = draw(rhythm(interval=0.4 + 0.2 * seed), seconds=2.5, noise=0.3, seed=seed)
    assert recognizer.is_replay(sketch(Signal(3 * signal.samples + 1, 500)), [sketch(signal)])


def test_a_sketch_that_release_1_0_stored_still_catches_its_replay(recognizer, sketch):
    stored = bytes.fromhex(
        "01171f180f2cfaf509091feff151e7fe06fef906f8f415fb18f1ee0225f2fb1cfc0c01200201feed0f07031d"
        "dde8f9fdfcf205f60f230b031ccee81520cbd50eebfff15d1f01070e0fe50b0cdf1735e7ebf912fe0001f8fc"
        "f8dd081816df1017f52e2d0c"
    )
    assert recognizer.is_replay(sketch(draw(rhythm()).crop(0, 8)), [stored])
