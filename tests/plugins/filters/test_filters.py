import numpy as np
import pytest
import scipy.signal

from authcore import InputError, Retry, Signal
from authcore_filters.filters import bandpass, notch
from harness.experiments import step


@pytest.mark.parametrize(("rate", "order"), [(250, 2), (512.5, 4), (2000, 1)])
def test_bandpass_equals_scipys_forward_and_backward_butterworth(rate, order):
    noise = np.random.default_rng(0).normal(size=100_000)
    sections = [
        scipy.signal.butter(order, hz, kind, fs=rate, output="sos")
        for hz, kind in ((0.7, "highpass"), (40, "lowpass"))
    ]
    expected = scipy.signal.sosfiltfilt(np.vstack(sections), noise)
    inner = slice(round(8 * rate), -round(8 * rate))
    assert np.abs(bandpass(noise, rate, 0.7, 40, order) - expected)[inner].max() < 1e-3


def test_offset_and_drift_leave_no_mark_on_the_ends_of_a_short_signal():
    time = np.arange(750) / 250
    wave = np.cos(2 * np.pi * 10 * time * 750 / 749)
    filtered = bandpass(wave + 30_000 + 500 * time, 250, 0.7, 40)
    assert np.abs(filtered - wave).max() < 0.02


def test_cutoff_above_nyquist_leaves_that_side_open():
    wave = np.sin(2 * np.pi * 35 * np.arange(800) / 80)
    filtered = step("bandpass", high_hz=45)(Signal(wave, 80)).samples[0]
    assert np.abs(filtered - wave)[100:-100].max() < 0.01


def test_band_wholly_above_nyquist_is_a_retry():
    with pytest.raises(Retry, match="rate too low"):
        step("bandpass", low_hz=60, high_hz=90)(Signal(np.arange(100.0), 100))


def test_band_upside_down_is_refused():
    with pytest.raises(InputError, match="low_hz must be below high_hz"):
        step("bandpass", low_hz=40, high_hz=1)


@pytest.mark.parametrize("rate", [100, 128, 250, 499.97, 2000])
@pytest.mark.parametrize("mains_hz", [50, 60])
def test_strong_hum_is_gone_up_to_the_first_and_last_sample(rate, mains_hz):
    time = np.arange(round(3 * rate)) / rate
    wave = 10_000 + np.sin(2 * np.pi * 3 * time)
    hum = 10 * np.sin(2 * np.pi * mains_hz * time + 1)
    assert np.abs(notch(wave + hum, rate, (50, 60), 2) - wave).max() < 0.03


def test_mains_that_would_alias_into_the_signal_is_not_notched():
    wave = np.sin(2 * np.pi * 4 * np.arange(640) / 64)
    assert np.array_equal(notch(wave, 64, (60,), 2), wave)


def test_median_removes_a_click_and_keeps_an_edge():
    edge = np.repeat([0.0, 1.0], 50)
    clicked = edge + 9 * (np.arange(100) == 20)
    assert np.array_equal(step("median", window_s=0.03)(Signal(clicked, 100)).samples[0], edge)
