"""Fitting the calibration to a site's own sensor and people, at an operator's request."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from authcore.access.context import SiteContext
from authcore.access.scoring import MeasuredPeople, SiteScoring, ThresholdReport, calibration_of
from authcore.errors import InputError
from authcore.evaluation.manifest import Manifest
from authcore.evaluation.trials import ManifestSite, Progress, embed_manifest
from authcore.recognition import calibration
from authcore.recognition.calibration import RULE_OF_THREE, Calibration, deviate, just_above
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer, StoppingRule, against_each_other
from authcore.signal import Signal
from authcore.store import people
from authcore.store.records import CALIBRATIONS

_MOST_PEOPLE = 2000  # Four million comparisons: enough for the strictest rate on offer.


@dataclass(frozen=True)
class Proposal:
    """A calibration that could replace that of the `current` scorer, judged at the rate `fmr`.

    `highest` is the best impostor score in its data; without one, it is the calibration that ships.
    `best_genuine` is the highest score that anyone in that data reached against themselves.
    `before` is the threshold in force, and `proposed` the one that it asks for.
    """

    new: Calibration
    current: Scorer | None
    fmr: float
    highest: float | None
    best_genuine: float
    before: float | None
    proposed: float

    @property
    def shortfall(self) -> str:
        """What its data lacks to show the site's rate, or nothing if it is enough."""
        # However often a few people are compared, it takes this many to meet a rare look-alike.
        new, needed = self.new, math.ceil(0.5 + math.sqrt(0.25 + 1 / self.fmr))
        if self.highest is None or (new.people >= needed and not new.extrapolates(self.fmr)):
            return ""
        return (
            f"The data is too small for FMR {self.fmr * 100:g}%, which takes "
            f"{math.ceil(RULE_OF_THREE / self.fmr):,} comparisons among at least {needed} people; "
            f"it gives {new.comparisons:,} among {new.people}."
        )

    @property
    def refused(self) -> bool:
        """Too little data never lowers a threshold, whoever confirms it."""
        return bool(self.shortfall) and self.before is not None and self.proposed < self.before

    @property
    def risk(self) -> str:
        """Why it must be confirmed, or nothing if it need not be."""
        if self.before is None or self.refused:
            return ""
        if self.proposed < self.before:
            return "would loosen it"
        nobody_passes = self.highest is not None and self.highest < self.before < self.proposed
        if nobody_passes and self.new.extrapolates(self.fmr):
            return "is a guess that could shut everyone out"
        return ""

    def outcome(self, *, confirmed: bool) -> Calibration | None:
        """What to store, if anything. Unless `confirmed`, nothing goes down, or up on a guess."""
        new, fmr = self.new, self.fmr
        if self.refused or (self.risk and not confirmed):
            return None
        if self.current is None or self.highest is None or (confirmed and not self.shortfall):
            return new
        if new.extrapolates(fmr) and not confirmed:  # Only as far as it takes to reject `highest`.
            rise = just_above(self.highest) - new.thresholds[-1]
            slope = rise / (deviate(fmr) - deviate(new.rates[-1]))
            new = msgspec.structs.replace(new, slope=min(new.slope, slope))
        return new.no_looser_than(self.current.as_calibration())

    def check_reachable(self, new: Calibration) -> None:
        """Raise `InputError` if nobody in the data reaches the threshold of `new`."""
        threshold = new.threshold(self.fmr)
        if threshold > self.best_genuine and (self.before is None or threshold > self.before):
            cause = self.shortfall or "Check that each name is one person."
            raise InputError(
                f"The fitted threshold of {threshold:.3f} would let nobody in, so it was not set: "
                f"the best score of anyone against themselves is {self.best_genuine:.3f}. {cause} "
                "Add more people, or ask for a higher rate with `authcore policy set --fmr`."
            )


