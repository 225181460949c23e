"""One attempt at a claimed identity: load, check, charge, score, decide, commit, open."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from datetime import datetime

from authcore.access import learned, replays
from authcore.access.gallery import NotEnrolled, PersonReference, save_notes
from authcore.access.matching import Match, Prompts, measure
from authcore.access.subject import (
    Claim,
    Conditions,
    Station,
    Subject,
    load,
    read_lockout,
    save_lockout,
)
from authcore.decision import Decision
from authcore.errors import AuthcoreError, StoreError
from authcore.policy import entry, refusals
from authcore.policy.lockout import FAILURES_PER_LOCK, NEAR_MISS_FMR, Miss
from authcore.policy.person import Person
from authcore.policy.policy import Place
from authcore.policy.refusals import Refusal, Result
from authcore.policy.schedule import show_time
from authcore.recognition import learning
from authcore.recognition.feedback import vitals
from authcore.recognition.stopping import StoppingRule
from authcore.store.people import Account
from authcore.store.store import Transaction


def authenticate(station: Station, claim: Claim, prompts: Prompts, place: Place | None) -> Decision:
    """Decide whether this is the person who is claimed, and open the door if `place` has one.

    Raises:
        AuthcoreError: The store, the sensor or a plugin failed. No door opens.
    """
    subject = load(station, claim, place)  # A decoy, if the ID is unknown.
    with reporting(station, subject):
        pin = claim.pin
        if pin is None and _needs_pin_first(subject):
            pin = prompts.pin()

        def before_first_comparison() -> Refusal | None:
            barred = _charge(station, subject, prompts)
            if barred or claim.discreet:  # A discreet attempt's PIN must not change its timing.
                return barred
            return _wrong_factor(subject, pin)

        match = Match(refusal=_check(station, subject, pin))
        exempt = pin is not None and _is_exempt(subject)
        if exempt and not match.refusal:
            match.refusal = before_first_comparison()
        elif not match.refusal:
            rule = _stopping_rule(subject)
            match = measure(subject, prompts, subject.policy.fmr, rule, before_first_comparison)
        if pin is None and _needs_pin_afterwards(subject, match):
            pin = prompts.pin()
        result = _decide(subject, match, pin, exempt)
        decision = _commit(station, subject, match, result, pin, prompts)
        open_door(subject, decision, prompts)
    return decision


def _needs_pin_first(subject: Subject) -> bool:
    missing = entry.missing_factor(subject.policy, subject.place, badge=subject.seems_badge)
    return bool(missing or _is_exempt(subject)) and not _is_garbled(subject)


def _needs_pin_afterwards(subject: Subject, match: Match) -> bool:
    """With the fallback, every miss is asked, so the question does not show how near it was."""
    if match.refusal or not match.usable or not subject.claim.discreet:
        return False
    policy, place = subject.policy, subject.place
    if match.matched:  # A name with a digit in it was taken for a badge until now.
        return entry.missing_factor(policy, place, badge=subject.badge is not None) is not None
    return entry.fallback_fmr(policy, place, badge=subject.seems_badge) > 0


def _is_exempt(subject: Subject) -> bool:
    if subject.account is None or subject.badge is None:
        return False
    return entry.is_exempt(subject.account.person, subject.conditions.moment)


def _is_garbled(subject: Subject) -> bool:
    return subject.no_reference is not None and subject.no_reference.code == "keyboard_layout"


def _check(station: Station, subject: Subject, pin: str | None) -> Refusal | None:
    """Why the attempt is refused before anything is measured, if it is."""
    conditions, policy = subject.conditions, subject.policy
    if _is_garbled(subject):
        return subject.no_reference
    refusal = (
        conditions.shut
        or entry.missing_factor(policy, subject.place, badge=subject.seems_badge, pin=pin)
        or subject.lockout.barred(conditions.moment.now, policy.retries_per_5_min)
    )
    if refusal or subject.claim.discreet:
        return refusal
    if subject.account:
        person, door = subject.account.person, station.context.site.door
        refusal = entry.no_entry(person, conditions.rules, door, conditions.moment)
    if refusal or (pin is not None and _is_exempt(subject)):
        return refusal
    return subject.no_reference


def _charge(station: Station, subject: Subject, prompts: Prompts) -> Refusal | None:
    """Store the attempt as a failure, so that cutting the power gains no free try."""
    policy = subject.policy
    with station.writing(subject.person_id) as (tx, account):
        moment = dataclasses.replace(subject.conditions.moment, now=station.context.clock())
        state = read_lockout(tx, account, subject.counter, lock=True).seen_at(moment.now)
        if barred := state.barred(moment.now, policy.retries_per_5_min):
            return barred
        state = state.charged(moment, wait_each=policy.nist)
        save_lockout(tx, account, subject.counter, state)
    subject.charged = state
    prompts.on_charge(state)
    return None


def _wrong_factor(subject: Subject, pin: str | None) -> Refusal | None:
    """Hashing a PIN is slow, so this runs outside the lock, and for an unknown ID too."""
    person = subject.account.person if subject.account else Person("", 0)
    wrong = entry.wrong_factor(person, subject.badge, pin)
    return refusals.LOST_BADGE if subject.lost_by else wrong


def _stopping_rule(subject: Subject) -> StoppingRule:
    """Where badge holders have the fallback, nobody else is held for longer than they are."""
    policy, place, scorer = subject.policy, subject.place, subject.scorer
    own, with_badge = (
        StoppingRule.of(scorer, policy.fmr, entry.fallback_fmr(policy, place, badge=badge))
        for badge in (subject.seems_badge, True)
    )
    return dataclasses.replace(own, max_seconds=with_badge.max_seconds)


def _decide(subject: Subject, match: Match, pin: str | None, exempt: bool) -> Result:
    if match.refusal:
        return match.refusal
    if not (match.usable or exempt):
        return refusals.unusable(str(match.retry or "no signal"))
    if subject.claim.discreet:
        wrong = _wrong_factor(subject, pin)
        if refusal := (None if exempt else subject.no_reference) or wrong:
            return refusal
    if exempt:
        return refusals.EXEMPT
    if match.matched:
        return refusals.MATCH
    has_fallback = entry.fallback_fmr(subject.policy, subject.place, badge=bool(subject.badge))
    if has_fallback and pin is not None and match.reaches(match.rule.step_up_threshold):
        return refusals.STEP_UP
    return refusals.NO_MATCH


def _commit(
    station: Station,
    subject: Subject,
    match: Match,
    result: Result,
    pin: str | None,
    prompts: Prompts,
) -> Decision:
    """Give the rules the last word under a lock, and write the count and the audit with it."""
    fingerprints = fingerprints_of(subject, match) if result.outcome == "accept" else []
    has_learned = False
    with station.writing(subject.person_id) as (tx, account):
        conditions = Conditions.read(station.context, tx, subject.place)
        if result.outcome == "accept":
            result = (
                admit(station, tx, account, conditions, subject, match, pin, fingerprints) or result
            )
        if result.outcome == "accept" and account:
            has_learned = _learn(station, tx, account, conditions, subject, match, pin)
        now = conditions.moment.now
        state = before = read_lockout(tx, account, subject.counter, lock=True)
        if result.outcome == "accept":
            state = state.accepted()
        elif result.outcome == "retry":
            state = state.counted(now)
        elif result.retry_after_s:
            state = state.seen_at(now)
        elif subject.counter is None and (miss := _miss(subject, match)):
            state = state.missed(miss)
        if state != before:
            save_lockout(tx, account, subject.counter, state)
        decision = audit(station, tx, account, subject, match, result, prompts)
    if decision.accepted:
        subject.charged, subject.has_learned = None, has_learned
    return decision


def fingerprints_of(subject: Subject, match: Match) -> list[bytes]:
    """For the replay guard. They are slow to make, so that is done before the lock is taken."""
    if not (subject.policy.replay_guard and match.whole and match.best):
        return []
    recognizer, best = subject.scorer.recognizer, match.best
    return replays.fingerprints_of(recognizer, match.whole, best.start, best.end)


def admit(
    station: Station,
    tx: Transaction,
    account: Account | None,
    conditions: Conditions,
    subject: Subject,
    match: Match,
    pin: str | None,
    fingerprints: list[bytes],
) -> Refusal | None:
    """Check an accept against the person and the rules as they are now, and remember its signal."""
    if account is None or subject.account is None:
        return refusals.UNKNOWN
    person, checked, policy = account.person, subject.account.person, conditions.policy
    place = subject.place
    refusal = (
        conditions.shut
        or entry.missing_factor(policy, place, badge=subject.badge is not None, pin=pin)
        or entry.no_entry(person, conditions.rules, station.context.site.door, conditions.moment)
    )
    if refusal:
        return refusal
    badge_changed = subject.badge is not None and person.badge != subject.badge
    if badge_changed or (pin is not None and person.pin != checked.pin):
        return refusals.CHANGED
    if match.best is None or match.best.sample is None:
        return None if entry.is_exempt(person, conditions.moment) else refusals.CHANGED
    enrolled = _current_reference(station, tx, account, subject)
    if enrolled is None:
        return refusals.CHANGED
    if not replays.use(tx, account, station.recognizer, enrolled.templates, fingerprints):
        return refusals.REPLAYED
    enrolled.save(tx, account, station.recognizer)
    save_notes(tx, account, station.recognizer, match.best.sample)
    return None


def _current_reference(
    station: Station, tx: Transaction, account: Account, subject: Subject
) -> PersonReference | None:
    """Their enrollment, unless it is no longer the one that was compared."""
    key = station.recognizer.profile.template_key
    if subject.enrolled and subject.learned:
        parts = (subject.enrolled, subject.learned)
        return subject.enrolled if all(p.is_current(tx, account, key) for p in parts) else None
    with contextlib.suppress(NotEnrolled):  # A search has compared the reference alone.
        enrolled = PersonReference.load(tx, account, station.recognizer)
        if subject.candidates.holds(account.id, enrolled.reference):
            return enrolled
    return None


def _learn(
    station: Station,
    tx: Transaction,
    account: Account,
    conditions: Conditions,
    subject: Subject,
    match: Match,
    pin: str | None,
) -> bool:
    """Learn a day, but only from a live signal that came with the person's badge or PIN."""
    context, recognizer, moment = station.context, station.recognizer, conditions.moment
    vouched = match.source == "live" and (subject.badge is not None or pin is not None)
    if not (vouched and conditions.policy.learn and moment.trusted):
        return False
    sample, enrolled = match.best and match.best.sample, subject.enrolled
    if not (sample and enrolled and subject.learned and match.score is not None):
        return False
    day = datetime.fromtimestamp(moment.now, context.zone).toordinal()
    if day in subject.learned.templates:
        return False
    supervised = [learned.embedding_of(recognizer, each) for each in enrolled.templates]
    if not learning.should_learn(
        subject.scorer, match.rule, supervised, sample.embedding, match.score, by_pin=bool(pin)
    ):
        return False
    template = learned.template_of(recognizer, sample, moment.now, None, learned=True)
    template = dataclasses.replace(template, with_pin=bool(pin), by_pin=not match.matched)
    if not learned.learn(tx, account, recognizer, day, template):
        return False
    how = "a confident accept" if match.matched else "a second chance, for review"
    context.log(tx, "learn", f"a day, from {how}", account=account)
    return True


