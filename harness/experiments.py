"""The experiments that the signal methods are judged by. Each takes any method, ours or a peer."""

from __future__ import annotations

import csv
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.signal
from numpy.typing import NDArray

import authcore
from authcore import Signal
from authcore.recognition import pipeline
from authcore.recognition.profile import configure
from authcore.registry import builtin_registry

FloatArray = NDArray[np.float64]
Detector = Callable[[Signal], NDArray[np.bool_]]

PUBLISHED_TTD = {"m": 5, "r0": 4, "m1": 5, "r1": 3}
PUBLISHED_DTD = {"m": 5, "r0": 4, "m1": 1}
DENOISING_RECORDS = ("100", "119", "212", "233")


def step(use: str, **options: Any) -> Callable[[Signal], Signal]:
    """What a profile with this one step does."""
    table = {"use": use, **options}
    steps = [configure(table, builtin_registry(), use, "preprocessor", "rejector")]
    return lambda signal: pipeline.run(signal, steps)


def ttd(**options: Any) -> Detector:
    """Which samples a lone `ttd` step keeps."""
    run = step("ttd", **options)
    return lambda signal: run(signal).usable


def spans(signal: Signal) -> FloatArray:
    """The start and end of each rejected span."""
    return np.array([(span.start, span.end) for span in signal.rejected]).reshape(-1, 2)


def _labels(path: Path) -> dict[str, FloatArray]:
    events = defaultdict(list)
    for row in csv.DictReader(path.read_text(encoding="utf-8").splitlines()):
        onset = float(row["onset_s"])
        events[row.get("path", "")].append((onset, onset + float(row["duration_s"])))
    return {name: np.array(rows) for name, rows in events.items()}


def blink_f1(data: Path, detect: Callable[[Signal], FloatArray]) -> float:
    """Event F1 on the labelled blinks, where any overlap is a hit."""
    found = detect(authcore.read(data / "blinks/eeg.edf"))
    truth = _labels(data / "blinks/labels.csv")[""]
    overlap = (found[:, :1] <= truth[:, 1]) & (found[:, 1:] >= truth[:, 0])
    precision, recall = overlap.any(axis=1).mean(), overlap.any(axis=0).mean()
    return float(2 * precision * recall / (precision + recall))


def bump_scores(detect: Detector, draws: int = 200) -> tuple[float, float, float]:
    """Sensitivity, specificity and accuracy on the published Gaussian bump in noise at 3 dB."""
    index = np.arange(-500, 501)
    bump, truth = np.exp(-((index / 80) ** 2) / 2), np.abs(index) <= 115
    noise = np.random.default_rng(0).normal(size=(draws, len(bump)))
    noisy = bump + noise * np.sqrt(np.mean(bump**2) / 10**0.3)
    right = np.array([detect(Signal(row, 1000)) for row in noisy]) == truth
    return float(right[:, truth].mean()), float(right[:, ~truth].mean()), float(right.mean())


def cue_accuracy(data: Path, detect: Detector, margin_s: float = 1.0) -> float:
    """The median accuracy against the Myo cues, ignoring `margin_s` around each of their edges."""
    accuracies = []
    for name, cues in _labels(data / "emg-myo/cues.csv").items():
        signal = authcore.read(data / "emg-myo" / name)
        time = np.arange(signal.samples.shape[1])[:, None] / signal.rate_hz
        truth = ((time >= cues[:, 0]) & (time < cues[:, 1])).any(axis=1)
        counted = (np.abs(time - cues.ravel()) >= margin_s).all(axis=1)
        accuracies.append(np.mean((detect(signal) == truth)[counted]))
    return float(np.median(accuracies))


def _noisy_minutes(data: Path) -> Iterator[tuple[FloatArray, FloatArray]]:
    count = 60 * 360
    highpass = scipy.signal.butter(2, 0.5, "highpass", fs=360, output="sos")
    wander = scipy.io.loadmat(data / "noise/BW.mat")["BW"][:count, 0]
    wander = (wander - wander.mean()) / wander.std()
    random = np.random.default_rng(0)
    for record in DENOISING_RECORDS:
        raw = authcore.read(data / "mitdb" / f"{record}.hea", channel=0).samples[0, :count]
        clean = scipy.signal.sosfiltfilt(highpass, raw)
        yield clean, clean + clean.std() * (wander + random.normal(size=count) / 10**0.5)


def denoised_snr_db(data: Path, denoise: Callable[[Signal], Signal]) -> float:
    """Mean output SNR on MIT-BIH minutes with white noise at 10 dB and recorded wander at 0 dB."""
    ratios = [
        clean.var() / (denoise(Signal(noisy, 360)).samples[0] - clean).var()
        for clean, noisy in _noisy_minutes(data)
    ]
    return float(np.mean(10 * np.log10(ratios)))
