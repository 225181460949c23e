"""The quality gate: telling a bad signal from a wrong person, with a reason to act on.

A detector finds "beats" in any noise, and any periodic signal repeats itself better than a heart
does, so the gate asks what only an ECG has. The limits lie just outside what the hand-held
recordings of CinC 2017 show, and all are ratios, so that no unit or gain matters.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from authcore import Retry, Signal
from authcore_ecg import sensor_check
from authcore_ecg.qrs import premature
from authcore_ecg.waves import AFTER_S, BEFORE_S, Floats, Indices, Mask, beat_times, unit

MIN_BEATS = 3
SHORTEST_S = 2.5
_FAINTEST = 0.02
_ALIKE = 0.7
_HALF_EXTRA_S = 0.06
_LEAST_OWN_SHARE = 0.004
# A sensor's fault shows in every lead. In one lead of two, it takes more to be sure of it.
_SURE_IN_ALL, _SURE_IN_ONE = 1.0, 6.0
_CONTACTS = ("of the left hand", "on the left leg or ankle")
# A logistic fit to CinC's label "noisy", by training/gate.py.
_FITTED = json.loads(Path(__file__).with_name("gate.json").read_bytes())
_ADVICE = {
    "too short": "keep your fingers on the electrodes for a few seconds longer",
    "no contact": "rest a finger of each hand on the electrodes, and moisten them if they are dry",
    "moving": "rest your arms, relax your hands and keep still",
    "not a heartbeat": "keep still, with both electrodes on the skin",
    "extra beats": "your heart is making extra beats; hold on for longer, or try again later",
    "same lead twice": "both inputs carry the same lead; wire lead II from the right hand to a "
    "third contact, on the left leg or ankle",
    "narrow band": "the sensor's high-pass filter has taken the slow waves, so hearts look alike; "
    "use one that passes 0.5 to 40 Hz, and not a heart-rate board",
    "smoothed": "a low-pass filter or an average has taken the detail, so hearts look alike; "
    "turn off the smoothing, or use a sensor that passes 0.5 to 40 Hz",
    "clipped": "the sensor's range cuts off the peaks, so hearts look alike; lower its gain",
}
NO_SIGNAL = {"flat", "clipped", "missing", "silent", "no contact"}


class Lead(NamedTuple):
    """One upright lead, its QRS envelope and its beats, with each beat's sample and its fate."""

    ecg: Floats
    envelope: Floats
    beats: Floats
    at: Indices
    whole: Mask
    kept: Mask


def retry(reason: str, signal: Signal) -> Retry:
    return Retry(reason, _ADVICE[reason], signal=signal, unfit_sensor=reason in sensor_check.FAULTS)


def check(signal: Signal, leads: list[Lead], *, sensor: bool, by_shape: bool) -> Signal:
    """Raise `Retry` unless there are enough heartbeats and, with `sensor`, a fit sensor.

    One person's beat can resemble a mild fault of the sensor. That is only noted in the result, as
    "suspected_fault", and stops an enrollment only at a site that has enrolled nobody yet.
    """
    if len(leads) == 2:
        _check_wiring(signal, leads)
    railed = sum(span.reason == "clipped" and span.end - span.start < 1 for span in signal.rejected)
    railed += signal.notes.get("contact", {}).get("clipped_peaks", 0)
    if sensor and railed >= max(2, len(leads[0].at) / 2, signal.seconds / 4):
        raise retry("clipped", signal)
    refusals = [_refusal(signal, lead) for lead in leads]
    faults = [
        sensor_check.likeliest_fault(lead.beats[lead.kept], signal.rate_hz)
        for lead, refusal in zip(leads, refusals, strict=True)
        if sensor and by_shape and (not refusal or _has_heart_rhythm(signal, lead))
    ]
    if faults:
        (least, _), (most, reason) = min(faults), max(faults)
        if least > _SURE_IN_ALL or most > _SURE_IN_ONE:
            raise retry(reason, signal)
        if least > 0:
            suspected = {"reason": reason, "advice": _ADVICE[reason]}
            signal = signal.replace(notes={**signal.notes, "suspected_fault": suspected})
    # A healthy heart may lie across one lead, and be faint in it. The other lead then vouches.
    if refusals[0] and refusals[-1]:
        raise retry(refusals[0], signal)
    return signal


def _has_heart_rhythm(signal: Signal, lead: Lead) -> bool:
    """A filter may leave so little that it passes for no heartbeat. A heart's rhythm remains."""
    if lead.kept.sum() < max(MIN_BEATS, 0.8 * lead.whole.sum()):
        return False
    clear = np.median(lead.envelope[lead.at[lead.kept]]) > 5 * np.median(lead.envelope)
    return bool(clear) and 0.003 < _unevenness(signal) < 0.12


def _refusal(signal: Signal, lead: Lead) -> str | None:
    reason = fault(signal, lead)
    if reason is None:
        disturbance = disturbances(signal, lead) @ _FITTED["disturbance_weights"]
        if disturbance <= _FITTED["most_disturbance"]:
            return None
    if reason in ("too short", "no contact") or not _has_extra_beats(signal, lead):
        return reason or "moving"
    # Extra beats pass for movement. The usual ones serve if they are clean, and clear of them.
    clear = np.quantile(np.diff(signal.events["beats"]), 0.2) > AFTER_S + _HALF_EXTRA_S
    if reason is None and clear and _agreement(np.diff(lead.beats[lead.kept])) > _ALIKE:
        return None
    return "extra beats"


