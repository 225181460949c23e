"""Recognition error rates, beside NeuroKit2 and BioSPPy: python benchmarks/ecg_accuracy.py"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence

import neurokit2
import numpy as np
from biosppy.signals import ecg as biosppy_ecg
from ecg_trials import (
    FMR,
    EcgId,
    all_pairs,
    as_site,
    cinc,
    embedded,
    mitdb_parts,
    read,
    resampled,
    share,
    shipped,
)
from running import table
from scipy.signal import butter, sosfilt

import authcore
from authcore import Signal
from authcore.evaluation.manifest import Row
from authcore.evaluation.rates import Curve, summarize
from authcore.evaluation.trials import Trials
from authcore.recognition.profile import Profile, configure
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer
from authcore.registry import builtin_registry
from authcore.signal import FloatArray

Rows = Iterator[list[str | float]]


def neurokit_beat(signal: Signal) -> FloatArray:
    rate = round(signal.rate_hz)
    clean = neurokit2.ecg_clean(signal.samples[0], sampling_rate=rate)
    peaks = neurokit2.ecg_peaks(clean, sampling_rate=rate)[1]["ECG_R_Peaks"]
    before, after = round(0.2 * rate), round(0.4 * rate)
    beats = [clean[at - before : at + after] for at in peaks if before <= at <= len(clean) - after]
    return np.asarray(np.median(beats, axis=0))


def biosppy_beat(signal: Signal) -> FloatArray:
    found = biosppy_ecg.ecg(signal.samples[0].copy(), signal.rate_hz, show=False)
    return np.asarray(np.median(found["templates"], axis=0))


def with_matcher(name: str) -> Profile:
    matcher = configure({"use": name}, builtin_registry(), name, "matcher")
    return dataclasses.replace(authcore.load_profile("ecg"), matcher=matcher)


def at_the_threshold(profile: Profile) -> Rows:
    fingers, two = (embedded("heartprint", profile, enroll_sessions=n) for n in (None, 2))
    for name, recordings, learn in (
        ("Heartprint", fingers, False),
        ("Heartprint, `--learn`", fingers, True),
        ("Heartprint, `--enroll-sessions 2`", two, False),
        ("PTB-XL", embedded("ptbxl", profile), False),
        ("ECG-ID", embedded("ecgid", profile), False),
        ("ECG-ID, `--all-pairs`", embedded("ecgid", profile, all_pairs=True), False),
    ):
        trials = as_site(recordings, profile, learn=learn)
        report = summarize(trials)
        days, (low, high) = report["cross_session"], report["cross_session"]["fnmr_ci"]
        passed = [
            int((each[trials.genuine] >= trials.threshold).sum())
            for each in (trials.unstopped, trials.best)
        ]
        yield [
            name,
            days["trials"],
            f"{report['fmr']:.3%}",
            days["eer"],
            f"{days['fnmr']:.1%} ({low:.0%} to {high:.0%})",
            days["fnmr_step_up"],
            f"{days['median_seconds']:g} s, {report['impostor_median_seconds']:g} s",
            f"{passed[0] - passed[1]} of {passed[0]}",
        ]


def peer_trials(beat_of: Callable[[Signal], FloatArray], like: Trials) -> Trials:
    """A peer's median beats of whole recordings, compared by correlation."""

    def beats(rows: Sequence[Row]) -> dict[int, FloatArray]:
        found = {}
        for at, row in enumerate(rows):
            with contextlib.suppress(ValueError, IndexError):  # It found too few beats.
                if (beat := beat_of(read(row.path))).ndim == 1:
                    found[at] = beat
        return found

    enrolled, probes = beats(like.manifest.enrollments), beats(like.manifest.probes)
    scores = np.full(like.best.shape, np.nan)
    correlations = np.asarray(np.corrcoef([*probes.values(), *enrolled.values()]))
    scores[np.ix_([*probes], [*enrolled])] = correlations[: len(probes), len(probes) :]
    return dataclasses.replace(like, best=scores, unstopped=scores)


