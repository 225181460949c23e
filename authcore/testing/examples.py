"""Made-up signals to check plugins on: ordinary ones, and the odd ones that sensors produce."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from authcore.channel_names import select_channels
from authcore.errors import AuthcoreError, InputError
from authcore.recognition import pipeline
from authcore.recognition.profile import builtin_profiles, load_profile
from authcore.signal import FloatArray, Signal, Span

_RATE_HZ = 250.0
_MODALITIES = ("ecg", "eeg", "emg")
# P, Q, R, S and T: seconds from the R peak, height in mV, and width in seconds.
_BEAT = np.array(
    [
        (-0.16, 0.1, 0.02),
        (-0.026, -0.1, 0.008),
        (0, 1, 0.01),
        (0.03, -0.25, 0.01),
        (0.25, 0.3, 0.045),
    ]
)
_PULSE = np.array([(0.32, 1, 0.07), (0.56, 0.35, 0.09)])
_HEART_CHANNELS = ("I", "II", "PPG")


def example_signal(
    modality: str = "ecg",
    *,
    person: int = 0,
    take: int = 0,
    seconds: float = 12.0,
    channels: Sequence[str] = ("ECG",),
) -> Signal:
    """A synthetic signal at 250 Hz.

    Args:
        modality: "ecg", "eeg" or "emg".
        person: Takes of one person resemble each other.
        take: Which of that person's recordings.
        seconds: The length.
        channels: For an ECG, any of "ECG", "I", "II" and "PPG".

    Raises:
        InputError: There is no example of that modality or channel.
    """
    if modality not in _MODALITIES:
        raise InputError(f"There is no example of {modality}; choose from ecg, eeg and emg.")
    body, day = np.random.default_rng([person, 0]), np.random.default_rng([person, take + 1])
    times = np.arange(round(seconds * _RATE_HZ)) / _RATE_HZ
    if modality == "ecg":
        rows = select_channels(_HEART_CHANNELS, channels, source="The example")
        return Signal(_heart(times, body, day)[rows], _RATE_HZ, tuple(channels), "mV")
    if modality == "eeg":
        return Signal(_eeg(times, body, day), _RATE_HZ, ("Fp1", "Fp2", "O1", "O2"), "uV")
    return Signal(_emg(times, body, day), _RATE_HZ, unit="uV")


def _heart(times: FloatArray, body: np.random.Generator, day: np.random.Generator) -> FloatArray:
    """A row for each of `_HEART_CHANNELS`."""
    lead_i = _BEAT * (1 + body.uniform(-1, 1, _BEAT.shape) * (0.2, 0.6, 0.3))
    lead_ii = lead_i * (1 + body.uniform(-1, 1, _BEAT.shape) * (0.2, 0.8, 0.3))
    noise = day.normal(0, 0.01, len(times)) + 0.05 * np.sin(1.5 * times)
    intervals = day.normal(0.85, 0.03, round(len(times) / _RATE_HZ * 1.5) + 1)
    rows = np.vstack([noise, day.normal(0, 0.01, (2, len(times)))])
    for row, waves in zip(rows, (lead_i, lead_ii, _PULSE), strict=True):
        for peak, (centre, height, width) in itertools.product(np.cumsum(intervals) - 0.4, waves):
            row += height * np.exp(-0.5 * ((times - peak - centre) / width) ** 2)
    return rows


def _eeg(times: FloatArray, body: np.random.Generator, day: np.random.Generator) -> FloatArray:
    hertz = np.fft.rfftfreq(len(times), 1 / _RATE_HZ)
    alpha = body.uniform(0.2, 1.5, (4, 1)) * np.exp(-((hertz - body.uniform(8, 12)) ** 2))
    shape = alpha + (1 + hertz) ** -body.uniform(0.6, 1.1, (4, 1))
    return 80 * np.fft.irfft(np.fft.rfft(day.normal(size=(4, len(times)))) * shape, len(times))


def _emg(times: FloatArray, body: np.random.Generator, day: np.random.Generator) -> FloatArray:
    hertz = np.fft.rfftfreq(len(times), 1 / _RATE_HZ)
    shape = np.exp(-(((hertz - body.uniform(45, 75, (4, 1))) / 40) ** 2))
    muscles = np.fft.irfft(np.fft.rfft(day.laplace(size=(4, len(times)))) * shape, len(times))
    effort = (times % 4 > 1.5) * (1 + 0.3 * np.sin(5 * times))
    crosstalk = np.diag(body.uniform(20, 100, 4)) + body.uniform(0, 25, (4, 4))
    return np.asarray(crosstalk @ muscles * effort + day.normal(0, 2, muscles.shape))


def example_sets(plugin: object) -> Iterator[Sequence[Signal]]:
    """Sets of comparable signals: raw, then as each built-in profile would hand them to `plugin`.

    A set is two takes of one person, of different lengths, and one take of another.
    """

    def takes(modality: str, channels: Sequence[str] = ()) -> list[Signal]:
        example = functools.partial(example_signal, modality, channels=channels or ("ECG",))
        return [example(), example(take=1, seconds=9), example(person=1)]

    yield from map(takes, _MODALITIES)
    profiles = [load_profile(name) for name in builtin_profiles()]
    profiles.append(dataclasses.replace(load_profile("ecg"), channels=("ECG", "PPG")))
    for profile in profiles:
        earlier = list(
            itertools.takewhile(lambda step: type(step.plugin) is not type(plugin), profile.steps)
        )
        try:
            signals = takes(profile.modality, profile.channels)
            yield [pipeline.run(profile.select(signal), earlier) for signal in signals]
        except AuthcoreError:
            continue  # That profile finds nothing in made-up signals; the others remain.


def odd_signals(like: Signal) -> dict[str, Signal]:
    """What a faulty or unusual sensor makes of `like`. NaN is bridged, as in the engine."""
    samples, rate_hz = like.samples, like.rate_hz
    bare = Signal(samples, rate_hz, like.channels, like.unit)
    holed = samples.copy()
    holed[:, len(holed[0]) // 3 : len(holed[0]) // 2] = np.nan
    odd = {
        "a flat signal": bare.replace(samples=np.full_like(samples, 512)),
        "a signal of zeros": bare.replace(samples=np.zeros_like(samples)),
        "two samples": bare.replace(samples=samples[:, :2]),
        "half a second": bare.crop(0, 0.5),
        "a signal in volts": bare.replace(samples=samples * 1e-6),
        "converter counts": bare.replace(samples=np.round(samples * 1e4) + 2**23),
        "a low rate": bare.replace(samples=samples[:, ::5], rate_hz=rate_hz / 5),
        "three channels": Signal(np.tile(samples[0], (3, 1)), rate_hz),
        "a gap": bare.replace(samples=holed),
        "nothing but NaN": bare.replace(samples=np.full_like(samples, np.nan)),
        "a signal that is all left out": like.replace(
            rejected=(Span(0, like.seconds, "no contact"),)
        ),
    }
    return {name: pipeline.bridge_gaps(signal) for name, signal in odd.items()}
