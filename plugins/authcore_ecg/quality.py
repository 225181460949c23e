"""The quality gate: telling a bad signal from a wrong person, with a reason to act on.

A detector finds "beats" in any noise, and any periodic signal repeats itself better than a heart
does, so the gate asks what only an ECG has. The limits lie just outside what the hand-held
recordings of CinC 2017 show, and all are ratios, so that no unit or gain matters.
"""

import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from authcore import Retry, Signal
from authcore_ecg import fitness
from authcore_ecg.ideal import BEFORE_S
from authcore_ecg.waves import Floats, median, unit

MIN_BEATS = 3
SHORTEST_S = 2.5
_MOST_JUDGED = 200
# A logistic fit to CinC's label "noisy", by training/gate.py.
_FITTED = json.loads(Path(__file__).with_name("gate.json").read_bytes())
_DISTURBANCE_WEIGHTS = np.array(_FITTED["disturbance_weights"])
_MOST_DISTURBANCE = _FITTED["most_disturbance"]
_ADVICE = {
    "too short": "keep your fingers on the electrodes for a few seconds longer",
    "no contact": "rest a finger of each hand on the electrodes, and moisten them if they are dry",
    "moving": "rest your arms, relax your hands and keep still",
    "not a heartbeat": "keep still, with both electrodes on the skin, and check that it is an ECG",
}
_SENSOR_ADVICE = {
    "narrow band": "the sensor's high-pass filter has taken the slow waves, so hearts look alike; "
    "use one that passes 0.5 to 40 Hz, and not a heart-rate board",
    "smoothed": "a low-pass filter or an average has taken the detail, so hearts look alike; "
    "turn off the smoothing, or use a sensor that passes 0.5 to 40 Hz",
    "clipped": "the sensor's range cuts off the peaks, so hearts look alike; lower its gain",
}
NO_SIGNAL = {"flat", "clipped", "missing", "silent", "no contact"}


class BeatEvidence(NamedTuple):
    """The ECG, its QRS envelope, and each beat's sample there, its shape, and what became of it."""

    ecg: Floats
    envelope: Floats
    at: NDArray[np.intp]
    beats: Floats
    whole: NDArray[np.bool_]
    kept: NDArray[np.bool_]


def retry(reason: str, signal: Signal) -> Retry:
    """The retry for one of the gate's reasons."""
    if reason in _SENSOR_ADVICE:
        return Retry(reason, _SENSOR_ADVICE[reason], signal=signal, unfit_sensor=True)
    return Retry(reason, _ADVICE[reason], signal=signal)


def check(signal: Signal, evidence: BeatEvidence) -> None:
    """Raise `Retry` unless the kept beats are enough, and are heartbeats."""
    if reason := _refusal(signal, evidence):
        raise retry(reason, signal)


def _refusal(signal: Signal, evidence: BeatEvidence) -> str | None:
    if reason := fault(signal, evidence):
        return reason
    calm = _DISTURBANCE_WEIGHTS @ disturbances(signal, evidence) <= _MOST_DISTURBANCE
    return None if calm else "moving"


def check_sensor(signal: Signal, evidence: BeatEvidence, by_shape: bool) -> None:
    """Raise `Retry` if there is a heart, and the sensor is unfit to tell it from others."""
    _, envelope, at, beats, whole, kept = evidence
    railed = sum(span.reason == "clipped" and span.end - span.start < 1 for span in signal.rejected)
    railed += signal.notes.get("contact", {}).get("clipped_peaks", 0)
    if railed >= max(2, len(at) / 2, signal.seconds / 4):
        raise retry("clipped", signal)
    if not by_shape or kept.sum() < MIN_BEATS:
        return
    if not (reason := fitness.fault(beats[kept], signal.rate_hz)):
        return
    # A filter may leave so little that it passes for no heartbeat. A heart's rhythm remains.
    clear = kept.sum() >= 0.8 * whole.sum() and median(envelope[at[kept]]) > 5 * median(envelope)
    if (clear and 0.003 < _unevenness(signal) < 0.12) or not _refusal(signal, evidence):
        raise retry(reason, signal)


