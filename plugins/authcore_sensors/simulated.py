"""A synthetic person, for trying authcore with no hardware and no one's real heartbeat."""

from __future__ import annotations

import hashlib
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from authcore import Chunk, InputError
from authcore_sensors.pacing import Speed, paced

FloatArray = NDArray[np.float64]

# The range of each wave in lead I: centre from the R peak in s, height in mV, then the width of
# its rise and of its fall in s. Widths are standard deviations of a Gaussian.
_WAVES = {
    "P": ((-0.21, -0.12), (0.03, 0.16), (0.012, 0.030), (0.010, 0.022)),
    "end of P": ((-0.12, -0.08), (-0.05, 0.04), (0.010, 0.018), (0.010, 0.018)),
    "Q": ((-0.042, -0.016), (-0.25, 0.0), (0.004, 0.012), (0.004, 0.009)),
    "R": ((0.0, 0.0), (0.8, 1.25), (0.005, 0.020), (0.005, 0.016)),
    "S": ((0.016, 0.045), (-0.5, 0.0), (0.004, 0.011), (0.005, 0.022)),
    "J": ((0.042, 0.072), (-0.14, 0.2), (0.005, 0.010), (0.006, 0.016)),
    "ST": ((0.08, 0.15), (-0.07, 0.09), (0.018, 0.035), (0.025, 0.060)),
    "T": ((0.19, 0.31), (0.08, 0.45), (0.030, 0.075), (0.022, 0.045)),
}
_HEART_RATE_BPM = (58.0, 84.0)
_BEAT_REACH_S = 0.6


@dataclass(frozen=True, eq=False)
class Heart:
    """One person's resting beat: a row of `waves` is a centre, a height and two widths."""

    waves: FloatArray
    interval_s: float

    @staticmethod
    def of(name: str) -> Heart:
        """The same heart for the same name, on any machine and with any NumPy."""
        ranges = np.array(list(_WAVES.values()))
        low, high = ranges[..., 0], ranges[..., 1]
        text = unicodedata.normalize("NFC", name).encode(errors="replace")
        draws = np.frombuffer(hashlib.shake_256(text).digest(low.size + 1), np.uint8) / 255
        waves = low + (high - low) * draws[1:].reshape(low.shape)
        return Heart(waves, 60 / float(np.interp(draws[0], (0, 1), _HEART_RATE_BPM)))


def draw_waves(waves: FloatArray, times: FloatArray) -> FloatArray:
    """The sum of lopsided Gaussians at `times`, in seconds from the R peak."""
    centre, height, rise, fall = waves.T[:, :, None]
    width = np.where(times < centre, rise, fall)
    return np.asarray((height * np.exp(-0.5 * ((times - centre) / width) ** 2)).sum(axis=0))


class Sitting:
    """One time at the sensor: the heart, with this sitting's pulse, breathing, drift and noise."""

    def __init__(self, heart: Heart, seed: int | None) -> None:
        # A source apiece, so that the samples do not depend on how they are cut into chunks.
        self._rhythm, self._noise, self._motion = np.random.default_rng(seed).spawn(3)
        self._heart = heart
        self._interval_s = heart.interval_s * self._rhythm.uniform(0.96, 1.04)
        self._breath_hz = self._rhythm.uniform(0.2, 0.3)
        self._phase = self._rhythm.uniform(0, 2 * np.pi)
        self._beats = [(self._rhythm.uniform(-0.6, -0.1), heart.waves)]
        self._sway_hz = self._motion.uniform(0.7, 14, (24, 1))
        self._sway_phase = self._motion.uniform(0, 2 * np.pi, (24, 1))

    def at_rest(self, times: FloatArray) -> FloatArray:
        """The next samples, in mV."""
        while self._beats[-1][0] < times[-1] + _BEAT_REACH_S:
            self._add_beat()
        self._beats = [beat for beat in self._beats if beat[0] > times[0] - _BEAT_REACH_S]
        samples = 0.05 * self._breath(times) + self._noise.normal(0, 0.012, len(times))
        for peak, waves in self._beats:
            samples += draw_waves(waves, times - peak) * (np.abs(times - peak) < _BEAT_REACH_S)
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
        waves = self._heart.waves.copy()
        waves[:, 1] *= 1 + 0.03 * breath + self._rhythm.normal(0, 0.025, len(waves))
        self._beats.append((last + interval, waves))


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

    def stream(self) -> Iterator[Chunk]:
        if self.modality not in (None, "ecg"):
            raise InputError(
                f"The simulated sensor gives only ECG, not {self.modality}; "
                "use --profile ecg, or --sensor replay:FILE."
            )
        sitting = Sitting(Heart.of(self.name), self.seed)
        for part in paced(self.rate_hz, self.speed):
            times = np.arange(part.start, part.stop) / self.rate_hz
            samples = np.zeros(len(times))
            if len(times) and self.contact != "none":
                samples = sitting.at_rest(times)
            if self.contact == "moving":
                samples += sitting.motion(times)
            lead_off = np.full(len(times), self.contact == "none")
            yield Chunk(samples, self.rate_hz, "mV", ("ECG",), lead_off=lead_off)
