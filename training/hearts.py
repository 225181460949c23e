"""The recorded hearts that training people are made of."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from authcore import InputError
from authcore_ecg.features import TIMES
from authcore_ecg.waves import Floats, detrended, unit
from training.beats import ENDS, HALVES, WHOLE, Beats
from training.settings import HeartSettings

QRS = np.exp(-((TIMES / 0.065) ** 4))
P, T = (1 - QRS) * (TIMES < 0), (1 - QRS) * (TIMES > 0)
WAVES = np.array([P, QRS, T], np.float32)
"""Three windows that add up to one, and so cut a beat into its waves."""

_PQ_SEGMENT = np.abs(TIMES + 0.07) < 0.02
# Against a QRS complex of one. Beyond these, the beat or the noise is an artifact.
_TALLEST, _LOUDEST = 2.0, 0.3
_NEIGHBOURS = 40
_LATER_RECORDINGS = 2
_ENOUGH_FOR_NOISE = 10

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class TwoDays:
    """People on two days. `waves` is shaped (pairs, 2, views, samples)."""

    waves: Floats
    intervals: Floats
    chances: Floats


@dataclass(frozen=True)
class OneDay:
    """People in one sitting. `waves` is shaped (people, 2 halves, samples).

    `neighbours`, shaped (3 waves, people, some), are the `TwoDays` whose P, QRS or T is most alike.
    """

    waves: Floats
    intervals: Floats
    neighbours: Indices


class Hearts:
    """Mean beats at each angle of the frontal plane, level and with a QRS complex of one.

    Two limb leads give the lead at any angle, and a heart seen from another angle is much like
    another heart that lies differently in its chest.
    """

    def __init__(self, beats: Beats, settings: HeartSettings) -> None:
        self._beats = beats.where((beats.counts > 0) & (beats.label != "noisy"))
        self._settings = settings
        self.source = "own" if (beats.source == "own").any() else "ptbxl"
        """The data set that has the pairs of days."""
        self._one_day: dict[str, OneDay] = {}

    @functools.cached_property
    def two_days(self) -> TwoDays:
        """Pairs of one person's recordings, less those between which the heart itself changed."""
        beats, pairs = self._beats, _pairs_of_days(self._beats)
        waves, rows = self._at_angles(beats.waves[pairs])
        shapes = unit(detrended(waves[:, :, WHOLE, 12:140]))
        kept = np.vecdot(shapes[:, 0], shapes[:, 1]) > self._settings.least_correlation
        if not kept.any():
            raise InputError("Training needs people with usable recordings on two days; add some.")
        pairs = pairs[rows[kept]]
        normal = (beats.label[pairs] == "normal").any(axis=1)
        weights = np.where(normal, self._settings.normal_weight, 1.0)
        return TwoDays(waves[kept], beats.intervals[pairs], weights / weights.sum())

    def one_day(self, source: str) -> OneDay:
        """A data set's healthy people, and half of CinC's others, who are mostly mildly ill."""
        if source not in self._one_day:
            beats = self._beats.where(self._beats.source == source)
            ill = (np.arange(len(beats.label)) % 2 == 0) & (source == "cinc2017")
            beats = beats.where((beats.label == "normal") | ill)
            waves, rows = self._at_angles(beats.waves[:, HALVES])
            neighbours = _nearest(waves.mean(axis=1), self.two_days.waves[:, :, WHOLE].mean(axis=1))
            self._one_day[source] = OneDay(waves, beats.intervals[rows], neighbours)
        return self._one_day[source]

    @functools.cached_property
    def noise(self) -> Floats:
        """What hands add to a short look: a few beats' mean, less that of many more."""
        beats = self._beats
        chosen = (beats.source != "ptbxl") & (beats.counts >= _ENOUGH_FOR_NOISE)
        waves = _level(beats.waves[chosen, :, 0])
        noise = (waves[:, ENDS] - waves[:, HALVES]).reshape(-1, len(TIMES))
        return np.vstack([noise[np.abs(noise).max(axis=1) < _LOUDEST], np.zeros(len(TIMES))])

    def _at_angles(self, leads: Floats) -> tuple[Floats, Indices]:
        """The waves of all angles, and the row that each came from. One lead has one angle."""
        one, two = leads[..., 0, :], leads[..., 1, :]
        angles = np.radians(self._settings.angles_deg if two.any() else [0.0])
        downward = (2 * two - one) / 3**0.5
        waves = np.concatenate([_level(np.cos(a) * one + np.sin(a) * downward) for a in angles])
        sound = (np.abs(waves) < _TALLEST).all(axis=tuple(range(1, waves.ndim)))
        return waves[sound], np.tile(np.arange(len(leads)), len(angles))[sound]


def _level(waves: Floats) -> Floats:
    waves = waves - waves[..., _PQ_SEGMENT].mean(axis=-1, keepdims=True)
    return np.asarray(waves / (np.ptp(waves * QRS, axis=-1, keepdims=True) + 1e-30), np.float32)


def _pairs_of_days(beats: Beats) -> Indices:
    """Each recording with the next few of other days, so that no frequent visitor outweighs."""
    by_person: dict[str, list[int]] = {}
    for row, person in enumerate(beats.person):
        by_person.setdefault(person, []).append(row)
    pairs = [
        (first, second)
        for rows in by_person.values()
        for at, first in enumerate(rows)
        for second in itertools.islice(
            (row for row in rows[at:] if beats.day[row] != beats.day[first]), _LATER_RECORDINGS
        )
    ]
    return np.array(pairs, np.intp).reshape(-1, 2)


def _nearest(waves: Floats, others: Floats) -> Indices:
    count, found = min(_NEIGHBOURS, len(others)), []
    for window in WAVES:
        ours, theirs = ((each * window)[:, window > 0.05][:, ::2] for each in (waves, others))
        halved = np.vecdot(theirs, theirs) / 2
        parts = np.array_split(ours, 1 + len(ours) // 1000)
        nearest = [
            np.argpartition(halved - p @ theirs.T, count - 1)[:, :count].copy() for p in parts
        ]
        found.append(np.concatenate(nearest))
    return np.array(found)
