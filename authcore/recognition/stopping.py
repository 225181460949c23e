"""When an attempt stops looking at the signal. Real attempts and `evaluate` share this rule."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from authcore.recognition.profile import Profile
from authcore.recognition.scorer import Scorer
from authcore.signal import BoolArray, FloatArray

STEP_UP_HOLD_S = 9.0  # It leaves a second to notice the touch, within a hold of 10 s.
_EARLIEST_PIN_S = 3.5  # A PIN-confirmed probe is learned, and a shorter one is too noisy for that.
_EARLY_REJECT_FMR = 1 / 3
_ALMOST_FMR_FACTOR = 20


def longest_hold_s(profile: Profile) -> float:
    """How much signal an attempt may take where there is a PIN fallback."""
    return max(STEP_UP_HOLD_S, profile.looks_s[0])


@dataclass(frozen=True)
class StoppingRule:
    """The scores that end one attempt.

    Attributes:
        threshold: The score of a match.
        step_up_threshold: The score from which the right PIN makes up for a miss, or infinity.
        early_reject_threshold: A best score below this is a clear mismatch.
        almost_threshold: Below this, a near miss is unlikely to become a match by holding on.
        max_seconds: How much signal the attempt may take, or infinity.
    """

    threshold: float = math.inf
    step_up_threshold: float = math.inf
    early_reject_threshold: float = -math.inf
    almost_threshold: float = -math.inf
    max_seconds: float = math.inf

    @classmethod
    def of(cls, scorer: Scorer, fmr: float, step_up_fmr: float = 0.0) -> Self:
        """The rule at a site's rates. A `step_up_fmr` of 0 means that there is no PIN fallback."""
        threshold = scorer.threshold(fmr)
        early_reject = scorer.threshold(max(fmr, step_up_fmr, _EARLY_REJECT_FMR))
        if not step_up_fmr:
            return cls(threshold, early_reject_threshold=early_reject)
        almost = scorer.threshold(_ALMOST_FMR_FACTOR * fmr)
        longest_s = longest_hold_s(scorer.recognizer.profile)
        return cls(threshold, scorer.threshold(step_up_fmr), early_reject, almost, longest_s)

    def stops(self, best_score: float, seconds: float) -> bool:
        """Whether to stop after a look of `seconds`, given the best score of all looks so far."""
        return not self.continues(np.array(best_score), seconds)

    def continues(self, best_scores: FloatArray, seconds: float) -> BoolArray:
        """The opposite of `stops`, for many attempts at once."""
        decided = (best_scores >= self.threshold) | (best_scores < self.early_reject_threshold)
        needs_pin = (best_scores >= self.step_up_threshold) & (best_scores < self.almost_threshold)
        decided |= needs_pin & (seconds > _EARLIEST_PIN_S)
        return np.asarray(~decided & (seconds < self.max_seconds))
