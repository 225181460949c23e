"""All that an attempt sees of the store: load the claim, charge it, commit the decision."""

from __future__ import annotations

import contextlib
import functools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from authcore.access import learned, logins, lost_badges, replays
from authcore.access.claim import Claim, ClaimRecord, Conditions, Counter, normalized
from authcore.access.context import SiteContext
from authcore.access.gallery import Gallery, NotEnrolled, PersonReference, ReferenceMatrix
from authcore.access.learned import LearnedDays
from authcore.access.scoring import SiteScoring, uncalibrated
from authcore.decision import Decision
from authcore.policy import refusals
from authcore.policy.lockout import LockoutState
from authcore.policy.person import normalize_badge, normalize_name
from authcore.recognition.recognizer import Recognizer, Sample
from authcore.store import people
from authcore.store.kinds import LOCKOUTS
from authcore.store.people import Account
from authcore.store.records import NOTES, REFERENCES, SKETCHES, Template
from authcore.store.sealing import Tampered
from authcore.store.store import Transaction


@dataclass(frozen=True)
class Ledger:
    """One profile's view of the store. Threads may share it."""

    context: SiteContext
    recognizer: Recognizer
    gallery: Gallery
    scoring: SiteScoring

    def load(self, claim: Claim) -> ClaimRecord:
        """Everything that is needed until the first comparison, from one snapshot."""
        with self.context.door_store.transaction("read") as tx:
            conditions = _conditions(self.context, tx)
            if (scorer := self.scoring.current(tx)) is None:
                raise uncalibrated(self.recognizer.profile)
            record = ClaimRecord(conditions, scorer, *_resolve(tx, claim, conditions))
            unchanged = None
            if claim.is_search:
                device = tx.head_file.read().device
                record.failures_at, record.retries_at = b"misses" + device, b"retries" + device
                unchanged = self.gallery.unchanged(tx)
            else:
                self._load_person(tx, claim, record)
            for counter in {record.failures_at, record.retries_at}:
                record.lockouts[counter] = _lockout(tx, record.account, counter)
        if claim.is_search:
            record.candidates = unchanged or self.gallery.current()
        return record

    @contextlib.contextmanager
    def writing(self, person: bytes | None) -> Iterator[LedgerEntry]:
        """One synced commit. The person is locked before anything else, so nothing deadlocks."""
        with self.context.door_store.transaction("write") as tx:
            account = people.by_id(tx, person, lock=True) if person else None
            yield LedgerEntry(self.context, self.recognizer, tx, account)

    def _load_person(self, tx: Transaction, claim: Claim, record: ClaimRecord) -> None:
        modality, spelling = self.recognizer.profile.modality, _spelling(claim, record.conditions)
        record.lost_by = _lost_by(tx, claim, record.account)
        if account := record.account:
            if claim.login:
                record.failures_at = record.retries_at = logins.counter_of(account.id)
            record.prior = json.loads(NOTES.get(tx, account, modality).get(0, b"{}"))
            try:
                record.enrolled, record.learned = self._reference(tx, account, record)
            except NotEnrolled as problem:
                record.lacking = refusals.not_enrolled(str(problem))
            else:
                record.candidates = ReferenceMatrix([account.id], record.learned.reference[None])
        else:
            record.lacking = refusals.LOST_BADGE if record.lost_by else refusals.UNKNOWN
            if claim.discreet:
                # Two bytes, so that typing made-up names cannot grow the store without bound.
                record.failures_at = record.retries_at = tx.keys.lookup("decoy", spelling)[:2]
        if record.lacking and claim.discreet:
            # Someone real, and always the same one, so that it is held for as long as any ID is.
            decoy = REFERENCES.holder_from(tx, modality, tx.keys.lookup("stand-in", spelling)[:16])
            with contextlib.suppress(NotEnrolled, Tampered):
                if decoy and (other := people.by_id(tx, decoy)):
                    reference = self._reference(tx, other, record)[1].reference
                    record.candidates = ReferenceMatrix([decoy], reference[None])

    def _reference(
        self, tx: Transaction, account: Account, record: ClaimRecord
    ) -> tuple[PersonReference, LearnedDays]:
        enrolled, conditions = PersonReference.load(tx, account, self.recognizer), record.conditions
        if not conditions.policy.learn:
            return enrolled, LearnedDays({}, enrolled.reference)
        now = conditions.moment.now
        return enrolled, LearnedDays.load(tx, account, self.recognizer, enrolled, now)


