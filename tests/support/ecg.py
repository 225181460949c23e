"""Synthetic ECGs whose R peaks are known, and signals that only pretend to be one."""

import numpy as np
from scipy.signal import sawtooth, square

from authcore import Signal

# The centre and width in seconds, and the height in mV, of P, Q, R, S and T.
NORMAL = ((-0.16, 0.02, 0.12), (-0.03, 0.008, -0.1), (0, 0.011, 1), (0.03, 0.01, -0.25),
          (0.25, 0.045, 0.3))  # fmt: skip
ECTOPIC = ((0, 0.035, -1.4), (0.26, 0.06, 0.6))


def rhythm(seconds=20, interval=0.8, spread=0.03, seed=0):
    steps = np.random.default_rng(seed).normal(interval, spread, round(2 * seconds / interval))
    peaks = np.cumsum(np.maximum(steps, 0.35)) - 0.3
    return peaks[peaks < seconds - 0.2]


def draw(peaks, waves=NORMAL, seconds=20, rate=500, noise=0.01, seed=0):
    times = np.arange(round(seconds * rate)) / rate
    samples = np.random.default_rng([seed, 1]).normal(0, noise, len(times))
    for centre, width, height in waves:
        samples += height * np.exp(-0.5 * ((times[:, None] - peaks - centre) / width) ** 2).sum(1)
    return Signal(samples, rate)


def pretenders(rate=500, seconds=20):
    times = np.arange(seconds * rate) / rate
    white = np.random.default_rng(0).normal(size=len(times))
    hertz = np.maximum(np.fft.rfftfreq(len(times), 1 / rate), 0.05)
    yield "white noise", white
    yield "pink noise", np.fft.irfft(np.fft.rfft(white) / np.sqrt(hertz))
    yield "brown noise", white.cumsum()
    for noise in (0, 0.05):
        for hz in (0.3, 1, 1.2, 2, 3.7, 10, 17, 50, 60):
            yield f"{hz} Hz sine, noise {noise}", np.sin(2 * np.pi * hz * times) + noise * white
        for hz in (1, 1.37):
            phase = 2 * np.pi * hz * times
            shapes = {
                "square": square(phase),
                "sawtooth": sawtooth(phase),
                "triangle": sawtooth(phase, 0.5),
                "narrow pulses": square(phase, 0.02) / 2,
                "wide pulses": square(phase, 0.1) / 2,
                "smooth pulses": np.exp(-0.5 * ((phase % (2 * np.pi) - 3) / 0.09) ** 2),
            }
            for name, samples in shapes.items():
                yield f"{hz} Hz {name}, noise {noise}", samples + noise * white
