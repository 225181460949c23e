import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from authcore import InputError, Signal
from authcore_artifacts.msdw import msdw, spikes
from harness.experiments import blink_f1, spans, step

WALKS = st.lists(st.integers(-3, 3), min_size=1, max_size=80).map(lambda s: np.cumsum(s) * 1.0)


def literal_msdw(s, shortest, longest):
    values, windows = np.zeros(len(s)), np.zeros(len(s), dtype=int)
    for t in range(len(s)):
        for w in range(shortest, min(longest, t - 1) + 1):
            total = sum(s[k] - s[k - 1] for k in range(t - w + 1, t + 1))
            same_slope = np.sign(s[t] - s[t - 1]) == np.sign(s[t - w] - s[t - w - 1])
            low, high = sorted((s[t - w], s[t]))
            counts = same_slope and all(low <= value <= high for value in s[t - w : t])
            if counts and (not windows[t] or abs(total) > abs(values[t])):
                values[t], windows[t] = total, w
    return values, windows


@given(WALKS, st.integers(1, 4), st.integers(0, 6))
def test_msdw_equals_a_literal_loop(walk, shortest, more):
    assert np.array_equal(
        msdw(walk, shortest, shortest + more), literal_msdw(walk, shortest, shortest + more)
    )


def test_msdw_equals_a_literal_loop_across_blocks():
    walk = np.convolve(np.random.default_rng(0).normal(size=3500), np.hanning(40), "same").round(2)
    assert np.allclose(msdw(walk, 18, 20), literal_msdw(walk, 18, 20))


@pytest.mark.parametrize(
    ("top", "bottom", "reach", "expected"),
    [(6, -6, 5, [[7, 15]]), (5, -5, 5, []), (20, -2, 5, []), (2, -20, 5, []), (6, -6, 3, [])],
    ids=["pair", "not over theta", "shallow minimum", "low maximum", "out of reach"],
)
def test_pairing_and_span_rules(top, bottom, reach, expected):
    values = np.zeros(20)
    values[10], values[14] = top, bottom
    assert spikes(values, np.full(20, 3), theta=10, alpha=0.2, reach=reach).tolist() == expected


def with_bumps(rate, *bumps, noise=0.02):
    time = np.arange(round(10 * rate)) / rate
    samples = noise * np.random.default_rng(1).normal(size=len(time))
    for at, width in bumps:
        samples += np.cos(np.pi * np.clip((time - at) / width, -0.5, 0.5)) ** 2
    return samples


@pytest.mark.parametrize("rate", [100, 256, 1000])
@pytest.mark.parametrize("gain", [1e-6, -300])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_blinks_are_found_from_start_to_end_and_a_step_is_not(rate, gain, noise):
    samples = with_bumps(rate, (2, 0.3), (6, 0.4), noise=noise)
    samples[8 * rate :] += 1
    found = spans(step("msdw")(Signal(gain * samples, rate)))
    # The low-pass spreads each end by 0.05 s.
    assert found == pytest.approx(np.array([[1.8, 2.2], [5.75, 6.25]]), abs=0.07)


def test_only_chosen_channels_are_searched():
    signal = Signal([with_bumps(100, (2, 0.3)), with_bumps(100, (6, 0.3))], 100, ("Fp1", "O1"))
    assert spans(step("msdw", channels=["o1"])(signal)).mean(axis=1) == pytest.approx([6], abs=0.1)


def test_pop_is_found_among_heartbeats_and_they_are_not():
    beats = np.arange(0.5, 9.6, 0.9)
    samples = with_bumps(200, *((at + 0.25, 0.25) for at in beats), (4.7, 0.25), noise=0.01)
    signal = Signal(samples, 200, events={"beats": beats})
    found = spans(step("msdw", subtract_beats=True, polarity="both")(signal))
    assert found.mean(axis=1) == pytest.approx([4.7], abs=0.1)


def test_subtracting_beats_before_they_are_found_says_where_the_step_belongs():
    with pytest.raises(InputError, match="after beat_normalization"):
        step("msdw", subtract_beats=True)(Signal(with_bumps(100), 100))


def test_f1_on_labelled_blinks(data):
    assert blink_f1(data, lambda signal: spans(step("msdw")(signal))) >= 0.95
