"""ECG beat normalization (KR 10-2018-0072290)."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from authcore import Epochs, Retry, Signal
from authcore_ecg import ideal, quality
from authcore_ecg.beats import (
    beats_at,
    join_by_parabola,
    join_by_ramp,
    locate_r,
    polarity,
    typical_beat,
)
from authcore_ecg.peaks import find_qrs, qrs_envelope
from authcore_ecg.waves import Floats, Spectrum, cut, detrended, unit

Share = Annotated[float, Meta(ge=0, le=1)]

_LOWEST_RATE_HZ = 60.0
_SIZE_RATIO = 2.0
# A beat may overhang the recording by this much: nothing of P or T is there.
_OVERHANG_S = 0.04


@dataclass(frozen=True)
class BeatNormalization:
    """Find the heartbeats, keep those fit for recognition, and join them into one normalized ECG.

    The published form is `low_hz = 0.01`, `high_hz = judge_hz = 45`, a `median_s` such as 0.01,
    `ideal_similarity = 0.95`, `own_correlation = 0`, `join = "parabola"` and
    `quality_gate = false`. The defaults depart from it:

    - Drift is cut off higher, because it is not the person's, and there is no median filter,
      because it cuts the tip off R.
    - Beats are timed and judged below `judge_hz`, clear of muscle noise, but kept up to `high_hz`,
      so that each matcher, today's or a later one, chooses its own band.
    - The gate against the ideal beat is loose, because people differ from it, and a strict one
      compares each beat with the recording's own typical beat.
    - Only a beat's last 20 ms are bent to meet the next, because the parabola overwrites T.
    - A recording without enough good beats is a retry, and with `sensor_check` so is one from a
      sensor that is too narrow, smooths or clips.
    """

    low_hz: Annotated[float, Meta(ge=0, le=5)] = 0.7
    high_hz: Annotated[float, Meta(ge=15)] = 80.0
    judge_hz: Annotated[float, Meta(ge=15)] = 40.0
    median_s: Annotated[float, Meta(ge=0, le=0.1)] = 0.0
    ideal_similarity: Share = 0.65
    own_correlation: Share = 0.8
    join: Literal["ramp", "parabola"] = "ramp"
    quality_gate: bool = True
    ideal_peaks: ideal.Peaks = ideal.PUBLISHED_PEAKS
    sensor_check: bool = True

    def __post_init__(self) -> None:
        peaks = np.array(self.ideal_peaks)
        shaped = peaks.shape == (5, 2) and np.isfinite(peaks).all()
        if not (shaped and (np.diff([1, *peaks[:, 0], 95]) > 0).all() and peaks[2, 1] > 0):
            raise ValueError(
                "ideal_peaks must be [sample, amplitude] for P, Q, R, S and T, with rising samples "
                "between 1 and 95 and a positive R; `authcore ideal-beat` prints them"
            )

    def __call__(self, signal: Signal) -> Signal:
        result, evidence = self.analyse(signal)
        if self.quality_gate and self.sensor_check:
            # The shape says nothing of the sensor where this step narrows the band itself.
            wide = self.low_hz <= 1 and min(self.high_hz, self.judge_hz) >= 35 and not self.median_s
            quality.check_sensor(result, evidence, by_shape=wide)
        if self.quality_gate:
            quality.check(result, evidence)
        return result

    def analyse(self, signal: Signal) -> tuple[Signal, quality.BeatEvidence]:
        """The signal with its beats, and what the quality gate judges it by."""
        rate_hz, samples = signal.rate_hz, signal.samples[0]
        if rate_hz < _LOWEST_RATE_HZ:
            raise Retry(
                "rate too low",
                f"{rate_hz:g} Hz cannot hold an ECG; record at 125 or more",
                unfit_sensor=True,
            )
        spectrum = Spectrum(samples, rate_hz)
        wide = self._filtered(spectrum, self.high_hz, rate_hz)
        ecg = self._filtered(spectrum, min(self.judge_hz, self.high_hz), rate_hz)
        envelope = qrs_envelope(spectrum, rate_hz)
        del spectrum
        # What filtering leaves of a constant is rounding error, which has peaks too.
        flat = np.abs(ecg).max() <= 1e-9 * np.abs(samples).max()
        at = find_qrs(envelope * (not flat), rate_hz)
        at = at[_heard(at / rate_hz, signal)]

        peaks: Floats = at.astype(float)
        if len(at):
            whole = _misplaced(at / rate_hz, signal) == ""
            typical = typical_beat(beats_at(ecg, at[whole] if whole.any() else at, rate_hz))
            sign = polarity(typical, rate_hz)
            ecg, wide = ecg * sign, wide * sign
            peaks = locate_r(ecg, at, typical * sign, rate_hz)
            peaks = np.minimum(np.maximum(peaks, 0), len(ecg) - 1)
            heard = _heard(peaks / rate_hz, signal)
            at, peaks = at[heard], peaks[heard]
        times, channels = peaks / rate_hz, signal.channels[:1]
        reasons = _misplaced(times, signal)
        starts, length = peaks - ideal.BEFORE_S * rate_hz, len(ideal.beat_times(rate_hz))
        judged, beats = cut(ecg, starts, length), cut(wide, starts, length)
        whole = reasons == ""
        if whole.any():
            reasons[whole] = self._misshapen(judged[whole], rate_hz)

        join = join_by_parabola if self.join == "parabola" else join_by_ramp
        epochs = Epochs(
            np.asarray(join(beats - beats[:, :1], rate_hz)[:, None], np.float64),
            rate_hz,
            times - ideal.BEFORE_S,
            tuple(reason or None for reason in reasons),
            channels,
        )
        events = {**signal.events, "beats": times}
        result = signal.replace(samples=wide, channels=channels, events=events, epochs=epochs)
        return result, quality.BeatEvidence(ecg, envelope, at, judged, whole, reasons == "")

    def _filtered(self, spectrum: Spectrum, high_hz: float, rate_hz: float) -> Floats:
        ecg = spectrum.band(self.low_hz, high_hz)
        if self.median_s:
            from scipy.ndimage import median_filter

            ecg = median_filter(ecg, 2 * round(self.median_s * rate_hz / 2) + 1)
        return ecg

    def _misshapen(self, beats: Floats, rate_hz: float) -> NDArray[np.object_]:
        """Why each beat's shape is unfit, or "" if it is fit."""
        reasons = np.full(len(beats), "", dtype=object)
        if self.own_correlation:
            level = detrended(beats)
            typical = typical_beat(beats)
            size = level @ typical / (typical @ typical + 1e-300)
            alike = unit(level) @ unit(typical) >= self.own_correlation
            reasons[~alike | (size > _SIZE_RATIO) | (size < 1 / _SIZE_RATIO)] = "unlike the others"
        likeness = ideal.similarity(beats, ideal.ideal_at(self.ideal_peaks, rate_hz))
        reasons[likeness < self.ideal_similarity] = "unlike a heartbeat"
        return reasons


def _heard(times: Floats, signal: Signal) -> NDArray[np.bool_]:
    """Which times have a signal at all. Filters ring into a gap, and noise has peaks too."""
    heard = np.ones(len(times), dtype=bool)
    for span in signal.rejected:
        if span.reason in quality.NO_SIGNAL:
            heard[times.searchsorted(span.start) : times.searchsorted(span.end)] = False
    return heard


def _misplaced(times: Floats, signal: Signal) -> NDArray[np.object_]:
    """Why the beat at each time cannot be cut out whole, or "" if it can."""
    reasons = np.full(len(times), "", dtype=object)
    starts, ends = times - ideal.BEFORE_S, times + ideal.AFTER_S
    reasons[(starts < -_OVERHANG_S) | (ends > signal.seconds + _OVERHANG_S)] = "cut off"
    for span in signal.rejected:
        touched = slice(ends.searchsorted(span.start), starts.searchsorted(span.end))
        reasons[touched] = span.reason or "left out"
    return reasons
