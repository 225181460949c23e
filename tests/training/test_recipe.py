import csv
import json

import msgspec
import numpy as np
import pytest
import torch
from click.testing import CliRunner

import authcore
from authcore import InputError
from authcore.recognition.calibration import Calibration
from authcore.recognition.recognizer import Recognizer
from authcore_ecg import matchers
from training import corpus, networks, recipe, settings
from training.__main__ import commands
from training.folder import ResultFolder

TINY = """
[people]
batches = 6
per_batch = 64
[network]
width = 32
steps = 20
cohort = 100
[calibration]
people = 8
"""


def keep_rows(source, target, keep):
    with source.open(newline="") as file:
        rows = list(csv.DictReader(file))
    target.parent.mkdir(exist_ok=True)
    with target.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(row for index, row in enumerate(rows) if keep(index, row))


def first_people(entries, role, count):
    return list(dict.fromkeys(entry.person for entry in entries if entry.role == role))[:count]


def run(*words):
    result = CliRunner().invoke(commands, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture
def tiny(tmp_path):
    (tmp_path / "tiny.toml").write_text(TINY)
    return tmp_path / "tiny.toml"


@pytest.fixture
def little_data(data, tmp_path):
    folder, entries = tmp_path / "data", corpus.ptbxl(data)
    folder.mkdir()
    ill = [entry for entry in entries if entry.label != "normal"]
    chosen = {*first_people(ill, "training", 12), *first_people(entries, "training", 12)}
    chosen |= {*first_people(entries, "calibration", 8), *first_people(entries, "test", 6)}
    table = "ptbxl/ptbxl_database.csv"
    keep_rows(data / table, folder / table, lambda _, row: row["patient_id"] in chosen)
    keep_rows(data / "cinc2017/labels.csv", folder / "cinc2017/labels.csv", lambda at, _: at < 42)
    for name in ("ptbxl/records100", "cinc2017/A00"):
        (folder / name).symlink_to(data / name)
    return folder


def test_a_tiny_run_resumes_and_makes_weights_that_recognise(little_data, tiny, tmp_path, data):
    out = tmp_path / "run"
    command = ("train", out, "--data", little_data, "--settings", tiny)
    assert "Stage 3" not in run(*command, "--until", 2)
    resumed = run(*command)
    assert "beats.npz is up to date" in resumed
    assert "made two_lead.npz" in resumed

    profile = authcore.load_profile(out / "profile.toml")
    assert profile.model != authcore.load_profile("ecg").model
    assert msgspec.json.decode((out / "ecg.calibration.json").read_bytes(), type=Calibration).fits(
        profile
    )
    recognizer = Recognizer(profile)
    first, again, other = (
        recognizer.sample(authcore.read(data / f"ecgid/Person_{name}.hea", channel=0)).embedding
        for name in ("10/rec_1", "10/rec_2", "12/rec_1")
    )
    genuine, impostor = recognizer.compare(first, np.stack([again, other]))
    assert genuine > impostor
    assert "| two leads |" in (out / "report.md").read_text()
    assert len(json.loads((out / "gate.json").read_text())["disturbance_weights"]) == 4

    package = tmp_path / "package"
    package.mkdir()
    recipe.install(out, package)
    assert (
        matchers.EcgEmbedding(package / "embedding.npz").weights_digest == profile.matcher.weights
    )

    made = (out / "embedding.npz").read_bytes()
    (out / "embedding.npz").unlink()
    assert "two_lead.npz is up to date" in run(*command, "--until", 3)
    assert (out / "embedding.npz").read_bytes() == made


def test_fine_tuning_writes_a_profile_and_compares_it_with_the_shipped_one(data, tiny, tmp_path):
    (tmp_path / "records100").symlink_to(data / "ptbxl/records100")
    people = first_people(corpus.ptbxl(data), "validation", 12)
    manifest = tmp_path / "manifest.csv"
    keep_rows(data / "ptbxl/manifest.csv", manifest, lambda _, row: row["person"] in people)
    report = run("tune", manifest, tmp_path / "tuned", "--settings", tiny)
    assert "| as shipped |" in report
    assert "| tuned |" in report
    tuned = authcore.load_profile(tmp_path / "tuned/profile.toml")
    assert tuned.model != authcore.load_profile("ecg").model

    keep_rows(data / "ptbxl/manifest.csv", manifest, lambda _, row: row["person"] in people[:5])
    with pytest.raises(InputError, match="at least 12 people with two sessions"):
        run("tune", manifest, tmp_path / "tuned")


def test_nobody_in_the_ptbxl_manifest_is_trained_or_calibrated_on(data):
    listed = {
        row["person"] for _, row in authcore.read_rows(data / "ptbxl/manifest.csv", ["person"])
    }
    assert {e.person for e in corpus.ptbxl(data) if e.role in ("validation", "test")} == listed


@pytest.mark.parametrize("name", recipe.NETWORKS)
def test_numpy_runs_the_networks_as_torch_trained_them(name):
    weights = authcore.read_weights(matchers.FOLDER / name)[0]
    rows = weights["mean"] + np.random.default_rng(0).normal(0, 0.01, (5, len(weights["mean"])))
    tensors = {name: torch.tensor(array, dtype=torch.float32) for name, array in weights.items()}
    expected = networks.forward(tensors, torch.tensor(rows, dtype=torch.float32)).numpy()
    assert matchers.forward(weights, rows) == pytest.approx(expected, abs=1e-3)


def test_a_file_is_made_again_when_an_input_or_the_file_itself_has_changed(tmp_path):
    folder, source, written = ResultFolder(tmp_path, lambda _: None), tmp_path / "source", []

    def make(setting):
        folder.make("a", [source, setting], lambda path: written.append(path.write_text("a")))
        return len(written)

    source.write_text("1")
    assert [make(1), make(1), make(2)] == [1, 1, 2]
    source.write_text("2")
    assert make(2) == 3
    (tmp_path / "a").write_text("cut sh")
    assert [make(2), make(2)] == [4, 4]


@pytest.mark.parametrize(
    ("text", "problem"),
    [("[network]\nwidht = 3", "widht"), ("seed = -1", "seed"), ("people = 3", "people")],
)
def test_a_bad_setting_is_named(tmp_path, text, problem):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=f"mine.toml.*{problem}"):
        settings.load(tmp_path / "mine.toml")


def test_missing_data_and_an_unfinished_run_say_what_to_do(tmp_path):
    with pytest.raises(InputError, match="python -m training fetch"):
        run("train", tmp_path / "run", "--data", tmp_path)
    with pytest.raises(InputError, match="python -m training train"):
        run("install", tmp_path / "run", "--data", tmp_path)
