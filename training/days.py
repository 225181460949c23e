"""Batches of people on two days, each batch as one site's sensor would have recorded them."""

import numpy as np

from authcore.signal import BoolArray
from authcore_ecg import anatomy, shape
from authcore_ecg.features import RATE_HZ, TIMES
from authcore_ecg.waves import Floats, read_at
from training import sensors
from training.beats import WHOLE
from training.hearts import QRS, WAVES, Hearts, Indices, P, T
from training.settings import DaySettings

# Before P, P, the PQ segment, Q, R, S, the end of the QRS, the ST segment, T, and after T.
_KNOTS = np.array([-0.3, -0.15, -0.07, -0.03, 0.0, 0.025, 0.06, 0.14, 0.25, 0.45])
_HATS = np.array([np.interp(TIMES, _KNOTS, row) for row in np.eye(len(_KNOTS))])
# Patients and owners of a heart monitor are mostly old. The young have shorter PR, QRS and QT
# intervals, and in lead I a smaller R beside their P and T.
_YOUNG_SHIFT = np.interp(TIMES, [-0.12, -0.06, 0.06, 0.3], [-0.015, -0.004, 0.004, 0.016])
_YOUNG_GAIN = 0.3 * P + 0.45 * T
# The small deflections that both data sets' recorders smooth away.
_DETAILS = np.array(
    [
        np.exp(-0.5 * ((TIMES - at) / 0.005) ** 2) / (1 + (at / 0.04) ** 4)
        for at in np.arange(-0.045, 0.06, 0.01)
    ]
    + [0.25 * np.exp(-0.5 * ((TIMES - at) / 0.01) ** 2) for at in np.arange(-0.16, -0.08, 0.02)]
)
# An enrolment has more beats than a probe, and so less noise.
_NOISE_BY_SIDE = (0.6, 1.0)


