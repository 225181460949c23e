"""Sensors that need no hardware: a recording played back, and a synthetic person."""

import functools
import hashlib
import time
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import msgspec
import numpy as np
import scipy
from numpy.typing import NDArray

import authcore
from authcore import Chunk, InputError, select_channels

Speed = Annotated[float, msgspec.Meta(ge=0.1, le=1e6)]
FloatArray = NDArray[np.float64]

_TICK_S = 0.04
_LONGEST_CHUNK_S = 1.0
CHANNELS = ("I", "II", "PPG")
_HEART_RATE_BPM = (58.0, 80.0)
_BEAT_REACH_S = 0.6
# Lead I's fine detail is drawn larger than life, so that no one is too average to be recognised.
_FINE_COMPONENTS = slice(6, 32)
_EXAGGERATION = 1.5
_PULSE_DELAY_S, _PULSE_REACH_S = 0.3, 0.25


def paced(rate_hz: float, speed: float) -> Iterator[slice]:
    """Consecutive ranges of sample numbers, without end, each once its time has come."""
    began, sent = time.monotonic(), 0
    most = max(1, round(_LONGEST_CHUNK_S * rate_hz))
    while True:
        time.sleep(min(_TICK_S, _LONGEST_CHUNK_S / speed / 2))
        end = min(int((time.monotonic() - began) * speed * rate_hz), sent + most)
        yield slice(sent, end)
        sent = end


@dataclass(frozen=True)
class Replay:
    """Play a recording at real speed: replay:FILE."""

    file: Annotated[str, msgspec.Meta(min_length=1)]
    rate_hz: Annotated[float, msgspec.Meta(gt=0)] | None = None
    channel: str | int | None = None
    modality: str | None = None
    speed: Speed = 1.0

    multichannel: ClassVar[bool] = True
    connect_s: ClassVar[float] = 60.0  # A long file takes a while to read.

    def stream(self) -> Iterator[Chunk]:
        path = Path(self.file).expanduser()
        signal = authcore.read(
            path, rate=self.rate_hz, channel=self.channel, modality=self.modality
        )
        lead_off = ~signal.usable
        for part in paced(signal.rate_hz, self.speed):
            samples = signal.samples[:, part]
            yield Chunk(
                samples, signal.rate_hz, signal.unit, signal.channels, lead_off=lead_off[part]
            )
            if part.stop >= len(lead_off):
                return


@functools.cache
def _population() -> tuple[FloatArray, FloatArray, FloatArray]:
    """Times from the R peak, the mean beat in two leads, and components of one deviation each.

    Lead I is fitted to the PhysioNet/CinC Challenge 2017 (Clifford et al.; ODC-By 1.0), and lead II
    to PTB-XL (Wagner et al.; CC BY 4.0). Beats drawn from a formula all look alike to a matcher
    that was trained on real ones.
    """
    with np.load(Path(__file__).with_name("hearts.npz")) as arrays:
        return arrays["times"], arrays["mean"], arrays["components"]


def heart_of(name: str) -> tuple[FloatArray, float]:
    """A name's weight for each component, and its time between beats, the same on any machine."""
    text = unicodedata.normalize("NFC", name).encode(errors="replace")
    digest = hashlib.shake_256(text).digest(len(_population()[2]) + 1)
    pulse, *draws = np.frombuffer(digest, np.uint8) / 255
    weights = np.interp(draws, (0, 1), (-np.sqrt(3), np.sqrt(3)))  # A variance of one.
    weights[_FINE_COMPONENTS] *= _EXAGGERATION
    return weights, 60 / float(np.interp(pulse, (0, 1), _HEART_RATE_BPM))


