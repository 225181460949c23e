"""The ECG recipe, as numbered stages; installing what it made; and fine-tuning."""

import collections
import functools
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomlkit

import authcore
from authcore import InputError
from authcore.recognition.profile import Profile
from authcore_ecg import matchers
from authcore_ecg.waves import Floats
from training import beats, calibrating, corpus, gate, networks, sensor_check
from training.folder import ResultFolder, save_arrays
from training.people import People
from training.settings import Settings

NETWORKS = {"embedding.npz": 1, "two_lead.npz": 2}
"""Each network's file, and how many leads it reads."""
INSTALLED = (*NETWORKS, "linear.npz", "gate.json", "sensor_check.npz")
FEWEST_TO_TUNE = 12


@dataclass(frozen=True)
class Run:
    """Where a run reads and writes, and its settings."""

    folder: ResultFolder
    data: Path
    settings: Settings

    @functools.cached_property
    def entries(self) -> list[corpus.Entry]:
        """Every recording of both data sets."""
        return corpus.ptbxl(self.data) + corpus.cinc(self.data)

    @property
    def beats(self) -> Path:
        """What stage 1 made."""
        return self.folder.path / "beats.npz"


def stage_1_beats(run: Run) -> None:
    """mean beats of each training recording"""
    _extract(run.folder, run.entries)


def stage_2_gate(run: Run) -> None:
    """the quality gate, and the check for an unfit sensor"""
    share, training = run.settings.gate.refused_share, _of_role(run.entries, "training")

    def write_gate(path: Path) -> None:
        path.write_text(gate.fit(beats.Beats.load(run.beats), share), "utf-8")

    run.folder.make("gate.json", [run.beats, share], write_gate)
    run.folder.make("sensor_check.npz", [run.beats], lambda to: sensor_check.train(training, to))


def stage_3_weights(run: Run) -> None:
    """a network for each profile, and the linear baseline"""
    settings = run.settings

    @functools.lru_cache(maxsize=1)
    def examples(leads: int) -> tuple[Floats, Floats]:
        return _examples(run.beats, leads, settings)

    def write(name: str, path: Path) -> None:
        batches, strangers = examples(NETWORKS.get(name, 1))
        if name in NETWORKS:
            start = networks.untrained(batches, settings.network, settings.seed)
            model = networks.fit(start, batches, settings.network, settings.seed)
        else:
            model = networks.linear(batches)
        save_arrays(path, networks.with_cohort(model, strangers))

    inputs = [run.beats, settings.people, settings.network, settings.seed]
    for name in ("linear.npz", *NETWORKS):
        run.folder.make(name, inputs, functools.partial(write, name))


def stage_4_calibrations(run: Run) -> None:
    """thresholds, and error rates on held-out people"""
    folder, people = run.folder, run.settings.calibration.people
    thresholds = calibrating.calibrate_all(run.data, folder.path, folder.path, people)
    profiles = {
        "one lead": _write_profile(folder.path / "profile.toml", "ecg", "embedding.npz"),
        "two leads": _write_profile(folder.path / "two_lead.toml", "ecg_two_lead", "two_lead.npz"),
    }
    tested = [entry for entry in _of_role(run.entries, "test") if entry.label == "normal"]
    _report(folder, tested, profiles, f"## Validation people\n\n{thresholds}\n")


STAGES = (stage_1_beats, stage_2_gate, stage_3_weights, stage_4_calibrations)


def train(folder: ResultFolder, data: Path, settings: Settings, until: int = len(STAGES)) -> None:
    """Run the stages up to number `until`. Each passes over the files that are up to date."""
    run = Run(folder, data, settings)
    for number, stage in enumerate(STAGES[:until], 1):
        folder.say(f"Stage {number} of {len(STAGES)}: {stage.__doc__}")
        stage(run)


