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
    with pytest.raises(InputError, match="missing where its times jump ahead"):
        read(table("time,ecg\n", lambda t, v: f"{t + jump_s * (t >= 3):.3f},{v}"))


def test_unix_milliseconds_at_1000_hz_are_not_a_counter(read):
    assert read(stamped(1772356500000 + NUMBERS, header="timestamp,ecg\n")).rate_hz == 1000


def packet_stamps(size, spread_ms, seed, rate=130):
    """Even steps inside each packet, which starts when the host got round to it."""
    offsets = np.random.default_rng(seed).normal(0, spread_ms, len(NUMBERS) // size + 1)
    return 5000 + NUMBERS * 1000 / rate + offsets[NUMBERS // size]


@pytest.mark.parametrize("header", ["time_ms,ecg\n", ""])
@pytest.mark.parametrize("spread_ms", [10, 60, 300])
@pytest.mark.parametrize("size", [8, 73, 200])
def test_packets_whose_stamps_step_back_keep_their_rate(read, size, spread_ms, header):
    for seed in range(3):
        signal = read(stamped(packet_stamps(size, spread_ms, seed), header=header))
        assert signal.rate_hz == pytest.approx(130, rel=1e-3)
        np.testing.assert_array_equal(signal.samples, [VALUES])


def test_a_dropout_shows_among_stamps_that_step_back(read):
    kept = NUMBERS // 730 != 3
    signal = read(stamped(packet_stamps(73, 100, 0)[kept], VALUES[kept]))
    missing = np.flatnonzero(np.isnan(signal.samples[0]))
    assert signal.rate_hz == pytest.approx(130, rel=1e-3)
    assert (missing[0], len(missing)) == (2190, pytest.approx(730, abs=20))


def test_the_time_that_passed_outranks_the_spacing_inside_packets(read):
    signal = read(stamped(NUMBERS // 73 * 73 * 1000 / 130 + NUMBERS % 73 * 1000 / 117))
    assert signal.rate_hz == pytest.approx(130, rel=1e-3)
    np.testing.assert_array_equal(signal.samples, [VALUES])


@pytest.mark.parametrize("shift_ms", [-900, -12, 12, 900])
@pytest.mark.parametrize("rows", [2, 73, 2000])
def test_a_misdated_stretch_adds_no_time(read, rows, shift_ms):
    signal = read(stamped(5000 + 4 * NUMBERS + shift_ms * (NUMBERS // rows == 3000 // rows)))
    assert signal.rate_hz == 250
    np.testing.assert_array_equal(signal.samples, [VALUES])


@pytest.mark.parametrize("back_ms", [8, 500, 9000])
def test_a_clock_that_is_set_back_keeps_its_rate_and_is_reported(read, back_ms):
    signal = read(stamped(50_000 + 4 * NUMBERS - back_ms * (NUMBERS // 1700)))
    assert (signal.rate_hz, np.isnan(signal.samples).sum()) == (250, 3)
    assert "jump back after sample 1,700" in signal.warnings[0]


@pytest.mark.parametrize("packets", [[0, 2, 1, 3], [0, 1, 1, 2, 3]])
def test_packets_that_came_late_or_twice_are_put_in_order(read, packets):
    rows = NUMBERS.reshape(-1, 4, 50)[:, packets].ravel()
    signal = read(stamped(4 * rows, VALUES[rows]))
    np.testing.assert_array_equal(signal.samples, [VALUES])
    assert "late or twice" in signal.warnings[0]


def test_a_rate_that_disagrees_is_reported(read):
    (warning,) = read("Sample rate: 240 Hz\n" + stamped(4 * NUMBERS)).warnings
    assert "states a rate of 240 Hz, but its times give 250 Hz" in warning
    assert "read at 200 Hz as asked" in read(stamped(4 * NUMBERS), rate=200).warnings[0]
    assert not read("Sample rate: 250 Hz\n" + stamped(4 * NUMBERS), rate=250).warnings


def wave(seconds):
    return np.sin(2 * np.pi * 3 * seconds)


CHANGING_RATES = {
    "slowly": np.linspace(400, 250, 6000),
    "at once": np.repeat([400, 250], 3000),
    "late": np.repeat([400, 250], [5000, 1000]),
    "at the very end": np.repeat([400, 250], [5800, 200]),
    "to and fro": 300 + 60 * np.sin(NUMBERS / 100),
    "to a half": np.repeat([500, 250], [4000, 2000]),
    "to a third": np.repeat([600, 200], [4500, 1500]),
    "upwards": np.repeat([250, 400], [4000, 2000]),
    "a little": np.linspace(260, 240, 6000),
    "at random": 1 / np.random.default_rng(0).gamma(8, 0.0005, 6000) * np.linspace(1, 0.8, 6000),
}


@pytest.mark.parametrize("change", CHANGING_RATES)
@pytest.mark.parametrize(("digits", "rate"), [(6, None), (3, None), (6, 250)])
def test_a_rate_that_changes_is_resampled_by_the_stamps(read, change, digits, rate):
    times = np.cumsum(np.r_[0, 1 / CHANGING_RATES[change]])
    rows = "".join(f"{1.6e9 + t:.{digits}f},{wave(t):.4f}\n" for t in times)
    signal = read("Timestamp,Value\n" + rows, rate=rate)
    expected = wave(np.arange(signal.samples.size) / signal.rate_hz)
    np.testing.assert_allclose(signal.samples, [expected], atol=0.02)
    assert signal.seconds == pytest.approx(times[-1], abs=0.01)
    assert "resampled" in signal.warnings[0]


def test_a_rate_that_changes_shows_through_stamps_that_come_in_packets(read):
    times = np.cumsum(np.r_[0, 1 / CHANGING_RATES["slowly"][1:]])
    signal = read(stamped(1000 * times[::10].repeat(10), np.round(times * (20 - times), 4)))
    even = np.arange(signal.samples.size) / signal.rate_hz
    np.testing.assert_allclose(signal.samples, [even * (20 - even)], atol=3)


def test_a_gap_stays_a_gap_where_the_rate_changes(read):
    times = np.cumsum(np.r_[0, 1 / CHANGING_RATES["slowly"]])
    times = times[(times < 8) | (times > 10)]
    signal = read(stamped(1000 * times, wave(times)))
    missing = np.flatnonzero(np.isnan(signal.samples[0])) / signal.rate_hz
    assert (missing[0], missing[-1]) == pytest.approx((8, 10), abs=0.01)
