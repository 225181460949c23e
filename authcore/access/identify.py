"""A search among everyone. Until it finds someone, its failures count against the device."""

import dataclasses
import time

from authcore.access.authenticate import Match, Prompts, admit, audit, measure, reporting
from authcore.access.subject import Claim, Station, Subject, begin, read_lockout, save_lockout
from authcore.decision import Decision
from authcore.policy import refusals
from authcore.policy.policy import Place
from authcore.policy.refusals import Refusal, Result
from authcore.recognition.calibration import per_comparison
from authcore.recognition.scorer import StoppingRule
from authcore.store.store import Transaction


def identify(station: Station, claim: Claim, prompts: Prompts, place: Place | None) -> Decision:
    """Decide who this is, and open the door if `place` has one. There is no PIN fallback.

    Raises:
        AuthcoreError: The store, the sensor or a plugin failed. No door opens.
    """
    with station.context.door_store.transaction("read") as tx:
        subject = begin(station, tx, claim, place)
        policy, moment = subject.policy, subject.conditions.moment
        device = tx.head_file.read().device
        misses, retries = b"misses" + device, b"retries" + device
        limits = {misses: policy.identify_misses_per_5_min, retries: policy.retries_per_5_min}
        refusal = subject.conditions.shut or policy.missing_factor(place, pin=claim.pin)
        for counter, limit in limits.items():
            refusal = refusal or read_lockout(tx, None, counter).search_barred(moment.now, limit)
    subject.candidates = station.gallery.current()

    def charge() -> Refusal | None:
        nonlocal moment
        with station.writing(None) as (tx, _):
            moment = dataclasses.replace(moment, now=station.context.clock())
            state = read_lockout(tx, None, misses, lock=True).seen_at(moment.now)
            if barred := state.search_barred(moment.now, limits[misses]):
                return barred
            save_lockout(tx, None, misses, state.search_charged(moment, limits[misses]))
        return None

    with reporting(station, subject):
        match = Match(refusal=refusal)
        if not refusal:
            fmr = per_comparison(policy.fmr, len(subject.candidates.ids))
            match = measure(subject, prompts, fmr, StoppingRule.of(subject.scorer, fmr), charge)
        result = _decide(subject, match)
        found = result.outcome == "accept"
        fingerprints = match.fingerprints(subject) if found else []
        with station.writing(match.nearest if found else None) as (tx, subject.account):
            if found:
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
            decision = audit(station, tx, subject, match, result, prompts)
        if subject.reaches_outputs(decision):
            station.outputs.send(decision, prompts.on_output_failure, last_seen)
    return decision


def _decide(subject: Subject, match: Match) -> Result:
    if match.refusal:
        return match.refusal
    if not match.usable:
        return match.unusable
    if match.matched:
        return refusals.MATCH
    return refusals.NO_MATCH if subject.candidates.ids else refusals.NOBODY_ENROLLED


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
        refusal = wrong_pin or admit(tx, subject, current, match, fingerprints)
        state = state.charged(moment, wait_each=subject.policy.nist)
        if refusal:
            subject.charged = state
        else:
            state = state.accepted()
    save_lockout(tx, account, None, state)
    return refusal
