"""Adaptive score normalization against a shipped cohort. docs/thresholds.md has the formulas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vectors = NDArray[np.floating[Any]]

NEAREST = 10
# For each estimate, the number of people at which the site's own counts for half.
_PEOPLE_FOR_MEAN = 5
_PEOPLE_FOR_BETWEEN = 200
_PEOPLE_FOR_WITHIN = 20
# Centring on a site lowers everyone's scores. Adding this back keeps one threshold for all sizes.
_CENTRING_OFFSET = 0.35
_SHORT_LOOK_PENALTY_S = 1.5
_FULL_LOOK_S = 9.0
_LEAST_DISTANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Normalization:
    """The centre and whitening of one site, estimated from so many `people`."""

    people: int
    centre: Vectors
    whitening: Vectors

    def apply(self, embeddings: Vectors) -> Vectors:
        """The rows, centred, whitened and of unit length."""
        return unit((unit(embeddings) - self.centre) @ self.whitening)


class Cohort:
    """The strangers that ship with a matcher."""

    def __init__(self, embeddings: Vectors) -> None:
        rows = unit(embeddings)
        self._mean = rows.mean(axis=0)
        self._directions = unit(rows - self._mean)
        self.without_site = Normalization(0, self._mean, np.eye(len(self._mean), dtype=np.float32))

    def adapted(self, references: Vectors, templates: Sequence[Vectors]) -> Normalization:
        """The normalization for a site, from each person's reference and the rows of templates.

        Centring removes what the site's sensor adds to everyone. Whitening shrinks the directions
        in which its people mostly differ, and those in which each changes between visits (WCCN).
        """
        people, size = references.shape
        mean = unit(references).mean(axis=0)
        centre = self._mean + people / (people + _PEOPLE_FOR_MEAN) * (mean - self._mean)
        covariance = np.eye(size)
        between = _scaled_scatter(unit(references) - mean)
        covariance += people / (people + _PEOPLE_FOR_BETWEEN) * between
        # Everyone gets an equal share of this covariance, to limit template poisoning.
        visits = [unit(rows) for rows in templates if len(rows) > 1]
        changes = [unit((rows - rows.mean(axis=0)).ravel()).reshape(-1, size) for rows in visits]
        if changes:
            within = _scaled_scatter(np.concatenate(changes))
            covariance += len(changes) / (len(changes) + _PEOPLE_FOR_WITHIN) * within
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        return Normalization(people, centre, whitening.astype(np.float32))

    def scores(
        self, probes: Vectors, seconds: Sequence[float], references: Vectors, site: Normalization
    ) -> Vectors:
        """The scores of probes that lasted so many `seconds`, shaped (probes, references)."""
        probes, references = site.apply(probes), site.apply(references)
        distances = np.maximum(1 - probes @ references.T, _LEAST_DISTANCE)
        radii = np.sqrt(np.outer(self._radii(probes), self._radii(references)))
        offset = _CENTRING_OFFSET * (1 - 1 / max(site.people, 1))
        penalties = np.array([short_look_penalty(each) for each in seconds])
        return np.asarray(np.log(radii / distances) + offset - penalties[:, None])

    def _radii(self, rows: Vectors) -> Vectors:
        """Each row's mean distance to its nearest in the cohort."""
        nearest = np.partition(rows @ self._directions.T, -NEAREST)[:, -NEAREST:]
        return np.asarray(np.maximum(1 - nearest.mean(axis=1), _LEAST_DISTANCE))


def short_look_penalty(seconds: float) -> float:
    """A few beats make a noisy probe, which lies far from the cohort and so scores too high."""
    return _SHORT_LOOK_PENALTY_S * max(1 / seconds - 1 / _FULL_LOOK_S, 0)


def unit(rows: Vectors) -> Vectors:
    """Each row at unit length. One that is zero but for rounding stays near zero."""
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.asarray(rows / np.maximum(lengths, 1e-5), dtype=np.float32)


def _scaled_scatter(deviations: Vectors) -> Vectors:
    """Their covariance, scaled to the trace of the identity."""
    scatter = (deviations.T @ deviations).astype(np.float64)
    return np.asarray(scatter * len(scatter) / max(np.trace(scatter), 1e-6))
