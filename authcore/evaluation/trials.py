"""Every probe of a manifest against everyone enrolled, as one site would decide them."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from authcore.errors import InputError
from authcore.evaluation.embedding import EmbeddedManifest, ProbeLooks
from authcore.evaluation.manifest import Manifest, Row
from authcore.recognition import learning
from authcore.recognition.calibration import Calibration, just_above
from authcore.recognition.learning import LearnedDay
from authcore.recognition.measurement import Member, adapted, measure
from authcore.recognition.profile import Profile
from authcore.recognition.scorer import Scorer
from authcore.recognition.stopping import StoppingRule
from authcore.signal import BoolArray, FloatArray

_DAY_S = 86400.0


@dataclass(frozen=True)
class DoorRules:
    """How attempts are played. Only with `step_up` does the door offer the PIN fallback."""

    fmr: float = 0.001
    step_up_fmr: float = 0.05
    step_up: bool = False
    learn: bool = False

    def stopping_rule(self, scorer: Scorer) -> StoppingRule:
        """The door's. It has a `step_up_threshold` in any case, to report what a PIN would do."""
        with_pin = StoppingRule.of(scorer, self.fmr, max(self.fmr, self.step_up_fmr))
        if self.step_up:
            return with_pin
        alone = StoppingRule.of(scorer, self.fmr)
        return dataclasses.replace(alone, step_up_threshold=with_pin.step_up_threshold)


@dataclass(frozen=True, eq=False)
class Trials:
    """All attempts, in arrays shaped (probes, references). A score is NaN if nothing was compared.

    `unstopped` is the highest score over all looks. So is `best`, unless the door stopped before a
    look that would have changed its decision. `seconds` is how much signal the door took.
    """

    manifest: Manifest
    best: FloatArray
    unstopped: FloatArray
    seconds: FloatArray
    enrolled: BoolArray
    acquired: BoolArray
    threshold: float = math.inf
    step_up_threshold: float = math.inf

    @functools.cached_property
    def people(self) -> list[str]:
        """Everyone in the manifest, the enrolled first."""
        rows = (*self.manifest.enrollments, *self.manifest.probes)
        return list(dict.fromkeys(row.person for row in rows))

    @functools.cached_property
    def owners(self) -> tuple[Sequence[int], Sequence[int]]:
        """Where in `people` the person of each probe is, and that of each reference."""
        places = {name: place for place, name in enumerate(self.people)}
        probers = [places[row.person] for row in self.manifest.probes]
        return probers, [places[rows[0].person] for rows in self.manifest.references]

    @functools.cached_property
    def impostor(self) -> BoolArray:
        """Which trials are between two people."""
        return np.asarray(np.not_equal.outer(*self.owners))

    @functools.cached_property
    def genuine(self) -> BoolArray:
        """Which trials compare a person with themselves, but no recording with itself."""
        genuine = ~self.impostor
        if self.manifest.all_pairs:
            np.fill_diagonal(genuine, False)
        return genuine

    @functools.cached_property
    def cross_session(self) -> BoolArray:
        """Which genuine trials have their probe from a session that the reference does not hold."""
        cross = self.genuine.copy()
        for probe, column in np.argwhere(cross):
            enrolled = {row.session for row in self.manifest.references[column]}
            cross[probe, column] = self.manifest.probes[probe].session not in enrolled
        return cross

    def calibration(self, profile: Profile) -> Calibration:
        """A calibration from these trials. Raises `InputError` if they are too few."""
        return Calibration.fit(
            self.unstopped[self.impostor],
            profile=profile,
            source=self.manifest.path.name,
            people=len(set(np.compress(self.enrolled, self.owners[1]).tolist())),
            genuine=self.unstopped[self.cross_session],
        )


def outcomes(rule: StoppingRule, scores: FloatArray, looks: ProbeLooks) -> FloatArray:
    """`best`, `unstopped` and `seconds` of one probe, from `scores` shaped (looks, references)."""
    count = scores.shape[1]
    at_stop, seconds = np.full(count, np.nan), np.full(count, looks.last_s)
    holding = np.ones(count, dtype=bool)
    for row, length, end in zip(scores, looks.lengths, looks.ends, strict=True):
        at_stop[holding] = np.fmax(at_stop, row)[holding]
        stopped = holding & ~rule.continues(at_stop, length)
        seconds[stopped] = end
        holding &= ~stopped
    highest = scores.max(axis=0) if len(scores) else at_stop
    limits = sorted([rule.step_up_threshold, rule.threshold])
    same_decision = np.digitize(at_stop, limits) == np.digitize(highest, limits)
    return np.array([np.where(same_decision, highest, at_stop), highest, seconds])


