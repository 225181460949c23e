"""The quality gate: telling a bad signal from a wrong person, with a reason to act on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from authcore import Retry, Signal
from authcore_ecg.waves import Floats, detrended, median, unit

MIN_BEATS = 3
_SHORTEST_S = 2.5
_ADVICE = {
    "too short": "keep your fingers on the electrodes for a few seconds longer",
    "no contact": "rest a finger of each hand on the electrodes, and moisten them if they are dry",
    "moving": "rest your arms, relax your hands and keep still",
    "not a heartbeat": "check that the electrodes touch the skin and that this channel is the ECG",
}


class Evidence(NamedTuple):
    """The QRS envelope, and for each beat its sample there, its shape, and what became of it."""

    envelope: Floats
    at: NDArray[np.intp]
    beats: Floats
    whole: NDArray[np.bool_]
    kept: NDArray[np.bool_]


def retry(reason: str, signal: Signal) -> Retry:
    """The retry for one of the gate's four reasons."""
    return Retry(reason, _ADVICE[reason], signal=signal)


def check(signal: Signal, evidence: Evidence) -> None:
    """Raise `Retry` unless the kept beats are enough, and are heartbeats."""
    usable = signal.usable
    if signal.seconds < _SHORTEST_S:
        raise retry("too short", signal)
    if not len(evidence.at) or usable.sum() < _SHORTEST_S * signal.rate_hz:
        raise retry("no contact", signal)
    envelope, at, beats, whole, kept = evidence
    if kept.sum() < MIN_BEATS:
        raise retry("too short" if 0 < kept.sum() == whole.sum() else "not a heartbeat", signal)
    height = median(envelope[at[kept]])
    mean = beats[kept].mean(axis=0)
    mean = mean - median(mean)
    mirror = np.abs(np.convolve(mean, mean)) / np.convolve(mean * mean, np.ones(len(mean)))
    symmetry = mirror[round(0.63 * len(mean)) : round(1.17 * len(mean))].max()
    if (
        height < 3 * np.percentile(envelope[usable], 33)
        or height < 0.1 * np.ptp(mean)
        or symmetry > 0.985
    ):
        raise retry("not a heartbeat", signal)
    if kept.sum() < 0.35 * whole.sum():
        raise retry("moving", signal)
