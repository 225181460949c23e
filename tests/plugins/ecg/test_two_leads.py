import contextlib
from types import SimpleNamespace

import numpy as np
import pytest

import authcore
from authcore import InputError, Retry, Signal
from authcore.recognition.calibration import builtin_calibration
from authcore.recognition.consistency import enrollment_samples
from authcore.recognition.looks import Recording, observe
from authcore.recognition.recognizer import Recognizer
from authcore_ecg.beat_normalization import BeatNormalization
from authcore_ecg.matchers import EcgEmbedding, EcgTwoLead
from support.ecg import NORMAL, draw, rhythm
from support.sites import Bench, live

NOISE = np.random.default_rng(0).normal(size=5000)
TIMES = np.arange(5000) / 500
LEAD_II = ((-0.16, 0.025, 0.2), (0.005, 0.012, 1.2), (0.035, 0.01, -0.1), (0.25, 0.05, 0.45))


@pytest.fixture(scope="module")
def two_lead():
    return Recognizer(authcore.load_profile("ecg_two_lead"))


@pytest.fixture(scope="module")
def patients(data):
    """Leads I and II of three people, for 10 s at 500 Hz."""
    names = ("JS00002", "JS00004", "JS00008")
    return [authcore.read(data / f"chapman/{name}.hea", channel="I,II").samples for name in names]


def leads(first, second):
    return Signal(np.stack([first, second]), 500, ("I", "II"))


def refusals(recognizer, signal):
    return [seen.retry for seen in observe(recognizer, Recording(signal))]


def test_both_leads_are_cut_together_and_keep_their_relative_size_and_sign():
    peaks = rhythm()
    downward = [(at, width, -0.4 * height) for at, width, height in NORMAL]
    signal = leads(draw(peaks).samples[0], draw(peaks, downward, seed=1).samples[0])
    epochs = BeatNormalization(leads=2, quality_gate=False)(signal).epochs
    r_peaks = epochs.samples[epochs.kept, :, round(0.3 * 500)].mean(axis=0)
    assert r_peaks == pytest.approx([1, -0.4], abs=0.06)


def test_a_channel_beyond_the_leads_is_left_as_it_is():
    ecg = draw(rhythm()).samples[0]
    result = BeatNormalization()(Signal(np.stack([ecg, ecg[::-1]]), 500, ("ECG", "PPG")))
    assert (result.samples[1] == ecg[::-1]).all()
    assert result.epochs.channels == ("ECG",)


def test_two_leads_of_one_channel_say_what_the_profile_lacks():
    with pytest.raises(InputError, match="channels"):
        BeatNormalization(leads=2)(draw(rhythm()))


@pytest.mark.parametrize(("gain", "noise"), [(1, 0), (0.4, 0), (-2, 0), (1, 0.05), (1.5, 0.3)])
@pytest.mark.parametrize("lead", [0, 1])
def test_one_lead_on_both_inputs_is_a_retry_that_says_so(two_lead, patients, lead, gain, noise):
    for samples in patients:
        one = samples[lead]
        found = refusals(two_lead, leads(one, gain * one + 3 + noise * one.std() * NOISE))
        assert all(found)
        assert found[-1].reason == "same lead twice"


@pytest.mark.parametrize(
    "dead",
    [
        pytest.param(0 * NOISE, id="zero"),
        pytest.param(512 + 0 * NOISE, id="constant"),
        pytest.param(0.003 * NOISE, id="faint noise"),
        pytest.param(0.5 * NOISE, id="loud noise"),
        pytest.param(np.sin(2 * np.pi * 50 * TIMES) + 0.01 * NOISE, id="hum"),
        pytest.param(0.01 * NOISE.cumsum(), id="drift"),
    ],
)
def test_a_dead_input_is_a_retry_that_names_it(two_lead, patients, dead):
    first, second = patients[1]
    for name, signal in (("II", leads(first, dead)), ("I", leads(dead, second))):
        found = refusals(two_lead, signal)
        assert all(found)
        assert f"lead {name} has no heartbeat" in found[-1].advice


