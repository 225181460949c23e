"""MATLAB, .npz and JSON, in which the recording stands among other variables."""

import json
import struct
import zlib

import numpy as np
import pytest

from authcore import InputError
from support.recordings import COUNT, WAVE, mat, npz

TIMES = np.arange(COUNT) / 250
BOTH = np.stack([-WAVE, WAVE], 1)
WRITERS = {".npz": npz, ".json": lambda **v: json.dumps(v, default=np.ndarray.tolist)}
FLAT = {
    "plain": {"ecg": WAVE, "fs": 250},
    "unnamed": {"x": WAVE[:, None], "Fs": 250.0, "peaks": np.arange(20) * 70, "age": 30},
    "times": {"t": TIMES, "y": WAVE},
    "times in a matrix": {"ecg": np.stack([TIMES, WAVE])},
    "two sensors": {"ppg": np.tile(-WAVE, 2), "ppg_fs": 500, "ecg": WAVE, "ecg_fs": 250},
    "other rates": {"heart_rate": 61, "mains_freq": 50, "signal": WAVE, "samplingRate": "250 Hz"},
    "interval": {"ecg": WAVE, "dt": 0.004},
    "labels": {"data": BOTH.T, "ch_names": ["Resp", "ECG"], "sfreq": 250},
    "biopac": {"data": BOTH, "labels": ["PPG100C", "ECG100C"], "isi": 4, "isi_units": "ms"},
}


def assert_is_the_wave(signal, warnings=0):
    assert (signal.rate_hz, len(signal.warnings)) == (250, warnings)
    np.testing.assert_allclose(signal.samples, [WAVE], atol=1e-6)


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("layout", FLAT)
def test_the_samples_and_their_rate_are_found(read, layout, suffix):
    assert_is_the_wave(read(WRITERS[suffix](**FLAT[layout]), suffix))


@pytest.mark.parametrize(
    "variables",
    [
        {"rec": {"signal": WAVE, "header": {"fs": 250}}},
        {"acc": {"x": np.tile(WAVE, 2), "fs": 50}, "ecg": {"values": WAVE, "fs": 250}},
        {
            "a": {"title": "Resp", "interval": 0.01, "values": -WAVE},
            "b": {"title": "ECG", "interval": 0.004, "values": WAVE},
        },
    ],
    ids=["header", "sensors", "spike2"],
)
def test_structures_are_looked_into(read, variables):
    assert_is_the_wave(read(WRITERS[".json"](**variables), ".json"))
    assert_is_the_wave(read(mat(7.3, **variables), "x.mat"))


@pytest.mark.parametrize("version", [4, 7, 7.3])
def test_each_version_of_matlab_is_read(read, version):
    variables = FLAT["biopac"] if version == 4 else {"recording": FLAT["biopac"]}
    assert_is_the_wave(read(mat(version, **variables), "x.mat"))


@pytest.mark.parametrize("content", [mat(7, ecg=WAVE), npz(ecg=WAVE)], ids=["mat", "npz"])
def test_a_file_that_is_cut_short_is_refused(read, content):
    with pytest.raises(InputError, match="damaged"):
        read(content[:-900], "x.mat", rate=250)


def test_a_rate_of_a_megahertz_is_refused_with_the_limit(read):
    with pytest.raises(InputError, match="limit of 10 to 50,000 Hz"):
        read(npz(ecg=WAVE, fs=1e6), ".npz")


def test_eeglabs_channels_have_their_labels(read):
    places = np.array([("Fp1", 1.0), ("ECG", 2.0), ("Fp2", 3.0)], [("labels", "O"), ("X", "O")])
    fields = {"data": np.stack([-WAVE, WAVE, -WAVE]), "srate": 250, "times": TIMES * 1000}
    content = mat(7, EEG={**fields, "chanlocs": places})
    assert_is_the_wave(read(content, ".set"))


def test_fieldtrips_cells_are_looked_into(read):
    def cell(*items):
        return np.array([*items, None], object)[:-1]

    fields = {"label": cell("Resp", "ECG"), "trial": cell(BOTH.T), "time": cell(TIMES)}
    assert_is_the_wave(read(mat(7, data=fields, notes=cell("a", np.ones(3))), "x.mat"))


def test_labcharts_joined_channels_are_taken_apart(read):
    content = mat(
        4,
        data=np.concatenate([-WAVE[:600], WAVE]),
        datastart=[[1], [601]],
        dataend=[[600], [600 + COUNT]],
        samplerate=[[100], [250]],
        titles=["Flow", "ECG "],
    )
    assert_is_the_wave(read(content, "x.mat"))


@pytest.mark.parametrize("suffix", WRITERS)
def test_neither_a_rate_nor_a_channel_is_guessed(read, suffix):
    with pytest.raises(InputError, match="--rate"):
        read(WRITERS[suffix](ecg=WAVE, heart_rate=250), suffix)
    content = WRITERS[suffix](left=-WAVE[:900], right=WAVE, fs=250)
    with pytest.raises(InputError, match=r"--channel.*left.*right"):
        read(content, suffix)
    assert_is_the_wave(read(content, suffix, channel="right"))
    assert_is_the_wave(read(content, suffix, channel=1))


@pytest.mark.parametrize("suffix", WRITERS)
def test_times_that_disagree_with_the_rate_are_reported(read, suffix):
    signal = read(WRITERS[suffix](ecg=WAVE, time=TIMES * 1.05, fs=250), suffix)
    assert "its times give 238" in signal.warnings[0]


def test_a_pickle_in_an_archive_is_passed_over(read):
    signal = read(npz(about=np.array({"a": 1}), ecg=WAVE, fs=250), ".npz")
    assert_is_the_wave(signal, warnings=1)
    with pytest.raises(InputError, match="ecg as a pickle, which is never loaded"):
        read(npz(ecg=WAVE.astype(object)), ".npz")


def test_a_bomb_is_refused_by_what_it_claims(read):
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(10**6))
    with pytest.raises(InputError, match="damaged"):
        read(mat(7) + struct.pack("<II", 15, len(packed)) + packed, "x.mat")
    with pytest.raises(InputError, match="limit of 25 million"):
        read(npz(True, ecg=np.zeros(26_000_000, np.int8)), ".npz")


def test_hdf5_that_points_into_another_file_is_not_followed(read, tmp_path):
    import h5py

    (tmp_path / "other").write_bytes(WAVE.tobytes())
    (tmp_path / "r.mat").write_bytes(mat(7.3, fs=250))
    with h5py.File(tmp_path / "r.mat", "r+") as file:
        file.create_dataset("ecg", (COUNT,), float, external=str(tmp_path / "other"))
    with pytest.raises(InputError, match="no list of samples"):
        read((tmp_path / "r.mat").read_bytes(), "x.mat")
