"""A manifest's recordings, enrolled and tried against each other as one site would."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import json
import math
import multiprocessing
import os
import signal
import sys
import threading
from collections import UserDict, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from authcore.errors import InputError, PluginError, Refused, Retry
from authcore.evaluation.manifest import Manifest, Row
from authcore.recognition import learning
from authcore.recognition.calibration import Calibration, just_above
from authcore.recognition.consistency import enrollment_samples
from authcore.recognition.looks import Recording, observe
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.recognition.scorer import Member, Scorer, StoppingRule, adapted, measure
from authcore.signal import BoolArray, FloatArray, Signal

Progress = Callable[[int, int], None]
Item = TypeVar("Item")
Result = TypeVar("Result")
_WORTH_A_WORKER = 8
_inherited: list[Callable[[Any], Any]] = []
_DAY_S = 86400.0


@dataclass(frozen=True, eq=False)
class EnrolledRecording:
    """Its embedding, what each look at it would have given, and the steps' notes as JSON."""

    embedding: Embedding
    truncated: Sequence[Embedding]
    notes: str


@dataclass(eq=False)
class ProbeLooks:
    """A probe's usable looks, with their lengths and ends. The last of all ended at `last_s`."""

    embeddings: list[Embedding]
    lengths: list[float]
    ends: list[float]
    last_s: float


@dataclass(frozen=True, eq=False)
class EmbeddedManifest:
    """All the signal processing of an evaluation. A row that could not be enrolled is missing.

    A probe has its looks under None, or else, if a step consults the claimed person's notes, under
    each of those.
    """

    manifest: Manifest
    recognizer: Recognizer
    enrolled: Mapping[Row, EnrolledRecording]
    looks: Mapping[Row, Mapping[str | None, ProbeLooks]]


def embed_manifest(
    manifest: Manifest,
    recognizer: Recognizer,
    read: Callable[[Path], Signal],
    calibration: Calibration | None,
    seconds: float | None = None,
    progress: Progress = lambda *_: None,
) -> EmbeddedManifest:
    """Work through every recording. `progress` is told how many are done, and of how many."""
    done, total = itertools.count(1), len(manifest.enrollments) + len(manifest.probes)

    def over(rows: Sequence[Row], work: Callable[[Signal], Result]) -> Iterator[tuple[Row, Result]]:
        for pair in on_every_core(lambda row: (row, work(read(row.path))), rows):
            progress(next(done), total)
            yield pair

    def enroll(signal: Signal) -> EnrolledRecording | None:
        try:
            (sample,) = enrollment_samples(recognizer, [signal], calibration, others_enrolled=True)
            truncated = recognizer.truncated_probe_embeddings(sample.features)
        except (Retry, Refused):
            return None
        return EnrolledRecording(sample.embedding, truncated, json.dumps(dict(sample.signal.notes)))

    enrolled = {row: found for row, found in over(manifest.enrollments, enroll) if found}
    notes = {each.notes for each in enrolled.values()}
    if all(json.loads(each).get("suspected_fault") for each in notes):
        enrolled = {}  # Nobody could be the first to enroll, and so vouch for the sensor.

    def look_at(signal: Signal) -> dict[str | None, ProbeLooks]:
        blank = _Unread()
        shared = _looks(recognizer, signal, seconds, blank)
        if not (blank.consulted and notes):
            return {None: shared}
        return {each: _looks(recognizer, signal, seconds, json.loads(each)) for each in notes}

    looks = dict(over(manifest.probes, look_at))
    return EmbeddedManifest(manifest, recognizer, enrolled, looks)


def _looks(
    recognizer: Recognizer, signal: Signal, seconds: float | None, prior: Mapping[str, Any]
) -> ProbeLooks:
    found = ProbeLooks([], [], [], 0.0)
    with contextlib.suppress(Refused):  # A step's refusal ends the attempt, as at a door.
        for look in observe(recognizer, Recording(signal), seconds, prior):
            found.last_s = look.end
            if look.sample:
                found.embeddings.append(look.sample.embedding)
                found.lengths.append(look.end - look.start)
                found.ends.append(look.end)
    return found