class ManifestSite:
    """A manifest's enrolled people as one site, once each has learned those `days`."""

    def __init__(
        self,
        embedded: EmbeddedManifest,
        calibration: Calibration | None,
        days: Mapping[str, Sequence[LearnedDay]] | None = None,
    ) -> None:
        self._embedded, self._recognizer = embedded, embedded.recognizer
        self._members: dict[int, Member] = {}
        self._notes: dict[int, str] = {}
        for column, rows in enumerate(embedded.manifest.references):
            templates, person = embedded.templates(rows), rows[0].person
            if templates:
                supervised = [template.embedding for template in templates]
                learned, looks = (days or {}).get(person, ()), templates[-1].truncated
                member = Member.of(self._recognizer, _id_of(person), supervised, learned, looks)
                self._members[column], self._notes[column] = member, templates[-1].notes
        firsts = {member.id: member for member in reversed(self._members.values())}
        self.measured = measure(self._recognizer, calibration, list(firsts.values()))

    def trials(self, rule: StoppingRule) -> Trials:
        """Every probe against every reference, stopped by that rule."""
        manifest, all_looks = self._embedded.manifest, self._embedded.looks
        found = np.full((3, len(manifest.probes), len(manifest.references)), np.nan)
        rows_of = defaultdict(list)
        for row, probe in enumerate(manifest.probes):
            rows_of[probe.person].append(row)
        for person, rows in rows_of.items():
            for notes in {each for row in rows for each in all_looks[manifest.probes[row]]}:
                columns = [c for c, own in self._notes.items() if notes in (None, own)]
                looks = {row: all_looks[manifest.probes[row]].get(notes) for row in rows}
                looks_by_row = {row: each for row, each in looks.items() if each}
                scores = self._scores(person, list(looks_by_row.values()), columns)
                for (row, each), own_scores in zip(looks_by_row.items(), scores, strict=True):
                    found[:, row, columns] = outcomes(rule, own_scores, each)
        enrolled = np.isin(np.arange(len(manifest.references)), list(self._members))
        acquired = [any(each.embeddings for each in all_looks[p].values()) for p in manifest.probes]
        best, unstopped, seconds = found
        limits = rule.threshold, rule.step_up_threshold
        return Trials(manifest, best, unstopped, seconds, enrolled, np.array(acquired), *limits)

    def _scores(
        self, person: str, probes: Sequence[ProbeLooks], columns: Sequence[int]
    ) -> list[FloatArray]:
        """Each probe's scores. Against other people, the site has never heard of `person`."""
        embeddings = [embedding for probe in probes for embedding in probe.embeddings]
        lengths = [length for probe in probes for length in probe.lengths]
        scores, id = np.empty((len(embeddings), len(columns))), _id_of(person)
        if scores.size:
            references = np.stack([self._members[column].reference for column in columns])
            own = np.array([self._members[column].id == id for column in columns])
            others = [member for member in self.measured.members if member.id != id]
            without = adapted(self._recognizer, others)
            for chosen, site in ((own, self.measured.normalization), (~own, without)):
                if chosen.any():
                    found = self._recognizer.scores(embeddings, lengths, references[chosen], site)
                    scores[:, chosen] = found
        return np.split(scores, np.cumsum([len(probe.embeddings) for probe in probes])[:-1])


def unstopped_trials(embedded: EmbeddedManifest) -> Trials:
    """With no threshold, so that no attempt ends early, as a calibration needs them."""
    return ManifestSite(embedded, None).trials(StoppingRule())


