"""The scores and thresholds in force at a site, and how its measurement is made and stored."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from authcore.access.context import SiteContext
from authcore.access.references import NotEnrolled, PersonReference
from authcore.errors import InputError, PluginError, Retry, StoreError
from authcore.recognition.calibration import Calibration, builtin_calibration, in_force
from authcore.recognition.profile import Profile, digest_of
from authcore.recognition.recognizer import Normalization, Recognizer
from authcore.recognition.scorer import MOST_PEOPLE, AlikePair, Evidence, Member, Scorer, measure
from authcore.store import people
from authcore.store.keys import Tampered
from authcore.store.kinds import MEASURED_PEOPLE, MEASUREMENTS
from authcore.store.records import CALIBRATIONS, Array, JointKey
from authcore.store.store import Transaction

_REVISION = 4  # Of how a site is measured. A measurement of another revision is made again.


def uncalibrated(profile: Profile) -> InputError:
    """The error for deciding with an edited profile, or with a plugin that has changed."""
    remedy = f"run `authcore calibrate MANIFEST --profile {profile.path}`"
    return InputError(f"No threshold is calibrated for {profile.path} as it is now; {remedy}.")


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

    @property
    def normalization(self) -> Normalization | None:
        if self.centre_and_whitening is None:
            return None
        centre, whitening = self.centre_and_whitening
        return Normalization(self.evidence.people, centre.load(), whitening.load())


class MeasuredPeople:
    """The first `count` enrolled people, and their stored measurement.

    It is sealed under their joint key, so removing one of them makes it unreadable.
    """

    def __init__(self, tx: Transaction, recognizer: Recognizer, count: int = MOST_PEOPLE) -> None:
        profile = recognizer.profile
        self.key = JointKey(tx, profile.template_key, count)
        self._recognizer, self._id = recognizer, profile.digest.encode()
        self._purpose = _REVISION, profile.digest, digest_of(profile.options)
        self._cache: dict[bytes, bytes] = {}

    def load(self, tx: Transaction) -> _StoredMeasurement | None:
        """The measurement of just these people, if there is one."""
        try:
            sealed = MEASUREMENTS.get(tx, self._id) or b""
            return self.key.sealer.open(sealed, _StoredMeasurement, *self._purpose)
        except Tampered:
            return None

    def save(self, tx: Transaction, measurement: _StoredMeasurement) -> None:
        """Keep the measurement, and the embeddings of the `members` that were read."""
        tx.lock(MEASUREMENTS.kind.encode())
        MEASUREMENTS.put(tx, self._id, self.key.sealer.seal(measurement, *self._purpose))
        MEASURED_PEOPLE.put(tx, self._id, self._cache)

    def members(self, tx: Transaction) -> Iterator[Member]:
        """Whoever is damaged, or of a matcher that stores other features, is passed over."""
        cached: dict[bytes, bytes] = {}
        with contextlib.suppress(Tampered):
            cached = MEASURED_PEOPLE.get(tx, self._id) or {}
        for id in self.key.enrollments:
            with contextlib.suppress(NotEnrolled, Tampered, PluginError, Retry):
                reference, *looks = self._embeddings(tx, id, cached.get(id, b"")).load()
                yield Member(id, reference, looks)

    def _embeddings(self, tx: Transaction, id: bytes, sealed: bytes) -> Array:
        """Their reference and then each look, from `sealed` if that still opens."""
        sealer = self.key.sealer_of(id)
        try:
            rows = sealer.open(sealed, Array, *self._purpose)
        except Tampered:
            account = people.by_id(tx, id)
            if account is None:
                raise
            enrolled = PersonReference.load(tx, account, self._recognizer)
            looks = self._recognizer.truncated_probe_embeddings(enrolled.templates[-1].features)
            rows = Array.of(np.stack([enrolled.reference, *looks]))
            sealed = sealer.seal(rows, *self._purpose)
        self._cache[id] = sealed
        return rows


class SiteScoring:
    """Gives the scores and thresholds that are in force. Threads may share it."""

    def __init__(self, context: SiteContext, recognizer: Recognizer) -> None:
        self._context, self._recognizer = context, recognizer
        self._lock = threading.Lock()
        self._version: tuple[int, int] | None = None
        self._scorer: Scorer | None = None
        self._alike: tuple[AlikePair, ...] = ()
        self.unsaved: tuple[MeasuredPeople, _StoredMeasurement] | None = None
        """A measurement that `current` had to make, which `renew` would spare the next program."""

    def current(self, tx: Transaction) -> Scorer | None:
        """The scorer as the store has it now, or None if the profile has no calibration."""
        with self._lock:
            version = tx.keys.ring.restored, tx.revision
            if version != self._version:
                self._scorer, self._version = self._read(tx), version
            return self._scorer

    def scorer(self, tx: Transaction) -> Scorer:
        """The same, but a profile without a calibration raises `InputError`."""
        scorer = self.current(tx)
        if scorer is None:
            raise uncalibrated(self._recognizer.profile)
        return scorer

    def renew(self) -> None:
        """Measure the site again if its people have changed, and keep the result.

        No transaction may be open. A failure is no error, as the next attempt measures again.
        """
        store = self._context.door_store
        with contextlib.suppress(StoreError, PluginError):
            with store.transaction("read") as tx:
                self.current(tx)
            unsaved, self.unsaved = self.unsaved, None
            if unsaved:
                with store.transaction("write") as tx:
                    unsaved[0].save(tx, unsaved[1])

    def report(self) -> ThresholdReport | None:
        """For `doctor` and the console. None if the profile has no calibration."""
        with self._context.door_store.transaction("read") as tx:
            scorer, fmr = self.current(tx), self._context.policy(tx).fmr
            if scorer is None:
                return None
            threshold, calibration = scorer.threshold(fmr), scorer.calibration
            alike = tuple(_names(tx, [pair for pair in self._alike if pair[2] >= threshold]))
            ships = calibration is builtin_calibration(self._recognizer.profile)
            others = ships and bool(CALIBRATIONS.all(tx))
        fnmr = None
        if calibration.genuine:
            fnmr = float(np.less(calibration.genuine, threshold).mean())
        count, lowest = scorer.evidence.people, scorer.evidence.lowest_fmr
        return ThresholdReport(fmr, threshold, calibration, count, lowest, fnmr, alike, others)

    def _read(self, tx: Transaction) -> Scorer | None:
        recognizer, self.unsaved = self._recognizer, None
        calibration = calibration_of(tx, recognizer.profile)
        if calibration is None:
            return None
        sample = MeasuredPeople(tx, recognizer)
        stored = sample.load(tx)
        if stored is None:
            measured = measure(recognizer, calibration, list(sample.members(tx)))
            site = measured.normalization
            arrays = (Array.of(site.centre), Array.of(site.whitening)) if site else None
            stored = _StoredMeasurement(measured.evidence, measured.alike, arrays)
            if measured.members:
                self.unsaved = sample, stored
        self._alike = stored.alike
        return Scorer(recognizer, calibration, stored.evidence, stored.normalization)


def _names(tx: Transaction, pairs: list[AlikePair]) -> Iterator[tuple[str, str]]:
    for one_id, other_id, _ in pairs:
        with contextlib.suppress(Tampered):
            one, other = people.by_id(tx, one_id), people.by_id(tx, other_id)
            if one and other:
                first, second = sorted([one.person.name, other.person.name])
                yield first, second