class SimulatedSession:
    """One time at the sensor: the heart, with this sitting's pulse, breathing, drift and noise."""

    def __init__(self, name: str, seed: int | None) -> None:
        # A source apiece, so that the samples do not depend on how they are cut into chunks.
        self._rhythm, self._noise, self._motion, self._other = np.random.default_rng(seed).spawn(4)
        self._weights, self._interval_s = heart_of(name)
        self._interval_s *= self._rhythm.uniform(0.96, 1.04)
        self._breath_hz = self._rhythm.uniform(0.2, 0.3)
        self._phase = self._rhythm.uniform(0, 2 * np.pi)
        self._beats = [(self._rhythm.uniform(-0.6, -0.1), self._varied_beat())]
        self._sway_hz = self._motion.uniform(0.7, 14, (24, 1))
        self._sway_phase = self._motion.uniform(0, 2 * np.pi, (len(CHANNELS), 24, 1))

    def at_rest(self, times: FloatArray) -> FloatArray:
        """The next samples, in mV, with a row for each of `CHANNELS`."""
        while self._beats[-1][0] < times[-1] + _BEAT_REACH_S:
            last = self._beats[-1][0]
            stretch = 1 + 0.03 * float(self._breath(last)) + self._rhythm.normal(0, 0.02)
            self._beats.append((last + self._interval_s * stretch, self._varied_beat()))
        self._beats = [beat for beat in self._beats if beat[0] > times[0] - _BEAT_REACH_S]
        noise = self._noise.normal(size=len(times)), *self._other.normal(size=(len(times), 2)).T
        samples = 0.05 * self._breath(times) + 0.012 * np.array(noise)
        for peak, beat in self._beats:
            samples[:2] += np.nan_to_num(beat(times - peak)) * (1 + 0.04 * self._breath(peak))
            from_pulse = (times - peak - _PULSE_DELAY_S) / _PULSE_REACH_S
            samples[2] += np.cos(np.pi / 2 * np.clip(from_pulse, -1, 1)) ** 2
        return samples

    def motion(self, times: FloatArray) -> FloatArray:
        """Electrodes sliding on the skin, which swamps the beats."""
        sway = np.sin(2 * np.pi * self._sway_hz * times + self._sway_phase) / np.sqrt(self._sway_hz)
        return np.asarray(0.8 * sway.sum(axis=1) + self._motion.normal(0, 0.3, len(times)))

    def _breath(self, times: FloatArray | float) -> FloatArray:
        return np.asarray(np.sin(2 * np.pi * self._breath_hz * times + self._phase))

    def _varied_beat(self) -> Any:
        times, mean, components = _population()
        weights = self._weights.copy()
        weights[: _FINE_COMPONENTS.stop] += self._rhythm.normal(0, 0.06, _FINE_COMPONENTS.stop)
        beat = mean + np.tensordot(weights, components, 1)
        return scipy.interpolate.CubicSpline(times, beat, axis=1, extrapolate=False)


@dataclass(frozen=True)
class Simulated:
    """A synthetic person's ECG, the same person for the same name: simulated:NAME."""

    name: Annotated[str, msgspec.Meta(min_length=1)] = "someone"
    contact: Literal["good", "none", "moving"] = "good"
    rate_hz: Annotated[float, msgspec.Meta(ge=100, le=2000)] = 250.0
    modality: str | None = None
    speed: Speed = 1.0
    seed: Annotated[int, msgspec.Meta(ge=0)] | None = None
    channel: str | int | None = None

    multichannel: ClassVar[bool] = True
    simulated: ClassVar[bool] = True
    connect_s: ClassVar[float] = 30.0  # SciPy is slow to load on a small computer.

    def stream(self) -> Iterator[Chunk]:
        if self.modality not in (None, "ecg"):
            raise InputError(f"simulated gives only ECG, not {self.modality}; use replay:FILE.")
        rows = select_channels(CHANNELS, self.channel or 0, source="The simulated sensor")
        names = tuple(CHANNELS[row] for row in rows) if self.channel else ("ECG",)
        sitting = SimulatedSession(self.name, self.seed)
        for part in paced(self.rate_hz, self.speed):
            times = np.arange(part.start, part.stop) / self.rate_hz
            samples = np.zeros((len(CHANNELS), len(times)))
            if len(times) and self.contact != "none":
                samples = sitting.at_rest(times)
            if self.contact == "moving":
                samples += sitting.motion(times)
            lead_off = np.full(len(times), self.contact == "none")
            yield Chunk(samples[rows], self.rate_hz, "mV", names, lead_off=lead_off)
