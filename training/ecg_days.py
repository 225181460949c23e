"""Making two days, and two sensors, out of the two halves of one recording."""

from dataclasses import dataclass

import ecg_sensors
import numpy as np
from ecg_corpus import data_folder
from ecg_sensors import Response
from scipy.io import loadmat
from scipy.signal import resample_poly

from authcore_ecg import anatomy, shape
from authcore_ecg.features import RATE_HZ, TIMES
from authcore_ecg.waves import Floats, Spectrum, read_at

# Before P, P, the PQ segment, Q, R, S, the end of the QRS, the ST segment, T, and after T.
_KNOTS = np.array([-0.3, -0.15, -0.07, -0.03, 0.0, 0.025, 0.06, 0.14, 0.25, 0.45])
_HATS = np.array([np.interp(TIMES, _KNOTS, row) for row in np.eye(len(_KNOTS))])
_QRS = np.exp(-((TIMES / 0.065) ** 4))
_P, _T = (1 - _QRS) * (TIMES < 0), (1 - _QRS) * (TIMES > 0)
# CinC's owners of a heart monitor are mostly old. The young have shorter PR, QRS and QT intervals,
# and in lead I a smaller R beside their P and T.
_YOUNG_SHIFT = np.interp(TIMES, [-0.12, -0.06, 0.06, 0.3], [-0.015, -0.004, 0.004, 0.016])
_YOUNG_GAIN = 0.3 * _P + 0.45 * _T
# The centre, width and size of the small deflections that the recorder of CinC smooths away.
_DETAILS = np.array(
    [
        np.exp(-0.5 * ((TIMES - at) / 0.005) ** 2) / (1 + (at / 0.04) ** 4)
        for at in np.arange(-0.045, 0.06, 0.01)
    ]
    + [0.25 * np.exp(-0.5 * ((TIMES - at) / 0.01) ** 2) for at in np.arange(-0.16, -0.08, 0.02)]
)
_NOISE_RATE_HZ = 360


@dataclass(frozen=True)
class Change:
    """How much differs between two measurements of one person. Most are standard deviations."""

    qt: float = 0.05
    pr_s: float = 0.005
    qrs_width: float = 0.018
    p_gain: float = 0.13
    t_gain: float = 0.11
    wave_gain: float = 0.09
    terminal: float = 0.05
    axis: float = 0.045
    other_lead: float = 0.08
    size: float = 1.1
    """A factor on all of the above, which are the heart's share."""
    tilt: float = 0.17
    phase: float = 0.25
    highpass_hz: float = 0.15
    narrow: float = 0.5
    """The share of sensors that are sampled too slowly for the whole band."""
    analogue: float = 0.2
    """The share of sensors that have a monitor's analogue filters."""
    drift: float = 0.015
    muscle: float = 0.008
    # Most days are much like the last, and a few are not: the spread of a change's logarithm.
    unevenness: float = 0.4
    timing_unevenness: float = 0.9
    # The share of people who are invented, and how far they depart from the recorded ones.
    invented: float = 0.92
    youth: float = 1.3
    spread: float = 1.5
    detail: float = 0.03