def fault(signal: Signal, evidence: BeatEvidence) -> str | None:
    """The reason for a retry, if there are too few good beats or they are not a heart's."""
    ecg, envelope, at, beats, whole, kept = evidence
    if signal.seconds < SHORTEST_S:
        return "too short"
    if not len(at):
        return "no contact"
    between = envelope[signal.usable] if signal.rejected else envelope
    seconds, count = len(between) / signal.rate_hz, int(kept.sum())
    if seconds < SHORTEST_S or (count < MIN_BEATS and seconds < signal.seconds / 2):
        lost = {span.reason for span in signal.rejected}
        return "no contact" if lost & NO_SIGNAL else "moving"
    unlike = int(whole.sum()) - count
    if 0 < count < MIN_BEATS and not unlike and seconds < 2 * SHORTEST_S:
        return "too short"
    # Among many candidates, a few resemble each other by chance.
    if count < max(MIN_BEATS, 2.5 + unlike / 10):
        return _kind_of_noise(ecg, signal.rate_hz)

    height = float(median(envelope[at[kept]]))
    floor = np.partition(between, len(between) // 3)[len(between) // 3]
    if height < 3.3 * floor:
        return _kind_of_noise(ecg, signal.rate_hz)
    judged = beats[kept][:: -(-count // _MOST_JUDGED)]
    unevenness = _unevenness(signal)
    if not _is_heartbeat(judged - median(judged)[:, None], signal.rate_hz, height, unevenness):
        return _kind_of_noise(ecg, signal.rate_hz)
    return None


def disturbances(signal: Signal, evidence: BeatEvidence) -> Floats:
    """What tells of movement, where some beats were kept.

    They are the share of beats kept, and the logarithms of each second's swing and of the activity
    between beats, both against a kept beat's, and of the usual interval, since a fast heart is
    busy without any movement.
    """
    ecg, envelope, at, beats, whole, kept = evidence
    between = envelope[signal.usable] if signal.rejected else envelope
    height, mean = median(envelope[at[kept]]), beats[kept].mean(axis=0)
    swing = np.minimum(_swings(ecg, signal.rate_hz) / (mean.max() - mean.min()), 3).mean()
    busy = np.minimum(between, height).mean() / height
    interval = median((at[1:] - at[:-1]) / signal.rate_hz)
    return np.array([kept.sum() / whole.sum(), *np.log([swing, busy, interval])])


def _unevenness(signal: Signal) -> float:
    """How much one interval usually differs from the next, as a share of an interval."""
    times = signal.events["beats"]
    intervals = times[1:] - times[:-1]
    return float(median(np.abs(intervals[1:] - intervals[:-1])) / median(intervals))


def _swings(ecg: Floats, rate_hz: float) -> Floats:
    second = round(rate_hz)
    seconds = ecg[: len(ecg) // second * second].reshape(-1, second)
    return np.asarray(seconds.max(axis=1) - seconds.min(axis=1))


def _kind_of_noise(ecg: Floats, rate_hz: float) -> str:
    """Movement comes and goes, whereas interference and other signals are steady."""
    swings = np.sort(_swings(ecg, rate_hz))
    return "moving" if swings[-1] > 2.5 * swings[len(swings) // 4] else "not a heartbeat"


def _is_heartbeat(beats: Floats, rate_hz: float, height: float, unevenness: float) -> bool:
    count, mean = len(beats), beats.mean(axis=0)
    size = mean.max() - mean.min()

    def during(values: Floats, start: float, end: float) -> Floats:
        return values[round((BEFORE_S + start) * rate_hz) : round((BEFORE_S + end) * rate_hz)]

    lag = max(1, round(0.005 * rate_hz))
    slopes = beats[:, 2 * lag :] - beats[:, : -2 * lag]
    summed, slope = unit(slopes).sum(axis=0), slopes.sum(axis=0)
    agreement = (summed @ summed - count) / (count * (count - 1))
    sharpness = height / size
    qrs = during(slope, -0.105, 0.1)
    bend = (qrs[lag:] - qrs[:-lag]) * rate_hz / lag
    pitch_hz = math.sqrt(bend @ bend / (qrs @ qrs + 1e-300)) / (2 * math.pi)
    step = abs(during(mean, -0.11, -0.06).mean() - during(mean, 0.07, 0.12).mean()) / size
    faults = (
        agreement < 0.4 + 0.9 / count,  # noise, whose slopes do not repeat
        sharpness < 0.07,  # a slow wave
        # Blinks, or a sliding electrode. An irregular heart is sharper than they are.
        unevenness > 0.12 and sharpness + 0.3 * agreement < (0.47 if pitch_hz < 13 else 0.38),
        pitch_hz > 29,  # a click
        qrs @ qrs < 0.45 * (slope @ slope),  # a tone, as lively between its "beats" as in them
        step > 0.4,  # the edge of a square wave or a sawtooth
    )
    return not any(faults) and not _is_reversible(beats, mean, rate_hz, unevenness)


def _is_reversible(beats: Floats, mean: Floats, rate_hz: float, unevenness: float) -> bool:
    """Whether the beat is its own mirror image, as a generator's pulse is. P is never like T.

    A beat with a tiny P and T comes close, so only a rhythm as even as a machine's is held to more.
    """
    count, length = beats.shape
    first, last = (round(2 * (BEFORE_S + offset) * rate_hz) for offset in (-0.06, 0.14))
    mirrored = np.convolve(mean, mean)[first:last]
    energy = np.cumsum(mean * mean)
    folds = np.arange(first, last)
    energy = energy[np.minimum(folds, length - 1)] - np.where(
        folds >= length, energy[folds - length], 0
    )
    best = int(np.abs(mirrored / (energy + 1e-300)).argmax())
    overlap = beats[:, max(0, first + best - length + 1) : first + best + 1]
    odd = (overlap - np.sign(mirrored[best]) * overlap[:, ::-1]) / 2
    odd_mean = odd.mean(axis=0)
    lopsided = odd_mean @ odd_mean
    noise = ((odd * odd).sum() / count - lopsided) / (count - 1)
    share = (lopsided - noise) / (energy[best] + 1e-300)
    if unevenness < 0.003:
        return bool(share < 0.018 or lopsided < 5 * noise)
    if unevenness < 0.025:
        return bool(share < 0.013 or lopsided < 2.5 * noise)
    return bool(share < 0.004 and noise < 0.02 * energy[best])
