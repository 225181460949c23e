"""DWT and morphology denoising (KR 10-2018-0012891)."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pywt
import scipy
from msgspec import Meta

from authcore import Signal
from authcore_filters.filters import FloatArray, bandpass, mirrored, odd_size

Seconds = Annotated[float, Meta(ge=0, le=60)]

MAX_LEVELS = 10
_APPROXIMATION_HZ = 7.0
_MEDIAN_OF_ABS_NORMAL = 0.6745


def noise_level(samples: FloatArray, wavelet: str) -> float:
    """σ of the white noise, from the median absolute finest detail (Donoho and Johnstone)."""
    detail = np.convolve(samples, pywt.Wavelet(wavelet).dec_hi, "valid")
    return float(np.median(np.abs(detail)) / _MEDIAN_OF_ABS_NORMAL)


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
        rate, samples = signal.rate_hz, signal.samples.copy()
        main = [name in signal.main.channels for name in signal.channels]
        clean = np.array([self._without_noise(row, signal) for row in samples[main]])
        if self.opening_s or self.closing_s:
            drift = np.array([self._baseline(row, rate) for row in clean])
            clean -= bandpass(drift, rate, 0, self.baseline_hz or rate)
        if self.highpass_hz < rate / 2:
            clean = bandpass(clean, rate, self.highpass_hz, rate, order=4)
        samples[main] = clean
        return signal.replace(samples=samples)

    def _baseline(self, samples: FloatArray, rate_hz: float) -> FloatArray:
        opening = odd_size(self.opening_s, rate_hz, len(samples))
        closing = odd_size(self.closing_s, rate_hz, len(samples))
        if self.polarity == "both":
            return (baseline(samples, opening, closing) - baseline(-samples, opening, closing)) / 2
        lag = opening // 4 + 1
        peaks = 2 * samples[lag:-lag] - samples[: -2 * lag] - samples[2 * lag :]
        if self.polarity == "auto" and (peaks * peaks) @ peaks < 0:  # They are skewed downwards.
            return -baseline(-samples, opening, closing)
        return baseline(samples, opening, closing)

    def _without_noise(self, raw: FloatArray, signal: Signal) -> FloatArray:
        levels = self.levels
        if levels == "auto":
            depth = round(math.log2(signal.rate_hz / 2 / _APPROXIMATION_HZ))
            levels = min(max(depth, 1), MAX_LEVELS)
        if not levels:
            return raw
        offset = float(raw.mean())
        centred = raw - offset
        usable = signal.usable
        sigma = noise_level(centred[usable] if usable.any() else centred, self.wavelet)
        delta = sigma * math.sqrt(2 * math.log(len(raw)))
        if self.threshold == "offset":  # As published, which presumes converter counts.
            delta = math.sqrt(2 * math.log(len(raw)) * 1000 * math.log(max(abs(offset), 1)))
        if self.shrinkage == "hard":
            return shrink_decimated(centred, self.wavelet, levels, delta) + offset
        wiener_sigma = sigma if self.shrinkage == "wiener" else 0.0
        return shrink_invariant(centred, self.wavelet, levels, delta, wiener_sigma) + offset
