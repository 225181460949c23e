"""ECG beat normalization (KR 10-2018-0072290): the ideal beat, cutting beats, and joining them."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import scipy
from msgspec import Meta
from numpy.typing import NDArray

from authcore import Epochs, InputError, Retry, Signal
from authcore_ecg import quality, waves
from authcore_ecg.features import upright_pattern
from authcore_ecg.qrs import find_qrs, premature, qrs_envelope
from authcore_ecg.waves import AFTER_S, BEFORE_S, Floats, Indices, Mask, beat_times, read_at, unit

Share = Annotated[float, Meta(ge=0, le=1)]
Peaks = tuple[tuple[float, float], ...]

_IDEAL_HZ, _IDEAL_LENGTH, _IDEAL_R = 128.0, 95, 39
PUBLISHED_PEAKS: Peaks = ((20, 0.03), (35, -0.37), (_IDEAL_R, 1.75), (43, -0.65), (74, 0.22))
"""The sample number (from 1, at 128 Hz) and the amplitude of P, Q, R, S and T."""
# Where each of them is sought, in seconds from R, and which way it points.
_SEARCH = ((-0.25, -0.08, 1), (-0.07, -0.01, -1), (-0.004, 0.004, 1), (0.01, 0.08, -1),
           (0.14, 0.4, 1))  # fmt: skip

_LOWEST_RATE_HZ = 60.0
_QRS_HALF_S, _SLACK_S = 0.07, 0.04
_VOTERS = 48
_SIZE_RATIO = 2.0
_RAMP_S = 0.02
# A beat may overhang the recording by this much: nothing of P or T is there.
_OVERHANG_S = 0.04


def ideal_beat(peaks: Peaks = PUBLISHED_PEAKS) -> Floats:
    """The 95 samples of the published curve, stretched to pass through `peaks`."""
    beat, k = np.zeros(_IDEAL_LENGTH + 1), np.arange(1, 28)
    beat[13:20] = 0.03 - (k[:7] - 7) ** 2 / 1200
    beat[21:28] = 0.03 - (k[:7] - 1) ** 2 / 1200
    beat[32:35] = -k[:3] / 10
    beat[35:40] = k[:5] ** 2 / 10 - 0.47
    beat[41:45] = (k[:4] - 4) ** 2 / 10 - 0.65
    beat[46:73] = k**2 / 3330
    beat[76:85] = (k[:9] - 9) ** 2 / 300
    for number, amplitude in PUBLISHED_PEAKS:
        beat[int(number)] = amplitude
    for number in (40, 45, 73, 75):
        beat[number] = (beat[number - 1] + beat[number + 1]) / 2

    numbers = np.arange(1, _IDEAL_LENGTH + 1)
    (at, height), (old_at, old_height) = np.array(peaks).T, np.array(PUBLISHED_PEAKS).T
    source = np.interp(numbers, [1, *at, _IDEAL_LENGTH], [1, *old_at, _IDEAL_LENGTH])
    gain = np.interp(numbers, at, height / old_height)
    return np.asarray(np.interp(source, numbers, beat[1:]) * gain)


def similarity(beats: Floats, reference: Floats) -> Floats:
    """1 − the RMS difference, with each beat centred on its median and scaled to its range."""
    rows = np.vstack([beats, reference])
    rows = (rows - np.median(rows, axis=1)[:, None]) / (np.ptp(rows, axis=1)[:, None] + 1e-30)
    return np.asarray(1 - np.sqrt(np.square(rows[:-1] - rows[-1]).mean(axis=1)))


def measure_peaks(beat: Floats) -> Floats:
    """P, Q, R, S and T of one upright, stored beat, in the form of `PUBLISHED_PEAKS`."""
    fine = np.arange(-BEFORE_S, AFTER_S, 0.001)
    wave = np.interp(fine, waves.TIMES, beat - np.median(beat))
    found = []
    for start, end, sign in _SEARCH:
        at = np.where((fine >= start) & (fine <= end), sign * wave, -np.inf).argmax()
        found.append((_IDEAL_R + fine[at] * _IDEAL_HZ, wave[at]))
    return np.array(found)


def typical_beat(beats: Floats, early: Mask) -> Floats:
    """The median of the commonest kind among detrended beats.

    Where two kinds are about as common, as in bigeminy, the heart's own is the sharper one, and
    the one that does not come `early`.
    """
    voters = np.linspace(0, len(beats) - 1, min(len(beats), _VOTERS)).round().astype(int)
    beats = beats[voters]
    shapes = unit(beats)
    likeness = shapes @ shapes.T
    votes = (np.maximum(likeness, 0) ** 4).sum(axis=1) - 0.99
    sharpness = np.linalg.norm(np.diff(shapes), axis=1) ** 0.5
    alike = likeness[(votes * sharpness * np.where(early[voters], 0.3, 1)).argmax()]
    return np.asarray(np.median(beats[alike >= min(0.6, alike.max())], axis=0))


def locate_r(ecg: Floats, at: Indices, typical: Floats, rate_hz: float) -> Floats:
    """Each R peak to a fraction of a sample, by sliding the typical QRS over the upright `ecg`."""
    half, slack = max(2, round(_QRS_HALF_S * rate_hz)), max(1, round(_SLACK_S * rate_hz))
    centre, shifts = round(BEFORE_S * rate_hz), np.arange(-slack, slack + 1)
    qrs = waves.detrend(typical[centre - half : centre + half + 1])
    match = scipy.ndimage.correlate1d(ecg, qrs, mode="nearest")
    near = typical[None, centre + shifts]
    if near.max() <= -0.25 * near.min():
        near = -near  # A complex with no R to speak of, such as QS, is timed by its trough.
    moved = waves.vertex(match.take(at[:, None] + shifts, mode="clip")) + waves.vertex(near)
    return np.asarray(np.clip(at + moved - 2 * slack, 0, len(ecg) - 1))


def join_by_parabola(beats: Floats, rate_hz: float) -> Floats:
    """Beats that all start at zero, with all after the T wave's steepest fall led back to zero."""
    times = beat_times(rate_hz)
    index = np.arange(len(times))
    t_peak = np.where((times > 0.12) & (times < 0.4), beats, -np.inf).argmax(-1, keepdims=True)
    slope = np.abs(np.diff(beats, prepend=0.0))
    steepest = np.where(index > t_peak, slope, -1).argmax(-1, keepdims=True)
    first, second = (np.take_along_axis(beats, steepest - back, axis=-1) for back in (2, 1))
    steps, end = index - steepest + 1, len(times) - steepest + 1
    bend = -(second + (second - first) * end) / (end * (end + 1))
    parabola = second + (second - first) * steps + bend * steps * (steps + 1)
    return np.where(index >= steepest, parabola, beats)


