"""Train and calibrate the `eeg` and `emg` profiles, and print their error rates.

    AUTHCORE_TEST_DATA=... python -m training.spectral_train [--dry-run] [--unseen]

Every figure and every calibration score comes from people whom the model that scored them had not
seen. `--unseen` adds the false-match rates of people who had no part in the threshold either. The
shipped weights are fitted to everyone, so `authcore evaluate` on these data sets flatters them.
"""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import hashlib
import io
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist

import msgspec
import numpy as np

import authcore
from authcore import Features, Retry, Signal
from authcore.recognition import pipeline
from authcore.recognition.calibration import Calibration
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Recognizer
from authcore.signal import BoolArray
from authcore_spectral.matchers import (
    FloatArray,
    SpectralModel,
    fallback_name,
    load_models,
    model_name,
)
from training.spectral_fit import Example, dump_models, fit_fallback, fit_montage

ROOT = Path(__file__).resolve().parents[1]
DATA_SETS = {"eeg": ("eeg-mat", "eeg-muse"), "emg": ("emg-myo",)}
TURNS = {"eeg": 1, "emg": 8}
FALLBACK_CHANNELS = (1, 2, 4)
FOLDS, REPEATS, PARTS = 4, 8, 4
TAIL = 0.01
FMRS = (0.01, 0.001)
TAIL_START, MARGIN = 0.1, 3


@dataclass(frozen=True)
class Take:
    """One recording: what would be enrolled (None if it is refused), and each look as a probe."""

    person: str
    example: Example | None
    looks: Sequence[Features]


@dataclass(frozen=True)
class Scores:
    """Each attempt's best score over its looks. NaN is an attempt that was refused."""

    genuine: FloatArray
    impostor: FloatArray

    def mapped(self, shift: float, scale: float) -> Scores:
        return Scores((self.genuine - shift) * scale, (self.impostor - shift) * scale)

    def eer(self) -> float:
        """The equal error rate, with a refusal as a rejection."""
        genuine, impostor = (np.sort(np.nan_to_num(s, nan=-np.inf)) for s in vars(self).values())
        fnmr = np.searchsorted(genuine, impostor, "right") / len(genuine)
        fmr = 1 - np.searchsorted(impostor, impostor, "right") / len(impostor)
        at = np.abs(fnmr - fmr).argmin()
        return float(fnmr[at] + fmr[at]) / 2

    def standardizing(self) -> tuple[float, float]:
        """The shift and scale that give the impostors' median and tail those of a normal curve."""
        median, tail = np.nanquantile(self.impostor, [0.5, 1 - TAIL])
        return float(median), -NormalDist().inv_cdf(TAIL) / float(tail - median)


Sets = Mapping[str, Sequence[Take]]


def takes_of(manifest: Path, recognizer: Recognizer) -> list[Take]:
    """Every recording of a manifest, through the profile's own steps."""

    def features(signals: Sequence[Signal], *, processed: bool) -> Iterator[Features]:
        for signal in signals:
            with contextlib.suppress(Retry):
                steps = () if processed else recognizer.profile.steps
                yield recognizer.extract(pipeline.run(signal, steps))

    takes = []
    for _, row in authcore.read_rows(manifest, ("path", "person")):
        signal = authcore.read(manifest.parent / row["path"], modality=recognizer.profile.modality)
        example = None
        with contextlib.suppress(Retry):
            done = pipeline.run(signal, recognizer.profile.steps)
            size = done.seconds / PARTS
            parts = features(
                [done.crop(n * size, (n + 1) * size) for n in range(PARTS)], processed=True
            )
            example = Example(row["person"], recognizer.extract(done), list(parts))
        ends = {min(look, signal.seconds) for look in recognizer.profile.looks_s}
        looks = features([signal.crop(0, end) for end in sorted(ends)], processed=False)
        takes.append(Take(row["person"], example, list(looks)))
    return takes


def with_models(profile: Profile, models: Mapping[str, SpectralModel]) -> Profile:
    """The profile, with these in place of its matcher's shipped weights."""
    assert profile.matcher
    matcher = dataclasses.replace(profile.matcher.plugin)
    data = dump_models(models)
    with np.load(io.BytesIO(data)) as arrays:
        vars(matcher)["_trained"] = load_models(arrays), hashlib.sha256(data).hexdigest()
    return dataclasses.replace(
        profile, matcher=dataclasses.replace(profile.matcher, plugin=matcher)
    )


