import numpy as np
import pytest

from authcore import Retry, Signal, load_profile
from authcore.recognition.looks import Recording, observe
from authcore.recognition.recognizer import Recognizer
from support.simulated import heartbeat


@pytest.fixture(scope="module")
def recognizer():
    return Recognizer(load_profile())


def after(lead_s, kind):
    ecg = heartbeat("a", 1, 45)
    count = round(lead_s * ecg.rate_hz)
    noise = np.random.default_rng(0).normal(0, ecg.samples.std() / 10, count)
    lead = {"noise": noise, "flat": noise * 0, "missing": noise * np.nan}[kind]
    return Signal(np.append(lead + np.median(ecg.samples), ecg.samples), ecg.rate_hz)


@pytest.mark.parametrize("kind", ["noise", "flat", "missing"])
@pytest.mark.parametrize("lead_s", [7, 18, 61])
def test_looks_start_where_the_signal_does_and_are_no_more(recognizer, kind, lead_s):
    lengths = recognizer.profile.looks_s
    usable = [seen for seen in observe(recognizer, Recording(after(lead_s, kind))) if seen.sample]
    assert 1 <= len(usable) <= len(lengths)
    assert lead_s < usable[0].end <= lead_s + 2 * lengths[0]


def test_signal_beyond_the_limit_is_not_sought(recognizer):
    looks = list(observe(recognizer, Recording(after(30, "flat")), limit=25))
    assert [seen.end for seen in looks if seen.retry] == list(recognizer.profile.looks_s)
    assert not any(seen.sample for seen in looks)


def test_end_of_a_short_recording_stands_for_the_next_look(recognizer):
    looks = observe(recognizer, Recording(heartbeat("a", 1, 7)))
    assert [seen.end for seen in looks] == [3, 4, 7]


def test_last_look_at_a_file_reaches_across_a_dropout(recognizer):
    ecg = heartbeat("a", 1, 70)
    samples = ecg.samples.copy()
    samples[:, round(10 * ecg.rate_hz) : round(40 * ecg.rate_hz)] = np.nan
    dropout = Recording(Signal(samples, ecg.rate_hz))
    assert [seen.end for seen in observe(recognizer, dropout)] == [3, 4, 9, 50]
    assert [seen.end for seen in observe(recognizer, dropout, limit=25)] == [3, 4, 9, 25]


def test_one_window_that_passes_amid_noise_is_no_start(recognizer, monkeypatch):
    noise, sample = after(40, "noise").crop(0, 40), recognizer.sample(heartbeat("a"))
    lucky = noise.crop(12, 12 + recognizer.profile.looks_s[0]).samples

    def by_chance(signal, prior):
        if not np.array_equal(signal.samples, lucky):
            raise Retry("not a heartbeat")
        passed.append(signal)
        return sample

    passed = []
    monkeypatch.setattr(recognizer, "sample", by_chance)
    assert not any(seen.sample for seen in observe(recognizer, Recording(noise)))
    assert len(passed) == 1