class _Unread(UserDict[str, Any]):
    """An empty prior that notices being consulted."""

    def __init__(self) -> None:
        self.consulted = False

    @property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        self.consulted = True
        return {}


def on_every_core(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`, in order. The first item is done here, so that libraries are loaded only once."""
    # Only a fork needs neither plugins that can be pickled, nor a guard in the caller's script.
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    workers = min(len(os.sched_getaffinity(0)), len(items) // _WORTH_A_WORKER) if can_fork else 1
    if workers < 2:
        yield from map(work, items)
        return
    yield work(items[0])
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _start, (work,))
    try:
        yield from pool.map(_work, items[1:], chunksize=4)
    except BrokenExecutor:
        raise PluginError("A worker died; check free memory and the profile's plugins.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(work: Callable[[Any], Any]) -> None:
    _inherited[:] = [work]
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops the pool.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    cast(multiprocessing.Process, multiprocessing.parent_process()).join()
    os._exit(1)


def _work(item: Any) -> Any:
    return _inherited[0](item)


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
    def impostor(self) -> BoolArray:
        return np.asarray(np.not_equal.outer(*self.manifest.owners))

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
            people=len(np.unique(self.manifest.owners[1][self.enrolled])),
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
    highest = np.fmax.reduce(scores, initial=np.nan)
    limits = sorted([rule.step_up_threshold, rule.threshold])
    same_decision = np.digitize(at_stop, limits) == np.digitize(highest, limits)
    return np.array([np.where(same_decision, highest, at_stop), highest, seconds])


class ManifestSite:
    def __init__(self, embedded: EmbeddedManifest, calibration: Calibration | None = None) -> None:
        self._embedded, self._recognizer = embedded, embedded.recognizer
        self._manifest, self._calibration = embedded.manifest, calibration
        self._templates, self._members = {}, {}  # By column, for those who could be enrolled.
        for column, rows in enumerate(self._manifest.references):
            templates = [embedded.enrolled[row] for row in rows if row in embedded.enrolled]
            if templates:
                reference = self._recognizer.combine([each.embedding for each in templates])
                member = Member(_id_of(rows[0].person), reference, templates[-1].truncated)
                self._templates[column], self._members[column] = templates, member
        firsts = {member.id: member for member in reversed(self._members.values())}
        self.measured = measure(self._recognizer, calibration, list(firsts.values()))

    def scorer(self) -> Scorer:
        """The site's. Without a calibration, one is fitted to these same trials."""
        site = self.measured.normalization
        if self._calibration:
            return Scorer(self._recognizer, self._calibration, self.measured.evidence, site)
        trials = self.trials(StoppingRule())
        try:
            fitted = trials.calibration(self._recognizer.profile)
        except InputError:  # Too few trials for a fit: let no impostor pass, and stop nobody early.
            compared = np.isfinite(trials.best)
            top = just_above(max(trials.best[compared & trials.impostor], default=0.0))
            bottom = float(min(trials.best[compared], default=top)) - 1
            fitted = Calibration("", "", 0, 0, (0.25, 0.2), (bottom, top), 0.0)
        return Scorer(self._recognizer, fitted, normalization=site)

    def play(self, rules: DoorRules) -> Trials:
        """As the door decides. Where it learns, impostors meet the references as they end up."""
        scorer = self.scorer()
        rule = rules.stopping_rule(scorer)
        if not rules.learn:
            return self.trials(rule)
        learned, played = {}, {}
        for column, member in self._members.items():
            reference, played[column] = self._learn(column, scorer, rule, rules.step_up)
            learned[column] = dataclasses.replace(member, reference=reference)
        trials = self.trials(rule, learned)
        for row, column in np.argwhere(trials.genuine & trials.enrolled):
            at, outcome = (row, column), played[column][self._manifest.probes[row]]
            trials.best[at], trials.unstopped[at], trials.seconds[at] = outcome
        return trials

    def trials(self, rule: StoppingRule, members: dict[int, Member] | None = None) -> Trials:
        """Every probe against the site's references, or those of `members`, under that rule."""
        manifest, all_looks = self._manifest, self._embedded.looks
        members = members or self._members
        found = np.full((3, len(manifest.probes), len(manifest.references)), np.nan)
        batches: dict[tuple[str, str | None], dict[int, ProbeLooks]] = defaultdict(dict)
        for row, probe in enumerate(manifest.probes):
            for notes, looks in all_looks[probe].items():
                batches[probe.person, notes][row] = looks
        for (person, notes), batch in batches.items():
            columns = [c for c, each in self._templates.items() if notes in (None, each[-1].notes)]
            probes = [embedding for looks in batch.values() for embedding in looks.embeddings]
            scores = self._scores(_id_of(person), probes, [members[c] for c in columns])
            for row, looks in batch.items():
                own, scores = np.split(scores, [len(looks.embeddings)])
                found[:, row, columns] = outcomes(rule, own, looks)
        enrolled = np.isin(np.arange(len(manifest.references)), list(members))
        acquired = [any(each.embeddings for each in all_looks[p].values()) for p in manifest.probes]
        best, unstopped, seconds = found
        limits = rule.threshold, rule.step_up_threshold
        return Trials(manifest, best, unstopped, seconds, enrolled, np.array(acquired), *limits)

    def _scores(self, id: bytes, probes: list[Embedding], claimed: Sequence[Member]) -> FloatArray:
        """One person's scores. Against other people, they are left out of the normalization."""
        scores = np.empty((len(probes), len(claimed)))
        own = np.array([member.id == id for member in claimed], dtype=bool)
        without = adapted(self._recognizer, [m for m in self.measured.members if m.id != id])
        for chosen, site in ((own, self.measured.normalization), (~own, without)):
            if probes and chosen.any():
                references = np.stack([member.reference for member in claimed])[chosen]
                scores[:, chosen] = self._recognizer.scores(probes, references, site)
        return scores

    def _learn(
        self, column: int, scorer: Scorer, rule: StoppingRule, has_pin: bool
    ) -> tuple[Embedding, dict[Row, FloatArray]]:
        """Play one person's sessions in order. Gives their last reference, and each outcome."""
        recognizer, templates, played = self._recognizer, self._templates[column], {}
        supervised = [template.embedding for template in templates]
        days: list[learning.LearnedDay] = []
        person = self._manifest.references[column][0].person
        for number, session in enumerate(self._manifest.sessions_of(person)):
            time = session[0].time or number * _DAY_S
            days = learning.kept(days, time)
            reference = learning.reference(recognizer, supervised, days)[None]
            for probe in session:
                by_notes = self._embedded.looks[probe]
                looks = by_notes.get(None) or by_notes[templates[-1].notes]
                scores = np.array([scorer.scores(each, reference) for each in looks.embeddings])
                played[probe] = outcomes(rule, scores.reshape(-1, 1), looks)[:, 0]
                has_learned_today = any(day.time // _DAY_S == time // _DAY_S for day in days)
                if has_learned_today or not looks.embeddings:
                    continue
                look = int(scores[np.array(looks.ends) <= played[probe][2]].argmax())
                score, best = scores.item(look), looks.embeddings[look]
                by_pin = has_pin and rule.step_up_threshold <= score < rule.threshold
                if learning.should_learn(scorer, rule, supervised, best, score, by_pin=by_pin):
                    days = learning.kept([*days, learning.LearnedDay(time, best, by_pin)], time)
        return learning.reference(recognizer, supervised, days), played


def _id_of(person: str) -> bytes:
    """As random as a store's ids, so that a large site is measured on a fair sample."""
    return hashlib.sha256(person.encode()).digest()[:16]
