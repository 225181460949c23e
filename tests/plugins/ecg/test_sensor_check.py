import numpy as np
import pytest
from scipy.signal import butter, resample_poly, sosfilt, sosfiltfilt

import authcore
from authcore import Signal
from authcore.recognition.looks import Recording, observe
from authcore_ecg import sensor_check


def band(low_hz, high_hz, run=sosfilt):
    return lambda x: run(butter(2, [low_hz, high_hz], "band", fs=500, output="sos"), x)


def clipped(x):
    x = band(0.5, 45, sosfiltfilt)(x)
    return np.minimum(x, 0.4 * np.quantile(x, 0.999))


UNFIT = [
    ("narrow band", band(7, 24)),
    ("narrow band", band(7, 24, sosfiltfilt)),
    ("narrow band", band(4, 100)),
    ("smoothed", lambda x: np.convolve(x, np.ones(20), "valid")),
    ("smoothed", band(0.3, 10)),
    ("clipped", clipped),
]
FIT = {
    "a monitor": lambda x: Signal(band(0.5, 40)(x), 500),
    "a Polar H10": lambda x: Signal(resample_poly(band(0.7, 40)(x), 13, 50), 130),
    "100 Hz": lambda x: Signal(resample_poly(x, 1, 5, padtype="line"), 100),
}


@pytest.mark.parametrize("person", [2, 10, 24])
@pytest.mark.parametrize(("reason", "sensor"), UNFIT)
def test_an_unfit_sensor_is_named(recognizer, ecgid, person, reason, sensor):
    signal = Signal(sensor(ecgid(person, 1).samples[0]), 500)
    retry = authcore.inspect(signal, recognizer.profile).retry
    assert (retry.reason, retry.unfit_sensor) == (reason, True)
    assert not any(seen.sample for seen in observe(recognizer, Recording(signal)))


@pytest.mark.parametrize("person", [10, 24, 52])
@pytest.mark.parametrize("sensor", FIT)
def test_a_fit_sensor_is_usable(recognizer, ecgid, person, sensor):
    assert authcore.inspect(FIT[sensor](ecgid(person, 1).samples[0]), recognizer.profile).usable


@pytest.mark.parametrize("seed", range(4))
def test_clipped_hum_is_never_usable(recognizer, seed):
    random, time = np.random.default_rng(seed), np.arange(1000) / 250
    for _ in range(50):
        tones = np.sin(2 * np.pi * np.outer(time, [50, random.uniform(1, 120)]))
        hum = np.clip(random.uniform(1, 20) * tones @ [1, random.uniform(0.2, 1)], -1, 1)
        assert not authcore.inspect(Signal(hum, 250), recognizer.profile).usable


def test_a_profile_may_do_without_the_check(ecgid, tmp_path):
    path = tmp_path / "own.toml"
    path.write_text('modality = "ecg"\n[[steps]]\nuse = "beat_normalization"\nsensor_check = false')
    assert authcore.inspect(Signal(clipped(ecgid(10, 1).samples[0]), 500), path).usable


@pytest.fixture
def finger(data):
    return lambda name: authcore.read(data / f"heartprint/{name}.hea").crop(0, 8)


def test_a_broad_beat_is_not_blamed_on_the_sensor_but_averaging_is(tmp_path, finger):
    with authcore.Engine.create(tmp_path / "site") as engine:
        assert engine.enroll("Eva", finger("012/rec_1"), finger("012/rec_2")).templates == 2
        averaged = np.convolve(finger("050/rec_1").samples[0], np.ones(10), "valid")
        with pytest.raises(authcore.Retry, match="smoothed"):
            engine.enroll("Bo", Signal(averaged, 250))


def test_a_borderline_fault_stops_only_a_sites_first_enrollment(tmp_path, finger, monkeypatch):
    def enroll_borderline():
        with monkeypatch.context() as patch:
            patch.setattr(sensor_check, "likeliest_fault", lambda *_: (0.5, "smoothed"))
            return engine.enroll("Eva", finger("012/rec_1"))

    with authcore.Engine.create(tmp_path / "site") as engine:
        with pytest.raises(authcore.Retry, match="enrol someone else first"):
            enroll_borderline()
        engine.enroll("Ada", finger("002/rec_1"))
        assert enroll_borderline().templates == 1