def site_trials(
    embedded: EmbeddedManifest, calibration: Calibration | None, rules: DoorRules
) -> Trials:
    """As a site of the enrolled people would decide them.

    Without a calibration, one is fitted to these same trials. Where the door learns, impostors meet
    the references as they end up.
    """
    recognizer, is_calibrated = embedded.recognizer, calibration is not None
    calibration = calibration or _fitted(unstopped_trials(embedded), recognizer.profile)

    def site_after(days: Mapping[str, Sequence[LearnedDay]]) -> tuple[ManifestSite, Scorer]:
        site = ManifestSite(embedded, calibration if is_calibrated else None, days)
        if is_calibrated:
            return site, site.measured.scorer(recognizer, calibration)
        return site, Scorer(recognizer, calibration, normalization=site.measured.normalization)

    days: dict[str, list[LearnedDay]] = defaultdict(list)
    played: dict[Row, tuple[FloatArray, StoppingRule]] = {}
    # The site measures itself again after everyone has had one more session.
    for number, sessions in enumerate(_rounds(embedded.manifest) if rules.learn else ()):
        scorer = site_after(days)[1]
        for session in sessions:
            time = number * _DAY_S if session[0].time is None else session[0].time
            played |= _play_session(embedded, scorer, rules, session, days[session[0].person], time)
    site, scorer = site_after(days)
    trials = site.trials(rules.stopping_rule(scorer))
    for row, column in np.argwhere(trials.genuine) if played else ():
        if embedded.manifest.probes[row] in played:
            (best, unstopped, seconds), rule = played[embedded.manifest.probes[row]]
            trials.best[row, column] = _rescaled(best, rule, trials)
            trials.unstopped[row, column] = _rescaled(unstopped, rule, trials)
            trials.seconds[row, column] = seconds
    return trials


def _rounds(manifest: Manifest) -> list[list[list[Row]]]:
    """Everyone's first session, then everyone's second, and so on. By date, where all have one."""
    sessions: dict[str, dict[str, list[Row]]] = defaultdict(dict)
    for probe in manifest.probes:
        sessions[probe.person].setdefault(probe.session, []).append(probe)
    ordered = [list(own.values()) for own in sessions.values()]
    for own in ordered:
        if all(rows[0].time is not None for rows in own):
            own.sort(key=lambda rows: rows[0].time or 0)
    return [list(filter(None, each)) for each in itertools.zip_longest(*ordered)]


def _play_session(
    embedded: EmbeddedManifest,
    scorer: Scorer,
    rules: DoorRules,
    session: Sequence[Row],
    days: list[LearnedDay],
    time: float,
) -> dict[Row, tuple[FloatArray, StoppingRule]]:
    """One person's attempts of one session. What it teaches is added to `days` for later ones."""
    templates = embedded.templates(
        embedded.manifest.references_by_person.get(session[0].person, ())
    )
    if not templates:
        return {}
    recognizer, rule, played = scorer.recognizer, rules.stopping_rule(scorer), {}
    supervised = [template.embedding for template in templates]
    days[:] = learning.kept(days, time)
    reference = learning.reference(recognizer, supervised, days)[None]
    for probe in session:
        looks = embedded.looks[probe].get(None) or embedded.looks[probe][templates[-1].notes]
        if not looks.embeddings:
            continue
        scores = recognizer.scores(looks.embeddings, looks.lengths, reference, scorer.normalization)
        outcome = outcomes(rule, scores, looks)[:, 0]
        played[probe] = outcome, rule
        look = int(scores[np.array(looks.ends) <= outcome[2], 0].argmax())
        score, embedding = float(scores[look, 0]), looks.embeddings[look]
        by_pin = rules.step_up and rule.step_up_threshold <= score < rule.threshold
        is_new_day = all(day.time // _DAY_S != time // _DAY_S for day in days)
        if is_new_day and learning.should_learn(
            scorer, rule, supervised, embedding, score, by_pin=by_pin
        ):
            days[:] = learning.kept([*days, LearnedDay(time, embedding, by_pin)], time)
    return played


def _rescaled(score: float, then: StoppingRule, now: Trials) -> float:
    """A score, moved along with both thresholds as they have moved since, to keep its decision."""
    if score >= then.threshold:
        return score - then.threshold + now.threshold
    if score < then.step_up_threshold:
        return score - then.step_up_threshold + now.step_up_threshold
    limits = [then.step_up_threshold, then.threshold]
    return float(np.interp(score, limits, [now.step_up_threshold, now.threshold]))


def _fitted(trials: Trials, profile: Profile) -> Calibration:
    try:
        return trials.calibration(profile)
    except InputError:  # Too few trials for a fit: let no impostor pass, and stop nobody early.
        compared = np.isfinite(trials.best)
        top = just_above(max(trials.best[compared & trials.impostor], default=0.0))
        bottom = float(min(trials.best[compared], default=top)) - 1
        return Calibration("", "", 0, 0, (0.25, 0.2), (bottom, top), 0.0)


def _id_of(person: str) -> bytes:
    """As random as a store's ids, so that a large site is measured on a fair sample."""
    return hashlib.sha256(person.encode()).digest()[:16]
