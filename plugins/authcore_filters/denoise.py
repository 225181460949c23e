"""DWT and morphology denoising (KR 10-2018-0012891)."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from authcore import Signal
from authcore_filters.blocks import FloatArray, in_blocks, mirrored
from authcore_filters.linear import bandpass
from authcore_filters.rank import closing, odd_size, opening

ComplexArray = NDArray[np.complex128]
Seconds = Annotated[float, Meta(ge=0, le=60)]

MAX_LEVELS = 10
_APPROXIMATION_HZ = 7.0
_MEDIAN_OF_ABS_NORMAL = 0.6745
# The default wavelet's low-pass filter, which spares each command the import of PyWavelets.
_SYM4 = np.array([
    -0.07576571478927333, -0.02963552764599851, 0.49761866763201545, 0.8037387518059161,
    0.29785779560527736, -0.09921954357684722, -0.012603967262037833, 0.0322231006040427,
])  # fmt: skip


def levels_for(rate_hz: float) -> int:
    """The depth that leaves what is below about 7 Hz untouched, at any rate."""
    return min(max(round(math.log2(rate_hz / 2 / _APPROXIMATION_HZ)), 1), MAX_LEVELS)


def noise_level(samples: FloatArray, wavelet: str) -> float:
    """σ of the white noise, from the median absolute finest detail (Donoho and Johnstone)."""
    detail = np.abs(np.convolve(samples, _taps(wavelet)[1], "valid"))
    return float(np.partition(detail, len(detail) // 2)[len(detail) // 2] / _MEDIAN_OF_ABS_NORMAL)


def offset_threshold(count: int, offset: float) -> float:
    """The published δ = sqrt(2·ln L · 1000·ln B), which presumes converter counts."""
    return math.sqrt(2 * math.log(count) * 1000 * math.log(max(abs(offset), 1)))


def shrink_decimated(samples: FloatArray, wavelet: str, levels: int, delta: float) -> FloatArray:
    """Stage 1 as published: details at or below `delta` become zero."""
    if not levels:
        return samples
    import pywt

    # PyWavelets takes no read-only array.
    coarse, detail = pywt.dwt(samples.copy(), wavelet)
    coarse = shrink_decimated(coarse, wavelet, levels - 1, delta)
    return np.asarray(pywt.idwt(coarse, detail * (np.abs(detail) > delta), wavelet)[: len(samples)])


def shrink_invariant(
    samples: FloatArray, wavelet: str, levels: int, delta: float, wiener_sigma: float = 0.0
) -> FloatArray:
    """The mean of `shrink_decimated` over every shift of the signal, so that no shift rings.

    With a `wiener_sigma`, that result is only a pilot: each original detail is scaled by
    p² / (p² + σ²), where p is the pilot's detail (Ghael, Sayeed and Baraniuk 1997).
    """

    def process(spectrum: ComplexArray, size: int) -> FloatArray:
        analysis, synthesis = _filter_bank(wavelet, levels, size)

        def without(removed: FloatArray) -> ComplexArray:
            return np.asarray(spectrum - (np.fft.rfft(removed) * synthesis).sum(axis=0))

        details = np.fft.irfft(spectrum * analysis)
        result = without(details * (np.abs(details) <= delta))
        if wiener_sigma:
            pilot = np.fft.irfft(result * analysis) / wiener_sigma
            result = without(details / (1 + pilot * pilot))
        return np.fft.irfft(result)

    margin = len(_taps(wavelet)[0]) << levels
    return in_blocks(mirrored(samples, margin), margin, process)


@functools.cache
def _taps(name: str) -> tuple[FloatArray, FloatArray]:
    """The low-pass and the high-pass filter that take a signal apart."""
    if name == "sym4":
        return _SYM4, _SYM4[::-1] * (-1.0) ** np.arange(1, len(_SYM4) + 1)
    import pywt

    low, high = pywt.Wavelet(name).filter_bank[:2]
    return np.array(low), np.array(high)


@functools.lru_cache(maxsize=16)
def _filter_bank(name: str, levels: int, size: int) -> tuple[ComplexArray, ComplexArray]:
    """The responses that give each level's undecimated details, and that put them back."""
    low, high = (np.fft.fft(taps, size) for taps in _taps(name))
    coarse = np.ones(size // 2 + 1, dtype=np.complex128)
    analysis = np.empty((levels, len(coarse)), dtype=np.complex128)
    for level in range(levels):
        bins = (np.arange(len(coarse)) << level) % size
        analysis[level] = coarse * high[bins]
        coarse = coarse * low[bins]
    return analysis, analysis.conj() / 2.0 ** np.arange(1, levels + 1)[:, None]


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
        if self.wavelet == "sym4":
            return
        import pywt

        if self.wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(f"there is no wavelet {self.wavelet}; try sym4, db4, coif2 or haar")
        if self.shrinkage != "hard" and not pywt.Wavelet(self.wavelet).orthogonal:
            raise ValueError(f'{self.wavelet} is not orthogonal, so it needs shrinkage = "hard"')

    def __call__(self, signal: Signal) -> Signal:
        usable = signal.usable
        measured = usable if usable.any() else ~usable
        rows = [self._clean(row, measured, signal.rate_hz) for row in signal.samples]
        return signal.replace(samples=np.array(rows))

    def _clean(self, raw: FloatArray, measured: NDArray[np.bool_], rate_hz: float) -> FloatArray:
        samples = self._without_noise(raw, measured, rate_hz)
        if self.opening_s or self.closing_s:
            sizes = [odd_size(s, rate_hz, len(raw)) for s in (self.opening_s, self.closing_s)]
            signs = self._signs(samples, sizes[0])
            ways = [s * closing(opening(s * samples, sizes[0]), sizes[1]) for s in signs]
            baseline = (ways[0] + ways[-1]) / 2
            if self.baseline_hz:
                baseline = bandpass(baseline, rate_hz, 0, self.baseline_hz)
            samples = samples - baseline
        if 0 < self.highpass_hz < rate_hz / 2:
            samples = bandpass(samples, rate_hz, self.highpass_hz, rate_hz, order=4)
        return samples

    def _signs(self, samples: FloatArray, size: int) -> tuple[float, ...]:
        if self.polarity != "auto":
            return (1.0, -1.0) if self.polarity == "both" else (1.0,)
        lag = size // 4 + 1
        peaks = 2 * samples[lag:-lag] - samples[: -2 * lag] - samples[2 * lag :]
        return (-1.0,) if (peaks * peaks) @ peaks < 0 else (1.0,)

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