class Days:
    """An endless, seeded supply of pairs of described beats, each pair from one person."""

    def __init__(self, views: Floats, change: Change, seed: int) -> None:
        level = views - views[..., np.abs(TIMES + 0.07) < 0.02].mean(axis=-1, keepdims=True)
        self._views = level / np.ptp(level * _QRS, axis=-1, keepdims=True).astype(np.float32)
        self._change = change
        self._random = np.random.default_rng(seed)
        self._noise = {name: _recorded(name) for name in ("BW", "EM", "MA")}

    def rounds(self, count: int) -> Floats:
        """Pairs for everyone, `count` times over, each time in another order."""
        orders = (self._random.permutation(len(self._views)) for _ in range(count))
        return np.concatenate([self._pairs(order) for order in orders], axis=1)

    def _pairs(self, people: np.ndarray) -> Floats:
        """Two days of each of these people, shaped (2, people, numbers).

        Some are invented: they take their P and T from two others, and have proportions of their
        own, so that a network cannot learn a few thousand people by heart.
        """
        random, count = self._random, len(people)
        invented = random.random((count, 1)) < self._change.invented
        donors = np.where(
            invented, random.integers(len(self._views), size=(count, 2)), people[:, None]
        )
        youth = random.uniform(-0.3, 1.5, (count, 1)) * self._change.youth * invented
        spread = self._change.spread * invented
        shift = spread * self._warp(count, 0.04, 0.008, 0.06) + youth * _YOUNG_SHIFT
        gain = self._gain(count, 0.15, 0.2, 0.15) ** spread * np.exp(youth * _YOUNG_GAIN)
        detail = invented * self._normal(count, self._change.detail, len(_DETAILS)) @ _DETAILS
        own_response = np.where(invented, ecg_sensors.without_recorder(random, count), 1)
        sides = []
        for half in random.permutation(2):
            view = random.integers(self._views.shape[2], size=count)
            p, t = self._views[donors.T, half, view]
            waves = self._views[people, half, view] * _QRS + p * _P + t * _T
            sides.append(self._another_day(waves * gain + detail, shift, own_response))
        return np.array(sides, np.float32)

    def _normal(self, count: int, deviation: float, columns: int = 1) -> Floats:
        return self._random.normal(0, deviation, (count, columns))

    def _warp(self, count: int, qt: float, pr_s: float, qrs_width: float) -> Floats:
        """How far, in seconds, each sample moves."""
        shift = self._normal(count, qt) * np.maximum(_KNOTS - 0.06, 0) * 1.3
        shift += self._normal(count, pr_s) * (_KNOTS < -0.1)
        shift += self._normal(count, qrs_width) * np.clip(_KNOTS, -0.07, 0.06)
        shift += self._normal(count, qt / 15, len(_KNOTS)) * (_KNOTS > 0.1)
        return np.asarray(shift @ _HATS)

    def _gain(self, count: int, p: float, t: float, each: float) -> Floats:
        waves = self._normal(count, p) * _P + self._normal(count, t) * _T
        return np.asarray(np.exp(waves + self._normal(count, each, len(_KNOTS)) @ _HATS))

    def _another_day(self, waves: Floats, own_shift: Floats, own_response: Response) -> Floats:
        change, count = self._change, len(waves)
        size = change.size * np.exp(self._normal(count, change.unevenness))
        rare = np.exp(self._normal(count, change.timing_unevenness))
        shift = own_shift + size * rare * self._warp(count, change.qt, change.pr_s, 0)
        shift += size * self._warp(count, 0, 0, change.qrs_width)
        waves = read_at(waves, (TIMES + shift - TIMES[0]) * RATE_HZ)
        waves *= self._gain(count, change.p_gain, change.t_gain, change.wave_gain) ** size
        late = (TIMES - self._random.uniform(0.005, 0.025, (count, 1))) / 0.016
        waves += size * self._normal(count, change.terminal) * np.exp(-late * late)
        # A turn of the heart's axis mixes in another lead: two strangers' difference stands for it.
        one, other = self._views[self._random.integers(len(self._views), size=(2, count)), 0, -1]
        waves += size * self._normal(count, change.other_lead) * (one - other)
        turn = ecg_sensors.turned(size * self._normal(count, change.axis))
        waves = ecg_sensors.through(waves, own_response * turn * self._another_sensor(count))
        for name, level in (("BW", change.drift), ("EM", change.drift / 3), ("MA", change.muscle)):
            noise = self._noise[name]
            starts = self._random.integers(len(noise) - len(TIMES), size=(count, 1))
            cuts = noise[starts + np.arange(len(TIMES))]
            cuts /= cuts.std(axis=1, keepdims=True)
            waves += cuts * level * self._random.exponential(0.6, (count, 1))
        return described(waves)

    def _another_sensor(self, count: int) -> Response:
        change, random = self._change, self._random
        response = ecg_sensors.tilted(
            self._normal(count, change.tilt), self._normal(count, change.phase)
        ) * ecg_sensors.high_passed(self._normal(count, change.highpass_hz))
        for share, kind in (
            (change.narrow, ecg_sensors.narrow),
            (change.analogue, ecg_sensors.analogue),
        ):
            response *= np.where(random.random((count, 1)) < share, kind(random, count), 1)
        return response


def described(waves: Floats) -> Floats:
    """What the models see of waves that are already at rest."""
    return anatomy.describe(shape.standard(waves, np.full(len(waves), shape.RESTING_INTERVAL_S)))


def _recorded(name: str) -> Floats:
    """Ten minutes of a noise from the MIT-BIH Noise Stress Test, as the profile would pass it."""
    raw = loadmat(data_folder() / "noise" / f"{name}.mat")[name][: 600 * _NOISE_RATE_HZ, 0]
    samples = resample_poly(raw.astype(float), int(RATE_HZ), _NOISE_RATE_HZ, padtype="line")
    if name == "MA":
        # Hands give more treble than the chest electrodes that this was recorded from.
        samples = np.diff(samples) + 0.15 * samples[1:]
    return Spectrum(samples, RATE_HZ).band(0.7, 80.0)