def _has_extra_beats(signal: Signal, lead: Lead) -> bool:
    """Whether many beats come early, are dropped, and are alike, which movement never is."""
    extra = lead.beats[premature(lead.at, signal.rate_hz) & ~lead.kept]
    return len(extra) >= max(2, len(lead.at) / 5) and _agreement(np.diff(extra)) > _ALIKE


def _agreement(rows: Floats) -> float:
    """The mean cosine between two different rows."""
    summed, count = unit(rows).sum(axis=0), len(rows)
    return float((summed @ summed - count) / (count * (count - 1)))


def _check_wiring(signal: Signal, leads: list[Lead]) -> None:
    """Raise `Retry` if only one of two inputs has a heartbeat, or if both have the same lead."""
    strength = np.array([lead.envelope.mean() for lead in leads])
    live = strength > _FAINTEST * strength.max()
    chosen = leads[0].kept if leads[0].kept.sum() >= MIN_BEATS else leads[0].whole
    if live.all() and chosen.sum() >= MIN_BEATS:
        slopes = np.diff([lead.beats[chosen] for lead in leads])
        # A heartbeat repeats at each R peak, as noise does not, and is gathered there, unlike hum.
        agreement = np.array([_agreement(each) for each in slopes])
        energy = np.square(slopes.mean(axis=1))
        gathered = energy @ (abs(beat_times(signal.rate_hz)[1:]) < 0.1) > 0.45 * energy.sum(axis=1)
        live = gathered & (agreement > 0.15 + 0.6 / chosen.sum())
        if live.all() and _own_share(slopes) < _LEAST_OWN_SHARE:
            raise Retry("same lead twice", _ADVICE["same lead twice"], signal=signal, miswired=True)
    if live.sum() == 1:
        dead = live.argmin()
        advice = f"lead {signal.channels[dead]} has no heartbeat; check its cable, and the contact"
        raise Retry("dead input", f"{advice} {_CONTACTS[dead]}", signal=signal, miswired=True)


def _own_share(beats: Floats) -> float:
    """The share of one lead's beat that is not a multiple of the other's, noise apart.

    It is the squared sine of the angle between the mean beats. Products are taken between different
    beats only, in which noise cancels.
    """
    summed = beats.sum(axis=1)
    products = summed @ summed.T - np.einsum("abt,cbt->ac", beats, beats)
    return float(1 - products[0, 1] ** 2 / (products[0, 0] * products[1, 1] + 1e-300))


def fault(signal: Signal, lead: Lead) -> str | None:
    """The reason for a retry, if there are too few good beats or they are not a heart's."""
    ecg, envelope, beats, at, whole, kept = lead
    if signal.seconds < SHORTEST_S:
        return "too short"
    if not len(at):
        return "no contact"
    between = envelope[signal.usable]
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
    height = float(np.median(envelope[at[kept]]))
    stands_out = height >= 3.3 * np.quantile(between, 1 / 3)
    centred = beats[kept] - np.median(beats[kept], axis=1, keepdims=True)
    if not (stands_out and _is_heartbeat(centred, signal.rate_hz, height, _unevenness(signal))):
        return _kind_of_noise(ecg, signal.rate_hz)
    return None


def disturbances(signal: Signal, lead: Lead) -> Floats:
    """What tells of movement, where some beats were kept.

    They are the share of beats kept, and the logarithms of each second's swing and of the activity
    between beats, both against a kept beat's, and of the usual interval, since a fast heart is
    busy without any movement.
    """
    ecg, envelope, beats, at, whole, kept = lead
    height, mean = np.median(envelope[at[kept]]), beats[kept].mean(axis=0)
    swing = np.minimum(_swings(ecg, signal.rate_hz) / np.ptp(mean), 3).mean()
    busy = np.minimum(envelope[signal.usable], height).mean() / height
    interval = np.median(np.diff(at) / signal.rate_hz)
    return np.array([kept.sum() / whole.sum(), *np.log([swing, busy, interval])])


def _unevenness(signal: Signal) -> float:
    """How much one interval usually differs from the next, as a share of an interval."""
    intervals = np.diff(signal.events["beats"])
    return float(np.median(np.abs(np.diff(intervals))) / np.median(intervals))


def _swings(ecg: Floats, rate_hz: float) -> Floats:
    second = round(rate_hz)
    return np.asarray(np.ptp(ecg[: len(ecg) // second * second].reshape(-1, second), axis=1))


def _kind_of_noise(ecg: Floats, rate_hz: float) -> str:
    """Movement comes and goes, whereas interference and other signals are steady."""
    swings = np.sort(_swings(ecg, rate_hz))
    return "moving" if swings[-1] > 2.5 * swings[len(swings) // 4] else "not a heartbeat"


def _is_heartbeat(beats: Floats, rate_hz: float, height: float, unevenness: float) -> bool:
    count, mean = len(beats), beats.mean(axis=0)
    size = float(np.ptp(mean))

    def during(values: Floats, start: float, end: float) -> Floats:
        return values[round((BEFORE_S + start) * rate_hz) : round((BEFORE_S + end) * rate_hz)]

    lag = max(1, round(0.005 * rate_hz))
    slopes = beats[:, 2 * lag :] - beats[:, : -2 * lag]
    slope, agreement, sharpness = slopes.sum(axis=0), _agreement(slopes), height / size
    qrs = during(slope, -0.105, 0.1)
    bend = (qrs[lag:] - qrs[:-lag]) * rate_hz / lag
    pitch_hz = np.sqrt(bend @ bend / (qrs @ qrs + 1e-300)) / (2 * np.pi)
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
    energy = np.convolve(mean * mean, np.ones(length))[first:last]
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
        return bool(share < 0.004 or lopsided < 2.5 * noise)
    return bool(share < 0.004 and noise < 0.02 * energy[best])
