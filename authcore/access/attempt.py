"""One attempt, from top to bottom: begin with a claim, `measure` a signal, `finish`."""

from __future__ import annotations

import hmac
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from authcore.access import replays
from authcore.access.claim import Claim, Counter
from authcore.access.evidence import AttemptEvidence
from authcore.access.gallery import PersonReference
from authcore.access.ledger import Ledger, LedgerEntry
from authcore.decision import Decision, Outcome
from authcore.errors import InputError, Retry
from authcore.policy import refusals
from authcore.policy.entry import is_exempt, no_entry
from authcore.policy.lockout import FAILURES_PER_LOCK, LockoutState
from authcore.policy.person import NO_PIN, Person, PinHash
from authcore.policy.policy import Place
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import Moment, show_time
from authcore.recognition.looks import Look, Source, observe
from authcore.store.people import Account

_ACCEPTS = {
    "match": "match",
    "step_up": "step-up: a near miss, and the right PIN",
    "exempt": "exempt: badge and PIN, without a measurement",
}


@dataclass(frozen=True)
class NewLockout:
    """A lock that an attempt has caused. Without a `person`, it is on an ID that nobody has."""

    person: str | None
    failures: int


class Attempt:
    """Verifies a claim, or searches everyone. Get one from `Engine.attempt`.

    While it `wants_pin`, a front end may ask for one: before measuring where the site's policy or
    an exemption takes it, and afterwards for a second chance.
    """

    def __init__(self, ledger: Ledger, claim: Claim, action: str, place: Place | None) -> None:
        self._ledger, self._claim, self._action = ledger, claim, action
        self._site = ledger.context.site
        self._record = record = ledger.load(claim)
        self._policy, self._began = record.conditions.policy, record.conditions.moment
        self._evidence = AttemptEvidence(ledger.recognizer, record, search=claim.is_search)
        self._pin = claim.pin
        self._pin_fits: dict[PinHash, bool] = {}
        self._charged_at: float | None = None
        self._finished = False
        self._stopped = record.conditions.shut or self._barred(record.lockouts, self._began.now)
        self.claimed = record.account.id if record.account else None
        self.reaches_outputs = self._policy.opens_for(place)
        self.learned = False
        self.lost_by = record.lost_by
        self.lockout: NewLockout | None = None

    @property
    def wants_pin(self) -> bool:
        """Whether a PIN is needed, or could help. After a miss, that does not say how near."""
        if self._pin is not None:
            return False
        if self._evidence.usable:
            return self._evidence.has_second_chance and not self._evidence.matched
        return "pin" in self._policy.required_factors or self._may_be_exempt()

    def give_pin(self, pin: str) -> None:
        """Take the PIN. There is one try."""
        self._pin = pin if self._pin is None else self._pin

    @property
    def wants_signal(self) -> bool:
        """Whether there is anything to measure. If not, `finish` says why."""
        return not (self._refused_outright() or self._exempt())

    @property
    def retry(self) -> Retry | None:
        """Why the signal was unusable, if none of it could be compared."""
        return None if self._evidence.usable else self._evidence.retry

    def measure(self, source: Source, limit: float | None = None) -> Iterator[Look]:
        """Compare each look at the first `limit` seconds, until the answer is clear."""
        if self._evidence.source is not None or not self.wants_signal:
            return
        with self._evidence.taken_from(source) as evidence:
            for seen in observe(self._ledger.recognizer, source, limit, self._record.prior):
                if seen.sample and not self._charge():
                    return
                yield evidence.add(seen)
                if evidence.is_clear:
                    return

    def finish(self) -> Decision:
        """The decision, which is in the audit by the time that it is returned."""
        if self._finished:
            raise InputError("This attempt has had its decision; begin another.")
        self._finished = True
        evidence, claimed = self._evidence, self._record.account
        if self._exempt() and not self._refused_outright():
            self._charge()
        refusal = self._refused_outright()
        if not refusal and self._charged_at is not None and not self._claim.is_search:
            # Hashing a PIN is slow, so it is done outside the lock, and for nobody's PIN too.
            wrong = self._wrong_factor(claimed.person if claimed else Person("", 0))
            refusal = (None if self._exempt() else self._record.lacking) or wrong
        way_in = None if refusal else self._way_in()
        sketches = evidence.sketches() if way_in and self._policy.replay_guard else []
        person = self.claimed or (evidence.nearest if way_in else None)
        with self._ledger.writing(person) as entry:
            if way_in:
                refusal = self._admit(entry, way_in, sketches)
            elif self._record.failures_at is None and (miss := evidence.miss(self._began.now)):
                entry.save_lockout(None, entry.lockout(None).missed(miss))
            if refusal:
                decision = self._refused(entry, refusal)
            elif way_in:
                decision = self._decision(entry, "accept", way_in, _ACCEPTS[way_in])
            else:
                decision = self._missed(entry)
            entry.audit(self._action, decision)
        nobody = self._action == "identify" and decision.outcome in ("reject", "retry")
        return replace(decision, person=None) if nobody else decision

    def _refused_outright(self) -> Refusal | None:
        record, factors = self._record, self._policy.required_factors
        if self._site.lacks_file:
            return refusals.NO_SITE_FILE
        if shut := record.conditions.shut:
            return shut
        if "badge" in factors and record.badge is None:
            return refusals.BADGE_NEEDED
        if "pin" in factors and self._pin is None:
            return refusals.PIN_NEEDED
        if self._stopped or self._claim.discreet:
            return self._stopped
        account, rules = record.account, record.conditions.rules
        closed = account and no_entry(account.person, rules, self._site.door, self._began)
        return closed or (None if self._exempt() else record.lacking)

    def _may_be_exempt(self) -> bool:
        account = self._record.account
        return bool(account and self._record.badge and is_exempt(account.person, self._began))

    def _exempt(self) -> bool:
        return self._pin is not None and self._may_be_exempt() and not self._evidence.source

    def _barred(self, lockouts: dict[Counter, LockoutState], now: float) -> Refusal | None:
        record, policy = self._record, self._policy
        failures, retries = lockouts[record.failures_at], lockouts[record.retries_at]
        if not self._claim.is_search:
            return failures.barred(now, policy.retries_per_5_min)
        missed = failures.search_barred(now, policy.identify_misses_per_5_min)
        return missed or retries.search_barred(now, policy.retries_per_5_min)

    def _charge(self) -> bool:
        """Store the attempt as a failure, once, so that cutting the power gains no free try."""
        if self._charged_at is not None:
            return True
        record, policy, account = self._record, self._policy, self._record.account
        with self._ledger.writing(self.claimed) as entry:
            moment = replace(self._began, now=self._ledger.context.clock())
            state = entry.lockout(record.failures_at).seen_at(moment.now)
            self._stopped = self._barred({**record.lockouts, record.failures_at: state}, moment.now)
            if self._stopped:
                return False
            if self._claim.is_search:
                state = state.search_charged(moment, policy.identify_misses_per_5_min)
            else:
                state = self._charged(state, moment, account)
            entry.save_lockout(record.failures_at, state)
        self._charged_at = moment.now
        if account and not self._claim.discreet:
            self._stopped = self._wrong_factor(account.person)
        return self._stopped is None

    def _charged(self, state: LockoutState, moment: Moment, whose: Account | None) -> LockoutState:
        state = state.charged(moment, wait_each=self._policy.nist)
        if not state.failures % FAILURES_PER_LOCK:
            self.lockout = NewLockout(whose.person.name if whose else None, state.failures)
        return state

    def _wrong_factor(self, person: Person) -> Refusal | None:
        badge, pin, hashed = self._record.badge, self._pin, person.pin or NO_PIN
        if pin is not None and hashed not in self._pin_fits:
            self._pin_fits[hashed] = hashed.matches(pin) and person.pin is not None
        if badge is not None and not hmac.compare_digest(badge, person.badge or ""):
            return refusals.LOST_BADGE if self.lost_by else refusals.WRONG_BADGE
        return refusals.WRONG_PIN if pin is not None and not self._pin_fits[hashed] else None

    def _way_in(self) -> str | None:
        if self._exempt():
            return "exempt"
        if self._evidence.matched:
            return "match"
        return "step_up" if self._pin is not None and self._evidence.earns_second_chance else None

    def _admit(self, entry: LedgerEntry, way_in: str, sketches: list[bytes]) -> Refusal | None:
        """The last checks, on the person as they are now: an operator may have changed them."""
        if (account := entry.account) is None:
            return refusals.UNKNOWN
        if shut := entry.conditions.shut:
            return shut
        record, moment, person = self._record, entry.conditions.moment, account.person
        counter = None if self._claim.is_search else record.failures_at
        if self._claim.is_search:  # Only now is there a person to charge.
            state = entry.lockout(counter).seen_at(moment.now)
            barred = state.barred(moment.now, self._policy.retries_per_5_min)
            charged = state if barred else self._charged(state, moment, account)
            entry.save_lockout(counter, charged)
            if barred:
                return barred
        closed = no_entry(person, entry.conditions.rules, self._site.door, moment)
        if refusal := self._wrong_factor(person) or closed:
            return refusal
        if way_in == "exempt":
            refusal = None if is_exempt(person, moment) else refusals.CHANGED
        else:
            refusal = self._keep_sample(entry, account, sketches, by_pin=way_in == "step_up")
        if refusal is None:
            self.lockout = None
            entry.save_lockout(counter, entry.lockout(counter).accepted())
            if self._claim.is_search and self._charged_at is not None:
                searches = entry.lockout(record.failures_at).search_refunded(self._charged_at)
                entry.save_lockout(record.failures_at, searches)
        return refusal

    def _keep_sample(
        self, entry: LedgerEntry, account: Account, sketches: list[bytes], *, by_pin: bool
    ) -> Refusal | None:
        recognizer, sample = self._ledger.recognizer, self._evidence.sample
        enrolled = entry.current_reference(account, self._record)
        if enrolled is None or sample is None:
            return refusals.CHANGED
        if sketches:
            history = entry.history(account, enrolled)
            if any(recognizer.is_replay(sketch, history) for sketch in sketches):
                return refusals.REPLAYED
            sketches = replays.to_remember(recognizer, sketches)
        entry.remember(account, enrolled, sample, sketches)
        self._learn(entry, account, enrolled, by_pin)
        return None

    def _learn(
        self, entry: LedgerEntry, account: Account, enrolled: PersonReference, by_pin: bool
    ) -> None:
        known, moment = self._record.learned, entry.conditions.moment
        day = datetime.fromtimestamp(moment.now, self._ledger.context.zone).toordinal()
        due = known is not None and day not in known.templates and moment.trusted
        if due and entry.conditions.policy.learn:
            lesson = self._evidence.lesson(enrolled, moment.now, by_pin=by_pin)
            self.learned = lesson is not None and entry.learn(account, day, lesson)

    def _refused(self, entry: LedgerEntry, refusal: Refusal) -> Decision:
        now = self._ledger.context.clock()
        for counter in sorted(self._record.lockouts, key=repr) if refusal.retry_after_s else ():
            if (seen := (state := entry.lockout(counter)).seen_at(now)) != state:
                entry.save_lockout(counter, seen)
        decision = self._decision(entry, "refused", refusal.code, refusal.reason)
        return replace(decision, retry_after_s=refusal.retry_after_s)

    def _missed(self, entry: LedgerEntry) -> Decision:
        record, evidence, now = self._record, self._evidence, self._ledger.context.clock()
        if not evidence.usable:
            entry.save_lockout(record.retries_at, entry.lockout(record.retries_at).counted(now))
            return self._decision(entry, "retry", "unusable", str(evidence.retry or "no signal"))
        reason = "no match" if record.candidates.ids else "nobody is enrolled"
        return self._decision(entry, "reject", "no_match", reason)

    def _decision(self, entry: LedgerEntry, outcome: Outcome, code: str, reason: str) -> Decision:
        evidence, door, account = self._evidence, self._site.door, entry.account
        accepted = outcome == "accept"
        return Decision(
            outcome=outcome,
            person=account.person.name if account else self._claim.name,
            reason=reason,
            score=evidence.score,
            threshold=None if evidence.score is None else evidence.threshold,
            seconds=evidence.seconds,
            door=door.door,
            time=show_time(self._ledger.context.clock(), self._ledger.context.zone),
            badge=account.person.badge if account and accepted else None,
            warnings=tuple(evidence.warnings),
            code=code,
            source=evidence.source,
            opened=accepted and self.reaches_outputs,
        )
