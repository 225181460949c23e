"""Who someone claims to be, and what the store knows of that claim when their attempt begins."""

import contextlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

from authcore.access import credentials, references
from authcore.access.context import SiteContext
from authcore.access.kiosks import door_refusal
from authcore.access.outputs import Alerts, Outputs
from authcore.access.scoring import SiteScoring
from authcore.decision import Decision
from authcore.errors import InputError
from authcore.policy import refusals
from authcore.policy.lockout import LockoutState
from authcore.policy.person import Person, keyboard_layout_problem, normalize_badge, normalize_name
from authcore.policy.policy import DoorSettings, Place, Policy, SiteRules
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import Moment
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer
from authcore.store import people
from authcore.store.keys import Tampered
from authcore.store.kinds import LOCKOUTS
from authcore.store.people import Account
from authcore.store.records import NOTES, REFERENCES
from authcore.store.store import Transaction

Counter = bytes | None
"""Where failures are counted: in the site record of that id or, with None, with the person."""


@dataclass(frozen=True)
class Station:
    """One device with one profile: all that an attempt or an enrollment works with."""

    context: SiteContext
    recognizer: Recognizer
    gallery: references.Gallery
    scoring: SiteScoring
    alerts: Alerts
    outputs: Outputs

    @contextlib.contextmanager
    def writing(self, person: bytes | None) -> Iterator[tuple[Transaction, Account | None]]:
        """One synced commit, and that person as they are now. Locking first avoids deadlock."""
        with self.context.door_store.transaction("write") as tx:
            yield tx, people.by_id(tx, person, lock=True) if person else None


@dataclass(frozen=True)
class Claim:
    """A name, a badge or both. With neither, it is a search among everyone.

    Attributes:
        typed: One line that may be either a name or a badge, as at a kiosk.
        discreet: Give nothing away. An unknown ID, a missing template and a wrong PIN are measured
            and locked out like an impostor, and a person's limits show only after a match.
        login: Count failures apart from those at doors.
    """

    name: str | None = None
    badge: str | None = field(default=None, repr=False)
    pin: str | None = field(default=None, repr=False)
    typed: str | None = field(default=None, repr=False)
    discreet: bool = False
    login: bool = False

    def __post_init__(self) -> None:
        if self.name is not None:
            object.__setattr__(self, "name", normalize_name(self.name))
        if self.badge is not None:
            object.__setattr__(self, "badge", normalize_badge(self.badge))

    @property
    def is_search(self) -> bool:
        return self.name is None and self.badge is None and self.typed is None

    @property
    def action(self) -> str:
        """What the audit calls it."""
        return "identify" if self.name is None and self.typed is None else "verify"


@dataclass(frozen=True)
class Conditions:
    """A door's rules and time, as one transaction found them. `shut` refuses everyone."""

    door: DoorSettings
    rules: SiteRules
    policy: Policy
    moment: Moment
    shut: Refusal | None

    @classmethod
    def read(cls, context: SiteContext, tx: Transaction, place: Place | None) -> Self:
        rules = context.rules(tx)
        policy = rules.in_force(context.site.own_policy)
        shut = door_refusal(context, tx, rules, place != "any" and policy.opens_for(place))
        return cls(context.site.door, rules, policy, context.moment(tx), shut)

    def no_entry(self, person: Person) -> Refusal | None:
        return self.rules.no_entry(person, self.door, self.moment)


@dataclass
class Subject:
    """The subject of one attempt.

    Attributes:
        badge: The badge that was presented, if it is anyone's or was given as one.
        seems_badge: Whether an onlooker would take the claim for a badge. The prompts and the
            timing follow this, so that they do not show which IDs exist.
        candidates: The references to compare with: the person's, everyone's, or a decoy.
        enrolled: A single candidate's templates. Their latest learned day is `latest_learned`.
        no_reference: Why the claim has no reference of its own.
        garbled: That the badge reader typed symbols for digits, if it did.
        barred: The lock that held when the attempt began, if any.
        lost_by: Whoever had lost the badge that was presented.
        notes: What the profile's steps noted when the person last enrolled or got in.
        charged: The failure count, once it includes this attempt. An accept resets it to None.
    """

    claim: Claim
    place: Place | None
    conditions: Conditions
    scorer: Scorer
    pin: str | None = field(repr=False)
    account: Account | None = None
    badge: str | None = field(default=None, repr=False)
    seems_badge: bool = False
    counter: Counter = None
    candidates: references.ReferenceMatrix = references.NOBODY
    enrolled: references.PersonReference | None = None
    latest_learned: int | None = None
    no_reference: Refusal | None = None
    garbled: Refusal | None = None
    barred: Refusal | None = None
    lost_by: Account | None = None
    notes: dict[str, object] | None = None
    charged: LockoutState | None = None

    @property
    def person(self) -> Person:
        """The person who is claimed or, for an unknown ID, one with no name and no factors."""
        return self.account.person if self.account else Person("", 0)

    @property
    def person_id(self) -> bytes | None:
        return self.account.id if self.account else None

    @property
    def policy(self) -> Policy:
        return self.conditions.policy

    @property
    def is_exempt(self) -> bool:
        """Whether they presented a badge that, with their PIN, needs no heartbeat."""
        return self.badge is not None and self.person.is_exempt(self.conditions.moment)

    @property
    def skips_measurement(self) -> bool:
        return self.is_exempt and self.pin is not None

    def missing_factor(self, badge: bool) -> Refusal | None:
        return self.policy.missing_factor(self.place, badge, self.pin)

    def reaches_outputs(self, decision: Decision) -> bool:
        """Whether the outputs get this decision. Some also act on a reject."""
        return decision.opened or (self.policy.opens_for(self.place) and not decision.accepted)

    def reread(self, context: SiteContext, tx: Transaction, account: Account | None) -> Self:
        """A copy with the person and the rules as they are now."""
        return replace(self, account=account, conditions=Conditions.read(context, tx, self.place))