def held_out(
    profile: Profile, takes: Sequence[Take], fitted: Mapping[str, SpectralModel]
) -> Scores:
    """Enrol each person's first take, and probe everyone with every later one."""
    recognizer = Recognizer(with_models(profile, fitted))
    first = {take.person: take for take in reversed(takes)}
    enrolled = {p: recognizer.embed(t.example.whole) for p, t in first.items() if t.example}
    references = np.stack(list(enrolled.values()))
    genuine, impostor = list[float](), list[float]()
    for take in (take for take in takes if take is not first[take.person]):
        looks = [recognizer.compare(recognizer.embed(look), references) for look in take.looks]
        best = dict(zip(enrolled, np.max(looks, axis=0), strict=True)) if looks else {}
        for person in first:
            (genuine if person == take.person else impostor).append(best.get(person, np.nan))
    return Scores(np.array(genuine), np.array(impostor))


def examples_of(takes: Sequence[Take]) -> list[Example]:
    return [take.example for take in takes if take.example]


def cross_validate(profile: Profile, takes: Sequence[Take], repeats: int = REPEATS) -> Scores:
    """Scores within each fold of people, from a model of the other folds."""
    people = sorted({take.person for take in takes})
    random = np.random.default_rng(0)
    results = []
    for _ in range(repeats):
        for fold in np.array_split(random.permutation(people), FOLDS):
            seen = examples_of([take for take in takes if take.person not in fold])
            models = {model_name(seen[0].whole): fit_montage(seen, TURNS[profile.modality])}
            results.append(held_out(profile, [t for t in takes if t.person in fold], models))
    return _pooled(results)


def as_unknown_montage(profile: Profile, sets: Sets, name: str, channels: int) -> Scores:
    """The fallback's scores on groups of a set's channels, for each half of its people."""
    takes = sets[name]
    people = sorted({take.person for take in takes})
    count = examples_of(takes)[0].whole["channel"].shape[1]
    results = []
    for half in (people[::2], people[1::2]):
        seen = [examples_of([t for t in each if t.person not in half]) for each in sets.values()]
        models = {fallback_name(channels): fit_fallback(seen)}
        for start in range(0, count, channels):
            group = slice(start, start + channels)
            tested = [_only(take, group) for take in takes if take.person in half]
            results.append(held_out(profile, tested, models))
    return _pooled(results)


def _only(take: Take, channels: slice) -> Take:
    def narrowed(features: Features) -> Features:
        table = features["channel"][:, channels].copy()
        return {"channel": table, "montage": features["montage"]}

    example = take.example and Example(take.person, narrowed(take.example.whole), ())
    return Take(take.person, example, [narrowed(look) for look in take.looks])


def _pooled(results: Sequence[Scores]) -> Scores:
    return Scores(
        np.concatenate([r.genuine for r in results]), np.concatenate([r.impostor for r in results])
    )


def fit_montages(
    profile: Profile, sets: Sets, repeats: int = REPEATS
) -> tuple[dict[str, SpectralModel], Calibration, dict[str, Scores]]:
    """A model of each data set's montage, one calibration, and each set's held-out scores."""
    models, scores = {}, {}
    for name, takes in sets.items():
        examples, raw = examples_of(takes), cross_validate(profile, takes, repeats)
        shift, scale = raw.standardizing()
        model = fit_montage(examples, TURNS[profile.modality])
        models[model_name(examples[0].whole)] = dataclasses.replace(model, shift=shift, scale=scale)
        scores[name] = raw.mapped(shift, scale)
    impostors = _distinct([each.impostor for each in scores.values()], list(sets.values()))
    calibration = Calibration.fit(
        impostors,
        profile=profile,
        source=f"{' and '.join(sets)}, cross-validated by person",
        people=sum(len({take.person for take in takes}) for takes in sets.values()),
    )
    return models, _with_margin(calibration, impostors), scores


def _with_margin(calibration: Calibration, impostors: FloatArray) -> Calibration:
    """Thresholds no lower than an exponential tail gives for a third of each rate.

    A few look-alike pairs make these scores' tail heavier than a normal one, and so few people
    may hold none of them.
    """
    start = np.quantile(impostors, 1 - TAIL_START)
    decay = np.mean(impostors[impostors > start] - start)

    def on_tail(rate: float) -> float:
        return float(start + decay * np.log(TAIL_START * MARGIN / rate))

    pairs = zip(calibration.rates, calibration.thresholds, strict=True)
    thresholds = [max(own, on_tail(rate)) if rate < TAIL_START else own for rate, own in pairs]
    last, far = calibration.rates[-1], calibration.rates[-1] / 100
    slope = (on_tail(far) - on_tail(last)) / (
        NormalDist().inv_cdf(last) - NormalDist().inv_cdf(far)
    )
    return msgspec.structs.replace(calibration, thresholds=tuple(thresholds), slope=slope)


