"""Invented people on two days, to train on, and strangers for the cohort.

Leads I and II give the heart's vector in the frontal plane. Turned, it is much like another heart
that lies differently in its chest, or like the same heart in another posture.
"""

import itertools

import numpy as np
from scipy.signal import detrend

from authcore import InputError
from authcore_ecg import features
from authcore_ecg.waves import RATE_HZ, TIMES, Floats, Indices, read_at, unit
from training import sensors
from training.beats import VIEWS, WHOLE, Beats
from training.settings import PeopleSettings

# Three windows that add up to one, and so cut a beat into its waves.
_QRS = np.exp(-((TIMES / 0.065) ** 4))
_P, _T = (1 - _QRS) * (TIMES < 0), (1 - _QRS) * (TIMES > 0)
# Before P, P, the PQ segment, Q, R, S, the end of the QRS, the ST segment, T, and after T.
_KNOTS = np.array([-0.3, -0.15, -0.07, -0.03, 0.0, 0.025, 0.06, 0.14, 0.25, 0.45])
_HATS = np.array([np.interp(TIMES, _KNOTS, row) for row in np.eye(len(_KNOTS))])
# Patients and owners of a heart monitor are mostly old. The young have shorter PR, QRS and QT
# intervals, and a smaller R beside their P and T.
_YOUNG_SHIFT = np.interp(TIMES, [-0.12, -0.06, 0.06, 0.3], [-0.015, -0.004, 0.004, 0.016])
_YOUNG_GAIN = 0.3 * _P + 0.45 * _T
# The small deflections that both data sets' recorders smooth away.
_DETAILS = np.array(
    [np.exp(-0.5 * ((TIMES - at) / 0.005) ** 2) for at in np.arange(-0.045, 0.05, 0.01)]
    + [0.25 * np.exp(-0.5 * ((TIMES - at) / 0.01) ** 2) for at in np.arange(-0.16, -0.08, 0.02)]
)
_ST_SEGMENT = np.interp(TIMES, [0.02, 0.06, 0.2], [0, 1, 0])
_TO_LEADS = np.array([[1, 0], [0.5, 3**0.5 / 2]])
_LATER_RECORDINGS = 2
_STRANGERS_PER_SENSOR = 20