def against_peers(name: str) -> Rows:
    sides = {}
    for matcher in ("ecg_embedding", "ecg_linear", "ecg_correlation"):
        profile = with_matcher(matcher)
        sides[f"`{matcher}`"] = ours = as_site(embedded(name, profile), profile)
    for peer, beat_of in (("NeuroKit2", neurokit_beat), ("BioSPPy", biosppy_beat)):
        sides[peer] = peer_trials(beat_of, ours)
    for side, trials in sides.items():
        impostor = trials.best[trials.impostor]
        exact = float(np.quantile(np.nan_to_num(impostor, nan=-9), 1 - FMR))
        days = summarize(dataclasses.replace(trials, threshold=exact))["cross_session"]
        in_force = f"{share(impostor, trials.threshold):.3%}" if "`" in side else ""
        yield [side, days["eer"], days["fnmr"], days["rank1"], in_force]


def other_sensors(ecgid: EcgId, profile: Profile) -> Rows:
    def changed(change: Callable[[FloatArray, FloatArray], FloatArray]) -> list[Signal]:
        return [
            Signal(change(s.samples[0], np.arange(s.samples.shape[1]) / s.rate_hz), s.rate_hz)
            for s in ecgid.signals
        ]

    variants = {
        "as recorded, 500 Hz": ecgid.signals,
        **{f"{hz} Hz": [resampled(s, hz) for s in ecgid.signals] for hz in (125, 1000)},
        "10-bit converter counts": changed(lambda x, _: np.rint(512 + 150 * x)),
        "electrodes swapped": changed(lambda x, _: -x),
        "1 mV of hum at 50.1 Hz": changed(lambda x, t: x + np.sin(2 * np.pi * 50.1 * t)),
        "analogue 0.5 to 40 Hz band-pass": changed(
            lambda x, _: sosfilt(butter(2, (0.5, 40), "band", fs=500, output="sos"), x - x[0])
        ),
    }
    at = Scorer(Recognizer(profile), shipped(profile)).threshold(FMR)
    for name, probes in variants.items():
        scores = all_pairs(profile, ecgid.signals, probes)
        fmr = f"{share(scores[ecgid.impostor], at):.3%}"
        yield [name, *ecgid.eers(scores), *ecgid.fnmrs(scores, at), fmr]


def other_people(profile: Profile) -> Rows:
    long = [s for label, s in cinc(every=6) if label != "noisy" and s.seconds >= 30]
    halves = [s.crop(15, 30) for s in long], [s.crop(0, 15) for s in long]
    parts = mitdb_parts(20, 220)
    record = np.repeat(np.arange(len(parts)), [len(each) for each in parts])
    flat = [part for each in parts for part in each]
    trials = {
        "held-out CinC 2017, one half against the other": (halves, np.arange(len(long)), False),
        "MIT-BIH, parts at least 200 s apart": ((flat, flat), record, True),
    }
    at = Scorer(Recognizer(profile), shipped(profile)).threshold(FMR)
    for name, (signals, person, shared) in trials.items():
        scores = all_pairs(profile, *signals)
        if shared:
            np.fill_diagonal(scores, np.nan)
        same, compared = person[:, None] == person, np.isfinite(scores)
        genuine, impostor = scores[same & compared], scores[~same & compared]
        eer = Curve(genuine, impostor).eer()
        yield [name, len(genuine), eer, 1 - share(genuine, at), f"{share(impostor, at):.3%}"]


def main() -> None:
    warnings.simplefilter("ignore")
    profile = authcore.load_profile("ecg")
    header = ["other days", "trials", "FMR", "EER", "FNMR", "with the PIN", "median accept, reject"]
    table([*header, "accepts lost by stopping"], at_the_threshold(profile))
    header = ["Heartprint", "EER", "FNMR at a true 0.1%", "rank-1", "FMR at the threshold in force"]
    table(header, against_peers("heartprint"))
    header = [
        "probe, all pairs",
        "EER same day",
        "other days",
        "FNMR same day",
        "other days",
        "FMR",
    ]
    table(header, other_sensors(EcgId(), profile))
    table(["past the gate", "genuine trials", "EER", "FNMR", "FMR"], other_people(profile))


if __name__ == "__main__":
    main()