def install(made: Path, package: Path = matchers.FOLDER) -> None:
    """Copy a run's weights into the package. Its calibrations must then be fitted again."""
    for name in INSTALLED:
        if not (made / name).is_file():
            raise InputError(f"{made} has no {name}; run `python -m training train {made}`.")
    for matcher in (matchers.EcgEmbedding, matchers.EcgLinear, matchers.EcgTwoLead):
        matcher(made / matcher.file_name)  # It refuses a damaged file.
    for name in INSTALLED:
        shutil.copyfile(made / name, package / name)


def tune(folder: ResultFolder, manifest: Path, settings: Settings) -> None:
    """Write one-lead weights for the manifest's sensor, a profile that names them, and a report."""
    entries = corpus.own(manifest)
    visits = collections.Counter(person for person, _ in {(e.person, e.day) for e in entries})
    count = sum(days > 1 for days in visits.values())
    if count < FEWEST_TO_TUNE:
        raise InputError(
            f"Fine-tuning needs at least {FEWEST_TO_TUNE} people with two sessions each, "
            f"and {manifest} has {count}; record more."
        )
    extracted, shipped = _extract(folder, entries), matchers.FOLDER / "embedding.npz"

    def write(path: Path) -> None:
        batches, strangers = _examples(extracted, 1, settings)
        start: networks.Arrays = dict(authcore.read_weights(shipped)[0])
        del start["cohort"]
        model = networks.fit(start, batches, settings.network, settings.seed)
        save_arrays(path, networks.with_cohort(model, strangers))

    folder.make("embedding.npz", [extracted, shipped, settings], write)
    tuned = _write_profile(folder.path / "profile.toml", "ecg", "embedding.npz")
    profiles = {"as shipped": authcore.load_profile("ecg"), "tuned": tuned}
    _report(folder, _of_role(entries, "test"), profiles)


def _of_role(entries: Sequence[corpus.Entry], role: corpus.Role) -> list[corpus.Entry]:
    return [entry for entry in entries if entry.role == role]


def _extract(folder: ResultFolder, entries: Sequence[corpus.Entry]) -> Path:
    chosen, profile = _of_role(entries, "training"), authcore.load_profile("ecg")
    inputs = [chosen, [(step.name, step.options(), step.revision) for step in profile.steps]]
    return folder.make("beats.npz", inputs, lambda path: beats.extract(chosen, profile).save(path))


def _examples(extracted: Path, leads: int, settings: Settings) -> tuple[Floats, Floats]:
    """Batches of people on two days, and the cohort's strangers."""
    people = People(beats.Beats.load(extracted), leads, settings.people, settings.seed)
    batches = np.array([people.batch() for _ in range(settings.people.batches)])
    return batches, people.strangers(settings.network.cohort)


def _write_profile(path: Path, builtin: str, weights: str) -> Profile:
    """Write a copy of a built-in profile that names the weights beside it."""
    profile = authcore.load_profile(builtin)
    document = tomlkit.parse(profile.path.read_text("utf-8"))
    document["matcher"] = {**document.unwrap()["matcher"], "weights": weights}
    path.write_text(tomlkit.dumps(document), "utf-8")
    return authcore.load_profile(path)


def _report(
    folder: ResultFolder,
    tested: Sequence[corpus.Entry],
    profiles: Mapping[str, Profile],
    text: str = "",
) -> None:
    """Write report.md: `text`, and then each profile's error rates on the tested people."""
    manifest = corpus.write_manifest(folder.path / "tested.csv", tested)
    text += "## Test people\n\n| profile | genuine trials | EER | FNMR at a true FMR of 0.1% |\n"
    text += "|---|---|---|---|\n"
    for name, profile in profiles.items():
        result = authcore.evaluate(manifest, profile)
        genuine = result.trials.best[result.trials.cross_session]
        threshold = np.quantile(np.nan_to_num(result.impostor_scores, nan=-100), 0.999)
        eer, fnmr = result.to_json()["cross_session"]["eer"], np.mean(~(genuine > threshold))
        rates = f"{eer:.1%} | {fnmr:.0%}" if len(genuine) else " | "
        text += f"| {name} | {len(genuine)} | {rates} |\n"
    (folder.path / "report.md").write_text(text, "utf-8")
    folder.say(f"\n{text}")