@dataclass
class LedgerEntry:
    """One write, with the person as they are now."""

    _context: SiteContext
    _recognizer: Recognizer
    _tx: Transaction
    account: Account | None
    _last_sketch: int | None = None

    @functools.cached_property
    def conditions(self) -> Conditions:
        """Measuring takes time, in which the rules may have changed."""
        return _conditions(self._context, self._tx)

    def lockout(self, counter: Counter) -> LockoutState:
        """That count, which no other writer can change until this commits."""
        return _lockout(self._tx, self.account, counter, lock=True)

    def save_lockout(self, counter: Counter, state: LockoutState) -> None:
        """Replace that count."""
        if counter is not None:
            LOCKOUTS.put(self._tx, counter, state)
        elif self.account:
            people.save_lockout(self._tx, self.account, state)

    def current_reference(self, account: Account, record: ClaimRecord) -> PersonReference | None:
        """Their enrolment, unless it is no longer the one that was compared."""
        tx, modality = self._tx, self._recognizer.profile.modality
        if record.enrolled and record.learned:
            parts = (record.enrolled, record.learned)
            current = all(part.is_current(tx, account, modality) for part in parts)
            return record.enrolled if current else None
        with contextlib.suppress(NotEnrolled):
            enrolled = PersonReference.load(tx, account, self._recognizer)
            return enrolled if record.candidates.holds(account.id, enrolled.reference) else None
        return None

    def history(self, account: Account, enrolled: PersonReference) -> list[bytes]:
        """The sketches of what they have enrolled or got in with."""
        used = SKETCHES.get(self._tx, account, self._recognizer.profile.modality)
        self._last_sketch = max(used, default=0)
        return [*(t.sketch for t in enrolled.templates if t.sketch), *used.values()]

    def remember(
        self, account: Account, enrolled: PersonReference, sample: Sample, sketches: Sequence[bytes]
    ) -> None:
        """Keep what an accept leaves behind: sketches, notes, and a recomputed reference."""
        modality = self._recognizer.profile.modality
        replays.remember(self._tx, account, modality, sketches, self._last_sketch)
        enrolled.save(self._tx, account, self._recognizer)
        save_notes(self._tx, account, modality, sample)

    def learn(self, account: Account, day: int, template: Template) -> bool:
        """Add a day."""
        if not learned.learn(self._tx, account, self._recognizer, day, template):
            return False
        how = "a second chance, for review" if template.by_pin else "a confident accept"
        self._context.log(self._tx, "learn", f"a day, from {how}", account=account)
        return True

    def audit(self, action: str, decision: Decision) -> None:
        """Write the decision down."""
        self._context.log_decision(self._tx, action, decision, self.account)

    def audit_lost_badge(self) -> None:
        """Write down that someone tried a badge which this person had lost."""
        reason = "a lost badge of theirs was tried"
        self._context.log(self._tx, "badge", reason, outcome="refused", account=self.account)

    def audit_failure(self, action: str, error: Exception) -> None:
        """Write down that the attempt broke. Not the message, which could name the person."""
        kind = type(error).__name__
        self._context.log(self._tx, action, kind, outcome="error", account=self.account)


def save_notes(tx: Transaction, account: Account, modality: str, sample: Sample) -> None:
    """Seal the steps' notes for the person's next attempt."""
    if sample.signal.notes:
        notes = json.dumps(dict(sample.signal.notes)).encode()
        if not NOTES.update(tx, account, modality, 0, notes):
            NOTES.add(tx, account, modality, 0, notes)


def _conditions(context: SiteContext, tx: Transaction) -> Conditions:
    rules = context.rules(tx)
    shut = refusals.LOCKDOWN if rules.lockdown.covers(context.site.door.door) else tx.shut
    return Conditions(rules, rules.in_force(context.site.own_policy), context.moment(tx), shut)


def _lockout(
    tx: Transaction, account: Account | None, counter: Counter, *, lock: bool = False
) -> LockoutState:
    if counter is None:
        return account.lockout if account else LockoutState()
    return LOCKOUTS.get(tx, counter, lock=lock) or LockoutState()


def _resolve(
    tx: Transaction, claim: Claim, conditions: Conditions
) -> tuple[Account | None, str | None]:
    """Who is claimed, and the badge that was presented."""
    if claim.name is not None:
        return people.by_name(tx, claim.name), claim.badge
    if claim.typed is None:
        return people.by_badge(tx, claim.badge) if claim.badge else None, claim.badge
    badge, name = normalized(normalize_badge, claim.typed), normalized(normalize_name, claim.typed)
    if badge and (holder := people.by_badge(tx, badge)):
        return holder, badge
    if "badge" in conditions.policy.required_factors:
        return None, ""  # It is answered like a badge that someone has.
    return people.by_name(tx, name) if name else None, None


def _lost_by(tx: Transaction, claim: Claim, account: Account | None) -> Account | None:
    badge = claim.badge
    if claim.typed is not None and account is None:
        badge = normalized(normalize_badge, claim.typed)
    if badge is None or (account and badge == account.person.badge):
        return None
    return lost_badges.owner(tx, badge)


def _spelling(claim: Claim, conditions: Conditions) -> str:
    """The one form of an ID, which its spellings share as they would if it existed.

    Badges ignore case and leading zeros, and names do not.
    """
    if claim.typed is None:
        return claim.name or claim.badge or ""
    likely_badge = "badge" in conditions.policy.required_factors or any(
        map(str.isdigit, claim.typed)
    )
    as_badge = likely_badge and normalized(normalize_badge, claim.typed)
    return as_badge or normalized(normalize_name, claim.typed) or ""
