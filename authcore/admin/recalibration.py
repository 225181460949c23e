"""Fitting the threshold to a site's own sensor and people."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from authcore.access.context import CALIBRATIONS, SiteContext
from authcore.access.gallery import PersonReference
from authcore.errors import InputError, Refused
from authcore.recognition.calibration import Calibration, builtin_calibration
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Recognizer
from authcore.store import people
from authcore.store.records import REFERENCES

_MOST_PEOPLE = 2000  # Four million comparisons: enough for the strictest rate on offer.
_RATES = np.logspace(-0.5, -14, 271).tolist()  # Down to the strictest search of a large site.


def from_store(
    context: SiteContext,
    recognizer: Recognizer,
    progress: Callable[[int, int], None] = lambda *_: None,
) -> tuple[Calibration, float]:
    """Try each person's latest template, cut to each look, against everyone else.

    It gives the fit, and the highest score.
    """
    references, probes = [], []
    with context.store.transaction("read") as tx:
        # Ids are random, so the first few are a fair sample.
        ids = sorted(REFERENCES.holders(tx, recognizer.profile.modality))[:_MOST_PEOPLE]
        for done, account in enumerate(filter(None, (people.by_id(tx, id) for id in ids))):
            progress(done, len(ids))
            try:
                enrolled = PersonReference.load(tx, account, recognizer)
            except Refused:
                continue
            references.append(enrolled.reference)
            probes.append(recognizer.stand_ins(enrolled.templates[-1].features))
    scores: list[float] = []
    matrix = np.array(references)
    for row, looks in enumerate(probes):
        best = np.max([recognizer.compare(look, matrix) for look in looks], axis=0)
        scores += np.delete(best, row).tolist()
    fitted = Calibration.fit(
        scores, profile=recognizer.profile, source="the store", people=len(probes)
    )
    return fitted, max(scores)


@dataclass(frozen=True)
class Proposal:
    """A calibration that could replace the `current` one, judged at the site's rate `fmr`.

    `highest` is the best impostor score in its data.
    """

    profile: Profile
    new: Calibration
    current: Calibration | None
    fmr: float
    highest: float

    @classmethod
    def of(
        cls,
        context: SiteContext,
        profile: Profile,
        new: Calibration | None = None,
        highest: float = np.inf,
    ) -> Proposal:
        """For `new`, or without it for going back to the calibration that ships."""
        if (new := new or builtin_calibration(profile)) is None:
            raise InputError(
                f"No calibration ships for {profile.path}, so there is none to go back to."
            )
        with context.store.transaction("read") as tx:
            current = context.calibration(tx, profile)
        return cls(profile, new, current, context.site.policy.fmr, highest)

    @property
    def too_small(self) -> bool:
        """Whether its data cannot show the site's rate."""
        return self.new.extrapolates(self.fmr)

    @property
    def inconclusive(self) -> bool:
        """Whether it would raise the threshold on an extrapolation alone.

        From a few people that is a guess, and often one that lets none of them in. It is evidence
        only if one of their scores passes the current threshold.
        """
        if self.current is None or not self.too_small:
            return False
        return self.highest < self.current.threshold(self.fmr) < self.new.threshold(self.fmr)

    @property
    def loosens(self) -> bool:
        """Whether it would let more through at the site's rate."""
        return self.current is not None and self.new.threshold(self.fmr) < self.current.threshold(
            self.fmr
        )

    def apply(self, context: SiteContext, *, confirmed: bool) -> Calibration:
        """Make it the site's. Unless `confirmed`, no threshold goes down, or up on a guess."""
        new, current = self.new, self.current
        if current and not confirmed:
            if self.too_small and (self.inconclusive or self.loosens):
                return current
            new = new.barring_only(self.highest, self.fmr)
            lower = any(new.threshold(rate) < current.threshold(rate) for rate in _RATES)
            new = new.no_looser_than(current) if lower else new
        with context.store.transaction("exclusive") as tx:
            id = self.profile.digest.encode()
            if new == builtin_calibration(self.profile):
                CALIBRATIONS.delete(tx, id)
            else:
                CALIBRATIONS.put(tx, id, new)
            reason = f"threshold {new.threshold(self.fmr):.3f} at FMR {self.fmr:g}"
            context.log(tx, "calibrate", f"{self.profile.modality}: {reason}")
        return new
