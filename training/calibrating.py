"""The thresholds that ship: those of a site that has no evidence of its own yet."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
from scipy.sparse.csgraph import connected_components

from authcore.recognition.calibration import Calibration, deviate
from authcore.recognition.profile import Profile, configure
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.thresholds import in_deviates
from authcore.registry import builtin_registry
from authcore.signal import BoolArray
from authcore_ecg.waves import Floats
from training import corpus
from training.folder import ResultFolder
from training.trials import DISTORTING, ORDINARY, SENSORS, Trials, measured

SOURCE = "held-out PTB-XL and CinC 2017 recordings"
FMR = 1e-3
_LEAST_DOUBT = 0.2
DEFAULT_MATCHER = "ecg_embedding"
WEIGHTS = {"ecg_embedding": "embedding.npz", "ecg_linear": "linear.npz", "ecg_correlation": None}

Site = tuple[str, str]
"""A data set, and the sensor that it was put through."""


@dataclass(frozen=True)
class Fitted:
    """A matcher's calibration, and the impostors' scores on each data set and sensor."""

    calibration: Calibration
    impostors: Mapping[Site, Floats]


def file_name(matcher: str) -> str:
    """The name under which a matcher's calibration ships."""
    return f"{'ecg' if matcher == DEFAULT_MATCHER else matcher}.calibration.json"


def with_matcher(profile: Profile, name: str, weights: Path | None) -> Profile:
    """The profile with another matcher, whose weights are in the folder `weights` or else ship."""
    table = {"use": name}
    if weights and (file := WEIGHTS[name]):
        table["weights"] = str(weights / file)
    return dataclasses.replace(
        profile, matcher=configure(table, builtin_registry(), name, "matcher")
    )


def returning(folder: ResultFolder, data: Path, role: str, profile: Profile) -> Trials:
    """The PTB-XL patients of that role, who have a normal ECG on several days."""
    entries = [e for e in corpus.ptbxl(data) if e.role == role and e.label == "normal"]
    return measured(folder, role, entries, profile)


def calibrate(
    folder: ResultFolder, data: Path, profile: Profile, weights: Path | None, people: int
) -> dict[str, Fitted]:
    """Fit each matcher to sites of `people`, one for each data set through each sensor.

    The ordinary sensors give the thresholds, and the distorting ones the margin that a site keeps
    until it has measured its own. All have healthy hearts, which are the harder impostors.
    """
    sites = _sites(folder, data, profile, people)
    validation = returning(folder, data, "validation", profile)
    count = len(
        {e.person for (_, by), site in sites.items() if by in ORDINARY for e in site.entries}
    )
    fitted: dict[str, Fitted] = {}
    strangers: dict[Site, BoolArray] = {}
    for matcher in WEIGHTS:
        recognizer = Recognizer(with_matcher(profile, matcher, weights))
        scores = {name: site.scores(recognizer) for name, site in sites.items()}
        # The best matcher comes first, and it says for all who is a stranger.
        strangers = strangers or {name: _strangers(sites[name], scores[name]) for name in sites}
        impostors = {name: scores[name][strangers[name]] for name in sites}
        calibration = Calibration.fit(
            _pooled(impostors, ORDINARY),
            profile=recognizer.profile,
            source=SOURCE,
            people=count,
            genuine=validation.across_days(recognizer)[0],
        )
        doubt = _doubt(calibration, _pooled(impostors, DISTORTING))
        fitted[matcher] = Fitted(msgspec.structs.replace(calibration, doubt=doubt), impostors)
    return fitted


def _pooled(impostors: Mapping[Site, Floats], sensors: Collection[str]) -> Floats:
    return np.concatenate([each for (_, sensor), each in impostors.items() if sensor in sensors])


def _doubt(calibration: Calibration, distorted: Floats) -> float:
    """How many deviates stricter it must be to hold the usual rate on the distorting sensors."""
    needed = float(in_deviates(calibration, np.quantile(distorted, 1 - FMR))) - deviate(FMR)
    return round(max(needed, _LEAST_DOUBT), 3)


def _sites(folder: ResultFolder, data: Path, profile: Profile, people: int) -> dict[Site, Trials]:
    sites = {}
    for source, entries in (("ptbxl", corpus.ptbxl(data)), ("cinc2017", corpus.cinc(data))):
        held_out = {e.person: e for e in entries if e.role == "calibration" and e.label == "normal"}
        for number, sensor in enumerate(SENSORS):
            order = np.random.default_rng(number).permutation(sorted(held_out))
            chosen = [held_out[person] for person in order[:people]]
            trials = measured(folder, f"{source}-{number}", chosen, profile, sensor)
            sites[source, sensor] = trials
    return sites


def _strangers(site: Trials, scores: Floats) -> BoolArray:
    """Which compared pairs are two people. CinC names nobody, and a few people are in it twice.

    By Chauvenet's rule, they are the pairs beyond the score that a normal tail gives less than one
    pair of strangers. Any that it misses can only raise a threshold.
    """
    compared = np.isfinite(scores) & ~np.eye(len(scores), dtype=bool)
    others = scores[compared]
    if len(others) < 2000 or site.entries[0].source != "cinc2017":
        return np.asarray(compared)
    line = np.polyfit([deviate(0.1), deviate(1e-3)], np.quantile(others, [0.9, 1 - 1e-3]), 1)
    alike = scores > np.polyval(line, deviate(0.5 / len(others)))
    _, person = connected_components(alike, directed=False)
    return np.asarray(compared & (person[:, None] != person))
