"""When an attempt stops looking at the signal. Real attempts and `evaluate` share this rule."""

from __future__ import annotations

import math
from dataclasses import dataclass

from authcore.recognition.scorer import Scorer

STEP_UP_HOLD_S = 9.0
"""With the PIN fallback. It leaves a second to notice the touch, within a hold of 10 s."""
_EARLY_REJECT_FMR = 1 / 3


@dataclass(frozen=True)
class StoppingRule:
    """The scores that end one attempt.

    Attributes:
        threshold: The score of a match.
        step_up_threshold: The score from which the right PIN makes up for a miss, or infinity.
        early_reject_threshold: A best score below this is a clear mismatch.
        max_seconds: How much signal the attempt may take, or infinity.
    """

    threshold: float = math.inf
    step_up_threshold: float = math.inf
    early_reject_threshold: float = -math.inf
    max_seconds: float = math.inf

    @classmethod
    def of(cls, scorer: Scorer, fmr: float, step_up_fmr: float = 0.0) -> StoppingRule:
        """The rule at a site's rates. A `step_up_fmr` of 0 means that there is no PIN fallback."""
        threshold = scorer.threshold(fmr)
        early_reject = scorer.threshold(max(fmr, step_up_fmr, _EARLY_REJECT_FMR))
        if not step_up_fmr:
            return cls(threshold, early_reject_threshold=early_reject)
        max_seconds = max(STEP_UP_HOLD_S, scorer.recognizer.profile.looks_s[0])
        return cls(threshold, scorer.threshold(step_up_fmr), early_reject, max_seconds)

    def stops(self, best_score: float, seconds: float) -> bool:
        """Whether to stop after a look of `seconds`, given the best score of all looks so far."""
        if seconds >= self.max_seconds:
            return True
        return not self.early_reject_threshold <= best_score < self.threshold