class People:
    """A seeded supply of people, as `features.describe` gives them in one or two leads."""

    def __init__(self, beats: Beats, leads: int, settings: PeopleSettings, seed: int) -> None:
        beats = beats.where((beats.counts > 0) & (beats.label != "noisy"))
        self._beats, self._leads, self._settings = beats, leads, settings
        self._random = np.random.default_rng([seed, leads])
        waves = beats.waves - beats.waves[..., abs(TIMES + 0.07) < 0.02].mean(-1, keepdims=True)
        waves /= _qrs_size(waves)
        self._has_vector = beats.source == "ptbxl"
        self._hearts = np.linalg.inv(_TO_LEADS).astype(np.float32) @ waves
        self._hearts[~self._has_vector, :, 1] = 0
        self._pairs, self._chances = self._pairs_of_days()

        # What hands add to a short look: a few beats' mean, less that of many more.
        by_hand = waves[~self._has_vector & (beats.counts >= 10), :, 0]
        noise = (by_hand[:, 1:] - by_hand[:, :1]).reshape(-1, len(TIMES))
        self._noise = np.vstack([noise[np.abs(noise).max(axis=1) < 0.3], np.zeros(len(TIMES))])

    def _pairs_of_days(self) -> tuple[Indices, Floats]:
        """One person's recordings of two days, and how often each such pair is to be drawn."""
        beats, found = self._beats, []
        by_person = np.argsort(beats.person, kind="stable")
        for _, group in itertools.groupby(by_person, key=lambda row: beats.person[row]):
            rows = list(group)
            for at, first in enumerate(rows):
                later = [row for row in rows[at:] if beats.day[row] != beats.day[first]]
                found += [(first, second) for second in later[:_LATER_RECORDINGS]]
        if found:
            pairs = np.array(found)
            shapes = unit(detrend(self._hearts[pairs, WHOLE, :, 12:140]).reshape(len(pairs), 2, -1))
            pairs = pairs[np.vecdot(shapes[:, 0], shapes[:, 1]) > self._settings.least_correlation]
        if not found or not len(pairs):
            raise InputError("Training needs people with usable recordings on two days; add some.")
        normal = (beats.label[pairs] == "normal").any(axis=1)
        weights = np.where(normal, self._settings.normal_weight, 1.0)
        return pairs, weights / weights.sum()

    def batch(self) -> Floats:
        """People on two days, shaped (2, people, columns).

        They share a sensor, so that a sensor never tells two of them apart. Each has the P, QRS and
        T of three recorded people, so that a network cannot learn a thousand patients by heart.
        """
        settings, random, count = self._settings, self._random, self._settings.per_batch
        donors = self._pairs[random.choice(len(self._pairs), (3, count), p=self._chances)]
        donors = np.where(random.random((count, 1)) < 0.5, donors, donors[..., ::-1])
        views = np.column_stack([np.full(count, WHOLE), random.integers(len(VIEWS), size=count)])
        angles = random.uniform(*settings.angles_deg, (3, count, 1))
        if self._leads == 2:
            angles = random.normal(0, settings.axis_spread_deg, (3, count, 1))
        donated = _turned(self._hearts[donors, views], angles * self._has_vector[donors])
        donated /= np.maximum(_qrs_size(donated[..., : self._leads, :]).mean(2, keepdims=True), 0.3)
        hearts = donated[0] * _P + donated[1] * _QRS + donated[2] * _T
        details = random.normal(0, settings.detail, (count, 1, 2, len(_DETAILS))) @ _DETAILS

        shift, gain = self._build(count, settings.spread, settings.youth)
        source = str(self._beats.source[donors[0, 0, 0]])
        sensor = sensors.of_site(random, source, settings.filtered_sites)
        noise = settings.noise * random.uniform(0.3, 1.7)
        days = []
        for day, noise_share in enumerate((0.6, 1.0)):  # An enrolment has more beats than a probe.
            turn = random.normal(0, settings.axis_change_deg / 2**0.5, count)
            waves = _turned(
                hearts[:, day] + details[:, 0], turn * self._has_vector[donors[1, :, 0]]
            )
            intervals = self._beats.intervals[donors[2, :, day]]
            days.append(self._day(waves, intervals, shift, gain, sensor, noise * noise_share))
        return np.array(days, np.float32)

    def strangers(self, count: int) -> Floats:
        """Recorded, healthy people, in groups that each have a sensor and an age of their own."""
        beats, random, size, rows = self._beats, self._random, _STRANGERS_PER_SENSOR, []
        healthy = (beats.label == "normal") & (self._has_vector | (self._leads == 1))
        sources = itertools.cycle(np.unique(beats.source[healthy]))
        for source in itertools.islice(sources, -(-count // size)):
            chosen = random.choice(np.flatnonzero(healthy & (beats.source == source)), size)
            shift, gain = self._build(
                size, 0, self._settings.youth * random.uniform(0, self._settings.cohort_youth)
            )
            sensor = sensors.of_site(random, source, self._settings.cohort_filtered)
            hearts = self._hearts[chosen, WHOLE]
            rows.append(self._day(hearts, beats.intervals[chosen], shift, gain, sensor, 0.3))
        return np.concatenate(rows)[:count]

    def _build(self, count: int, spread: float, youth: float) -> tuple[Floats, Floats]:
        """Each invented person's shift in time and log gain, at each sample."""
        age = youth * 0.6 * self._random.uniform(-0.3, 1.5, (2, count, 1)).sum(axis=0)
        shift = spread * self._warp(count, 0.04, 0.008, 0.06) + age * _YOUNG_SHIFT
        return shift, spread * self._log_gain(count, 0.15, 0.2, 0.15) + age * _YOUNG_GAIN

    def _day(
        self,
        hearts: Floats,
        intervals: Floats,
        shift: Floats,
        gain: Floats,
        sensor: sensors.Response,
        noise: float,
    ) -> Floats:
        """One day's descriptions: a little changed, at that day's pulse, and through the sensor."""
        settings, random, count = self._settings, self._random, len(hearts)
        waves = _TO_LEADS[: self._leads] @ hearts

        # Most days are much like the last, and a few are not, above all in their timing.
        change = settings.daily_change * random.lognormal(0, 0.4, (count, 1))
        timing = random.lognormal(0, 0.9, (count, 1)) * self._warp(count, 0.05, 0.005, 0)
        shift = shift + change * (timing + self._warp(count, 0, 0, 0.018))
        gain = gain + change * self._log_gain(count, 0.13, 0.11, 0.09)

        # After effort the heart is faster, P is taller, the ST segment sags, and T is less certain.
        effort = random.uniform(0.1, 0.6, (count, 1)) * (
            random.random((count, 1)) < settings.exerted
        )
        pulse = effort[:, 0] + random.normal(0, settings.pulse_change, count)
        intervals = np.maximum(intervals * np.exp(-pulse), 0.38)
        shift = shift + effort * self._warp(count, 0.2, 0.015, 0.03)
        gain = gain + effort * (0.5 * _P + self._log_gain(count, 0.4, 0.7, 0.2))
        sag = effort * random.normal(0.04, 0.05, (count, 1)) * _ST_SEGMENT
        waves = waves * np.exp(gain)[:, None] - sag[:, None]
        # The inverse of the warp by which `describe` brings a beat to rest.
        times = TIMES + features.rest_shift(intervals, -1) + shift
        waves = _with_neighbours(read_at(waves, (times[:, None] - TIMES[0]) * RATE_HZ), intervals)

        drift = random.normal(0, settings.sensor_change, (3, count, 1, 1))
        response = sensor * sensors.high_passed(drift[0]) * sensors.tilted(drift[1], 1.5 * drift[2])
        waves = sensors.through(waves, response)
        cuts = self._noise[random.integers(len(self._noise), size=(count, self._leads))]
        waves += random.choice([-noise, noise], (count, 1, 1)) * _qrs_size(waves) * cuts
        return features.describe(waves, intervals)

    def _warp(self, count: int, qt: float, pr_s: float, qrs_width: float) -> Floats:
        """How far, in seconds, each sample moves."""
        normal = self._random.normal
        shift = normal(0, qt, (count, 1)) * np.maximum(_KNOTS - 0.06, 0) * 1.3
        shift += normal(0, pr_s, (count, 1)) * (_KNOTS < -0.1)
        shift += normal(0, qrs_width, (count, 1)) * np.clip(_KNOTS, -0.07, 0.06)
        shift += normal(0, qt / 15, (count, len(_KNOTS))) * (_KNOTS > 0.1)
        return np.asarray(shift @ _HATS)

    def _log_gain(self, count: int, p: float, t: float, each: float) -> Floats:
        normal = self._random.normal
        waves = normal(0, p, (count, 1)) * _P + normal(0, t, (count, 1)) * _T
        return np.asarray(waves + normal(0, each, (count, len(_KNOTS))) @ _HATS)


def _qrs_size(waves: Floats) -> Floats:
    """The height of the QRS complex, over the leads of each of `waves`."""
    heights = np.ptp(waves[..., abs(TIMES) < 0.06], axis=-1, keepdims=True)
    return np.asarray(np.linalg.norm(heights, axis=-2, keepdims=True) + 1e-30)


def _turned(hearts: Floats, degrees: Floats) -> Floats:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.asarray(np.moveaxis(np.array([[cos, sin], [-sin, cos]]), (0, 1), (-2, -1)) @ hearts)


def _with_neighbours(waves: Floats, intervals: Floats) -> Floats:
    """Each beat with the previous T wave and the next P wave, which a fast heart brings near."""
    level = waves[..., -1:]
    lag, index = np.rint(intervals * RATE_HZ).astype(int)[:, None, None], np.arange(len(TIMES))
    before = np.take_along_axis(waves - level, np.minimum(index + lag, index[-1]), axis=-1)
    after = np.take_along_axis(waves - waves[..., :1], np.maximum(index - lag, 0), axis=-1)
    return np.asarray(waves + before + after)
