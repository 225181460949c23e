"""Adaptive score normalization against a shipped cohort. docs/thresholds.md has the formulas."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vectors = NDArray[np.floating[Any]]

NEAREST = 10
# For each estimate, the number of people at which the site's own counts for half.
_PEOPLE_FOR_MEAN = 5
_PEOPLE_FOR_WHITENING = 200
# Centring on a site lowers everyone's scores. Adding this back keeps one threshold for all sizes.
_CENTRING_OFFSET = 0.4
_LEAST_DISTANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Normalization:
    """The centre and whitening of one site, estimated from so many `people`."""

    people: int
    centre: Vectors
    whitening: Vectors


class Cohort:
    """The strangers that ship with a matcher."""

    def __init__(self, embeddings: Vectors) -> None:
        rows = unit(embeddings)
        self._mean = rows.mean(axis=0)
        self._directions = unit(rows - self._mean)
        self.without_site = Normalization(0, self._mean, np.eye(len(self._mean), dtype=np.float32))

    def adapted(self, references: Vectors) -> Normalization:
        """The normalization for the site of these references.

        Centring removes what the site's sensor adds to everyone. Whitening shrinks the directions
        in which its people differ most, so that those alone do not make two people alike.
        """
        rows, (people, size) = unit(references), references.shape
        centre = self._mean + people / (people + _PEOPLE_FOR_MEAN) * (
            rows.mean(axis=0) - self._mean
        )
        scatter = np.cov(rows.T, bias=True)
        weight = people / (people + _PEOPLE_FOR_WHITENING)
        covariance = np.eye(size) + weight * scatter * size / max(np.trace(scatter), 1e-6)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        return Normalization(people, centre, whitening.astype(np.float32))

    def scores(self, probes: Vectors, references: Vectors, site: Normalization) -> Vectors:
        """The scores at that site, shaped (probes, references)."""
        p, r = (unit((unit(rows) - site.centre) @ site.whitening) for rows in (probes, references))
        distances = np.maximum(1 - p @ r.T, _LEAST_DISTANCE)
        radii = np.sqrt(np.outer(self._radii(p), self._radii(r)))
        offset = _CENTRING_OFFSET * (1 - 1 / max(site.people, 1))
        return np.asarray(np.log(radii / distances) + offset)

    def _radii(self, rows: Vectors) -> Vectors:
        """Each row's mean distance to its nearest in the cohort."""
        nearest = np.partition(rows @ self._directions.T, -NEAREST)[:, -NEAREST:]
        return np.asarray(np.maximum(1 - nearest.mean(axis=1), _LEAST_DISTANCE))


def unit(rows: Vectors) -> Vectors:
    """Each row at unit length. One that is zero but for rounding stays near zero."""
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.asarray(rows / np.maximum(lengths, 1e-5), dtype=np.float32)
