"""Backlog, rate and gaps, on a virtual clock. A sample's value is the time it was taken."""

import numpy as np
import pytest

from authcore import Chunk, InputError, SensorError
from authcore.sensing import assembler
from authcore.sensing.assembler import ChannelRequest, SampleAssembler


def live():
    return SampleAssembler("fake", live=True, request=ChannelRequest())


def deliver(
    intake, rate_hz, *, declared=250, start=0.0, end=6.0, backlog_s=0.0, drain_hz=1e6,
    every_s=0.03, delay=lambda: 0.0, stamped=False,
):  # fmt: skip
    """Feed what a device takes from `start - backlog_s` on, over a link that carries `drain_hz`."""
    taken = np.arange(start - backlog_s, end, 1 / rate_hz)
    sent, now = 0, start
    for tick in np.arange(start + every_s, end, every_s):
        due = min(np.searchsorted(taken, tick), sent + int(drain_hz * every_s))
        now = max(now + 1e-4, tick + delay())
        part = taken[sent:due]
        intake.add(Chunk(part, declared, timestamps=part if stamped else None), now)
        sent = due
    return intake


@pytest.mark.parametrize("rate_hz", [100, 250, 500, 1000])
@pytest.mark.parametrize(
    ("backlog_s", "drain"), [(0, 1000), (0.3, 1000), (30, 1000), (5, 9), (2, 2)]
)
def test_samples_from_before_the_attempt_never_count(rate_hz, backlog_s, drain):
    intake = live()
    if rate_hz * drain <= 250 and backlog_s:
        # A backlog that drains at the declared rate passes for the device until it runs out.
        with pytest.raises(SensorError, match="slowed"):
            deliver(intake, rate_hz, backlog_s=backlog_s, drain_hz=drain * rate_hz)
        return
    deliver(intake, rate_hz, backlog_s=backlog_s, drain_hz=drain * rate_hz)
    signal = intake.first(3)
    assert 0 < signal.samples.min() < 2.1
    assert signal.rate_hz == pytest.approx(rate_hz, rel=0.01)


def test_a_prompt_sensor_loses_only_a_moment():
    assert deliver(live(), 250).first(3).samples[0, 0] < 0.25


def test_old_samples_followed_by_a_board_reset_do_not_count():
    intake = live()
    for now in (0.0, 0.1, 0.2, 0.3):
        intake.add(Chunk(np.full(25, -1.0), 250), now)
    assert deliver(intake, 250, start=2).first(3).samples.min() > 2


def test_timestamps_expose_a_backlog_that_drains_steadily():
    intake = deliver(live(), 250, backlog_s=4, drain_hz=534, end=10, stamped=True)
    assert intake.first(3).samples.min() > 0


def test_a_recording_poured_out_by_a_live_sensor_is_a_failure():
    with pytest.raises(SensorError, match="old ones cannot be told from new"):
        deliver(live(), 250, backlog_s=600, drain_hz=5000, end=10)


@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.parametrize("rate_hz", [125, 240, 262, 500])
def test_a_rate_that_differs_is_corrected_and_reported(rate_hz, stamped):
    intake = deliver(live(), rate_hz, stamped=stamped)
    signal = intake.first(5)
    assert signal.samples[0, -1] - signal.samples[0, 0] == pytest.approx(5, rel=0.005)
    assert intake.warnings == (f"declared 250 Hz, measured {rate_hz} Hz; using the measured rate",)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("every_s", "mean_delay_s"), [(0.5, 0.01), (0.03, 0.05), (0.1, 0.1)])
def test_bursts_and_delays_do_not_pass_for_another_rate(seed, every_s, mean_delay_s):
    random = np.random.default_rng(seed)
    link = {"every_s": every_s, "delay": lambda: random.exponential(mean_delay_s), "end": 12}
    true = deliver(live(), 250, **link)
    assert (true.first(3).rate_hz, true.warnings) == (250, ())
    assert deliver(live(), 300, **link).first(3).rate_hz == pytest.approx(300, rel=0.02)