class Days:
    """An endless, seeded supply of batches.

    All of a batch shares a sensor, so a sensor never tells two people apart. Most people are
    invented: their P, QRS and T are three recorded people's, in proportions of their own, so that
    a network cannot learn a thousand patients by heart.
    """

    def __init__(self, hearts: Hearts, settings: DaySettings, seed: list[int]) -> None:
        self._hearts, self._settings, self._count = hearts, settings, settings.people
        self._random = np.random.default_rng(seed)

    def batches(self) -> Floats:
        """Rows of `anatomy.describe`, shaped (batches, 2 days, people, columns)."""
        return np.array([self._batch() for _ in range(self._settings.batches)])

    def _batch(self) -> Floats:
        settings, random = self._settings, self._random
        shares = np.array([settings.real_days, settings.ptbxl, settings.cinc2017])
        source = str(random.choice(["real_days", "ptbxl", "cinc2017"], p=shares / shares.sum()))
        invented = random.random((self._count, 1)) < settings.invented
        days, intervals = (
            self._real(invented) if source == "real_days" else self._borrowed(source, invented)
        )

        age = random.uniform(-0.3, 1.5, (self._count, 1)) + random.uniform(-0.3, 1.5)
        youth, spread = 0.6 * age * settings.youth * invented, settings.spread * invented
        shift = spread * self._warp(0.04, 0.008, 0.06) + youth * _YOUNG_SHIFT
        gain = spread * self._log_gain(0.15, 0.2, 0.15) + youth * _YOUNG_GAIN
        detail = invented * self._normal(settings.detail, len(_DETAILS)) @ _DETAILS
        recorder = self._hearts.source if source == "real_days" else source
        site = sensors.of_site(random, recorder, settings.filtered_sites)
        clips = random.random() < settings.filtered_sites / 5
        noise = settings.noise * random.uniform(0.3, 1.7)

        rows = []
        for waves, interval, share in zip(days, intervals, _NOISE_BY_SIDE, strict=True):
            waves = self._recorded(self._changed(waves + detail, shift, gain), site, noise * share)
            if clips:
                waves = sensors.clipped(random, waves, 0.75)
            standard = shape.standard(waves, np.full(len(waves), shape.RESTING_INTERVAL_S))
            pace = np.exp(self._normal(settings.pulse_change)[:, 0])
            rows.append(anatomy.describe(standard, interval * pace))
        return np.array(rows, np.float32)

    def _real(self, invented: BoolArray) -> tuple[list[Floats], list[Floats]]:
        """Two days as they were recorded."""
        pairs, first = self._hearts.two_days, self._random.integers(2, size=self._count)
        donors = self._donors(len(pairs.waves), invented, pairs.chances)
        view = self._random.integers(pairs.waves.shape[2], size=self._count)
        days = [pairs.waves[donors, first, WHOLE], pairs.waves[donors, 1 - first, view]]
        return list(map(_joined, days)), [pairs.intervals[donors[2], d] for d in (first, 1 - first)]

    def _borrowed(self, source: str, invented: BoolArray) -> tuple[list[Floats], list[Floats]]:
        """Two halves of a sitting, set apart by how someone with a like wave really changed."""
        people, pairs, random = self._hearts.one_day(source), self._hearts.two_days, self._random
        donors = self._donors(len(people.waves), invented)
        which = random.integers(people.neighbours.shape[2], size=donors.shape)
        lenders = people.neighbours[np.arange(3)[:, None], donors, which]
        first = random.integers(2, size=self._count)
        change = pairs.waves[lenders, first, WHOLE] - pairs.waves[lenders, 1 - first, WHOLE]
        change *= self._settings.borrowed_change / 2
        days = [people.waves[donors, first] + change, people.waves[donors, 1 - first] - change]
        pace = np.sqrt(pairs.intervals[lenders[2], first] / pairs.intervals[lenders[2], 1 - first])
        interval = people.intervals[donors[2]]
        return list(map(_joined, days)), [interval * pace, interval / pace]

    def _donors(self, among: int, invented: BoolArray, chances: Floats | None = None) -> Indices:
        """Whose P, QRS and T each person has."""
        shape = (3, self._count)
        donors = self._random.choice(among, shape, replace=among < 3 * self._count, p=chances)
        return np.where(invented.T, donors, donors[1])

    def _changed(self, waves: Floats, own_shift: Floats, own_gain: Floats) -> Floats:
        """Most days are much like the last, and a few are not, above all in their timing."""
        size = self._settings.synthetic_change * np.exp(self._normal(0.4))
        shift = np.exp(self._normal(0.9)) * self._warp(0.05, 0.005, 0) + self._warp(0, 0, 0.018)
        waves = read_at(waves, (TIMES - TIMES[0] + own_shift + size * shift) * RATE_HZ)
        return np.asarray(waves * np.exp(own_gain + size * self._log_gain(0.13, 0.11, 0.09)))

    def _recorded(self, waves: Floats, site: sensors.Response, noise: float) -> Floats:
        """Through the site's sensor, or one a little unlike it, with the noise of real hands."""
        settings, random = self._settings, self._random
        change = settings.sensor_change
        response = site * sensors.high_passed(self._normal(change))
        turn = self._normal(0.05 * settings.synthetic_change)
        response *= sensors.tilted(self._normal(change), self._normal(1.5 * change), turn)
        for share, kind in (
            (settings.slow_sensors, sensors.narrow),
            (settings.analogue_sensors, sensors.analogue),
        ):
            chosen = random.random(self._count) < share
            response[chosen] *= kind(random, int(chosen.sum()))
        waves = sensors.through(waves, response)
        cuts = self._hearts.noise[random.integers(len(self._hearts.noise), size=self._count)]
        size = (
            random.choice([-noise, noise], (self._count, 1)) * np.ptp(waves * QRS, axis=1)[:, None]
        )
        return np.asarray(waves + size * cuts)

    def _normal(self, deviation: float, columns: int = 1) -> Floats:
        return self._random.normal(0, deviation, (self._count, columns))

    def _warp(self, qt: float, pr_s: float, qrs_width: float) -> Floats:
        """How far, in seconds, each sample moves."""
        shift = self._normal(qt) * np.maximum(_KNOTS - 0.06, 0) * 1.3
        shift += self._normal(pr_s) * (_KNOTS < -0.1)
        shift += self._normal(qrs_width) * np.clip(_KNOTS, -0.07, 0.06)
        shift += self._normal(qt / 15, len(_KNOTS)) * (_KNOTS > 0.1)
        return np.asarray(shift @ _HATS)

    def _log_gain(self, p: float, t: float, each: float) -> Floats:
        waves = self._normal(p) * P + self._normal(t) * T
        return np.asarray(waves + self._normal(each, len(_KNOTS)) @ _HATS)


def _joined(donated: Floats) -> Floats:
    """One beat from the P of the first, the QRS of the second and the T of the third."""
    return np.asarray((donated * WAVES[:, None]).sum(axis=0))
