"""Sensors, fit and unfit, to pass a recording through."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import butter, freqz_sos, resample_poly, sosfilt, sosfiltfilt

from authcore import Signal
from authcore_ecg.waves import Floats


@dataclass(frozen=True)
class Filter:
    """A Butterworth filter of `kind` "high" or "low", run once or both ways."""

    kind: str
    corner_hz: float
    order: int
    both_ways: bool

    def __call__(self, samples: Floats, rate_hz: float) -> Floats:
        sections = butter(self.order, self.corner_hz, self.kind, fs=rate_hz, output="sos")
        run = sosfiltfilt if self.both_ways else sosfilt
        return np.asarray(run(sections, samples - samples[0]))

    def response(self, hertz: float) -> complex:
        """The gain and phase at one frequency."""
        sections = butter(self.order, self.corner_hz, self.kind, fs=1000, output="sos")
        once = complex(freqz_sos(sections, [hertz], fs=1000)[1][0])
        return abs(once) ** 2 if self.both_ways else once


@dataclass(frozen=True)
class MovingAverage:
    """The mean of the last `seconds`."""

    seconds: float

    def __call__(self, samples: Floats, rate_hz: float) -> Floats:
        size = max(round(self.seconds * rate_hz), 1)
        return np.convolve(np.pad(samples, (size - 1, 0), "edge"), np.ones(size) / size, "valid")

    def response(self, hertz: float) -> complex:
        """The gain at one frequency, or none beyond the first null."""
        return complex(np.sinc(min(self.seconds * hertz, 1)))


@dataclass(frozen=True)
class Clipping:
    """A rail at `share` of the usual peak, and perhaps its opposite, with `noise` on top."""

    share: float
    both_rails: bool = True
    noise: float = 0.0

    def __call__(self, samples: Floats, rate_hz: float) -> Floats:
        level = Filter("high", 0.3, 1, both_ways=True)(samples, rate_hz)
        level -= np.median(level)
        size = round(1.5 * rate_hz)
        blocks = level[: len(level) // size * size].reshape(-1, size)
        peak = max(np.median(blocks.max(axis=1)), np.median(blocks.min(axis=1)), key=abs)
        clipped = np.clip(level / peak, -self.share if self.both_rails else None, self.share)
        noise = np.random.default_rng(len(samples)).normal(0, self.noise, len(samples))
        return np.asarray((clipped + noise) * peak)


@dataclass(frozen=True)
class Hiss:
    """A converter's white noise, as a `share` of the signal's range."""

    share: float

    def __call__(self, samples: Floats, rate_hz: float) -> Floats:
        noise = np.random.default_rng(len(samples)).normal(0, self.share, len(samples))
        return np.asarray(samples + noise * np.ptp(samples))


Stage = Filter | MovingAverage | Clipping | Hiss


def through(signal: Signal, stages: list[Stage]) -> Signal:
    """The first channel after each stage in turn, at twice the rate if it is too low to filter."""
    samples, rate_hz = signal.samples[0], signal.rate_hz
    if rate_hz < 200:
        samples, rate_hz = resample_poly(samples, 2, 1, padtype="line"), 2 * rate_hz
    for stage in stages:
        samples = stage(samples, rate_hz)
    return Signal(samples, rate_hz)


def random_sensor(random: np.random.Generator) -> tuple[list[Stage], list[float]]:
    """Its stages, and whether it has each of the faults: 1, 0, or NaN for a borderline case."""

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def butterworth(kind: str, low_hz: float, high_hz: float) -> Filter:
        order = int(random.choice([1, 1, 2, 2, 2, 3, 4]))
        return Filter(kind, between(low_hz, high_hz), order, random.random() < 0.4)

    def label(value: float, fit: float, unfit: float) -> float:
        return 0.0 if value <= fit else 1.0 if value >= unfit else np.nan

    narrow, smoothed, clipped = random.random(3) < (0.22, 0.28, 0.15)
    stages: list[Stage] = []
    labels = [0.0, 0.0, 0.0]
    if narrow or random.random() < 0.5:
        high = butterworth("high", *((1.5, 10) if narrow else (0.1, 1.1)))
        stages.append(high)
        labels[0] = label(abs(1 - high.response(3)), 0.5, 0.75)
    if smoothed or random.random() < 0.5:
        low: Filter | MovingAverage = butterworth("low", *((5, 28) if smoothed else (28, 70)))
        if random.random() < 0.25:
            low = MovingAverage(between(*((0.025, 0.07) if smoothed else (0.008, 0.02))))
        stages.append(low)
        labels[1] = label(1 - abs(low.response(25)), 0.4, 0.62)
    if clipped:
        clipping = Clipping(random.uniform(0.1, 0.65), random.random() < 0.5, between(0.001, 0.03))
        stages.insert(len(stages) if random.random() < 0.6 else 0, clipping)
        labels[2] = np.nan if smoothed else 1.0
    if random.random() < 0.3:
        stages.append(Hiss(between(0.0005, 0.02)))
    return stages, labels
