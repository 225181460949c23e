"""The scores and thresholds by which one site decides."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from authcore.recognition.calibration import Calibration
from authcore.recognition.cohort import Cohort, CohortView
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.recognition.thresholds import Evidence, site_thresholds
from authcore.signal import FloatArray

_HOPELESS_FMR = 1 / 3
_SHORTLIST = 16


@dataclass(frozen=True, eq=False)
class Scorer:
    """One site's scores and thresholds. `calibration` is for the matcher's own `compare`."""

    recognizer: Recognizer
    calibration: Calibration
    evidence: Evidence = Evidence()  # noqa: RUF009
    cohort: Cohort | None = None

    def scores(
        self,
        probe: Embedding,
        references: Embedding,
        ids: Sequence[bytes],
        seconds: float | None = None,
    ) -> FloatArray:
        """One score for each row of `references`, which belongs to the person of that id.

        In a search, only the likeliest few are measured against the cohort, and the rest rank
        below them. That can lose a match, but never adds one.
        """
        scores = np.array(self.recognizer.compare(probe, references), dtype=np.float64)
        if self.cohort is None or not len(scores):
            return scores
        rows = _highest(scores, _SHORTLIST)
        directions = self.recognizer.directions(np.vstack([probe, references[rows]]))
        view = CohortView(self.cohort, directions[1:], [ids[row] for row in rows])
        likeliest = self.cohort.blend(scores[rows], view.ratios(directions[:1])[0])
        np.minimum(scores, likeliest.min() - 1e-6, out=scores)
        scores[rows] = likeliest
        return scores

    @functools.cached_property
    def thresholds(self) -> Calibration:
        """The calibration, as the site's evidence has moved it."""
        return site_thresholds(self.calibration, self.evidence)

    def threshold(self, fmr: float) -> float:
        """The score that a share `fmr` of strangers' attempts reach."""
        return self.thresholds.threshold(fmr)

    def extrapolates(self, fmr: float) -> bool:
        """Whether `fmr` is smaller than either the calibration or the site could measure."""
        return self.calibration.extrapolates(fmr) and fmr < self.evidence.lowest_fmr

    def hopeless(self, fmr: float) -> float:
        """An attempt whose best score so far is below this is a clear mismatch."""
        return self.threshold(max(fmr, _HOPELESS_FMR))


def _highest(scores: FloatArray, count: int) -> list[int]:
    rows = np.arange(len(scores))
    if len(scores) > 100 * count:  # Far quicker than partitioning them all.
        rows = np.flatnonzero(scores >= np.partition(scores[::50], -count)[-count])
    return [int(row) for row in rows[np.argsort(scores[rows])[-count:]]]