def _miss(subject: Subject, match: Match) -> Miss | None:
    """What an operator may want to know of a rejection."""
    if match.best is None or match.best.sample is None or match.matched:
        return None
    near = min(subject.scorer.threshold(NEAR_MISS_FMR), match.rule.step_up_threshold)
    heart_rate_bpm, quality = vitals(match.best.sample.signal)
    return Miss(subject.conditions.moment.now, match.reaches(near), heart_rate_bpm, quality)


def audit(
    station: Station,
    tx: Transaction,
    account: Account | None,
    subject: Subject,
    match: Match,
    result: Result,
    prompts: Prompts,
) -> Decision:
    """Write the decision down, with whether it opens the door."""
    context, accepted, reason = station.context, result.outcome == "accept", result.reason
    opened = accepted and subject.policy.opens_for(subject.place)
    # Asked only now: a slow store can hold an accept back until someone else is at the door.
    if opened and not prompts.still_there():
        opened, reason = False, f"{reason}; not opened, since they had left"
    decision = Decision(
        outcome=result.outcome,
        person=account.person.name if account else subject.claim.name,
        reason=reason,
        score=match.score,
        threshold=None if match.score is None else match.rule.threshold,
        seconds=match.seconds,
        door=context.site.door.door,
        time=show_time(context.clock(), context.zone),
        badge=account.person.badge if account and accepted else None,
        warnings=tuple(match.warnings),
        code=result.code,
        source=match.source,
        retry_after_s=result.retry_after_s,
        opened=opened,
    )
    context.log_decision(tx, subject.claim.action, decision, account)
    if subject.claim.action == "identify" and result.outcome in ("reject", "retry"):
        return dataclasses.replace(decision, person=None)
    return decision