def unseen_fmrs(profile: Profile, sets: Sets) -> dict[str, FloatArray]:
    """Each set's false-match rate at `FMRS`, with training and calibration done on other people."""
    random = np.random.default_rng(1)
    people = {name: sorted({take.person for take in takes}) for name, takes in sets.items()}
    passed: dict[str, list[BoolArray]] = {name: [] for name in sets}
    for _ in range(REPEATS):
        folds = [np.array_split(random.permutation(each), FOLDS) for each in people.values()]
        for fold in map(np.concatenate, zip(*folds, strict=True)):
            seen = {
                name: [t for t in takes if t.person not in fold] for name, takes in sets.items()
            }
            models, calibration, _ = fit_montages(profile, seen, repeats=2)
            thresholds = np.array([calibration.threshold(fmr) for fmr in FMRS])
            for name, takes in sets.items():
                scores = held_out(profile, [t for t in takes if t.person in fold], models)
                passed[name].append(scores.impostor[:, None] >= thresholds)
    return {name: np.concatenate(each).mean(axis=0) for name, each in passed.items()}


def train(
    profile: Profile, sets: Sets
) -> tuple[dict[str, SpectralModel], Calibration, dict[str, Scores]]:
    """The models to ship, their calibration, and the held-out scores of each data set."""
    models, calibration, scores = fit_montages(profile, sets)
    fallback = fit_fallback([examples_of(takes) for takes in sets.values()])
    for channels in FALLBACK_CHANNELS:
        raws = {
            name: as_unknown_montage(profile, sets, name, channels)
            for name, takes in sets.items()
            if examples_of(takes)[0].whole["channel"].shape[1] >= channels
        }
        # Of the devices at hand, the one whose impostors score highest sets the scale.
        shift, scale = max(
            (r.standardizing() for r in raws.values()), key=lambda s: s[0] + 3 / s[1]
        )
        models[fallback_name(channels)] = dataclasses.replace(fallback, shift=shift, scale=scale)
        for name, raw in raws.items():
            scores[f"{name}, {channels} ch. as an unknown montage"] = raw.mapped(shift, scale)
    return models, calibration.made_for(with_models(profile, models)), scores


def _distinct(impostors: Sequence[FloatArray], sets: Sequence[Sequence[Take]]) -> FloatArray:
    """Thin the scores to the number of different trials, since repeats of one are no evidence."""
    thinned = []
    for scores, takes in zip(impostors, sets, strict=True):
        people = len({take.person for take in takes})
        trials = (len(takes) - people) * (people - 1)
        count = round(trials * (1 - (1 - 1 / FOLDS) ** REPEATS))
        thinned.append(np.nanquantile(scores, (np.arange(count) + 0.5) / count))
    return np.concatenate(thinned)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train and calibrate the eeg and emg profiles.")
    parser.add_argument("--dry-run", action="store_true", help="print the figures, write nothing")
    parser.add_argument(
        "--unseen", action="store_true", help="also test the thresholds on people new to them"
    )
    arguments = parser.parse_args()
    if not (data := os.environ.get("AUTHCORE_TEST_DATA")):
        parser.error("set AUTHCORE_TEST_DATA to the folder of real recordings")
    print("| data | EER | FNMR at FMR 1% | at 0.1% | FMR of unseen people at 1% | at 0.1% |")
    print("|---|---|---|---|---|---|")
    for name, folders in DATA_SETS.items():
        profile = authcore.load_profile(name)
        sets = {f: takes_of(Path(data, f, "manifest.csv"), Recognizer(profile)) for f in folders}
        models, calibration, scores = train(profile, sets)
        unseen = unseen_fmrs(profile, sets) if arguments.unseen else {}
        for label, each in scores.items():
            missed = [f"{1 - np.mean(each.genuine >= calibration.threshold(r)):.0%}" for r in FMRS]
            matched = [f"{rate:.2%}" for rate in unseen.get(label, ())] or ["", ""]
            print(f"| {' | '.join([label, f'{each.eer():.1%}', *missed, *matched])} |", flush=True)
        if not arguments.dry_run:
            (ROOT / "plugins/authcore_spectral" / f"{name}.npz").write_bytes(dump_models(models))
            (ROOT / "config" / f"{name}.calibration.json").write_bytes(calibration.to_json())


if __name__ == "__main__":
    main()