def begin(station: Station, tx: Transaction, claim: Claim, place: Place | None) -> Subject:
    """A subject who is nobody yet."""
    scorer = station.scoring.scorer(tx)
    return Subject(claim, place, Conditions.read(station.context, tx, place), scorer, claim.pin)


def load(station: Station, claim: Claim, place: Place | None) -> Subject:
    """All that is needed until the first comparison, from one snapshot of the store."""
    with station.context.door_store.transaction("read") as tx:
        subject = begin(station, tx, claim, place)
        claimed_id = _find_person(tx, subject)
        if subject.account:
            if claim.login:
                subject.counter = credentials.login_counter(subject.account.id)
            notes = NOTES.get(tx, subject.account, station.recognizer.profile.template_key)
            subject.notes = json.loads(notes.get(0, b"{}"))
            try:
                _load_reference(tx, subject, subject.account)
            except references.NotEnrolled as why:
                subject.no_reference = refusals.NOT_ENROLLED.of(why)
        else:
            subject.no_reference = refusals.LOST_BADGE if subject.lost_by else refusals.UNKNOWN
            if problem := keyboard_layout_problem(claim.typed or ""):
                subject.garbled = refusals.KEYBOARD_LAYOUT.of(problem)
            if claim.discreet:
                # Two bytes, so that typing made-up names cannot grow the store without bound.
                subject.counter = tx.keys.lookup("decoy", claimed_id)[:2]
        if subject.no_reference and claim.discreet:
            _load_decoy(tx, subject, claimed_id)
        state = read_lockout(tx, subject.account, subject.counter)
    subject.barred = state.barred(subject.conditions.moment.now, subject.policy.retries_per_5_min)
    return subject


def read_lockout(
    tx: Transaction, account: Account | None, counter: Counter, *, lock: bool = False
) -> LockoutState:
    """That count of failures. With `lock`, no other writer changes it until `tx` ends."""
    if counter is not None:
        return LOCKOUTS.get(tx, counter, lock=lock) or LockoutState()
    return account.lockout if account else LockoutState()


def save_lockout(
    tx: Transaction, account: Account | None, counter: Counter, state: LockoutState
) -> None:
    if counter is not None:
        LOCKOUTS.put(tx, counter, state)
    elif account:
        people.save_lockout(tx, account, state)


def known_badge(tx: Transaction, typed: str) -> bool:
    badge = _normalized(normalize_badge, typed)
    return bool(badge and (people.by_badge(tx, badge) or credentials.lost_by(tx, badge)))


def _find_person(tx: Transaction, subject: Subject) -> str:
    """Look the claim up. Gives the ID in the one form that all its spellings share."""
    claim = subject.claim
    name, badge = claim.name, claim.badge
    if claim.typed is not None:
        badge = _normalized(normalize_badge, claim.typed)
        if "badge" not in subject.policy.required_factors:
            name = _normalized(normalize_name, claim.typed)
    holder = people.by_badge(tx, badge) if badge else None
    if holder and claim.name is None:
        subject.account = holder
    elif name:
        subject.account = people.by_name(tx, name)
    if holder or claim.typed is None:
        subject.badge = badge
    if badge and not holder and (subject.badge or not subject.account):
        subject.lost_by = credentials.lost_by(tx, badge)
    seems_typed_badge = claim.typed is not None and subject.policy.looks_like_badge(claim.typed)
    subject.seems_badge = subject.badge is not None or seems_typed_badge
    if seems_typed_badge and badge:
        return badge
    return name or badge or ""


def _load_reference(tx: Transaction, subject: Subject, account: Account) -> None:
    recognizer, now = subject.scorer.recognizer, subject.conditions.moment.now
    subject.enrolled = enrolled = references.PersonReference.load(tx, account, recognizer)
    reference = enrolled.reference
    if subject.policy.learn:
        reference, subject.latest_learned = references.adapted_reference(
            tx, account, recognizer, enrolled, now
        )
    subject.candidates = references.ReferenceMatrix([account.id], reference[None])


def _load_decoy(tx: Transaction, subject: Subject, claimed_id: str) -> None:
    """Score an unknown ID against a fixed enrolled person, so that timing does not reveal it."""
    start = tx.keys.lookup("stand-in", claimed_id)[:16]
    decoy = REFERENCES.holder_from(tx, subject.scorer.recognizer.profile.template_key, start)
    with contextlib.suppress(references.NotEnrolled, Tampered):
        if decoy and (account := people.by_id(tx, decoy)):
            _load_reference(tx, subject, account)


def _normalized(normalize: Callable[[str], str], typed: str) -> str | None:
    try:
        return normalize(typed)
    except InputError:
        return None