def open_door(subject: Subject, decision: Decision, prompts: Prompts) -> None:
    """Hand an audited decision to the outputs, some of which also act on a reject."""
    if subject.policy.opens_for(subject.place) and (decision.opened or not decision.accepted):
        prompts.to_outputs(decision)


@contextlib.contextmanager
def reporting(station: Station, subject: Subject) -> Iterator[None]:
    """Report a lost badge, a new lock and a failure, however the attempt ends."""
    context, loser = station.context, subject.lost_by
    if loser:
        station.alerts.send("lost_badge", "Someone tried a lost badge.", person=loser.person.name)
    try:
        yield
    except AuthcoreError as error:
        if not isinstance(error, StoreError):
            with contextlib.suppress(StoreError), station.writing(subject.person_id) as (tx, who):
                # Not its message, which could name the person.
                kind = type(error).__name__
                context.log(tx, subject.claim.action, kind, outcome="error", account=who)
        raise
    finally:
        if subject.charged and subject.charged.failures % FAILURES_PER_LOCK == 0:
            name = subject.account.person.name if subject.account else None
            whose = "" if name else ", for an ID that nobody has"
            reason = f"{subject.charged.failures} failures in a row{whose}."
            station.alerts.send("lockout", reason, person=name)
        if loser:  # Audited only now, since a delay at the start would give the badge away.
            with contextlib.suppress(StoreError), station.writing(loser.id) as (tx, who):
                reason = "a lost badge of theirs was tried"
                context.log(tx, "badge", reason, outcome="refused", account=who)
    if subject.has_learned or station.scoring.unsaved:
        with contextlib.suppress(AuthcoreError):  # The decision stands.
            station.scoring.renew()
