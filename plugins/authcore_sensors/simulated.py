"""A synthetic person, for trying authcore with no hardware and no one's real heartbeat."""

from __future__ import annotations

import functools
import hashlib
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import resources
from typing import Annotated, ClassVar, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from authcore import Chunk, InputError
from authcore_sensors.replay import Speed, paced

FloatArray = NDArray[np.float64]

_HEART_RATE_BPM = (58.0, 80.0)
_BEAT_REACH_S = 0.6
# Fine detail is drawn a little larger than life, so that no one is too average to be recognised.
_COARSE_COMPONENTS = 6
_EXAGGERATION = 1.5


@functools.cache
def _population() -> tuple[FloatArray, FloatArray, FloatArray]:
    """Times from the R peak, the mean beat, and principal components of one deviation each.

    They are fitted to the PhysioNet/CinC Challenge 2017 (Clifford et al.; ODC-By 1.0). Beats drawn
    from a formula all look alike to a matcher that was trained on real ones.
    """
    with (resources.files("authcore_sensors") / "hearts.npz").open("rb") as file:
        arrays = np.load(file, allow_pickle=False)
        return arrays["times"], arrays["mean"], arrays["components"]


@dataclass(frozen=True, eq=False)
class Heart:
    """One person: how much of each component their beat has, and their resting pulse."""

    weights: FloatArray
    interval_s: float

    @staticmethod
    def of(name: str) -> Heart:
        """The same heart for the same name, on any machine and with any NumPy."""
        text = unicodedata.normalize("NFC", name).encode(errors="replace")
        digest = hashlib.shake_256(text).digest(len(_population()[2]) + 1)
        pulse, *draws = np.frombuffer(digest, np.uint8) / 255
        weights = np.interp(draws, (0, 1), (-np.sqrt(3), np.sqrt(3)))  # A variance of one.
        weights[_COARSE_COMPONENTS:] *= _EXAGGERATION
        return Heart(weights, 60 / float(np.interp(pulse, (0, 1), _HEART_RATE_BPM)))

    def beat(self, change: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """One beat in mV, by the time from its R peak, with `change` added to the weights."""
        from scipy.interpolate import CubicSpline  # Too slow to load for `plugins list`.

        times, mean, components = _population()
        spline = CubicSpline(times, mean + (self.weights + change) @ components, extrapolate=False)
        return lambda at: np.asarray(np.nan_to_num(spline(at)))


class SimulatedSession:
    """One time at the sensor: the heart, with this sitting's pulse, breathing, drift and noise."""

    def __init__(self, heart: Heart, seed: int | None) -> None:
        # A source apiece, so that the samples do not depend on how they are cut into chunks.
        self._rhythm, self._noise, self._motion = np.random.default_rng(seed).spawn(3)
        self._heart = heart
        self._interval_s = heart.interval_s * self._rhythm.uniform(0.96, 1.04)
        self._breath_hz = self._rhythm.uniform(0.2, 0.3)
        self._phase = self._rhythm.uniform(0, 2 * np.pi)
        self._beats = [(self._rhythm.uniform(-0.6, -0.1), self._varied_beat())]
        self._sway_hz = self._motion.uniform(0.7, 14, (24, 1))
        self._sway_phase = self._motion.uniform(0, 2 * np.pi, (24, 1))

    def at_rest(self, times: FloatArray) -> FloatArray:
        """The next samples, in mV."""
        while self._beats[-1][0] < times[-1] + _BEAT_REACH_S:
            self._add_beat()
        self._beats = [beat for beat in self._beats if beat[0] > times[0] - _BEAT_REACH_S]
        samples = 0.05 * self._breath(times) + self._noise.normal(0, 0.012, len(times))
        for peak, beat in self._beats:
            samples += beat(times - peak) * (1 + 0.04 * self._breath(peak))
        return samples

    def motion(self, times: FloatArray) -> FloatArray:
        """Electrodes sliding on the skin, which swamps the beats."""
        sway = np.sin(2 * np.pi * self._sway_hz * times + self._sway_phase) / np.sqrt(self._sway_hz)
        return np.asarray(0.8 * sway.sum(axis=0) + self._motion.normal(0, 0.3, len(times)))

    def _breath(self, times: FloatArray | float) -> FloatArray:
        return np.asarray(np.sin(2 * np.pi * self._breath_hz * times + self._phase))

    def _add_beat(self) -> None:
        last = self._beats[-1][0]
        breath = float(self._breath(last))
        interval = self._interval_s * (1 + 0.03 * breath + self._rhythm.normal(0, 0.02))
        self._beats.append((last + interval, self._varied_beat()))

    def _varied_beat(self) -> Callable[[FloatArray], FloatArray]:
        return self._heart.beat(self._rhythm.normal(0, 0.06, len(self._heart.weights)))


@dataclass(frozen=True)
class Simulated:
    """A synthetic person's ECG, the same person for the same name: simulated:NAME."""

    name: Annotated[str, msgspec.Meta(min_length=1)] = "someone"
    contact: Literal["good", "none", "moving"] = "good"
    rate_hz: Annotated[float, msgspec.Meta(ge=100, le=2000)] = 250.0
    modality: str | None = None
    speed: Speed = 1.0
    seed: Annotated[int, msgspec.Meta(ge=0)] | None = None

    simulated: ClassVar[bool] = True
    connect_s: ClassVar[float] = 30.0  # SciPy is slow to load on a small computer.

    def stream(self) -> Iterator[Chunk]:
        if self.modality not in (None, "ecg"):
            raise InputError(
                f"The simulated sensor gives only ECG, not {self.modality}; "
                "use --profile ecg, or --sensor replay:FILE."
            )
        sitting = SimulatedSession(Heart.of(self.name), self.seed)
        for part in paced(self.rate_hz, self.speed):
            times = np.arange(part.start, part.stop) / self.rate_hz
            samples = np.zeros(len(times))
            if len(times) and self.contact != "none":
                samples = sitting.at_rest(times)
            if self.contact == "moving":
                samples += sitting.motion(times)
            lead_off = np.full(len(times), self.contact == "none")
            yield Chunk(samples, self.rate_hz, "mV", ("ECG",), lead_off=lead_off)
