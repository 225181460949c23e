"""Fitting the calibration to a site's own sensor and people, at an operator's request."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from authcore.access.context import SiteContext
from authcore.access.measurements import Members
from authcore.access.scoring import SiteScoring, ThresholdReport, calibration_of
from authcore.errors import InputError
from authcore.evaluation.trials import Trials
from authcore.recognition.calibration import Calibration, builtin_calibration
from authcore.recognition.inheritance import earlier_digest, shipped_for_matcher
from authcore.recognition.measurement import against_each_other
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer
from authcore.store import people
from authcore.store.calibrations import CALIBRATIONS
from authcore.store.joint import JointKey

_MOST_PEOPLE = 2000  # Four million comparisons: enough for the strictest rate on offer.
_RATES = np.logspace(-0.5, -14, 271).tolist()  # Down to the strictest search of a large site.


@dataclass(frozen=True)
class Proposal:
    """A calibration that could replace that of the `current` scorer, judged at the rate `fmr`.

    `highest` is the best impostor score in its data. Without one, it is the calibration that ships.
    """

    new: Calibration
    current: Scorer | None
    fmr: float
    highest: float | None = None

    @property
    def before(self) -> float | None:
        """The threshold in force."""
        return self.current.threshold(self.fmr) if self.current else None

    @property
    def proposed(self) -> float:
        """The threshold that it asks for."""
        if self.current and self.highest is None:
            return dataclasses.replace(self.current, calibration=self.new).threshold(self.fmr)
        return self.new.threshold(self.fmr)

    @property
    def people_needed(self) -> int:
        """However often a few people are compared, it takes this many to meet a rare look-alike."""
        return math.ceil(0.5 + math.sqrt(0.25 + 1 / self.fmr))

    @property
    def too_small(self) -> bool:
        """Whether its data cannot show the site's rate."""
        few = self.new.extrapolates(self.fmr) or self.new.people < self.people_needed
        return few and self.highest is not None

    @property
    def loosens(self) -> bool:
        """Whether it would let more through at the site's rate."""
        return self.before is not None and self.proposed < self.before

    @property
    def refused(self) -> bool:
        """Too little data never lowers a threshold, whoever confirms it."""
        return self.too_small and self.loosens

    @property
    def inconclusive(self) -> bool:
        """Whether it would raise the threshold on an extrapolation alone.

        From a few people that is a guess, and often one that lets none of them in. It is evidence
        only if one of their scores passes the current threshold.
        """
        if self.before is None or self.highest is None or not self.new.extrapolates(self.fmr):
            return False
        return self.highest < self.before < self.proposed

    @property
    def needs_confirming(self) -> bool:
        """Whether only an operator's word would move the threshold."""
        return not self.refused and (self.loosens or self.inconclusive)

    def outcome(self, *, confirmed: bool) -> Calibration | None:
        """What to store, if anything. Unless `confirmed`, nothing goes down, or up on a guess."""
        new, current = self.new, self.current
        if self.refused or (self.needs_confirming and not confirmed):
            return None
        if current is None or self.highest is None or (confirmed and not self.too_small):
            return new
        if not confirmed:
            new = new.barring_only(self.highest, self.fmr)
        lower = any(new.threshold(rate) < current.threshold(rate) for rate in _RATES)
        return new.no_looser_than(current.thresholds) if lower else new


class CalibrationAdmin:
    """One profile's calibration at one site."""

    def __init__(self, context: SiteContext, recognizer: Recognizer, scoring: SiteScoring) -> None:
        self._context = context
        self._recognizer = recognizer
        self._profile = recognizer.profile
        self._scoring = scoring

    def in_force(self) -> Calibration | None:
        """The site's own, or else the one that ships."""
        with self._context.store.transaction("read") as tx:
            return calibration_of(tx, self._profile)

    def report(self) -> ThresholdReport | None:
        """The threshold, the evidence for it, and who is easily mistaken for whom."""
        self._context.require("read", "people")
        return self._scoring.report()

    def from_trials(self, trials: Trials) -> Proposal:
        """Fitted to a manifest's trials."""
        fitted = trials.calibration(self._profile)
        return self.proposal(fitted, float(np.nanmax(trials.unstopped[trials.impostor])))

    def from_store(self, progress: Callable[[int, int], None] = lambda *_: None) -> Proposal:
        """Fitted to each person's latest template, cut to each look, against everyone else."""
        self._context.require("rules")
        members, scores = [], np.empty(0)
        with self._context.store.transaction("read") as tx:
            key = JointKey.of_first(tx, self._profile.modality, _MOST_PEOPLE)
            for member in Members(self._recognizer, key).read(tx, {}, 0):
                members.append(member)
                progress(len(members), len(key.enrollments))
        if members:
            best = against_each_other(self._recognizer, members).max(axis=1)
            scores = best[~np.eye(len(members), dtype=bool)]
        fitted = Calibration.fit(
            scores, profile=self._profile, source="the store", people=len(members)
        )
        return self.proposal(fitted, float(scores.max()))

    def shipped(self) -> Proposal:
        """Going back to the calibration that ships."""
        if (shipped := builtin_calibration(self._profile)) is None:
            raise InputError(
                f"No calibration ships for {self._profile.path}, so there is none to go back to."
            )
        return self.proposal(shipped)

    def proposal(self, new: Calibration, highest: float | None = None) -> Proposal:
        """`new`, beside what is in force."""
        with self._context.store.transaction("read") as tx:
            current, fmr = self._scoring.current(tx), self._context.policy(tx).fmr
        return Proposal(new, current, fmr, highest)

    def apply(self, proposal: Proposal, *, confirmed: bool) -> float:
        """Make its outcome the site's, and give the threshold that is then in force."""
        self._context.require("rules")
        if new := proposal.outcome(confirmed=confirmed):
            usual = shipped_for_matcher(self._profile)
            if proposal.too_small and not proposal.current and usual and usual.doubt:
                new = new.no_looser_than(usual.raised(usual.doubt))
            self._store(new, proposal)
        report = self.report()
        return report.threshold if report else proposal.proposed

    def _store(self, new: Calibration, proposal: Proposal) -> None:
        profile, fmr = self._profile, proposal.fmr
        with self._context.store.transaction("exclusive") as tx:
            if proposal.highest is None:
                for digest in filter(None, (profile.digest, earlier_digest(profile))):
                    CALIBRATIONS.delete(tx, digest.encode())
            else:
                CALIBRATIONS.put(tx, profile.digest.encode(), new)
            people.next_revision(tx)  # So that running doors take it up.
            old = None if proposal.before is None else f"{proposal.before:.3f}"
            now = f"{new.threshold(fmr) if proposal.highest is not None else proposal.proposed:.3f}"
            reason = f"{profile.modality}: threshold {now} at FMR {fmr:g}"
            self._context.log(tx, "calibrate", reason, changes={"threshold": (old, now)})
        self._scoring.renew()
