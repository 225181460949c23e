import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import authcore
from authcore import InputError
from authcore_artifacts import tune_ttd

PROFILE = '# My armband.\nmodality = "emg"\n\n[[steps]]\nuse = "ttd"  # finds the clench\n'
LABELS = "path,onset_s,duration_s\narm.csv,2.5,3\narm.csv,8,3\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Two clenches, and three twitches of 0.2 s that are not labelled."""
    monkeypatch.chdir(tmp_path)
    time = np.arange(2800) / 200
    loud = (abs(time - 4) < 1.5) | (abs(time - 9.5) < 1.5)
    loud |= (abs(time[:, None] - [1, 6.7, 12.5]) < 0.1).any(axis=1)
    noise = np.random.default_rng(0).normal(size=2800)
    for name, samples in (("arm.csv", noise * np.where(loud, 10, 1)), ("rest.csv", noise)):
        np.savetxt(name, np.c_[time, samples], "%.4f", ",", header="time,emg", comments="")
    (tmp_path / "mine.toml").write_text(PROFILE)
    (tmp_path / "labels.csv").write_text(LABELS)
    return tmp_path


def tune(*arguments):
    return CliRunner().invoke(tune_ttd, ["labels.csv", *arguments], catch_exceptions=False).output


def test_best_window_passes_over_twitches_and_is_written_beside_the_comments(folder):
    best = json.loads(tune("--profile", "mine.toml", "--json"))["best"]
    assert best["detection"] > 0.98
    assert best["false_alarm"] < 0.02
    ttd = authcore.load_profile("mine.toml").steps[0].plugin
    assert (ttd.m1, ttd.r1) == (best["m1"], best["r1"])
    assert ttd.r1 * ttd.m / 200 > 0.2
    assert (folder / "mine.toml").read_text().startswith(PROFILE)


def test_built_in_profile_is_measured_and_never_written():
    path = authcore.load_profile("emg").path
    before = path.read_bytes()
    output = tune("--profile", str(path))
    assert "ROC" in output
    assert "--out" in output
    with pytest.raises(InputError, match="built-in"):
        tune("--out", str(path))
    assert path.read_bytes() == before


def test_another_file_is_not_overwritten():
    with pytest.raises(InputError, match="already exists"):
        tune("--out", "mine.toml")


def test_rest_recording_sets_zeta_to_its_maximum():
    tune("--profile", "mine.toml", "--rest", "rest.csv", "--out", "tuned.toml")
    rest = np.loadtxt("rest.csv", delimiter=",", skiprows=1)[:, 1]
    zeta = authcore.load_profile("tuned.toml").steps[0].plugin.zeta
    assert zeta == pytest.approx(np.abs(rest - rest.mean()).max(), rel=1e-3)


def test_spreadsheet_labels_give_the_same_result(folder):
    expected = tune("--json")
    (folder / "labels.csv").write_text("Path;Onset_s;Duration_s\narm.csv;2,5;3 s\narm.csv;8;3\n")
    assert tune("--json") == expected


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("arm.csv,nan,3", "line 2: onset_s"),
        ("arm.csv,1,-3", "line 2: duration_s"),
        ('arm.csv,"1,200",0.5', "line 2: onset_s"),
        ("arm.csv,2500,3000", "line 2 starts after"),
        ("arm.csv,0,14", "no time outside"),
        ("gone.csv,1,1", "does not exist"),
        ("", "no events"),
    ],
)
def test_bad_labels_are_named(folder, row, message):
    (folder / "labels.csv").write_text(f"path,onset_s,duration_s\n{row}\n")
    with pytest.raises(InputError, match=message):
        tune()


def test_command_loads_without_numpy():
    code = "import sys, authcore_artifacts; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
