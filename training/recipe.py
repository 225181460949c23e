"""The ECG recipe's stages, in order, and putting what they made into the package."""

import functools
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import tomlkit

import authcore
from authcore import InputError
from authcore.recognition.profile import Profile, config_folder
from authcore.recognition.recognizer import Recognizer
from authcore.weights import read_weights
from authcore_ecg import models
from authcore_ecg.anatomy import COLUMNS
from authcore_ecg.waves import Floats
from training import beats, calibrating, corpus, fitness, fitting, gate, networks, report
from training.days import Days
from training.folder import ResultFolder, save_arrays
from training.hearts import Hearts
from training.settings import DaySettings, Settings

STAGES = ("beats", "gate", "days", "networks", "weights", "calibrations and report")
INSTALLED = ("embedding.npz", "linear.npz", "gate.json", "fitness.npz")


def train(folder: ResultFolder, data: Path, settings: Settings, until: int = len(STAGES)) -> None:
    """Run the stages up to number `until`. Each passes over the files that are up to date."""
    run = _Run(folder, data, settings)
    stages = (run.beats, run.gate, run.days, run.networks, run.weights, run.calibrations)
    for number, (name, stage) in enumerate(zip(STAGES[:until], stages, strict=False), 1):
        folder.say(f"Stage {number} of {len(STAGES)}: {name}")
        stage()


def install(made: Path, package: Path = models.FOLDER) -> None:
    """Copy a run's weights into the package. Its calibrations must then be fitted again."""
    if missing := [name for name in INSTALLED if not (made / name).is_file()]:
        raise InputError(f"{made} has no {missing[0]}; run `python -m training train {made}`.")
    models.load(made / "embedding.npz", networks=True)
    models.load(made / "linear.npz", networks=False)
    for name in INSTALLED:
        shutil.copyfile(made / name, package / name)


def calibrate_package(folder: ResultFolder, data: Path, settings: Settings) -> None:
    """Fit the shipped calibrations to the weights, steps and looks that the package has now."""
    profile = authcore.load_profile("ecg")
    fitted = calibrating.calibrate(folder, data, profile, None, settings.calibration.people)
    _write_calibrations(config_folder(), fitted)
    folder.say(report.by_sensor(fitted))


def extracted(folder: ResultFolder, entries: Sequence[corpus.Entry], profile: Profile) -> Path:
    """The file of the training people's beats."""
    chosen = [entry for entry in entries if entry.role == "training"]
    inputs = [chosen, [(step.name, step.options(), step.revision) for step in profile.steps]]
    return folder.make("beats.npz", inputs, lambda path: beats.extract(chosen, profile).save(path))


def write_profile(folder: Path, profile: Profile) -> None:
    """A copy of the profile that uses the folder's weights."""
    document = tomlkit.parse(profile.path.read_text("utf-8"))
    document["matcher"] = {"use": calibrating.DEFAULT_MATCHER, "weights": "embedding.npz"}
    (folder / "profile.toml").write_text(tomlkit.dumps(document), "utf-8")