def test_the_pace_of_lead_off_lines_is_not_taken_for_the_rate():
    intake = live()
    for now in np.arange(0, 4, 0.05):  # At 9600 baud, "!" fits 320 times a second and "512" 192.
        intake.add(Chunk(np.full(16, np.nan), 250, lead_off=[True] * 16), now)
    assert deliver(intake, 192, start=4, end=7).rate_hz == pytest.approx(192, rel=0.01)


@pytest.mark.parametrize("at_s", [1.5, 2.2, 4, 9])
@pytest.mark.parametrize("dropout_s", [0.15, 0.4, 2])
def test_an_unannounced_dropout_is_a_gap_and_not_a_slower_rate(at_s, dropout_s):
    intake = deliver(live(), 250, end=at_s)
    taken = at_s + dropout_s + np.arange(2000) / 250
    for part in taken.reshape(-1, 8):
        intake.add(Chunk(part, 250), part[-1])
        assert intake.rate_hz == 250
    steps = np.diff(intake.last(60).samples[0])
    assert np.nanmax(steps) == pytest.approx(1 / 250)
    assert 0 < np.isnan(steps).sum() < 20
    assert "broke off" in intake.warnings[0]


def recorded(*chunks):
    intake = SampleAssembler("fake", live=False, request=ChannelRequest())
    for chunk in chunks:
        intake.add(chunk, 0.0)
    return intake


def test_lost_samples_are_a_gap_even_when_an_empty_chunk_reports_them():
    intake = recorded(Chunk([1, 2], 10), Chunk([], 10, lost=2), Chunk([6], 10, lost=1))
    np.testing.assert_array_equal(intake.first(9).samples[0], [1, 2, np.nan, np.nan, np.nan, 6])
    assert "3 samples were lost" in intake.warnings[0]


@pytest.mark.parametrize("size", [1, 7, 20, 100])
@pytest.mark.parametrize("also_counted", [False, True])
def test_a_jump_in_timestamps_is_a_gap_wherever_chunks_are_cut(size, also_counted):
    numbers = np.r_[0:20, 25:40, 41:60].astype(float)
    parts = np.split(numbers, range(size, len(numbers), size))
    intake = recorded(
        *(
            Chunk(part, 100, timestamps=part / 100, lost=5 * int(also_counted and part[0] == 25))
            for part in parts
        )
    )
    expected = np.where(np.isin(np.arange(60), numbers), np.arange(60), np.nan)
    np.testing.assert_array_equal(intake.first(9).samples[0], expected)


@pytest.mark.parametrize(
    "times",
    [
        np.arange(500) / 250 + np.random.default_rng(0).uniform(-0.0018, 0.0018, 500),
        np.repeat(np.arange(50) * 0.04, 10) + np.arange(500) * 1e-6,
    ],
    ids=["jitter", "stamped on arrival"],
)
def test_uneven_timestamps_are_no_gap(times):
    assert recorded(Chunk(np.ones(500), 250, timestamps=times)).count == 500


def test_a_huge_gap_is_a_failure_and_takes_no_memory():
    with pytest.raises(SensorError, match="lost more than 10 s"):
        recorded(Chunk([1], 250), Chunk([2], 250, lost=10**400))


def test_memory_is_bounded_and_the_latest_samples_are_kept(monkeypatch):
    monkeypatch.setattr(assembler, "MAX_VALUES", 1000)
    intake = recorded(*(Chunk(part, 100) for part in np.arange(5000).reshape(-1, 50)))
    held = intake.last(np.inf).samples[0]
    assert 500 <= len(held) <= 1000
    np.testing.assert_array_equal(held, np.arange(5000 - len(held), 5000))
    with pytest.raises(InputError, match="holds 10 s"):
        intake.first(1)
    intake.restart()
    intake.add(Chunk([7], 100), 0.0)
    assert intake.first(1).samples.tolist() == [[7]]
