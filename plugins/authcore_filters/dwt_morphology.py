"""DWT and morphology denoising (KR 10-2018-0012891)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pywt
import scipy
from msgspec import Meta
from numpy.typing import NDArray

from authcore import Signal
from authcore_filters.filters import FloatArray, bandpass, mirrored, odd_size

Seconds = Annotated[float, Meta(ge=0, le=60)]

MAX_LEVELS = 10
_APPROXIMATION_HZ = 7.0
_MEDIAN_OF_ABS_NORMAL = 0.6745


def levels_for(rate_hz: float) -> int:
    """The depth that leaves what is below about 7 Hz untouched, at any rate."""
    return min(max(round(math.log2(rate_hz / 2 / _APPROXIMATION_HZ)), 1), MAX_LEVELS)


def noise_level(samples: FloatArray, wavelet: str) -> float:
    """σ of the white noise, from the median absolute finest detail (Donoho and Johnstone)."""
    detail = np.convolve(samples, pywt.Wavelet(wavelet).dec_hi, "valid")
    return float(np.median(np.abs(detail)) / _MEDIAN_OF_ABS_NORMAL)


def offset_threshold(count: int, offset: float) -> float:
    """The published δ = sqrt(2·ln L · 1000·ln B), which presumes converter counts."""
    return math.sqrt(2 * math.log(count) * 1000 * math.log(max(abs(offset), 1)))


def shrink_decimated(samples: FloatArray, wavelet: str, levels: int, delta: float) -> FloatArray:
    """Stage 1 as published: details at or below `delta` become zero."""
    levels = min(levels, pywt.dwt_max_level(len(samples), wavelet))
    coarse, *details = pywt.wavedec(samples, wavelet, level=levels)
    kept = [detail * (np.abs(detail) > delta) for detail in details]
    return np.asarray(pywt.waverec([coarse, *kept], wavelet)[: len(samples)])


def shrink_invariant(
    samples: FloatArray, wavelet: str, levels: int, delta: float, wiener_sigma: float = 0.0
) -> FloatArray:
    """The mean of `shrink_decimated` over every shift, by the stationary wavelet transform.

    With a `wiener_sigma`, that result is only a pilot: each original detail is scaled by
    p² / (p² + σ²), where p is the pilot's detail (Ghael, Sayeed and Baraniuk 1997).
    """
    # The transform is periodic, and needs a length that 2^levels divides.
    margin = pywt.Wavelet(wavelet).dec_len * 2**levels
    padded = mirrored(samples, margin, margin + -len(samples) % 2**levels)
    coarse, *details = pywt.swt(padded, wavelet, levels, trim_approx=True)
    result = pywt.iswt([coarse, *(d * (np.abs(d) > delta) for d in details)], wavelet)
    if wiener_sigma:
        pilot = np.array(pywt.swt(result, wavelet, levels, trim_approx=True)[1:]) / wiener_sigma
        gains = 1 - 1 / (1 + pilot**2)
        result = pywt.iswt([coarse, *(gains * details)], wavelet)
    return np.asarray(result[margin : margin + len(samples)])


def baseline(samples: FloatArray, opening: int, closing: int) -> FloatArray:
    """Stage 2: the drift, by a grey-scale opening and then a closing, sized in samples."""
    opened = scipy.ndimage.grey_opening(samples, opening, mode="mirror")
    return np.asarray(scipy.ndimage.grey_closing(opened, closing, mode="mirror"))


def peaks_point_down(samples: FloatArray, lag: int) -> bool:
    """Whether the second difference over `lag` samples is skewed downwards."""
    peaks = 2 * samples[lag:-lag] - samples[: -2 * lag] - samples[2 * lag :]
    return bool((peaks * peaks) @ peaks < 0)


@dataclass(frozen=True)
class DwtMorphology:
    """Remove white noise with a wavelet transform, then drift with opening and closing.

    The published form is `levels = 3`, `threshold = "offset"`, `shrinkage = "hard"`,
    `polarity = "positive"`, `baseline_hz = 0` and `highpass_hz = 0`. The defaults depart from it:

    - The depth follows the rate, because three levels presume 360 to 500 Hz.
    - δ = σ·sqrt(2·ln L), because the published δ fits one converter only.
    - The transform is shift-invariant and ends in a Wiener step, because a hard threshold on
      one shift rings around each QRS complex.
    - The opening cuts off the peaks whichever way they point, so swapped leads give the same
      result upside down. "both" averages the two ways.
    - The baseline is smoothed, because its steps are not drift, and a high-pass takes the slow
      drift that it misses.
    """

    wavelet: str = "sym4"
    levels: Annotated[int, Meta(ge=0, le=MAX_LEVELS)] | Literal["auto"] = "auto"
    threshold: Literal["universal", "offset"] = "universal"
    shrinkage: Literal["wiener", "invariant", "hard"] = "wiener"
    opening_s: Seconds = 0.2
    closing_s: Seconds = 0.3
    polarity: Literal["auto", "positive", "both"] = "auto"
    baseline_hz: Annotated[float, Meta(ge=0)] = 0.65
    highpass_hz: Annotated[float, Meta(ge=0, le=5)] = 0.45

    def __post_init__(self) -> None:
        if self.wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(f"there is no wavelet {self.wavelet}; try sym4, db4, coif2 or haar")
        if self.shrinkage != "hard" and not pywt.Wavelet(self.wavelet).orthogonal:
            raise ValueError(f'{self.wavelet} is not orthogonal, so it needs shrinkage = "hard"')

    def __call__(self, signal: Signal) -> Signal:
        main, samples = signal.main, signal.samples.copy()
        samples[[name in main.channels for name in signal.channels]] = self._clean(main)
        return signal.replace(samples=samples)

    def _clean(self, signal: Signal) -> FloatArray:
        rate, usable = signal.rate_hz, signal.usable
        measured = usable if usable.any() else ~usable
        samples = np.array([self._without_noise(row, measured, rate) for row in signal.samples])
        if self.opening_s or self.closing_s:
            drift = np.array([self._baseline(row, rate) for row in samples])
            if self.baseline_hz:
                drift = bandpass(drift, rate, 0, self.baseline_hz)
            samples -= drift
        if 0 < self.highpass_hz < rate / 2:
            samples = bandpass(samples, rate, self.highpass_hz, rate, order=4)
        return samples

    def _baseline(self, samples: FloatArray, rate_hz: float) -> FloatArray:
        opening = odd_size(self.opening_s, rate_hz, len(samples))
        closing = odd_size(self.closing_s, rate_hz, len(samples))
        if self.polarity == "both":
            return (baseline(samples, opening, closing) - baseline(-samples, opening, closing)) / 2
        if self.polarity == "auto" and peaks_point_down(samples, opening // 4 + 1):
            return -baseline(-samples, opening, closing)
        return baseline(samples, opening, closing)

    def _without_noise(
        self, raw: FloatArray, measured: NDArray[np.bool_], rate_hz: float
    ) -> FloatArray:
        levels = levels_for(rate_hz) if self.levels == "auto" else self.levels
        if not levels:
            return raw
        offset = float(raw.mean())
        centred = raw - offset
        sigma = noise_level(centred[measured], self.wavelet)
        if self.threshold == "offset":
            delta = offset_threshold(len(raw), offset)
        else:
            delta = sigma * math.sqrt(2 * math.log(len(raw)))
        if self.shrinkage == "hard":
            return shrink_decimated(centred, self.wavelet, levels, delta) + offset
        wiener_sigma = sigma if self.shrinkage == "wiener" else 0.0
        return shrink_invariant(centred, self.wavelet, levels, delta, wiener_sigma) + offset