@pytest.mark.parametrize(("gain", "reason"), [(1, "same lead twice"), (0, "dead input")])
def test_a_miswired_sensor_is_not_waited_on_until_the_last_look(two_lead, gain, reason):
    one = draw(rhythm()).samples[0]
    signal, waits = leads(np.tile(one, 4), gain * np.tile(one, 4)), []

    def until(seconds):
        waits.append(seconds)
        return signal.crop(0, seconds)

    looks = list(observe(two_lead, SimpleNamespace(until=until)))
    assert [seen.retry.reason for seen in looks[-2:]] == [reason, reason]
    assert max(waits) == looks[-1].end < two_lead.profile.looks_s[-1]


def test_an_unfit_second_input_is_named(two_lead, patients):
    first, second = patients[1]
    smoothed = np.convolve(second, np.ones(25) / 25, "same")
    assert refusals(two_lead, leads(first, smoothed))[-1].unfit_sensor


@pytest.mark.parametrize("record", ["02000/02358", "09000/09677", "19000/19949", "20000/20731"])
def test_a_fast_heart_or_extra_beats_do_not_stop_an_enrollment(two_lead, data, record):
    signal = authcore.read(data / f"ptbxl/records100/{record}_lr.hea", channel="I,II")
    assert enrollment_samples(two_lead, [signal], builtin_calibration(two_lead.profile))


def test_neither_matcher_reads_the_others_templates(two_lead, recognizer, patients):
    both = two_lead.sample(leads(*patients[0])).features
    one = recognizer.sample(Signal(patients[0][0], 500)).features
    assert both["lead_beats"].shape[1:] == (2, 150)
    for matcher, foreign in ((EcgEmbedding(), both), (EcgTwoLead(), one)):
        with pytest.raises(Retry, match="other leads"):
            matcher.embed(foreign)


@pytest.mark.parametrize("replayed", [0, 1])
def test_a_replay_of_either_lead_is_caught(two_lead, patients, replayed):
    history = [two_lead.fingerprint(leads(*patients[0]))]
    mixed = patients[1].copy()
    assert not two_lead.is_replay(two_lead.fingerprint(leads(*mixed)), history)
    mixed[replayed] = 2 * patients[0][replayed]
    assert two_lead.is_replay(two_lead.fingerprint(leads(*mixed).crop(2, 9)), history)


def test_two_people_cannot_share_an_enrollment(two_lead, patients):
    calibration = builtin_calibration(two_lead.profile)
    assert enrollment_samples(two_lead, [leads(*patients[0])], calibration, others_enrolled=True)
    with pytest.raises(Retry):
        enrollment_samples(
            two_lead, [leads(*np.hstack(patients[:2]))], calibration, others_enrolled=True
        )


def test_error_rates_on_other_days_of_people_never_trained_on(data, tmp_path):
    header, *rows = (data / "ptbxl/manifest.csv").read_text().splitlines()
    some = [f"{data}/ptbxl/{row}" for row in rows if int(row.split(",")[1]) % 8 == 0]
    (tmp_path / "manifest.csv").write_text("\n".join([header, *some]))
    report = authcore.evaluate(tmp_path / "manifest.csv", "ecg_two_lead").to_json()
    assert report["fmr"] <= 1.5e-3
    assert report["cross_session"]["fnmr"] <= 0.15


def test_a_live_visit_is_learned_and_cannot_be_replayed(tmp_path):
    site = Bench(tmp_path / "home")
    engine = authcore.Engine(site.context, authcore.load_profile("ecg_two_lead"))
    first, later = (
        leads(
            *(draw(rhythm(seed=seed), waves, seed=seed).samples[0] for waves in (NORMAL, LEAD_II))
        )
        for seed in (1, 2)
    )
    with contextlib.closing(site.context):
        engine.enroll("a", first)
        engine.roster.set("a", badge="42")
        assert engine.verify("a", sensor=live(later), badge="42").accepted
        (stored,) = engine.roster.show("a")["modalities"].values()
        assert len(stored["learned"]) == 1
        assert engine.verify("a", sensor=live(later), badge="42").code == "replayed"
