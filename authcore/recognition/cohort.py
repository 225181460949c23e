"""Scores measured against a site's own people, for a matcher that has `directions`.

The distance from a probe to a reference is divided by how far each lies from its nearest others at
the site, so that a heartbeat which is common there must match more closely. Directions in which the
site's people change from day to day count for less.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vectors = NDArray[np.floating[Any]]

NEAR_PROBE, NEAR_REFERENCE = 3, 10
MIN_PEOPLE = NEAR_REFERENCE + 2
"""A reference's neighbours are neither its owner nor the person who is tried against it."""
_HALF_WEIGHT_PEOPLE = 25
_HALF_WHITENING_PEOPLE = 20
_WHITENING = 1.0
_MOST_CHANGE = 1.5
# Two people who are both unlike the whole cohort would otherwise seem alike for that alone.
_MOST_GAIN = 0.3
_CLOSEST = 1e-4
_LEFT_OUT = 4.0  # Further than any two unit vectors lie apart.


@dataclass(frozen=True, eq=False)
class Cohort:
    """The site's people, one row of `vectors` for each id, as `placed` gives them.

    `offset` keeps strangers' scores on the scale of the matcher's own.
    """

    ids: tuple[bytes, ...]
    vectors: Vectors
    whitening: Vectors | None = None
    offset: float = 0.0

    @classmethod
    def of(cls, ids: Sequence[bytes], directions: Vectors, days: Sequence[Vectors]) -> Cohort:
        """From everyone's reference, and the rows of each template of those who have several."""
        cohort = cls(tuple(ids), directions, _whitening(days))
        return dataclasses.replace(cohort, vectors=cohort.placed(directions))

    def placed(self, directions: Vectors) -> Vectors:
        """Unit vectors in which the site's changes between days are shrunk."""
        if self.whitening is not None:
            directions = directions @ self.whitening
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        return np.asarray(directions / np.maximum(lengths, 1e-20), dtype=np.float32)

    def row(self, id: bytes | None) -> int:
        """Where that person is. Everyone from outside has the row after the last."""
        return self._rows.get(id, len(self.ids))

    @functools.cached_property
    def _rows(self) -> dict[bytes | None, int]:
        return {id: row for row, id in enumerate(self.ids)}

    def log_radii(self, placed: Vectors, own: Sequence[int], nearest: int) -> Vectors:
        """The log of each vector's mean distance to its `nearest`, its `own` row never among them.

        Column `row(id)` of the result also leaves that person out.
        """
        distances = np.full((len(placed), len(self.ids) + 1), _LEFT_OUT, dtype=np.float32)
        distances[:, :-1] = 1 - placed @ self.vectors.T
        distances[np.arange(len(placed)), own] = _LEFT_OUT
        closest = np.partition(distances, nearest, axis=1)[:, : nearest + 1]
        total = closest.sum(axis=1, keepdims=True) - np.minimum(distances, closest[:, -1:])
        return np.asarray(np.log(np.maximum(total / nearest, _CLOSEST)))


class CohortView:
    """Some references as the cohort sees them, ready for any number of probes."""

    def __init__(self, cohort: Cohort, directions: Vectors, ids: Sequence[bytes]) -> None:
        self._cohort = cohort
        self._placed = cohort.placed(directions)
        self._rows = [cohort.row(id) for id in ids]
        self._radii = cohort.log_radii(self._placed, self._rows, NEAR_REFERENCE)

    def ratios(self, probes: Vectors, stranger: bytes | None) -> Vectors:
        """Minus the log of the ratio of distances, shaped (probes, references)."""
        cohort, row = self._cohort, self._cohort.row(stranger)
        placed = cohort.placed(probes)
        radii = cohort.log_radii(placed, [row] * len(placed), NEAR_PROBE)[:, self._rows]
        distances = np.maximum(1 - placed @ self._placed.T, _CLOSEST)
        return np.asarray((radii + self._radii[:, row]) / 2 - np.log(distances))


def blended(cohort: Cohort, scores: Vectors, ratios: Vectors) -> Vectors:
    """The matcher's scores, moved towards the cohort's the more people it holds."""
    weight = len(cohort.ids) / (len(cohort.ids) + _HALF_WEIGHT_PEOPLE)
    return np.asarray(scores + np.minimum(weight * (ratios + cohort.offset - scores), _MOST_GAIN))


def _whitening(days: Sequence[Vectors]) -> Vectors | None:
    """The inverse root of the identity plus the covariance of change between days."""
    changes = [(each - each.mean(axis=0)) / np.sqrt(len(each) - 1) for each in days]
    sizes = np.array([np.linalg.norm(each) for each in changes])
    if not sizes.any():
        return None
    # Nobody's days, which an intruder may have taught, can bend the site's scores alone.
    usual = np.sqrt(np.mean(sizes**2))
    changes = [
        each / max(usual, size / _MOST_CHANGE) for each, size in zip(changes, sizes, strict=True)
    ]
    stacked = np.concatenate(changes).astype(np.float64)
    strength = _WHITENING * stacked.shape[1] / (len(changes) + _HALF_WHITENING_PEOPLE)
    variances, axes = np.linalg.eigh(stacked.T @ stacked)
    return np.asarray(axes / np.sqrt(1 + strength * np.maximum(variances, 0)), dtype=np.float32)
