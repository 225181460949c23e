"""Scoring enrolled people against each other as if each were a stranger to the site."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from authcore.recognition.cohort import CohortView
from authcore.recognition.measurement import Measurement
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.signal import FloatArray


class Comparison:
    """A fixed set of references. It is quickest if each person's probes come together."""

    def __init__(
        self,
        recognizer: Recognizer,
        measured: Measurement,
        references: Embedding,
        ids: Sequence[bytes],
    ) -> None:
        self._recognizer, self._population = recognizer, measured.population
        self._references, self._ids = references, ids
        self._whole = None
        if measured.cohort:
            self._directions = recognizer.directions(references)
            self._whole = CohortView(measured.cohort, self._directions, ids)
        self._latest: dict[bytes, CohortView] = {}

    def scores(self, probes: Sequence[Embedding], owner: bytes) -> FloatArray:
        """Shaped (probes, references). Against others, the site has never heard of `owner`."""
        scores = np.array([self._recognizer.compare(each, self._references) for each in probes])
        if whole := self._whole:
            directions = self._recognizer.directions(np.stack(probes))
            own = [id == owner for id in self._ids]
            as_stranger = self._without(owner, whole).ratios(directions)
            ratios = np.where(own, whole.ratios(directions), as_stranger)
            scores = whole.cohort.blend(scores, ratios)
        return np.asarray(scores, dtype=np.float64)

    def _without(self, owner: bytes, whole: CohortView) -> CohortView:
        if self._population is None or owner not in self._population.references:
            return whole
        if owner not in self._latest:
            cohort = self._population.cohort(without={owner})
            self._latest = {owner: CohortView(cohort, self._directions, self._ids)}
        return self._latest[owner]
