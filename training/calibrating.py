"""The calibrations that ship, fitted to held-out PTB-XL patients.

The patients are dealt into sites, and everyone outside a site is an impostor at it.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

import authcore
from authcore import Features
from authcore.evaluation.trials import on_every_core
from authcore.recognition.calibration import Calibration
from authcore.recognition.looks import Recording, observe
from authcore.recognition.profile import Profile, builtin_profiles, configure
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Member, adapted
from authcore.registry import builtin_registry
from authcore.signal import BoolArray, FloatArray
from authcore.text import read_rows
from training import corpus
from training.corpus import Entry

FMR = 1e-3
SITE_SIZE = 50
UNKNOWN_SENSOR_MARGIN = 0.65
"""In standard deviates. It was chosen with Heartprint at hand, and is the only number that was."""
# For each built-in profile: its matchers, the first being its own, and the files of their weights.
MATCHERS = {
    "ecg": {"ecg_embedding": "embedding.npz", "ecg_linear": "linear.npz", "ecg_correlation": ""},
    "ecg_two_lead": {"ecg_two_lead": "two_lead.npz"},
}


@dataclass(frozen=True)
class Recorded:
    """One recording's features as an enrolment, if it is usable, and at each look by its length."""

    entry: Entry
    whole: Features | None
    looks: dict[float, Features]


def calibrate_all(data: Path, weights: Path | None, into: Path, people: int = 600) -> str:
    """Write a calibration for each ECG matcher, and return a Markdown table of them.

    Args:
        data: The folder that holds `ptbxl`.
        weights: A folder of newly trained weights, or None for the installed ones.
        into: Where the `*.calibration.json` files go.
        people: How many patients to use at most.
    """
    healthy = [entry for entry in corpus.ptbxl(data) if entry.label == "normal"]
    held_out = list({e.person: e for e in healthy if e.role == "calibration"}.values())[:people]
    returning = [entry for entry in healthy if entry.role == "validation"][:people]
    strangers = _surely_two_people(data, held_out)
    lines = [
        "| matcher | comparisons | threshold for 0.1% | FNMR on other days |",
        "|---" * 4 + "|",
    ]
    for name in sorted(MATCHERS.keys() & builtin_profiles().keys()):
        recognizers = {
            matcher: Recognizer(with_matcher(authcore.load_profile(name), matcher, weights))
            for matcher in MATCHERS[name]
        }
        first = next(iter(recognizers.values()))
        impostors, visits = _recorded(first, held_out), _recorded(first, returning)
        for matcher, recognizer in recognizers.items():
            genuine = _genuine_scores(recognizer, visits)
            fitted = _fit(recognizer, _impostor_scores(recognizer, impostors), strangers, genuine)
            stem = name if recognizer is first else matcher
            (into / f"{stem}.calibration.json").write_bytes(fitted.to_json())
            threshold = fitted.threshold(FMR)
            fnmr = np.mean(~(genuine >= threshold))
            lines.append(f"| `{matcher}` | {fitted.comparisons:,} | {threshold:.3f} | {fnmr:.1%} |")
    return "\n".join(lines) + "\n"


def with_matcher(profile: Profile, name: str, weights: Path | None) -> Profile:
    """The profile with another matcher, whose weights are in the folder `weights` or else ship."""
    table = {"use": name}
    file = next(files[name] for files in MATCHERS.values() if name in files)
    if weights and file:
        table["weights"] = str(weights / file)
    matcher = configure(table, builtin_registry(), name, "matcher")
    return dataclasses.replace(profile, matcher=matcher)


def _fit(
    recognizer: Recognizer, scores: FloatArray, strangers: BoolArray, genuine: FloatArray
) -> Calibration:
    profile, source = recognizer.profile, "held-out PTB-XL patients"
    fitted = Calibration.fit(
        scores[strangers], profile=profile, source=source, people=len(scores), genuine=genuine
    )
    without_first_look = dataclasses.replace(profile, looks_s=profile.looks_s[1:])
    return msgspec.structs.replace(
        fitted, unknown_sensor_margin=UNKNOWN_SENSOR_MARGIN, also_fits=(without_first_look.digest,)
    )


def _surely_two_people(data: Path, entries: Sequence[Entry]) -> BoolArray:
    """Some patients have two ids, so pairs of one sex and about one year of birth are left out."""
    columns, patients = ("patient_id", "sex", "age", "recording_date"), {}
    for _, row in read_rows(data / "ptbxl/ptbxl_database.csv", columns):
        born = int(row["recording_date"][:4]) - float(row["age"] or 0)
        patients[str(int(float(row["patient_id"])))] = float(row["sex"]), born
    sex, born = np.array([patients[entry.person] for entry in entries]).T
    return np.asarray((sex[:, None] != sex) | (np.abs(born[:, None] - born) > 1))


def _recorded(recognizer: Recognizer, entries: Sequence[Entry]) -> list[Recorded]:
    def record(entry: Entry) -> Recorded:
        signal, whole = authcore.read(entry.path, channel=recognizer.profile.channels or 0), None
        with contextlib.suppress(authcore.Retry):
            whole = recognizer.sample(signal).features
        seen = observe(recognizer, Recording(signal))
        return Recorded(
            entry, whole, {s.end - s.start: s.sample.features for s in seen if s.sample}
        )

    return list(on_every_core(record, entries))


def _best_scores(
    recognizer: Recognizer, probes: Sequence[Recorded], sites: Sequence[Sequence[Recorded]]
) -> FloatArray:
    """Each probe's best score against each member of each site. NaN where either is unusable."""
    looks = [recognizer.embed(features) for probe in probes for features in probe.looks.values()]
    owners = [row for row, probe in enumerate(probes) for _ in probe.looks]
    blocks = []
    for site in sites:
        enrolled = {at: recognizer.embed(each.whole) for at, each in enumerate(site) if each.whole}
        members = [Member(b"", each, [each]) for each in enrolled.values()]
        best = np.full((len(probes), len(site)), np.nan)
        if members:
            references, normalization = np.stack([*enrolled.values()]), adapted(recognizer, members)
            scores = recognizer.scores(looks, references, normalization)
            np.fmax.at(best, np.ix_(owners, list(enrolled)), scores)
        blocks.append(best)
    return np.hstack(blocks)


def _impostor_scores(recognizer: Recognizer, recordings: Sequence[Recorded]) -> FloatArray:
    size = min(SITE_SIZE, len(recordings) // 2)
    sites = [recordings[start : start + size] for start in range(0, len(recordings), size)]
    site_of = np.arange(len(recordings)) // size
    scores = _best_scores(recognizer, recordings, sites)
    return np.where(site_of[:, None] == site_of, np.nan, scores)


def _genuine_scores(recognizer: Recognizer, recordings: Sequence[Recorded]) -> FloatArray:
    """Of other days against the first. They set no threshold: `doctor` estimates from them."""
    firsts = {each.entry.person: each for each in reversed(recordings)}
    later = [each for each in recordings if each.entry.day != firsts[each.entry.person].entry.day]
    if not later:
        return np.empty(0)
    scores = _best_scores(recognizer, later, [list(firsts.values())])
    return np.asarray(scores[np.equal.outer([each.entry.person for each in later], list(firsts))])
