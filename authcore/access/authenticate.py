"""One attempt, for a claim or a search: load, check, charge, score, decide, commit, open."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime

from authcore.access import references
from authcore.access.subject import Claim, Station, Subject, begin, load, read_lockout, save_lockout
from authcore.decision import Decision, SourceKind
from authcore.errors import AuthcoreError, Refused, Retry, StoreError
from authcore.policy import refusals
from authcore.policy.lockout import FAILURES_PER_LOCK, NEAR_MISS_FMR, LockoutState, Miss
from authcore.policy.policy import Place
from authcore.policy.refusals import Refusal, Result
from authcore.policy.schedule import show_time
from authcore.recognition import learning, looks
from authcore.recognition.calibration import per_comparison
from authcore.recognition.inspection import vitals
from authcore.recognition.recognizer import Sample
from authcore.recognition.scorer import StoppingRule
from authcore.signal import Signal
from authcore.store.people import Account
from authcore.store.records import LEARNED, REFERENCES
from authcore.store.store import Transaction
from authcore.text import printable

OpenSource = Callable[[], contextlib.AbstractContextManager[looks.Source]]


@dataclass(frozen=True)
class Prompts:
    """What a front end does for an attempt. Any of them may raise, which ends the attempt.

    Attributes:
        touch: Opens the signal. It is not called when there is nothing to measure.
        pin: Asks for the PIN, before measuring or after it. None means that none was given.
            It is handed a test of whether a line is the person's PIN, for one that may be a swipe.
        on_look: Is told of each look.
        on_charge: Is told of the failure count, which now includes this attempt.
        still_there: Says whether the person is still at the door, just before the audit is written.
        on_output_failure: Is told why an output failed, which may be after the attempt has ended.
        seconds: How much of the signal may be compared.
    """

    touch: OpenSource
    pin: Callable[[Callable[[str], bool]], str | None] = lambda _: None
    on_look: looks.OnLook = lambda _: None
    on_charge: Callable[[LockoutState], None] = lambda _: None
    still_there: Callable[[], bool] = lambda: True
    on_output_failure: Callable[[str], None] = lambda _: None
    seconds: float | None = None


@dataclass
class Match:
    """What measuring found. It is empty if nothing was measured.

    Attributes:
        whole: All the signal that the source gave, for the replay guard.
        sample: The usable look with the highest `score`, against the person `nearest`. It covers
            the seconds in `span`. A decoy's score only says when to stop, so it is left out.
        retry: Why the latest unusable look was so.
        refusal: What stopped the measurement: a lock, a wrong PIN, or one of the profile's steps.
    """

    rule: StoppingRule = field(default_factory=StoppingRule)
    source: SourceKind | None = None
    whole: Signal | None = None
    seconds: float = 0.0
    usable: bool = False
    sample: Sample | None = None
    span: tuple[float, float] = 0.0, 0.0
    score: float | None = None
    nearest: bytes | None = None
    retry: Retry | None = None
    refusal: Refusal | None = None
    warnings: list[str] = field(default_factory=list)

    def reaches(self, threshold: float) -> bool:
        return self.score is not None and self.score >= threshold

    @property
    def matched(self) -> bool:
        """Whether the heartbeat alone was enough."""
        return self.reaches(self.rule.threshold)


def authenticate(station: Station, claim: Claim, prompts: Prompts, place: Place | None) -> Decision:
    """Decide whether this is the person who is claimed, and open the door if `place` has one.

    Raises:
        AuthcoreError: The store, the sensor or a plugin failed. No door opens.
    """
    with _auditing_errors(station, claim):
        subject = load(station, claim, place)  # A decoy, if the ID is unknown.
    charge = functools.partial(_charge, station, subject, prompts)
    is_their_pin = functools.partial(_is_their_pin, station, subject)
    with _reporting(station, subject):
        if _needs_pin_first(subject):
            subject.pin = prompts.pin(is_their_pin)
        refusal = _check(subject)
        if refusal or subject.skips_measurement:
            match = Match(refusal=refusal or charge())
        else:
            match = _measure(subject, prompts, subject.policy.fmr, _stopping_rule(subject), charge)
        if _needs_pin_afterwards(subject, match):
            subject.pin = prompts.pin(is_their_pin)
        result = _decide(subject, match)
        decision, last_seen = _commit(station, subject, match, result, prompts)
        if subject.reaches_outputs(decision):
            station.outputs.send(decision, prompts.on_output_failure, last_seen)
    return decision


def identify(station: Station, claim: Claim, prompts: Prompts, place: Place | None) -> Decision:
    """As `authenticate`, but among everyone, and without the PIN fallback.

    Until it finds someone, its failures count against the device.
    """
    with _auditing_errors(station, claim), station.context.door_store.transaction("read") as tx:
        subject = begin(station, tx, claim, place)
        policy, moment = subject.policy, subject.conditions.moment
        device = tx.head_file.read().device
        misses, retries = b"misses" + device, b"retries" + device
        limits = {misses: policy.identify_misses_per_5_min, retries: policy.retries_per_5_min}
        refusal = subject.conditions.shut or subject.missing_factor(badge=False)
        for counter, limit in limits.items():
            refusal = refusal or read_lockout(tx, None, counter).search_barred(moment.now, limit)

    def charge() -> Refusal | None:
        nonlocal moment
        with station.writing(None) as (tx, _):
            moment = replace(moment, now=station.context.clock())
            state = read_lockout(tx, None, misses, lock=True).seen_at(moment.now)
            if barred := state.search_barred(moment.now, limits[misses]):
                return barred
            save_lockout(tx, None, misses, state.search_charged(moment, limits[misses]))
        return None

    with _reporting(station, subject):
        match = Match(refusal=refusal)
        if not refusal:
            subject.candidates = station.gallery.current()
            fmr = per_comparison(policy.fmr, len(subject.candidates.ids))
            match = _measure(subject, prompts, fmr, StoppingRule.of(subject.scorer, fmr), charge)
        result = _decide(subject, match)
        fingerprints = _fingerprints(subject, match, result)
        found = match.nearest if result.outcome == "accept" else None
        with station.writing(found) as (tx, subject.account):
            if result.outcome == "accept":
                result = _admit_found(station, tx, subject, match, fingerprints) or result
            for counter in limits:
                state = before = read_lockout(tx, None, counter, lock=True)
                if result.outcome == "accept" and counter == misses:
                    state = state.search_refunded(moment.now)
                elif result.outcome == "retry" and counter == retries:
                    state = state.counted(station.context.clock())
                elif result.retry_after_s:
                    state = state.seen_at(station.context.clock())
                if state != before:
                    save_lockout(tx, None, counter, state)
            last_seen = time.monotonic()
            decision = _audit(station, tx, subject, match, result, prompts)
        if subject.reaches_outputs(decision):
            station.outputs.send(decision, prompts.on_output_failure, last_seen)
    return decision


def _admit_found(
    station: Station, tx: Transaction, subject: Subject, match: Match, fingerprints: list[bytes]
) -> Refusal | None:
    """Only now is there a person to lock out, and a PIN to check."""
    account, current = subject.account, subject.reread(station.context, tx, subject.account)
    if account is None:
        return refusals.UNKNOWN
    moment = current.conditions.moment
    state = account.lockout.seen_at(moment.now)
    refusal = state.barred(moment.now, subject.policy.retries_per_5_min)
    if not refusal:
        wrong_pin = account.person.wrong_factor(None, subject.pin)
        refusal = wrong_pin or _admit(tx, subject, current, match, fingerprints)
        state = state.charged(moment, wait_each=subject.policy.nist)
        if refusal:
            subject.charged = state
        else:
            state = state.accepted()
    save_lockout(tx, account, None, state)
    return refusal


def _needs_pin_first(subject: Subject) -> bool:
    if subject.pin is not None or subject.garbled:
        return False
    missing = subject.missing_factor(subject.seems_badge)
    return bool(missing) or subject.is_exempt


def _needs_pin_afterwards(subject: Subject, match: Match) -> bool:
    """With the fallback, every miss is asked, so the question does not show how near it was."""
    if subject.pin is not None or match.refusal or not (match.usable and subject.claim.discreet):
        return False
    if match.matched:  # A name with a digit in it was taken for a badge until now.
        return subject.missing_factor(subject.badge is not None) is not None
    return subject.policy.fallback_fmr(subject.place, badge=subject.seems_badge) > 0


def _is_their_pin(station: Station, subject: Subject, text: str) -> bool:
    """Tell a PIN from a swipe. A mismatch is no failure, but is rate-limited like a retry."""
    if subject.barred:
        return False
    if not subject.person.wrong_factor(None, text):
        return True
    with station.writing(subject.person_id) as (tx, account):
        state = read_lockout(tx, account, subject.counter, lock=True)
        save_lockout(tx, account, subject.counter, state.counted(station.context.clock()))
    return False


def _check(subject: Subject) -> Refusal | None:
    """Why the attempt is refused before anything is measured, if it is."""
    missing = subject.missing_factor(subject.seems_badge)
    refusal = subject.garbled or subject.conditions.shut or missing or subject.barred
    if refusal or subject.claim.discreet:
        return refusal
    return subject.conditions.no_entry(subject.person) or _lacks_reference(subject)


def _lacks_reference(subject: Subject) -> Refusal | None:
    return None if subject.skips_measurement else subject.no_reference


def _charge(station: Station, subject: Subject, prompts: Prompts) -> Refusal | None:
    """Store the attempt as a failure, so that cutting the power gains no free try."""
    with station.writing(subject.person_id) as (tx, account):
        moment = replace(subject.conditions.moment, now=station.context.clock())
        state = read_lockout(tx, account, subject.counter, lock=True).seen_at(moment.now)
        barred = state.barred(moment.now, subject.policy.retries_per_5_min)
        if barred:
            return barred
        state = state.charged(moment, wait_each=subject.policy.nist)
        save_lockout(tx, account, subject.counter, state)
    subject.charged = state
    prompts.on_charge(state)
    if subject.claim.discreet:
        return None  # A wrong PIN must not change the timing, so it is checked last.
    return _wrong_factor(subject)


def _wrong_factor(subject: Subject) -> Refusal | None:
    """Hashing a PIN is slow, so this runs outside the lock, and for an unknown ID too."""
    wrong = subject.person.wrong_factor(subject.badge, subject.pin)
    return refusals.LOST_BADGE if subject.lost_by else wrong


def _stopping_rule(subject: Subject) -> StoppingRule:
    """Where badge holders have the fallback, nobody else is held for longer than they are."""
    policy, place, scorer = subject.policy, subject.place, subject.scorer
    own, with_badge = (
        StoppingRule.of(scorer, policy.fmr, policy.fallback_fmr(place, badge=badge))
        for badge in (subject.seems_badge, True)
    )
    return replace(own, max_seconds=with_badge.max_seconds)


def _measure(
    subject: Subject,
    prompts: Prompts,
    fmr: float,
    rule: StoppingRule,
    before_first_comparison: Callable[[], Refusal | None],
) -> Match:
    """Take the signal and score its looks, until `rule` says to stop.

    `before_first_comparison` charges the attempt, and may refuse it. A step that raises `Refused`,
    as a liveness check does, is charged too.
    """
    match, best_score = Match(rule, warnings=_warnings(subject, fmr)), -math.inf
    scorer, candidates = subject.scorer, subject.candidates
    limit = min(prompts.seconds or math.inf, rule.max_seconds)
    with prompts.touch() as source:
        try:
            for seen in looks.observe(scorer.recognizer, source, limit, subject.notes):
                match.seconds, length, shown = seen.end, seen.end - seen.start, None
                if seen.sample and not match.usable:
                    match.refusal, match.usable = before_first_comparison(), True
                if match.refusal:
                    break
                if seen.sample and candidates.ids:
                    scores = scorer.scores(seen.sample.embedding, candidates.references)
                    score = float(scores.max())
                    shown = None if subject.no_reference else score
                    if score > best_score and shown is not None:
                        match.sample, match.span = seen.sample, (seen.start, seen.end)
                        match.score, match.nearest = score, candidates.ids[int(scores.argmax())]
                    best_score = max(best_score, score)
                match.retry = seen.retry or match.retry
                prompts.on_look(looks.Look(seen.end, rule.threshold, shown, seen.retry))
                if seen.sample and rule.stops(best_score, length):
                    break
        except Refused as refused:
            barred = None if match.usable else before_first_comparison()
            why = printable(" ".join(str(refused).split())) or "a step would not accept it"
            match.refusal = barred or refusals.SIGNAL_REFUSED.of(why)
        match.source, match.whole = looks.kind_of(source), source.so_far()
        match.warnings += looks.warnings_of(source)
    return match


def _warnings(subject: Subject, fmr: float) -> list[str]:
    notice = subject.scorer.recognizer.profile.notice
    warnings = [notice] if notice else []
    if subject.scorer.extrapolates(fmr):
        warnings.append(
            f"The threshold is extrapolated: it needs a false-match rate of {fmr:.2g} "
            "for each comparison, which is below what the calibration could measure."
        )
    return warnings + subject.candidates.warnings


def _decide(subject: Subject, match: Match) -> Result:
    if match.refusal:
        return match.refusal
    if not (match.usable or subject.skips_measurement):
        return Result("unusable", str(match.retry or "no signal"), outcome="retry")
    if subject.claim.discreet:
        wrong = _wrong_factor(subject)
        if refusal := _lacks_reference(subject) or wrong:
            return refusal
    if subject.skips_measurement:
        return refusals.EXEMPT
    if match.matched:
        return refusals.MATCH
    has_fallback = subject.policy.fallback_fmr(subject.place, badge=bool(subject.badge))
    if has_fallback and subject.pin is not None and match.reaches(match.rule.step_up_threshold):
        return refusals.STEP_UP
    return refusals.NO_MATCH if subject.candidates.ids else refusals.NOBODY_ENROLLED


def _fingerprints(subject: Subject, match: Match, result: Result) -> list[bytes]:
    """For the replay guard. They are slow to make, so make them before taking a lock."""
    guarded = result.outcome == "accept" and subject.policy.replay_guard
    if not (guarded and match.whole and match.sample):
        return []
    return references.fingerprints_of(subject.scorer.recognizer, match.whole, *match.span)


def _commit(
    station: Station, subject: Subject, match: Match, result: Result, prompts: Prompts
) -> tuple[Decision, float]:
    """Give the rules the last word under a lock, and write the count and the audit with it.

    Also gives the `time.monotonic()` at which the person was last known to be at the door.
    """
    fingerprints = _fingerprints(subject, match, result)
    with station.writing(subject.person_id) as (tx, account):
        current = subject.reread(station.context, tx, account)
        if result.outcome == "accept":
            result = _admit(tx, subject, current, match, fingerprints) or result
        if result.outcome == "accept" and account:
            _learn(station, tx, account, current, match)
        before = read_lockout(tx, account, subject.counter, lock=True)
        after = _settled(before, current, match, result)
        if after != before:
            save_lockout(tx, account, subject.counter, after)
        last_seen = time.monotonic()
        decision = _audit(station, tx, current, match, result, prompts)
    if decision.accepted:
        subject.charged = None
    return decision, last_seen


def _admit(
    tx: Transaction, subject: Subject, current: Subject, match: Match, fingerprints: list[bytes]
) -> Refusal | None:
    """Check an accept against the person and the rules as they are now, and remember its signal."""
    account, person, recognizer = current.account, current.person, subject.scorer.recognizer
    if account is None:
        return refusals.UNKNOWN
    has_badge, has_pin = subject.badge is not None, subject.pin is not None
    missing = current.missing_factor(has_badge)
    refusal = current.conditions.shut or missing or current.conditions.no_entry(person)
    if refusal:
        return refusal
    if has_badge and person.badge != subject.badge:
        return refusals.CHANGED
    if has_pin and person.pin != subject.person.pin:
        return refusals.CHANGED
    if match.sample is None:
        return None if current.is_exempt else refusals.CHANGED
    enrolled = _unchanged_reference(tx, account, subject)
    if enrolled is None:
        return refusals.CHANGED
    if not references.use_probe(tx, account, recognizer, enrolled.templates, fingerprints):
        return refusals.REPLAYED
    enrolled.save(tx, account, recognizer)
    references.save_notes(tx, account, recognizer, match.sample)
    return None


def _unchanged_reference(
    tx: Transaction, account: Account, subject: Subject
) -> references.PersonReference | None:
    """Their enrollment, unless it is no longer the one that was compared."""
    recognizer, enrolled = subject.scorer.recognizer, subject.enrolled
    if enrolled:
        key, day = recognizer.profile.template_key, subject.latest_learned
        unlearned = day is not None and day not in LEARNED.numbers(tx, account, key)
        replaced = enrolled.number not in REFERENCES.numbers(tx, account, key)
        return None if unlearned or replaced else enrolled
    with contextlib.suppress(references.NotEnrolled):  # A search has compared the reference alone.
        enrolled = references.PersonReference.load(tx, account, recognizer)
        if subject.candidates.holds(account.id, enrolled.reference):
            return enrolled
    return None


def _learn(
    station: Station, tx: Transaction, account: Account, subject: Subject, match: Match
) -> None:
    """Learn a day, but only from a live signal that came with the person's badge or PIN."""
    recognizer, moment, with_pin = station.recognizer, subject.conditions.moment, bool(subject.pin)
    vouched = match.source == "live" and (subject.badge or with_pin)
    if not (vouched and subject.policy.learn and moment.trusted):
        return
    if not (match.sample and subject.enrolled and match.score is not None):
        return
    supervised = [references.embedding_of(recognizer, each) for each in subject.enrolled.templates]
    if not learning.should_learn(
        subject.scorer, match.rule, supervised, match.sample.embedding, match.score, by_pin=with_pin
    ):
        return
    template = references.template_of(recognizer, match.sample, moment.now, None)
    template = replace(template, with_pin=with_pin, by_pin=not match.matched)
    day = datetime.fromtimestamp(moment.now, station.context.zone).toordinal()
    if references.learn(tx, account, recognizer, day, template):
        how = "a confident accept" if match.matched else "a second chance, for review"
        station.context.log(tx, "learn", f"a day, from {how}", account=account)


