import numpy as np
import pytest
import pywt
import scipy.ndimage

from authcore import InputError, Signal
from authcore_filters.dwt_morphology import shrink_decimated, shrink_invariant
from harness.experiments import denoised_snr_db, step


def pulses(rate, seconds=8):
    time = np.arange(round(seconds * rate)) / rate
    train = np.exp(-(((time % 0.8 - 0.4) / 0.015) ** 2))
    return time, train - train.mean()


def test_options_reach_the_published_form():
    raw = 1000 + 2000 * pulses(360)[1] + 100 * np.random.default_rng(0).normal(size=2880)
    delta = np.sqrt(2 * np.log(len(raw)) * 1000 * np.log(raw.mean()))
    coarse, *details = pywt.wavedec(raw, "sym4", level=3)
    smooth = pywt.waverec([coarse, *(np.where(abs(d) <= delta, 0, d) for d in details)], "sym4")
    opened = scipy.ndimage.grey_opening(smooth, 73, mode="mirror")
    expected = smooth - scipy.ndimage.grey_closing(opened, 109, mode="mirror")
    published = step(
        "dwt_morphology", levels=3, threshold="offset", shrinkage="hard", polarity="positive",
        baseline_hz=0, highpass_hz=0,
    )  # fmt: skip
    assert np.allclose(published(Signal(raw, 360)).samples[0], expected)


def test_invariant_shrinkage_is_the_mean_over_all_shifts():
    noise = np.random.default_rng(1).normal(size=1024)
    spun = [np.roll(shrink_decimated(np.roll(noise, n), "sym4", 3, 1.5), -n) for n in range(8)]
    difference = shrink_invariant(noise, "sym4", 3, 1.5) - np.mean(spun, axis=0)
    assert np.abs(difference[100:-100]).max() < 1e-9


@pytest.mark.parametrize("rate", [128, 360, 512.5, 2000])
def test_defaults_remove_noise_and_drift_at_any_rate(rate):
    time, clean = pulses(rate)
    noise = 0.05 * np.random.default_rng(2).normal(size=len(time))
    result = step("dwt_morphology")(Signal(clean + noise + np.sin(time) + 900, rate))
    assert np.std((result.samples[0] - clean)[round(rate) : -round(rate)]) < 0.6 * 0.05


@pytest.mark.parametrize("gain", [-1, 1e-6, -1e6])
def test_unit_and_polarity_do_not_matter(gain):
    raw = pulses(250)[1] + 0.05 * np.random.default_rng(3).normal(size=2000)
    denoise = step("dwt_morphology")
    scaled = denoise(Signal(gain * raw, 250)).samples / gain
    assert np.allclose(scaled, denoise(Signal(raw, 250)).samples)


@pytest.mark.parametrize("wavelet", ["sym44", "bior2.2"])
def test_unfit_wavelet_is_refused_by_name(wavelet):
    with pytest.raises(InputError, match=wavelet):
        step("dwt_morphology", wavelet=wavelet)


def test_snr_on_mit_bih_is_above_14_db_and_a_bandpass(data):
    ours = denoised_snr_db(data, step("dwt_morphology"))
    assert ours > max(14, denoised_snr_db(data, step("bandpass")))
