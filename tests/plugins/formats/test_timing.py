import numpy as np
import pytest

from authcore import InputError
from support.recordings import WAVE, table

VALUES = np.resize(WAVE, 6000)
NUMBERS = np.arange(len(VALUES))


def stamped(times, values=VALUES, header="time_ms,ecg\n"):
    return header + "".join(f"{t:.0f},{v}\n" for t, v in zip(times, values, strict=True))


def stamps(kind, rate):
    random = np.random.default_rng(1)
    period = 1000 / rate
    exact = 5000 + NUMBERS * period
    return {
        "rounded": exact,
        "jitter": exact + random.uniform(-0.45, 0.45, len(exact)) * period,
        "out of order": exact + random.normal(0, 1, len(exact)) * period,
        "packets": 5000 + NUMBERS // 12 * 12 * period + random.uniform(0, 8, 500).repeat(12),
        "a stall": np.where((NUMBERS >= 900) & (NUMBERS < 950), exact[950], exact),
        "whole seconds": exact // 1000 * 1000,
    }[kind]


@pytest.mark.parametrize("rate", [130, 256, 360, 512, 800, 1000])
@pytest.mark.parametrize("kind", ["rounded", "jitter", "out of order", "packets", "a stall"])
def test_jitter_is_not_a_gap(read, kind, rate):
    signal = read(stamped(stamps(kind, rate)))
    assert signal.rate_hz == pytest.approx(rate, rel=1e-3)
    np.testing.assert_array_equal(signal.samples, [VALUES])


def test_stamps_in_whole_seconds_still_give_the_rate(read):
    signal = read(stamped(stamps("whole seconds", 130)))
    assert signal.rate_hz == pytest.approx(130, rel=3e-3)
    np.testing.assert_array_equal(signal.samples, [VALUES])


@pytest.mark.parametrize(
    ("kind", "lost"),
    [("rounded", 1), ("rounded", 700), ("jitter", 5), ("jitter", 700), ("packets", 120)],
)
def test_lost_rows_become_a_gap_of_their_length(read, kind, lost):
    kept = (NUMBERS < 2400) | (2400 + lost <= NUMBERS)
    signal = read(stamped(stamps(kind, 256)[kept], VALUES[kept]))
    missing = np.flatnonzero(np.isnan(signal.samples[0]))
    assert signal.rate_hz == pytest.approx(256, rel=1e-3)
    assert 2400 in missing
    assert len(missing) == pytest.approx(lost, abs=0 if kind == "rounded" else 3)


def test_packets_lost_all_through_do_not_lower_the_rate(read):
    kept = NUMBERS % 200 // 10 != 7
    signal = read(stamped(4 * NUMBERS[kept], VALUES[kept]))
    assert signal.rate_hz == 250
    np.testing.assert_array_equal(signal.samples[0], np.where(kept, VALUES, np.nan))


def test_gaps_stay_when_the_rate_is_given(read):
    kept = NUMBERS // 100 != 7
    assert np.isnan(read(stamped(4 * NUMBERS[kept], VALUES[kept]), rate=251).samples).sum() == 100


def test_a_clock_that_restarts_is_not_joined_over(read):
    signal = read(stamped(4 * (NUMBERS % 3000)))
    assert signal.rate_hz == 250
    np.testing.assert_array_equal(signal.samples[0], np.insert(VALUES, 3000, np.nan))


@pytest.mark.parametrize("stamp", [12, 9e12])
def test_one_garbled_stamp_is_not_a_gap(read, stamp):
    signal = read(stamped(np.where(NUMBERS == 3000, stamp, 4 * NUMBERS)))
    np.testing.assert_array_equal(signal.samples, [VALUES])


@pytest.mark.parametrize("jump_s", [1e5, 1e9])
def test_a_huge_jump_is_refused_rather_than_filled(read, jump_s):
    with pytest.raises(InputError, match=r"jumps .* first 750 samples.*split"):
        read(table("time,ecg\n", lambda t, v: f"{t + jump_s * (t >= 3):.3f},{v}"))


def test_unix_milliseconds_at_1000_hz_are_not_a_counter(read):
    assert read(stamped(1772356500000 + NUMBERS, header="timestamp,ecg\n")).rate_hz == 1000
