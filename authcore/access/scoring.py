"""The scores and thresholds in force: a calibration, and the site's measurement of itself."""

from __future__ import annotations

import contextlib
import threading
import time
from dataclasses import dataclass

import numpy as np

from authcore.access import measurements
from authcore.access.context import SiteContext
from authcore.access.measurements import Learned, Members
from authcore.errors import InputError, StoreError
from authcore.recognition.calibration import Calibration, builtin_calibration
from authcore.recognition.inheritance import in_force
from authcore.recognition.measurement import MOST_PEOPLE, Measurement, measure
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer
from authcore.recognition.thresholds import Evidence
from authcore.store import people
from authcore.store.calibrations import CALIBRATIONS
from authcore.store.joint import JointKey
from authcore.store.sealing import Tampered
from authcore.store.store import Transaction

# Learning changes no revision, so this is how soon a door sees another's new measurement.
_REREAD_S = 600
_LEARNED_SHARE = 0.1


def uncalibrated(profile: Profile) -> InputError:
    """The error for deciding with an edited profile, or with a plugin that has changed."""
    return InputError(
        f"No threshold is calibrated for the steps and matcher of {profile.path} as they are now; "
        f"run `authcore calibrate MANIFEST --profile {profile.path}`."
    )


def calibration_of(tx: Transaction, profile: Profile) -> Calibration | None:
    """The site's own calibration for this profile, or else the one that ships with it."""
    return in_force(profile, lambda digest: CALIBRATIONS.get(tx, digest.encode()))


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
class _State:
    version: tuple[int, int]
    read_at: float
    scorer: Scorer | None
    measured: Measurement
    learned: Learned
    unsaved: Members | None = None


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
            if (scorer := state.scorer) is None:
                return None
            threshold, alike, own = scorer.threshold(fmr), [], CALIBRATIONS.all(tx)
            for pair in state.measured.alike:
                with contextlib.suppress(Tampered):
                    one, other = (people.by_id(tx, id) for id in (pair.one, pair.other))
                    if pair.score >= threshold and one and other:
                        names = sorted([one.person.name, other.person.name])
                        alike.append((names[0], names[1]))
        evidence, genuine = scorer.evidence, np.array(scorer.calibration.genuine)
        expected = float(np.mean(genuine < threshold)) if len(genuine) else None
        return ThresholdReport(
            fmr,
            threshold,
            scorer.calibration,
            evidence.people,
            evidence.lowest_fmr,
            expected,
            tuple(alike),
            bool(own) and scorer.calibration == builtin_calibration(self._recognizer.profile),
        )

    def _current(self, tx: Transaction) -> _State:
        with self._lock:
            state = self._state
            if not (state and state.version == _version(tx) and _age(state) < _REREAD_S):
                state = self._state = self._read(tx)
            return state

    def _read(self, tx: Transaction) -> _State:
        recognizer, profile, now = self._recognizer, self._recognizer.profile, time.monotonic()
        if (calibration := calibration_of(tx, profile)) is None:
            return _State(_version(tx), now, None, Measurement(), {})
        key, unsaved = JointKey.of_first(tx, profile.modality, MOST_PEOPLE), None
        stored = measurements.load(tx, key, profile)
        learned = key.learned(tx, profile.modality) if self._context.policy(tx).learn else {}
        if stored and not _outgrown(stored[1], learned, len(key.enrollments)):
            measured, learned = stored
        elif len(key.enrollments) < 2:
            measured = Measurement(Evidence(len(key.enrollments)))
        else:
            unsaved = Members(recognizer, key)
            members = list(unsaved.read(tx, learned, self._context.clock()))
            measured = measure(recognizer, calibration, members)
        scorer = measured.scorer(recognizer, calibration)
        return _State(_version(tx), now, scorer, measured, learned, unsaved)


def _version(tx: Transaction) -> tuple[int, int]:
    return tx.keys.ring.restored, tx.revision


def _age(state: _State) -> float:
    return time.monotonic() - state.read_at


def _outgrown(then: Learned, now: Learned, people: int) -> bool:
    """Whether a tenth of the people have learned a day since, or anyone's days were discarded."""
    discarded = any(now.get(id, (0, 0))[0] < count for id, (count, _) in then.items())
    changed = sum(days != then.get(id) for id, days in now.items())
    return discarded or changed > _LEARNED_SHARE * people
