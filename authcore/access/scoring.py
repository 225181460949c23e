"""The scores and thresholds in force at a site, and how its measurement is made and stored."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from authcore.access.context import SiteContext
from authcore.access.gallery import NotEnrolled, PersonReference
from authcore.access.learned import LearnedDays, embedding_of
from authcore.errors import InputError, PluginError, Retry, StoreError
from authcore.recognition.calibration import Calibration, builtin_calibration, in_force
from authcore.recognition.learning import LearnedDay
from authcore.recognition.measurement import MOST_PEOPLE, AlikePair, Measurement, Member, measure
from authcore.recognition.normalization import Normalization
from authcore.recognition.profile import Profile, digest_of
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Evidence, Scorer
from authcore.store import people
from authcore.store.kinds import MEASURED_PEOPLE, MEASUREMENTS
from authcore.store.people import Account
from authcore.store.records import CALIBRATIONS, Array, JointKey
from authcore.store.sealing import Tampered
from authcore.store.store import Transaction

_REVISION = 3  # Of how a site is measured. A measurement of another revision is made again.
# Learning changes no revision of the store, so this is how soon a door sees another's measurement.
_REREAD_S = 600
_LEARNED_SHARE = 0.1

LearnedCounts = dict[bytes, tuple[int, int]]
"""For each person who has learned days: how many, and the number of the latest."""


def uncalibrated(profile: Profile) -> InputError:
    """The error for deciding with an edited profile, or with a plugin that has changed."""
    return InputError(
        f"No threshold is calibrated for the steps and matcher of {profile.path} as they are now; "
        f"run `authcore calibrate MANIFEST --profile {profile.path}`."
    )


def calibration_of(tx: Transaction, profile: Profile) -> Calibration | None:
    """The site's own calibration for this profile, or else the one that ships with it."""
    return in_force(profile, CALIBRATIONS.all(tx).values())


@dataclass(frozen=True)
class ThresholdReport:
    """What a site knows of its threshold for the rate `fmr`.

    Its own `people` can show no rate below `evidence_fmr`. `expected_fnmr` is the share of the
    calibration's people that the threshold would turn away on another day, if that is known.
    `alike` has the pairs of names that reach the threshold against each other. With
    `calibrated_others`, the site has calibrations of its own, but none for this profile as it is.
    """

    fmr: float
    threshold: float
    calibration: Calibration
    people: int
    evidence_fmr: float
    expected_fnmr: float | None
    alike: tuple[tuple[str, str], ...]
    calibrated_others: bool


@dataclass(frozen=True)
class _StoredMeasurement:
    evidence: Evidence
    alike: tuple[AlikePair, ...]
    centre_and_whitening: tuple[Array, Array] | None
    learned: LearnedCounts


@dataclass(frozen=True)
class _CachedEmbeddings:
    supervised: Array
    looks: Array


class MeasuredPeople:
    """The first `count` enrolled people, and their stored measurement.

    It is sealed under their joint key, so removing one of them makes it unreadable.
    """

    def __init__(self, tx: Transaction, recognizer: Recognizer, count: int = MOST_PEOPLE) -> None:
        profile = recognizer.profile
        self.key = JointKey.of_first(tx, profile.template_key, count)
        self._recognizer = recognizer
        self._id = profile.digest.encode()
        self._purpose = _REVISION, profile.digest, digest_of(profile.options)
        self._cache: dict[bytes, bytes] = {}

    def load(self, tx: Transaction) -> tuple[Measurement, LearnedCounts] | None:
        """The measurement of just these people, if there is one, and what they had learned then."""
        try:
            sealed = MEASUREMENTS.get(tx, self._id) or b""
            stored = self.key.sealer.open(sealed, _StoredMeasurement, *self._purpose)
        except Tampered:
            return None
        normalization = None
        if stored.centre_and_whitening:
            centre, whitening = stored.centre_and_whitening
            normalization = Normalization(stored.evidence.people, centre.load(), whitening.load())
        return Measurement(stored.evidence, normalization, stored.alike), stored.learned

    def save(self, tx: Transaction, measured: Measurement, learned: LearnedCounts) -> None:
        """Keep the measurement, and the embeddings of the `members` that were read."""
        site = measured.normalization
        arrays = (Array.of(site.centre), Array.of(site.whitening)) if site else None
        stored = _StoredMeasurement(measured.evidence, measured.alike, arrays, learned)
        tx.lock(MEASUREMENTS.kind.encode())
        MEASUREMENTS.put(tx, self._id, self.key.sealer.seal(stored, *self._purpose))
        MEASURED_PEOPLE.put(tx, self._id, self._cache)

    def members(self, tx: Transaction, learned: LearnedCounts, now: float) -> Iterator[Member]:
        """Whoever is damaged, or of a matcher that stores other features, is passed over."""
        earlier: dict[bytes, bytes] = {}
        with contextlib.suppress(Tampered):
            earlier = MEASURED_PEOPLE.get(tx, self._id) or {}
        for id in self.key.enrollments:
            with contextlib.suppress(NotEnrolled, Tampered, PluginError, Retry):
                cached = self._embeddings(tx, id, earlier.get(id, b""))
                days = self._learned_days(tx, id, now) if id in learned else []
                supervised, looks = list(cached.supervised.load()), list(cached.looks.load())
                yield Member.of(self._recognizer, id, supervised, days, looks)

    def _embeddings(self, tx: Transaction, id: bytes, sealed: bytes) -> _CachedEmbeddings:
        recognizer, sealer = self._recognizer, self.key.sealer_of(id)
        try:
            cached = sealer.open(sealed, _CachedEmbeddings, *self._purpose)
        except Tampered:
            templates = self._enrolled(tx, id)[1].templates
            cached = _CachedEmbeddings(
                Array.of(np.stack([embedding_of(recognizer, each) for each in templates])),
                Array.of(np.stack(recognizer.truncated_probe_embeddings(templates[-1].features))),
            )
            sealed = sealer.seal(cached, *self._purpose)
        self._cache[id] = sealed
        return cached

    def _learned_days(self, tx: Transaction, id: bytes, now: float) -> list[LearnedDay]:
        account, enrolled = self._enrolled(tx, id)
        days = LearnedDays.load(tx, account, self._recognizer, enrolled, now).templates
        return [
            LearnedDay(day.created, embedding_of(self._recognizer, day), day.with_pin or day.by_pin)
            for day in days.values()
        ]

    def _enrolled(self, tx: Transaction, id: bytes) -> tuple[Account, PersonReference]:
        account = people.by_id(tx, id)
        if account is None:
            raise Tampered
        return account, PersonReference.load(tx, account, self._recognizer)


