import functools

import numpy as np
import pytest
import scipy.signal

import authcore
from authcore import Retry, Signal
from authcore.recognition.calibration import builtin_calibration
from authcore.recognition.recognizer import Recognizer

MUSE = ("TP9", "AF7", "AF8", "TP10")


@functools.cache
def recognizer(name):
    return Recognizer(authcore.load_profile(name))


def embed(name, signal):
    return recognizer(name).sample(signal).embedding


def score(name, probe, enrolled):
    return recognizer(name).compare(embed(name, probe), embed(name, enrolled)[None])[0]


def threshold(name):
    return builtin_calibration(recognizer(name).profile).threshold(0.001)


def eeg(person, take=0, channels=MUSE):
    """Falling noise and an alpha rhythm, with the person's own frequency and mixing."""
    traits, count = np.random.default_rng(person), len(channels)
    noise = np.random.default_rng([person, take, 1]).normal(size=(2, count, 20 * 256))
    alpha = scipy.signal.lfilter(*scipy.signal.iirpeak(traits.uniform(8, 12), 6, fs=256), noise[0])
    sources = scipy.signal.lfilter([1], [1, -0.9], noise[1]) + 15 * alpha
    return Signal(
        (np.eye(count) + 0.4 * traits.normal(size=(count, count))) @ sources, 256, channels
    )


def emg(person, take=0, count=8):
    """Rest and clench in turn, with the person's own pattern over the channels."""
    traits, time = np.random.default_rng(person), np.arange(4000) / 200
    noise = np.random.default_rng([person, take, 2]).normal(size=(2, count, 4000))
    muscles = np.diff(noise[0], prepend=0) * traits.uniform(4, 30, size=(count, 1))
    muscles += traits.uniform(0, 0.8, size=(count, 1)) * np.roll(muscles, 1, axis=0)
    return Signal(noise[1] + muscles * (time % 10 > 5), 200)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("eeg", eeg),
        ("eeg", functools.partial(eeg, channels=("Cz", "Pz", "Oz"))),
        ("emg", emg),
        ("emg", functools.partial(emg, count=4)),
    ],
)
def test_each_person_is_most_like_themselves(name, make):
    enrolled = np.array([embed(name, make(person)) for person in range(4)])
    scores = [recognizer(name).compare(embed(name, make(p, 1)), enrolled) for p in range(4)]
    assert np.argmax(scores, axis=1).tolist() == [0, 1, 2, 3]


def test_unit_and_channel_order_do_not_change_an_eeg():
    signal = eeg(0)
    other = Signal(1e-6 * signal.samples[::-1], 256, tuple(f"EEG {n}" for n in MUSE[::-1]))
    assert embed("eeg", other) == pytest.approx(embed("eeg", signal), abs=1e-4)


@pytest.mark.parametrize("direction", [1, -1])
def test_turned_or_flipped_armband_still_matches_and_combines(direction):
    turned = Signal(np.roll(emg(0, 1).samples[::direction], 3, axis=0), 200)
    assert score("emg", turned, emg(0)) > threshold("emg")
    both = recognizer("emg").combine([embed("emg", emg(0)), embed("emg", turned)])
    probe = embed("emg", emg(0, 2))
    alone, combined = recognizer("emg").compare(probe, np.array([embed("emg", turned), both]))
    assert combined > alone


def test_different_montages_share_a_length_and_never_match():
    signals = [eeg(0), eeg(0, channels=tuple("abcd")), eeg(0, channels=("Cz",))]
    signals.append(eeg(0, channels=tuple(f"E{n}" for n in range(64))))
    embeddings = np.array([embed("eeg", signal) for signal in signals])
    scores = np.array([recognizer("eeg").compare(probe, embeddings) for probe in embeddings])
    assert np.array_equal(scores > threshold("eeg"), np.eye(4))
    assert recognizer("eeg").combine(list(embeddings[:2])) == pytest.approx(embeddings[1])


@pytest.mark.parametrize("count", [1, 2, 40])
def test_emg_takes_any_number_of_channels(count):
    assert score("emg", emg(0, count=count), emg(0, count=count)) > threshold("emg")
    assert score("emg", emg(0, count=count), emg(0)) < -100


@pytest.mark.parametrize(("name", "make"), [("eeg", eeg), ("emg", emg)])
def test_dead_channel_and_gap_do_not_break_a_recording(name, make):
    samples = make(0).samples.copy()
    samples[1], samples[:, 1500:1700] = 0, np.nan
    assert np.isfinite(score(name, make(0).replace(samples=samples), make(0)))


@pytest.mark.parametrize("name", ["eeg", "emg"])
@pytest.mark.parametrize("kind", ["flat", "short", "white", 1.2, 10, 50])
def test_non_signals_are_a_retry_even_when_the_log_calls_them_activity(name, kind):
    time = np.arange(5000) / 250
    noise = np.random.default_rng(0).normal(size=(8, 5000))
    samples = {"flat": 0 * noise, "short": noise[:, :250].cumsum(axis=1), "white": noise}.get(kind)
    if samples is None:
        samples = np.sin(2 * np.pi * kind * time) + 0.01 * noise
    log = {"ttd": {"zeta": 1e-3, "noise": [1] * 8, "unit": "", "active_windows": 9}}
    for prior in ({}, log):
        with pytest.raises(Retry):
            recognizer(name).sample(Signal(samples, 250), prior)


@pytest.mark.parametrize("name", ["eeg", "emg"])
def test_profile_is_calibrated_and_says_that_it_is_experimental(name):
    assert builtin_calibration(recognizer(name).profile)
    assert "experimental" in recognizer(name).profile.notice