def join_by_ramp(beats: Floats, rate_hz: float) -> Floats:
    """Beats that all start at zero, with only their last 20 ms led back to zero."""
    remaining = np.arange(beats.shape[-1], 0, -1)
    return np.asarray(beats * np.minimum(remaining / (_RAMP_S * rate_hz), 1))


@dataclass(frozen=True)
class BeatNormalization:
    """Find the heartbeats, keep those fit for recognition, and join them into one normalized ECG.

    The first `leads` channels are ECG. They are cut at the same R peaks, judged together, and keep
    their relative size and sign. Further channels are left as they are.
    docs/methods.md lists the published value of each option, and why its default differs.
    """

    low_hz: Annotated[float, Meta(ge=0, le=5)] = 0.7
    high_hz: Annotated[float, Meta(ge=15)] = 80.0
    judge_hz: Annotated[float, Meta(ge=15)] = 40.0
    median_s: Annotated[float, Meta(ge=0, le=0.1)] = 0.0
    ideal_similarity: Share = 0.65
    own_correlation: Share = 0.8
    join: Literal["ramp", "parabola"] = "ramp"
    quality_gate: bool = True
    ideal_peaks: Peaks = PUBLISHED_PEAKS
    sensor_check: bool = True
    leads: Annotated[int, Meta(ge=1, le=2)] = 1

    def __post_init__(self) -> None:
        peaks = np.array(self.ideal_peaks)
        shaped = peaks.shape == (5, 2) and np.isfinite(peaks).all()
        if not (shaped and (np.diff([1, *peaks[:, 0], 95]) > 0).all() and peaks[2, 1] > 0):
            raise ValueError(
                "ideal_peaks must be [sample, amplitude] for P, Q, R, S and T, with rising samples "
                "between 1 and 95 and a positive R; `authcore ideal-beat` prints them"
            )

    def __call__(self, signal: Signal) -> Signal:
        result, leads = self.analyse(signal)
        if not self.quality_gate:
            return result
        # The shape says nothing of the sensor where this step narrows the band itself.
        wide = self.low_hz <= 1 and min(self.high_hz, self.judge_hz) >= 35 and not self.median_s
        return quality.check(result, leads, sensor=self.sensor_check, by_shape=wide)

    def analyse(self, signal: Signal) -> tuple[Signal, list[quality.Lead]]:
        """The signal with its beats, and each lead as the quality gate judges it."""
        rate_hz, raw = signal.rate_hz, signal.main.samples[: self.leads]
        if len(raw) < self.leads:
            raise InputError('Two leads need two channels; add channels = ["I", "II"].')
        if rate_hz < _LOWEST_RATE_HZ:
            advice = f"{rate_hz:g} Hz cannot hold an ECG; record at 125 or more"
            raise Retry("rate too low", advice, unfit_sensor=True)
        wide = self._filtered(raw, self.high_hz, rate_hz)
        ecg = self._filtered(raw, min(self.judge_hz, self.high_hz), rate_hz)
        # What filtering leaves of a constant is rounding error, which has peaks too.
        live = np.abs(ecg).max(axis=1) > 1e-9 * np.abs(raw).max(axis=1)
        envelopes = qrs_envelope(raw, rate_hz) * live[:, None]
        at, peaks, votes = _find_beats(signal, ecg, envelopes)
        # Each lead is judged upright. They are stored with one sign, which is part of the shape.
        ecg = np.where(votes[:, None] < 0, -ecg, ecg)
        if votes.sum() < 0:
            wide = -wide

        times, offsets = peaks / rate_hz, beat_times(rate_hz) * rate_hz
        cuts = read_at(np.stack([ecg, wide]), (peaks[:, None] + offsets).ravel())
        judged, beats = cuts.reshape(2, self.leads, len(peaks), len(offsets))
        reasons = _misplaced(times, signal)
        whole = reasons == ""
        if whole.any():
            early = premature(at, rate_hz)[whole]
            reasons[whole] = self._misshapen(judged[:, whole], early, rate_hz)

        join = join_by_parabola if self.join == "parabola" else join_by_ramp
        joined = np.asarray(join(beats - beats[..., :1], rate_hz).swapaxes(0, 1), np.float64)
        dropped = tuple(reason or None for reason in reasons)
        epochs = Epochs(joined, rate_hz, times - BEFORE_S, dropped, signal.channels[: self.leads])
        samples = np.vstack([wide, signal.samples[self.leads :]])
        events = {**signal.events, "beats": times}
        result = signal.replace(samples=samples, events=events, epochs=epochs)
        leads = zip(ecg, envelopes, judged, strict=True)
        return result, [quality.Lead(*lead, at, whole, reasons == "") for lead in leads]

    def _filtered(self, raw: Floats, high_hz: float, rate_hz: float) -> Floats:
        ecg = waves.band_pass(raw, rate_hz, self.low_hz, high_hz)
        if self.median_s:
            ecg = scipy.ndimage.median_filter(ecg, (1, 2 * round(self.median_s * rate_hz / 2) + 1))
        return ecg

    def _misshapen(self, beats: Floats, early: Mask, rate_hz: float) -> NDArray[np.object_]:
        """Why each of `beats`, shaped (leads, beats, samples), is unfit, or "" if it is fit."""
        reasons = np.full(beats.shape[1], "", dtype=object)
        if self.own_correlation:
            level = np.hstack(list(waves.detrend(beats)))
            typical = typical_beat(level, early)
            size = level @ typical / (typical @ typical + 1e-300)
            alike = unit(level) @ unit(typical) >= self.own_correlation
            reasons[~alike | (size > _SIZE_RATIO) | (size < 1 / _SIZE_RATIO)] = "unlike the others"
        ideal_times = (np.arange(1, _IDEAL_LENGTH + 1) - self.ideal_peaks[2][0]) / _IDEAL_HZ
        ideal = np.interp(beat_times(rate_hz), ideal_times, ideal_beat(self.ideal_peaks))
        likeness = np.max([similarity(lead, ideal) for lead in beats], axis=0)
        reasons[likeness < self.ideal_similarity] = "unlike a heartbeat"
        return reasons


