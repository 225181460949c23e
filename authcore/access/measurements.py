"""The site's measurement of itself, as it is made from the store and kept there."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from authcore.access.gallery import NotEnrolled, PersonReference
from authcore.access.learned import LearnedDays, embedding_of
from authcore.errors import PluginError, Retry
from authcore.recognition.cohort import Cohort
from authcore.recognition.measurement import AlikePair, Measurement, Member
from authcore.recognition.profile import Profile, digest_of
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.recognition.thresholds import Evidence
from authcore.store import people
from authcore.store.joint import JointKey
from authcore.store.records import Array
from authcore.store.sealing import Tampered
from authcore.store.site_records import SiteRecords
from authcore.store.store import Transaction

MEASUREMENTS = SiteRecords("measurement", bytes)
"""One for each profile, sealed once more under the joint key of the people whom it is of."""
_REVISION = 1  # Of how a site is measured. Another is measured again.

Learned = dict[bytes, tuple[int, int]]


@dataclass(frozen=True)
class _StoredCohort:
    ids: tuple[bytes, ...]
    vectors: Array
    whitening: Array | None
    offset: float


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
        whitening = kept.whitening.load() if kept.whitening else None
        cohort = Cohort(kept.ids, kept.vectors.load(), whitening, kept.offset)
    return Measurement(stored.evidence, cohort, stored.alike), stored.learned


def save(
    tx: Transaction, key: JointKey, profile: Profile, measured: Measurement, learned: Learned
) -> None:
    """Keep it, for every device that decides with this profile."""
    kept = None
    if cohort := measured.cohort:
        whitening = None if cohort.whitening is None else Array.of(cohort.whitening)
        kept = _StoredCohort(cohort.ids, Array.of(cohort.vectors), whitening, cohort.offset)
    stored = _StoredMeasurement(measured.evidence, measured.alike, kept, learned)
    tx.lock(MEASUREMENTS.kind.encode())
    MEASUREMENTS.put(tx, profile.digest.encode(), key.sealer.seal(stored, *_place(profile)))


class Members:
    """Reads the people of a measurement, and remembers the costly part for the next one."""

    def __init__(self, recognizer: Recognizer) -> None:
        self._recognizer = recognizer
        self._embedded: dict[tuple[bytes, int], tuple[list[Embedding], Sequence[Embedding]]] = {}

    def read(
        self, tx: Transaction, enrolments: Mapping[bytes, int], learned: Learned, now: float
    ) -> Iterator[Member]:
        """Whoever is damaged, or of a matcher that stores other features, is passed over."""
        self._embedded = {
            at: self._embedded[at] for at in enrolments.items() & self._embedded.keys()
        }
        for id, number in enrolments.items():
            with contextlib.suppress(NotEnrolled, Tampered, PluginError, Retry):
                yield self._member(tx, id, number, now if id in learned else None)

    def _member(self, tx: Transaction, id: bytes, number: int, now: float | None) -> Member:
        recognizer, days = self._recognizer, []
        if now is not None or (id, number) not in self._embedded:
            if (account := people.by_id(tx, id)) is None:
                raise Tampered
            enrolled = PersonReference.load(tx, account, recognizer)
            if (id, number) not in self._embedded:
                self._embedded[id, number] = (
                    [embedding_of(recognizer, template) for template in enrolled.templates],
                    recognizer.stand_ins(enrolled.templates[-1].features),
                )
            if now is not None:
                learned = LearnedDays.load(tx, account, recognizer, enrolled, now)
                days = [embedding_of(recognizer, day) for day in learned.templates.values()]
        supervised, looks = self._embedded[id, number]
        return Member.of(recognizer, id, supervised, days, looks)
