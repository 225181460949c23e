import numpy as np
import pytest
from scipy.signal import resample_poly

from authcore import Signal, read
from support.ecg import draw, rhythm


@pytest.fixture(scope="module")
def fingerprint(recognizer):
    return recognizer.fingerprint


@pytest.mark.parametrize("rate", [125, 360, 1000])
@pytest.mark.parametrize(("start", "end"), [(0, 20), (7.3, 15.3), (11, 15)])
def test_a_trimmed_rescaled_resampled_copy_is_a_replay(
    recognizer, fingerprint, ecgid, rate, start, end
):
    part = resample_poly(ecgid(10, 1).crop(start, end).samples[0], rate, 500, padtype="line")
    history = [fingerprint(ecgid(10, record)) for record in (3, 1, 2)]
    assert recognizer.is_replay(fingerprint(Signal(40 - 3 * part, rate)), history)


def test_a_persons_other_recordings_are_no_replay(recognizer, fingerprint, ecgid):
    fingerprints = [fingerprint(ecgid(2, record)) for record in range(1, 23)]
    assert not any(
        recognizer.is_replay(one, fingerprints[:at]) for at, one in enumerate(fingerprints)
    )


def test_frequent_ectopic_beats_are_no_replay(recognizer, fingerprint, data):
    record = read(data / "mitdb" / "233.hea", channel=0)
    fingerprints = [fingerprint(record.crop(at, at + 20)) for at in range(0, 1200, 20)]
    assert not any(
        recognizer.is_replay(one, fingerprints[:at]) for at, one in enumerate(fingerprints)
    )


@pytest.mark.parametrize("rest", ["noise", "flat", "missing", "another heart", "hum"])
def test_what_is_added_to_a_replay_does_not_hide_it(recognizer, fingerprint, ecgid, rest):
    part = ecgid(10, 1).crop(3, 11).samples[0]
    spoilt = {
        "noise": np.append(part, np.random.default_rng(0).normal(0, 0.3, 6000)),
        "flat": np.append(part, np.zeros(6000)),
        "missing": np.append(part, np.full(6000, np.nan)),
        "another heart": np.append(part, -ecgid(24, 1).samples[0]),
        "hum": part + np.sin(2 * np.pi * np.arange(len(part)) / 10),
    }
    assert recognizer.is_replay(fingerprint(Signal(spoilt[rest], 500)), [fingerprint(ecgid(10, 1))])


def test_a_paced_heart_collides_only_with_its_own_recording(recognizer, fingerprint):
    first, *later = [fingerprint(draw(rhythm(spread=0), seed=seed)) for seed in range(15)]
    assert not recognizer.is_replay(first, later)
    assert recognizer.is_replay(first, [*later, first])


def test_the_end_of_a_long_recording_is_remembered(recognizer, fingerprint):
    long = draw(rhythm(120), seconds=120, rate=250)
    assert recognizer.is_replay(fingerprint(long.crop(110, 118)), [fingerprint(long)])
    assert recognizer.is_replay(fingerprint(long), [fingerprint(long.crop(110, 118))])


def test_foreign_and_damaged_fingerprints_are_skipped(recognizer, fingerprint):
    own = fingerprint(draw(rhythm()))
    junk = [b"", b"\x01", own[:-1], b"\x07" + own[1:], np.random.default_rng(0).bytes(999)]
    assert not recognizer.is_replay(own, junk)
    assert recognizer.is_replay(own, [*junk, own])


@pytest.mark.parametrize("seconds", [0.004, 0.3, 1.2, 2])
def test_too_few_beats_give_a_fingerprint_that_matches_nothing(recognizer, seconds):
    few = recognizer.fingerprint(draw(rhythm()).crop(0, seconds))
    assert not recognizer.is_replay(few, [few])


@pytest.mark.parametrize("speed", [0.95, 0.98, 0.995, 1.01, 1.03, 1.05])
@pytest.mark.parametrize("remembered_s", [4, 20])
def test_a_copy_at_another_speed_is_a_replay(recognizer, fingerprint, ecgid, speed, remembered_s):
    copy = Signal(ecgid(10, 1).crop(0, 8).samples, 500 * speed)
    history = [fingerprint(ecgid(10, record).crop(0, remembered_s)) for record in (3, 1, 2)]
    assert recognizer.is_replay(fingerprint(copy), history)


def test_a_fingerprint_of_the_fewest_beats_matches_its_copy(recognizer, fingerprint, ecgid):
    thin = ecgid(20, 2).crop(4, 7.5)
    copy = Signal(7 - 2 * resample_poly(thin.samples[0], 1, 2, padtype="line"), 250)
    assert recognizer.is_replay(fingerprint(copy), [fingerprint(thin)])


@pytest.mark.parametrize("seed", range(10))
def test_whatever_is_long_enough_to_be_accepted_matches_itself(recognizer, fingerprint, seed):
    signal = draw(rhythm(interval=0.4 + 0.2 * seed), seconds=2.5, noise=0.3, seed=seed)
    assert recognizer.is_replay(
        fingerprint(Signal(3 * signal.samples + 1, 500)), [fingerprint(signal)]
    )


def test_a_fingerprint_in_the_stored_form_still_catches_its_replay(recognizer, fingerprint):
    stored = bytes.fromhex(
        "01171f180f2cfaf509091feff151e7fe06fef906f8f415fb18f1ee0225f2fb1cfc0c01200201feed0f07031d"
        "dde8f9fdfcf205f60f230b031ccee81520cbd50eebfff15d1f01070e0fe50b0cdf1735e7ebf912fe0001f8fc"
        "f8dd081816df1017f52e2d0c"
    )
    assert recognizer.is_replay(fingerprint(draw(rhythm()).crop(0, 8)), [stored])
