"""Scores measured against a site's own people, for a matcher that has `directions`.

What the site's sensor adds to everyone is taken away. The directions in which its people mostly
differ, and those in which each changes from day to day, are shrunk, so that finer traits count for
more. The distance from a probe to a reference is then divided by how far each lies from its nearest
others at the site, so that a heartbeat which is common there must match more closely.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vectors = NDArray[np.floating[Any]]

MIN_PEOPLE = 14
"""A reference still has its nearest when its owner, and a tenth of the rest, are left out."""
_NEAR_PROBE, _NEAR_REFERENCE = 3, 10
_HALF_WEIGHT_PEOPLE = 25
_HALF_CHANGE_PEOPLE = 20
# Each covariance's mean variance, beside the identity's 1.
_BETWEEN_PEOPLE, _BETWEEN_DAYS = 0.3, 1.0
_MOST_CHANGE = 1.5
_ALIGNED_AT, _SLOPES = (0.6, 0.98), (0.5, 2.0)
_MOST_GAIN = 0.3
_CLOSEST = 1e-4
_LEFT_OUT = 4.0  # Further than any two unit vectors lie apart.


@dataclass(frozen=True)
class Blend:
    """How a cohort's ratios join the matcher's own scores, of which they make up `weight`.

    `slope` and `offset` bring strangers' ratios onto the matcher's scale, on which few of them
    reach `unusual`.
    """

    weight: float = 0.0
    slope: float = 1.0
    offset: float = 0.0
    unusual: float = 0.0

    @classmethod
    def fit(cls, scores: Vectors, ratios: Vectors, people: int) -> Blend:
        """From both, for the same trials of strangers."""
        own, theirs = np.quantile(scores, _ALIGNED_AT), np.quantile(ratios, _ALIGNED_AT)
        slope = float(np.clip(np.ptp(own) / (np.ptp(theirs) + _CLOSEST), *_SLOPES))
        weight = people / (people + _HALF_WEIGHT_PEOPLE)
        return cls(weight, slope, float(own[1] - slope * theirs[1]), float(own[1]))

    def __call__(self, scores: Vectors, ratios: Vectors) -> Vectors:
        blended = scores + self.weight * (self.slope * ratios + self.offset - scores)
        # Two people who are both unlike the whole cohort would match for that alone, so the
        # cohort can only lift a score a little way into the unusual.
        return np.asarray(np.minimum(blended, np.maximum(scores + _MOST_GAIN, self.unusual)))


@dataclass(frozen=True, eq=False)
class Cohort:
    """The site's people, one row of `vectors` for each id, as `placed` gives them."""

    ids: tuple[bytes, ...]
    vectors: Vectors
    centre: Vectors
    whitening: Vectors
    blend: Blend = Blend()

    def placed(self, directions: Vectors) -> Vectors:
        """As unit vectors in the site's own space."""
        return _unit((directions - self.centre) @ self.whitening)

    def rows(self, ids: Sequence[bytes]) -> list[int]:
        """Where those people are. Everyone from outside has the row after the last."""
        return [self._rows.get(id, len(self.ids)) for id in ids]

    @functools.cached_property
    def _rows(self) -> dict[bytes, int]:
        return {id: row for row, id in enumerate(self.ids)}

    def distances(self, placed: Vectors) -> Vectors:
        """To each row, with a last column for everyone from outside."""
        distances = np.full((len(placed), len(self.ids) + 1), _LEFT_OUT, dtype=np.float32)
        distances[:, :-1] = np.maximum(1 - placed @ self.vectors.T, _CLOSEST)
        return distances


@dataclass(frozen=True, eq=False)
class Population:
    """What a cohort is made of: each person's reference, and templates if they have several."""

    references: Mapping[bytes, Vectors]
    templates: Mapping[bytes, Vectors]

    def cohort(self, without: Collection[bytes] = ()) -> Cohort:
        """Those who are left out have no part in it, as if they were strangers."""
        ids = tuple(id for id in self.references if id not in without)
        directions = np.array([self.references[id] for id in ids])
        centred = directions - (centre := directions.mean(axis=0))
        size = len(centre)
        covariance = np.eye(size) + _BETWEEN_PEOPLE * size * _shape(centred)
        if changes := _changes([self.templates[id] for id in ids if id in self.templates]):
            trust = len(changes) / (len(changes) + _HALF_CHANGE_PEOPLE)
            covariance += trust * _BETWEEN_DAYS * size * _shape(np.concatenate(changes))
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T.astype(np.float32)
        return Cohort(ids, _unit(centred @ whitening), centre, whitening)


class CohortView:
    """Some references as a cohort sees them. No reference's owner is among anyone's nearest."""

    def __init__(self, cohort: Cohort, directions: Vectors, ids: Sequence[bytes]) -> None:
        self.cohort, self._placed, self._rows = cohort, cohort.placed(directions), cohort.rows(ids)
        distances = cohort.distances(self._placed)
        distances[np.arange(len(ids)), self._rows] = _LEFT_OUT
        nearest = np.partition(distances, _NEAR_REFERENCE, axis=1)[:, :_NEAR_REFERENCE]
        self._radii = nearest.mean(axis=1)

    def ratios(self, probes: Vectors) -> Vectors:
        """Minus the log of the ratio of distances, shaped (probes, references)."""
        placed = self.cohort.placed(probes)
        around = self.cohort.distances(placed)
        nearest = np.partition(around, _NEAR_PROBE, axis=1)[:, : _NEAR_PROBE + 1]
        owners = np.minimum(around[:, self._rows], nearest[:, -1:])
        radii = (nearest.sum(axis=1, keepdims=True) - owners) / _NEAR_PROBE
        distances = np.maximum(1 - placed @ self._placed.T, _CLOSEST)
        return np.asarray(np.log(np.sqrt(radii * self._radii) / distances))


def _unit(rows: Vectors) -> Vectors:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.maximum(lengths, 1e-20), dtype=np.float32)


def _shape(deviations: Vectors) -> Vectors:
    """Their covariance, scaled to a trace of 1."""
    scatter = (deviations.T @ deviations).astype(np.float64)
    return np.asarray(scatter / max(np.trace(scatter), 1e-20))


def _changes(templates: Sequence[Vectors]) -> list[Vectors]:
    """How each person's templates differ from their mean."""
    changes = [(each - each.mean(axis=0)) / (len(each) - 1) ** 0.5 for each in templates]
    sizes = np.array([np.linalg.norm(each) for each in changes])
    # Nobody's days, which an intruder may have taught, can bend the site's scores alone.
    most = _MOST_CHANGE * np.sqrt(np.mean(sizes**2)) if changes else 0
    pairs = zip(changes, sizes, strict=True)
    return [each * min(most / size, 1) for each, size in pairs if size > _CLOSEST]
