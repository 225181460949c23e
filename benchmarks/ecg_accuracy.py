"""Recognition error rates, beside NeuroKit2 and BioSPPy: python benchmarks/ecg_accuracy.py"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator

import neurokit2
import numpy as np
from biosppy.signals import ecg as biosppy_ecg
from ecg_trials import EcgId, all_pairs, cinc, mitdb_parts, read, resampled, share, threshold
from running import table
from scipy.signal import butter, sosfilt

import authcore
from authcore import Signal
from authcore.evaluation.rates import Curve, summarize
from authcore.evaluation.trials import run_trials
from authcore.recognition.calibration import builtin_calibration
from authcore.recognition.profile import Profile, configure
from authcore.recognition.recognizer import Recognizer
from authcore.registry import builtin_registry
from authcore.signal import FloatArray

Rows = Iterator[list[str | float]]
FMR = 1e-3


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


def against_peers(ecgid: EcgId) -> Rows:
    scores = {
        name: all_pairs(with_matcher(name), ecgid.signals, ecgid.signals)
        for name in ("ecg_embedding", "ecg_linear", "ecg_correlation")
    }
    for name, beat_of in (("NeuroKit2", neurokit_beat), ("BioSPPy", biosppy_beat)):
        scores[f"{name}, median beat"] = np.corrcoef([beat_of(s) for s in ecgid.signals])
    for name, found in scores.items():
        at = ecgid.own_threshold(found, FMR)
        yield [
            name,
            *ecgid.eers(found, ecgid.in_manifest),
            *ecgid.eers(found),
            *ecgid.fnmrs(found, at),
        ]


def at_shipped_thresholds(ecgid: EcgId) -> Rows:
    for name in ("ecg_embedding", "ecg_linear", "ecg_correlation"):
        profile = with_matcher(name)
        trials = run_trials(ecgid.manifest, Recognizer(profile), read, builtin_calibration(profile))
        impostor = all_pairs(profile, ecgid.signals, ecgid.signals)[ecgid.impostor]
        for fmr in (FMR, FMR / 10):
            at = threshold(profile, fmr)
            report = summarize(trials, at)
            kinds = report["same_session"], report["cross_session"]
            yield [
                name,
                f"{fmr:.2%}",
                f"{report['fmr']:.3%}",
                f"{share(impostor, at):.3%}",
                *(kind["fnmr"] for kind in kinds),
                ", ".join(f"{kind['median_seconds']} s" for kind in kinds),
            ]


def other_sensors(ecgid: EcgId, profile: Profile) -> Rows:
    def changed(change: Callable[[FloatArray, FloatArray], FloatArray]) -> list[Signal]:
        return [
            Signal(change(s.samples[0], np.arange(s.samples.shape[1]) / s.rate_hz), s.rate_hz)
            for s in ecgid.signals
        ]

    variants = {
        "as recorded, 500 Hz": ecgid.signals,
        **{f"{hz} Hz": [resampled(s, hz) for s in ecgid.signals] for hz in (125, 130, 512.5, 1000)},
        "10-bit converter counts": changed(lambda x, _: np.rint(512 + 150 * x)),
        "electrodes swapped": changed(lambda x, _: -x),
        "1 mV of hum at 50.1 Hz": changed(lambda x, t: x + np.sin(2 * np.pi * 50.1 * t)),
        "1 mV of hum at 59.9 Hz": changed(lambda x, t: x + np.sin(2 * np.pi * 59.9 * t)),
        "analogue 0.5 to 40 Hz band-pass": changed(
            lambda x, _: sosfilt(butter(2, (0.5, 40), "band", fs=500, output="sos"), x - x[0])
        ),
    }
    at = threshold(profile, FMR)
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
    at = threshold(profile, FMR)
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
    ecgid, profile = EcgId(), authcore.load_profile("ecg")
    eers, fnmrs = ["EER same day", "other days"], ["FNMR same day", "other days"]
    at_fmr = ["all pairs: FNMR at FMR 0.1%, same day", "other days"]
    table(["ECG-ID", *eers, f"all pairs: {eers[0]}", eers[1], *at_fmr], against_peers(ecgid))
    header = ["shipped threshold", "FMR asked", "observed", "over all pairs", *fnmrs, "median time"]
    table(header, at_shipped_thresholds(ecgid))
    table(["probe, all pairs", *eers, *fnmrs, "FMR"], other_sensors(ecgid, profile))
    table(["past the gate", "genuine trials", "EER", "FNMR", "FMR"], other_people(profile))


if __name__ == "__main__":
    main()