class _Run:
    def __init__(self, folder: ResultFolder, data: Path, settings: Settings) -> None:
        self._folder, self._data, self._settings = folder, data, settings
        self._profile = authcore.load_profile("ecg")
        self._beats = folder.path / "beats.npz"
        self._days: dict[str, Path] = {}
        self._networks: list[Path] = []

    def beats(self) -> None:
        extracted(self._folder, corpus.ptbxl(self._data) + corpus.cinc(self._data), self._profile)

    def gate(self) -> None:
        share = self._settings.gate.refused_share
        self._folder.make(
            "gate.json",
            [self._beats, share],
            lambda path: path.write_text(gate.fit(beats.Beats.load(self._beats), share), "utf-8"),
        )
        entries = corpus.ptbxl(self._data) + corpus.cinc(self._data)
        self._folder.make("fitness.npz", [self._beats], functools.partial(fitness.train, entries))

    def days(self) -> None:
        for number, (name, member) in enumerate(self._settings.members.items()):
            seed = [self._settings.seed, number]
            inputs = [self._beats, self._settings.hearts, member.days, seed]
            write = functools.partial(self._write_days, member.days, seed)
            self._days[name] = self._folder.make(f"days/{name}.npy", inputs, write)

    def networks(self) -> None:
        for number, (name, member) in enumerate(self._settings.members.items()):
            for copy in range(member.networks):
                seed = [self._settings.seed, number, copy]
                days = next(iter(self._days.values())), self._days[name]
                inputs = [days, self._settings.network, member.treble, member.steps, seed]
                write = functools.partial(self._write_network, name, seed)
                self._networks.append(
                    self._folder.make(f"networks/{name}-{copy}.npz", inputs, write)
                )

    def weights(self) -> None:
        settings = self._settings
        inputs = [self._days, settings.members, settings.model, settings.cohort]
        for name, parts in (("linear.npz", []), ("embedding.npz", self._networks)):
            self._folder.make(name, [inputs, parts], functools.partial(self._write_model, parts))
        write_profile(self._folder.path, self._profile)

    def calibrations(self) -> None:
        folder, data, profile = self._folder, self._data, self._profile
        people = self._settings.calibration.people
        fitted = calibrating.calibrate(folder, data, profile, folder.path, people)
        _write_calibrations(folder.path, fitted)
        recognizers = {
            name: Recognizer(calibrating.with_matcher(profile, name, folder.path))
            for name in fitted
        }
        groups = {
            f"PTB-XL, {role}": calibrating.returning(folder, data, role, profile)
            for role in ("validation", "test")
        }
        text = f"{report.across_days(recognizers, groups)}\n{report.by_sensor(fitted)}"
        (folder.path / "report.md").write_text(text, "utf-8")
        folder.say(f"\n{text}")

    @functools.cached_property
    def _hearts(self) -> Hearts:
        return Hearts(beats.Beats.load(self._beats), self._settings.hearts)

    @functools.cached_property
    def _mean(self) -> Floats:
        first = np.load(next(iter(self._days.values())), mmap_mode="r")
        return np.asarray(first[:, 0].mean(axis=(0, 1), dtype=np.float64), np.float32)

    @functools.cached_property
    def _strangers(self) -> Floats:
        kinds, seed = enumerate(self._settings.cohort.values()), self._settings.seed
        sites = [Days(self._hearts, days, [seed, number, 0, 1]).batches() for number, days in kinds]
        return np.concatenate([each[:, 0].reshape(-1, COLUMNS) for each in sites])

    def _write_days(self, days: DaySettings, seed: list[int], path: Path) -> None:
        np.save(path, Days(self._hearts, days, seed).batches())

    def _write_network(self, name: str, seed: list[int], path: Path) -> None:
        member, settings = self._settings.members[name], self._settings.network
        batches = np.load(self._days[name])
        batches -= self._mean
        start = networks.untrained(fitting.whitening(batches, treble=member.treble), settings, seed)
        save_arrays(path, networks.fit(start, batches, settings, member.steps, seed))

    def _write_model(self, parts: Sequence[Path], path: Path) -> None:
        model, members = self._settings.model, self._settings.members
        discriminants = [
            fitting.discriminants(
                np.load(self._days[name], "r"), model.discriminants, treble=m.treble
            )
            for name, m in members.items()
        ]
        arrays = {"mean": self._mean, "discriminants": np.stack(discriminants)}
        shares = [member.linear_share for member in members.values()]
        if parts:
            arrays |= networks.stacked([read_weights(part)[0] for part in parts])
            shares += [
                m.network_share / m.networks for m in members.values() for _ in range(m.networks)
            ]
        dimensions = model.dimensions if parts else model.discriminants
        arrays["fusion"] = fitting.fusion(arrays, shares, self._strangers, dimensions)
        save_arrays(path, fitting.with_cohort(arrays, self._strangers))


def _write_calibrations(folder: Path, fitted: Mapping[str, calibrating.Fitted]) -> None:
    for matcher, each in fitted.items():
        (folder / calibrating.file_name(matcher)).write_bytes(each.calibration.to_json())