def _settled(state: LockoutState, subject: Subject, match: Match, result: Result) -> LockoutState:
    """The failure count once the result is known, with what an operator may ask of a miss."""
    now = subject.conditions.moment.now
    if result.outcome == "accept":
        return state.accepted()
    if result.outcome == "retry":
        return state.counted(now)
    if result.retry_after_s:
        return state.seen_at(now)
    if subject.counter is not None or match.sample is None or match.matched:
        return state
    near = min(subject.scorer.threshold(NEAR_MISS_FMR), match.rule.step_up_threshold)
    return state.missed(Miss(now, match.reaches(near), *vitals(match.sample.signal)))


def _audit(
    station: Station,
    tx: Transaction,
    subject: Subject,
    match: Match,
    result: Result,
    prompts: Prompts,
) -> Decision:
    context, accepted, reason = station.context, result.outcome == "accept", result.reason
    opened = accepted and subject.policy.opens_for(subject.place)
    # Asked only now: a slow store can hold an accept back until someone else is at the door.
    if opened and not prompts.still_there():
        opened, reason = False, f"{reason}; not opened, since they had left"
    decision = Decision(
        outcome=result.outcome,
        person=subject.person.name or subject.claim.name,
        reason=reason,
        score=match.score,
        threshold=None if match.score is None else match.rule.threshold,
        seconds=match.seconds,
        door=context.site.door.door,
        time=show_time(context.clock(), context.zone),
        badge=subject.person.badge if accepted else None,
        warnings=tuple(match.warnings),
        code=result.code,
        source=match.source,
        retry_after_s=result.retry_after_s,
        opened=opened,
    )
    context.log_decision(tx, subject.claim.action, decision, subject.account)
    if subject.claim.action == "identify" and result.outcome in ("reject", "retry"):
        return replace(decision, person=None)
    return decision


