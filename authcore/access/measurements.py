"""The site's measurement of itself, as it is made from the store and kept there."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from authcore.access.gallery import NotEnrolled, PersonReference
from authcore.access.learned import LearnedDays, embedding_of
from authcore.errors import PluginError, Retry
from authcore.recognition.cohort import Blend, Cohort
from authcore.recognition.learning import LearnedDay
from authcore.recognition.measurement import AlikePair, Measurement, Member
from authcore.recognition.profile import Profile, digest_of
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.thresholds import Evidence
from authcore.store import people
from authcore.store.joint import JointKey
from authcore.store.kinds import MEASURED_PEOPLE, MEASUREMENTS
from authcore.store.people import Account
from authcore.store.records import Array
from authcore.store.sealing import Tampered
from authcore.store.store import Transaction

_REVISION = 2  # Of how a site is measured. Another is measured again.

Learned = dict[bytes, tuple[int, int]]


@dataclass(frozen=True)
class _StoredCohort:
    ids: tuple[bytes, ...]
    vectors: Array
    centre: Array
    whitening: Array
    blend: Blend


@dataclass(frozen=True)
class _StoredMeasurement:
    evidence: Evidence
    alike: tuple[AlikePair, ...]
    cohort: _StoredCohort | None
    learned: Learned


def _place(profile: Profile) -> tuple[int, str, str]:
    return _REVISION, profile.digest, digest_of(profile.options)


def load(tx: Transaction, key: JointKey, profile: Profile) -> tuple[Measurement, Learned] | None:
    """The measurement of just these people, if there is one, and what they had learned by then."""
    try:
        sealed = MEASUREMENTS.get(tx, profile.digest.encode()) or b""
        stored = key.sealer.open(sealed, _StoredMeasurement, *_place(profile))
    except Tampered:
        return None
    cohort = None
    if kept := stored.cohort:
        arrays = kept.vectors.load(), kept.centre.load(), kept.whitening.load()
        cohort = Cohort(kept.ids, *arrays, kept.blend)
    return Measurement(stored.evidence, cohort, stored.alike), stored.learned


@dataclass(frozen=True)
class _EmbeddedPerson:
    supervised: Array
    looks: Array


class Members:
    """Reads the people of a measurement. Only those who are new to it are embedded."""

    def __init__(self, recognizer: Recognizer, key: JointKey) -> None:
        self._recognizer, self._key = recognizer, key
        self._place = _place(recognizer.profile)
        self._id = recognizer.profile.digest.encode()
        self._sealed: dict[bytes, bytes] = {}

    def read(self, tx: Transaction, learned: Learned, now: float) -> Iterator[Member]:
        """Whoever is damaged, or of a matcher that stores other features, is passed over."""
        earlier: dict[bytes, bytes] = {}
        with contextlib.suppress(Tampered):
            earlier = MEASURED_PEOPLE.get(tx, self._id) or {}
        for id in self._key.enrollments:
            with contextlib.suppress(NotEnrolled, Tampered, PluginError, Retry):
                embedded = self._embedded(tx, id, earlier.get(id, b""))
                days = self._learned(tx, id, now) if id in learned else []
                supervised, looks = list(embedded.supervised.load()), list(embedded.looks.load())
                yield Member.of(self._recognizer, id, supervised, days, looks)

    def save(self, tx: Transaction, measured: Measurement, learned: Learned) -> None:
        """Keep the measurement of those who were read, for every device with this profile."""
        kept = None
        if cohort := measured.cohort:
            arrays = Array.of(cohort.vectors), Array.of(cohort.centre), Array.of(cohort.whitening)
            kept = _StoredCohort(cohort.ids, *arrays, cohort.blend)
        stored = _StoredMeasurement(measured.evidence, measured.alike, kept, learned)
        tx.lock(MEASUREMENTS.kind.encode())
        MEASUREMENTS.put(tx, self._id, self._key.sealer.seal(stored, *self._place))
        MEASURED_PEOPLE.put(tx, self._id, self._sealed)

    def _embedded(self, tx: Transaction, id: bytes, sealed: bytes) -> _EmbeddedPerson:
        recognizer, sealer = self._recognizer, self._key.sealer_of(id)
        try:
            embedded = sealer.open(sealed, _EmbeddedPerson, *self._place)
        except Tampered:
            templates = self._enrolled(tx, id)[1].templates
            embedded = _EmbeddedPerson(
                Array.of(np.stack([embedding_of(recognizer, each) for each in templates])),
                Array.of(np.stack(recognizer.truncated_probe_embeddings(templates[-1].features))),
            )
            sealed = sealer.seal(embedded, *self._place)
        self._sealed[id] = sealed
        return embedded

    def _learned(self, tx: Transaction, id: bytes, now: float) -> list[LearnedDay]:
        account, enrolled = self._enrolled(tx, id)
        days = LearnedDays.load(tx, account, self._recognizer, enrolled, now).templates
        return [
            LearnedDay(t.created, embedding_of(self._recognizer, t), t.by_pin)
            for t in days.values()
        ]

    def _enrolled(self, tx: Transaction, id: bytes) -> tuple[Account, PersonReference]:
        if (account := people.by_id(tx, id)) is None:
            raise Tampered
        return account, PersonReference.load(tx, account, self._recognizer)
