"""The signal methods beside their peers, as Markdown. It needs the `bench` extra.

AUTHCORE_TEST_DATA=... python benchmarks/methods.py
"""

from __future__ import annotations

import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import neurokit2
import numpy as np
import scipy.signal

import authcore
from authcore import Signal
from authcore.evaluation.evaluating import Curve

sys.path.append(str(Path(__file__).parents[1]))
from harness import experiments
from harness.experiments import PUBLISHED_DTD, PUBLISHED_TTD, FloatArray, step, ttd

Row = tuple[str, str, str]

EEG_HZ = ((1, 4, 8, 13, 30, 45), range(1, 46))
EMG_HZ = ((10, 30, 50, 70, 99), range(10, 100, 10))


def neurokit_blinks(signal: Signal) -> FloatArray:
    cleaned = neurokit2.eog_clean(signal.samples[0], sampling_rate=signal.rate_hz)
    peaks = neurokit2.eog_findpeaks(cleaned, sampling_rate=signal.rate_hz, method="neurokit")
    return np.asarray(np.column_stack([peaks, peaks]) / signal.rate_hz)


def neurokit_clean(signal: Signal) -> Signal:
    cleaned = neurokit2.ecg_clean(signal.samples[0], sampling_rate=signal.rate_hz)
    return signal.replace(samples=cleaned)


def neurokit_activity(signal: Signal) -> object:
    return neurokit2.emg_activation(
        neurokit2.emg_amplitude(signal.samples[0]), sampling_rate=signal.rate_hz
    )


def detection(data: Path) -> Iterator[Row]:
    ours = experiments.blink_f1(data, lambda signal: experiments.spans(step("msdw")(signal)))
    peer = experiments.blink_f1(data, neurokit_blinks)
    yield "`msdw`, event F1 on blinks", f"{ours:.2f}", f"NeuroKit2 {peer:.2f}"

    def bump(detect: experiments.Detector) -> str:
        return "{2:.1%} (sensitivity {0:.1%}, specificity {1:.1%})".format(
            *experiments.bump_scores(detect)
        )

    published, double = bump(ttd(**PUBLISHED_TTD, edges="outermost")), bump(ttd(**PUBLISHED_DTD))
    yield "`ttd`, accuracy on the bump, published windows and edges", published, f"DTD {double}"
    yield "`ttd`, the same with no options", bump(ttd()), ""
    for margin_s, label in ((1.0, "but for 1 s around their edges"), (0.0, "every sample")):
        ours, one, two = (
            experiments.cue_accuracy(data, detect, margin_s)
            for detect in (ttd(), ttd(m=1, m1=1), ttd(**PUBLISHED_DTD))
        )
        peers = f"one threshold {one:.3f}; DTD {two:.3f}"
        yield f"`ttd`, median accuracy against the Myo cues, {label}", f"{ours:.3f}", peers


def denoising(data: Path) -> Iterator[Row]:
    published = {"levels": 3, "shrinkage": "hard", "polarity": "positive"}
    plain = step("dwt_morphology", **published, baseline_hz=0, highpass_hz=0)
    methods = (step("dwt_morphology"), neurokit_clean, step("bandpass"), plain)
    ours, *peers = (experiments.denoised_snr_db(data, method) for method in methods)
    names = "NeuroKit2 {:.1f}; 0.7–40 Hz band-pass {:.1f}; published stages, universal δ {:.1f}"
    yield "`dwt_morphology`, output SNR, dB", f"{ours:.1f}", names.format(*peers)


def band_power_eer(manifest: Path, band_choices: Sequence[Sequence[int]]) -> float:
    """The peer: standardized log band powers, compared by cosine, in their best plain form."""
    rows = [row for _, row in authcore.read_rows(manifest, ("path", "person"))]
    signals = (authcore.read(manifest.parent / row["path"]) for row in rows)
    spectra = [scipy.signal.welch(s.samples, nperseg=round(s.rate_hz))[1] for s in signals]
    people = np.array([row["person"] for row in rows])
    enrolled = np.isin(np.arange(len(rows)), np.unique(people, return_index=True)[1])
    same, eers = people[enrolled, None] == people[~enrolled], []
    for edges_hz, relative in itertools.product(band_choices, (False, True)):
        logs = np.log([np.add.reduceat(p, edges_hz, axis=1)[:, :-1].ravel() for p in spectra])
        logs -= relative * logs.mean(axis=1, keepdims=True)
        unit = (logs - logs.mean(axis=0)) / logs.std(axis=0)
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        scores = unit[enrolled] @ unit[~enrolled].T
        eers.append(Curve(scores[same], scores[~same]).eer())
    return min(eers)


def recognition(data: Path) -> Iterator[Row]:
    """The shipped weights have seen these people, so training's cross-validation gives ours."""
    command = [sys.executable, "-m", "training.spectral_train", "--dry-run"]
    table = subprocess.check_output(command, text=True, cwd=Path(__file__).resolve().parents[1])
    ours = dict(line.strip("| ").split(" | ")[:2] for line in table.splitlines()[2:])
    for name, edges_hz in (("eeg-mat", EEG_HZ), ("eeg-muse", EEG_HZ), ("emg-myo", EMG_HZ)):
        peer = f"plain band powers {band_power_eer(data / name / 'manifest.csv', edges_hz):.1%}"
        yield f"EER on {name}, cross-validated by person", ours[name], peer


def times_real_time(method: Callable[[Signal], object], signal: Signal) -> str:
    spent = []
    for _ in range(3):
        start = time.process_time()
        method(signal)
        spent.append(time.process_time() - start)
    return f"{float(f'{signal.seconds / min(spent):.2g}'):,.0f}×"


def speed(data: Path) -> Iterator[Row]:
    for use, path, peer in (
        ("dwt_morphology", "mitdb/100.hea", neurokit_clean),
        ("msdw", "blinks/eeg.edf", neurokit_blinks),
        ("ttd", "emg-myo/E12345_1.edf", neurokit_activity),
    ):
        samples = step("resample", rate_hz=500)(authcore.read(data / path, channel=0)).samples
        signal = Signal(np.resize(samples, 600 * 500), 500)
        ours, theirs = (times_real_time(method, signal) for method in (step(use), peer))
        yield f"`{use}`, speed over real time, 10 min at 500 Hz", ours, f"NeuroKit2 {theirs}"


def main() -> None:
    if not (data := os.environ.get("AUTHCORE_TEST_DATA")):
        sys.exit("Set AUTHCORE_TEST_DATA to the folder of real recordings.")
    print(f"| measure | authcore | peers (NeuroKit2 {neurokit2.__version__}) |\n|---|---|---|")
    for section in (detection, denoising, recognition, speed):
        for row in section(Path(data)):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