@contextlib.contextmanager
def _reporting(station: Station, subject: Subject) -> Iterator[None]:
    """Report a lost badge, a new lock and an error, however the attempt ends."""
    loser = subject.lost_by
    if loser:
        station.alerts.send("lost_badge", "Someone tried a lost badge.", person=loser.id)
    try:
        with _auditing_errors(station, subject.claim, subject.person_id):
            yield
    finally:
        if subject.charged and subject.charged.failures % FAILURES_PER_LOCK == 0:
            whose = "" if subject.account else ", for an ID that nobody has"
            reason = f"{subject.charged.failures} failures in a row{whose}."
            station.alerts.send("lockout", reason, person=subject.person_id)
        if loser:  # Audited only now, since a delay at the start would give the badge away.
            with contextlib.suppress(StoreError), station.writing(loser.id) as (tx, who):
                reason = "a lost badge of theirs was tried"
                station.context.log(tx, "badge", reason, outcome="refused", account=who)


@contextlib.contextmanager
def _auditing_errors(station: Station, claim: Claim, person: bytes | None = None) -> Iterator[None]:
    try:
        yield
    except AuthcoreError as error:
        if not isinstance(error, StoreError):
            with contextlib.suppress(StoreError), station.writing(person) as (tx, who):
                kind = type(error).__name__  # Not its message, which could name the person.
                station.context.log(tx, claim.action, kind, outcome="error", account=who)
        raise