class CalibrationAdmin:
    def __init__(self, context: SiteContext, recognizer: Recognizer, scoring: SiteScoring) -> None:
        self._context, self._recognizer, self._scoring = context, recognizer, scoring
        self._profile = recognizer.profile

    def in_force(self) -> Calibration | None:
        with self._context.store.transaction("read") as tx:
            return calibration_of(tx, self._profile)

    def report(self) -> ThresholdReport | None:
        """The threshold, the evidence for it, and who is easily mistaken for whom."""
        self._context.require("read", "people")
        return self._scoring.report()

    def from_recordings(
        self, manifest: Manifest, read: Callable[[Path], Signal], progress: Progress
    ) -> Proposal:
        """Fitted to a manifest's trials. Raises `InputError` if they are too few."""
        embedded = embed_manifest(manifest, self._recognizer, read, None, progress=progress)
        trials = ManifestSite(embedded).trials(StoppingRule())
        fitted = trials.calibration(self._profile)
        one = next(iter(embedded.enrolled.values())).embedding
        perfect = self._recognizer.compare(one, one[None]).item()
        genuine = trials.unstopped[trials.genuine & np.isfinite(trials.unstopped)].tolist()
        highest = float(np.nanmax(trials.unstopped[trials.impostor]))
        return self.proposal(fitted, highest, max(genuine, default=perfect))

    def from_store(self, progress: Progress = lambda *_: None) -> Proposal:
        """Fitted to the enrolled people against each other, telling `progress` how many are read.

        Raises `InputError` if they are too few, and `Refused` without the right to change rules.
        """
        self._context.require("rules")
        members = []
        with self._context.store.transaction("read") as tx:
            site = MeasuredPeople(tx, self._recognizer, _MOST_PEOPLE)
            for member in site.members(tx):
                members.append(member)
                progress(len(members), len(site.key.enrollments))
        scores = against_each_other(self._recognizer, members) if members else np.empty((0, 0))
        impostors = scores[~np.eye(len(members), dtype=bool)]
        fitted = Calibration.fit(
            impostors, profile=self._profile, source="the store", people=len(members)
        )
        return self.proposal(fitted, float(impostors.max()), float(scores.diagonal().max()))

    def shipped(self) -> Proposal:
        """Going back to the calibration that ships. Raises `InputError` if none does."""
        shipped = calibration.builtin_calibration(self._profile)
        if shipped is None:
            raise InputError(f"No calibration ships for {self._profile.path} to go back to.")
        return self.proposal(shipped)

    def proposal(
        self, new: Calibration, highest: float | None = None, best_genuine: float = math.inf
    ) -> Proposal:
        with self._context.store.transaction("read") as tx:
            current, fmr = self._scoring.current(tx), self._context.policy(tx).fmr
        before, proposed = current.threshold(fmr) if current else None, new.threshold(fmr)
        if current and highest is None:
            proposed = dataclasses.replace(current, calibration=new).threshold(fmr)
        return Proposal(new, current, fmr, highest, best_genuine, before, proposed)

    def apply(self, proposal: Proposal, *, confirmed: bool) -> float:
        """Make the proposal's outcome the site's, and give the threshold that is then in force.

        `confirmed` accepts the proposal's `risk`. Raises `InputError` for a threshold that nobody
        could reach, and `Refused` without the right to change rules.
        """
        self._context.require("rules")
        new = proposal.outcome(confirmed=confirmed)
        if new:
            proposal.check_reachable(new)
            usual = calibration.shipped_for_matcher(self._profile)
            first_guess = proposal.shortfall and not proposal.current
            if first_guess and usual and usual.unknown_sensor_margin:
                new = new.no_looser_than(usual.raised(usual.unknown_sensor_margin))
            self._store(new, proposal)
        report = self.report()
        return report.threshold if report else proposal.proposed

    def _store(self, new: Calibration, proposal: Proposal) -> None:
        profile, id = self._profile, self._profile.digest.encode()
        before = None if proposal.before is None else f"{proposal.before:.3f}"
        after = proposal.proposed if proposal.highest is None else new.threshold(proposal.fmr)
        with self._context.store.transaction("exclusive") as tx:
            CALIBRATIONS.delete(tx, id)
            # A reset needs a copy only to override an outdated one, which another profile may use.
            if calibration_of(tx, profile) is not new:
                CALIBRATIONS.put(tx, id, new.made_for(profile))
            people.next_revision(tx)  # So that running doors take it up.
            reason = f"{profile.modality}: threshold {after:.3f} at FMR {proposal.fmr:g}"
            changes = {"threshold": (before, f"{after:.3f}")}
            self._context.log(tx, "calibrate", reason, changes=changes)