@dataclass(frozen=True)
class _State:
    version: tuple[int, int]
    read_at: float
    scorer: Scorer | None
    measured: Measurement
    learned: LearnedCounts
    unsaved: MeasuredPeople | None = None


class SiteScoring:
    """Gives the scores and thresholds that are in force. Threads may share it."""

    def __init__(self, context: SiteContext, recognizer: Recognizer) -> None:
        self._context = context
        self._recognizer = recognizer
        self._lock = threading.Lock()
        self._state: _State | None = None

    def current(self, tx: Transaction) -> Scorer | None:
        """The scorer as the store has it now, or None if the profile has no calibration."""
        return self._current(tx).scorer

    @property
    def unsaved(self) -> bool:
        """Whether `current` had to measure the site, which `renew` would spare the next program."""
        return bool(self._state and self._state.unsaved)

    def renew(self) -> None:
        """Measure the site again if its people have changed, and keep the result.

        No transaction may be open. A store that fails is no error, as `current` does without.
        """
        with contextlib.suppress(StoreError):
            store = self._context.door_store
            with store.transaction("read") as tx, self._lock:
                state = self._state
                if not (state and state.unsaved and state.version == _version(tx)):
                    state = self._state = self._read(tx)
            if state.unsaved:
                with store.transaction("write") as tx:
                    state.unsaved.save(tx, state.measured, state.learned)
                self._state = None

    def report(self) -> ThresholdReport | None:
        """For `doctor` and the console. None if the profile has no calibration."""
        with self._context.door_store.transaction("read") as tx:
            state, fmr = self._current(tx), self._context.policy(tx).fmr
            if state.scorer is None:
                return None
            threshold, own = state.scorer.threshold(fmr), CALIBRATIONS.all(tx)
            alike = tuple(_names(tx, [p for p in state.measured.alike if p.score >= threshold]))
        calibration, evidence = state.scorer.calibration, state.scorer.evidence
        genuine = np.array(calibration.genuine)
        return ThresholdReport(
            fmr,
            threshold,
            calibration,
            evidence.people,
            evidence.lowest_fmr,
            float(np.mean(genuine < threshold)) if len(genuine) else None,
            alike,
            bool(own) and calibration is builtin_calibration(self._recognizer.profile),
        )

    def _current(self, tx: Transaction) -> _State:
        with self._lock:
            state = self._state
            is_fresh = state and time.monotonic() - state.read_at < _REREAD_S
            if not (state and is_fresh and state.version == _version(tx)):
                state = self._state = self._read(tx)
            return state

    def _read(self, tx: Transaction) -> _State:
        recognizer, now = self._recognizer, time.monotonic()
        calibration = calibration_of(tx, recognizer.profile)
        if calibration is None:
            return _State(_version(tx), now, None, Measurement(), {})
        site, learned, unsaved = MeasuredPeople(tx, recognizer), {}, None
        if self._context.policy(tx).learn:
            learned = site.key.learned(tx, recognizer.profile.template_key)
        stored = site.load(tx)
        if stored and not _outgrown(stored[1], learned, len(site.key.enrollments)):
            measured, learned = stored
        else:
            members = list(site.members(tx, learned, self._context.clock()))
            measured = measure(recognizer, calibration, members)
            unsaved = site if members else None
        scorer = measured.scorer(recognizer, calibration)
        return _State(_version(tx), now, scorer, measured, learned, unsaved)


def _version(tx: Transaction) -> tuple[int, int]:
    return tx.keys.ring.restored, tx.revision


def _names(tx: Transaction, pairs: list[AlikePair]) -> Iterator[tuple[str, str]]:
    for pair in pairs:
        with contextlib.suppress(Tampered):
            one, other = people.by_id(tx, pair.one), people.by_id(tx, pair.other)
            if one and other:
                first, second = sorted([one.person.name, other.person.name])
                yield first, second


def _outgrown(then: LearnedCounts, now: LearnedCounts, people: int) -> bool:
    """Whether a tenth of the people have learned a day since, or anyone's days were discarded."""
    discarded = any(now.get(id, (0, 0))[0] < count for id, (count, _) in then.items())
    changed = sum(days != then.get(id) for id, days in now.items())
    return discarded or changed > _LEARNED_SHARE * people