def _find_beats(signal: Signal, ecg: Floats, envelopes: Floats) -> tuple[Indices, Floats, Floats]:
    """The middle and the R peak of each QRS complex, in samples, and how upright each lead is."""
    rate_hz, times = signal.rate_hz, beat_times(signal.rate_hz)
    clearest = int((envelopes.std(axis=1) / (envelopes.mean(axis=1) + 1e-300)).argmax())
    at = find_qrs(envelopes[clearest], rate_hz)
    # Filters ring into a gap, and noise has peaks too.
    gaps = tuple(span for span in signal.rejected if span.reason in quality.NO_SIGNAL)
    has_signal = signal.replace(rejected=gaps).usable
    at = at[has_signal[at]]
    if not len(at):
        return at, at.astype(float), np.zeros(len(ecg))
    whole = _misplaced(at / rate_hz, signal) == ""
    if not whole.any():
        whole[:] = True
    starts, early = at[whole] - round(BEFORE_S * rate_hz), premature(at, rate_hz)[whole]
    beats = waves.detrend(ecg.take(starts[:, None] + np.arange(len(times)), axis=1, mode="clip"))
    typical = np.array([typical_beat(lead, early) for lead in beats])
    votes = typical @ upright_pattern(times)
    sign = np.copysign(1, votes[clearest])
    peaks = locate_r(sign * ecg[clearest], at, sign * typical[clearest], rate_hz)
    kept = has_signal[peaks.astype(int)]
    return at[kept], peaks[kept], votes


def _misplaced(times: Floats, signal: Signal) -> NDArray[np.object_]:
    """Why the beat at each time cannot be cut out whole, or "" if it can."""
    reasons = np.full(len(times), "", dtype=object)
    starts, ends = times - BEFORE_S, times + AFTER_S
    reasons[(starts < -_OVERHANG_S) | (ends > signal.seconds + _OVERHANG_S)] = "cut off"
    for span in signal.rejected:
        touched = slice(ends.searchsorted(span.start), starts.searchsorted(span.end))
        reasons[touched] = span.reason or "left out"
    return reasons
