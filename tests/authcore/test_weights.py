import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import authcore
import authcore_ecg
import authcore_spectral
from authcore import InputError
from authcore.recognition.calibration import builtin_calibration
from authcore.weights import read_weights

SPECTRAL = Path(authcore_spectral.__file__).parent
ECG = Path(authcore_ecg.__file__).parent
SHIPPED = {
    "ecg_embedding": ("ecg", ECG / "embedding.npz"),
    "ecg_linear": ("ecg", ECG / "linear.npz"),
    "eeg_spectrum": ("eeg", SPECTRAL / "eeg.npz"),
    "emg_pattern": ("emg", SPECTRAL / "emg.npz"),
}


def profile_naming(folder, matcher, weights='"mine.npz"'):
    steps = authcore.load_profile(SHIPPED[matcher][0]).path.read_text("utf-8")
    old = authcore.load_profile(SHIPPED[matcher][0]).matcher.name
    path = folder / "mine.toml"
    path.write_text(steps.replace(f'"{old}"', f'"{matcher}"\nweights = {weights}'), "utf-8")
    return authcore.load_profile(path)


@pytest.mark.parametrize("matcher", SHIPPED)
def test_weights_lie_beside_the_profile_and_count_by_their_contents(tmp_path, matcher):
    shutil.copy(SHIPPED[matcher][1], tmp_path / "mine.npz")
    copy = profile_naming(tmp_path, matcher)
    assert builtin_calibration(copy)

    with np.load(tmp_path / "mine.npz") as file:
        arrays = {name: file[name] for name in file.files}
    name = max(arrays, key=lambda name: arrays[name].size)
    np.savez(tmp_path / "mine.npz", **{**arrays, name: -arrays[name]})
    changed = profile_naming(tmp_path, matcher)
    assert changed.model != copy.model
    assert not builtin_calibration(changed)


@pytest.mark.parametrize("matcher", SHIPPED)
def test_the_weights_of_another_matcher_are_refused(tmp_path, matcher):
    for other in SHIPPED.keys() - {matcher}:
        shutil.copy(SHIPPED[other][1], tmp_path / "mine.npz")
        with pytest.raises(InputError, match=r"mine\.npz holds another matcher's weights"):
            profile_naming(tmp_path, matcher)


@pytest.mark.parametrize("value", ["3", '""', "true", '["a"]', '"a\\u0000"'])
def test_weights_must_be_a_file_name(tmp_path, value):
    with pytest.raises(InputError, match="option weights: expected a file name"):
        profile_naming(tmp_path, "eeg_spectrum", value)


@pytest.mark.parametrize(
    ("write", "problem"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.mkdir(), "not a file"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_bytes(pickle.dumps({"a": 1})), "plain numbers"),
        (lambda path: path.write_bytes((SPECTRAL / "emg.npz").read_bytes()[:999]), "damaged"),
        (lambda path: np.savez(path, a=np.array([{}], object)), "plain numbers"),
        (lambda path: np.savez(path, a=np.array(["1"])), "plain numbers"),
        (lambda path: np.savez(path, a=np.array([1j])), "plain numbers"),
        (lambda path: np.savez(path, a=np.array([np.nan])), "NaN"),
        (lambda path: np.savez(path, a=np.array([1e300])), "infinite"),
    ],
)
def test_a_bad_weights_file_is_named_with_its_fault(tmp_path, write, problem):
    write(tmp_path / "mine.npz")
    with pytest.raises(InputError, match=rf"mine\.npz.*{problem}"):
        read_weights(tmp_path / "mine.npz")
