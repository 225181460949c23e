"""The scores and thresholds by which one site decides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from authcore.recognition.calibration import Calibration
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.signal import FloatArray

_HOPELESS_FMR = 0.2


@dataclass(frozen=True, eq=False)
class Scorer:
    """One site's scores and thresholds. `calibration` is for the matcher's own `compare`."""

    recognizer: Recognizer
    calibration: Calibration

    def scores(self, probe: Embedding, references: Embedding, ids: Sequence[bytes]) -> FloatArray:
        """One score for each row of `references`, which belongs to the person of that id."""
        return np.asarray(self.recognizer.compare(probe, references), dtype=np.float64)

    def threshold(self, fmr: float) -> float:
        """The score that a share `fmr` of strangers' attempts reach."""
        return self.calibration.threshold(fmr)

    def extrapolates(self, fmr: float) -> bool:
        """Whether `fmr` is smaller than the calibration could measure."""
        return self.calibration.extrapolates(fmr)

    def hopeless(self, fmr: float) -> float:
        """An attempt whose best score so far is below this is a clear mismatch."""
        return self.threshold(max(fmr, _HOPELESS_FMR))
