"""Enrolling a person, by an operator or by a single-use code. All of it is stored, or nothing."""

import contextlib
import dataclasses
import math
import re
import secrets
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass

from authcore.access import credentials, references
from authcore.access.context import SiteContext
from authcore.access.references import reference_from, save_notes
from authcore.access.subject import Station
from authcore.errors import InputError, PluginError, Refused, Retry, UnlikeEarlierDays
from authcore.policy.person import Consent, Person, PinHash
from authcore.policy.refusals import CLOCK
from authcore.policy.schedule import CLOCK_SLACK_S, Moment, show_time
from authcore.recognition.calibration import per_comparison
from authcore.recognition.consistency import consistent, enrollment_samples
from authcore.recognition.recognizer import Embedding
from authcore.recognition.scorer import Scorer
from authcore.signal import Signal
from authcore.store import people
from authcore.store.keys import Tampered
from authcore.store.kinds import CODES, Invitation, Mode
from authcore.store.people import Account
from authcore.store.records import LEARNED, REFERENCES, TEMPLATES, Reference, Template
from authcore.store.store import Transaction

MAX_TEMPLATES = 20
LONGEST_S = 3600.0
CODE_LIFETIME_S = 15 * 60
SPENT_CODE = "That code has run out, or was used or withdrawn; ask for a new one."
_MOST_SAMPLES = 4_000_000
"""Of each recording. More would add nothing to a template, and take much memory."""


@dataclass(frozen=True)
class Enrollee:
    """Who is being enrolled, and on what terms. A `code` stands in for an operator."""

    name: str
    mode: Mode
    consent: str
    pin: PinHash | None = None
    code: str | None = None
    override: bool = False


@dataclass(frozen=True)
class Enrollment:
    """What was stored. `epochs` counts the beats, or other cuts, that were kept."""

    person: str
    modality: str
    templates: int
    epochs: int
    seconds: float
    warnings: tuple[str, ...]


def mode_of(add: bool, replace: bool) -> Mode:
    """What `--add` and `--replace` ask for. Raises `InputError` for both."""
    if add and replace:
        raise InputError("--add keeps earlier templates and --replace drops them; pass only one.")
    if replace:
        return "replace"
    return "add" if add else "new"


def newcomer_warnings(context: SiteContext, tx: Transaction, name: str) -> list[str]:
    """A misspelt name makes a second person, whom the first one's groups do not bind."""
    if not context.rules(tx).groups or people.id_of(tx, name):
        return []
    return [
        f"{name} is a new name, in no group, and so has access to every door at any time; "
        "check its spelling, or use `authcore people set --groups`."
    ]


def check(station: Station, enrollee: Enrollee) -> None:
    """Raise `Refused` before the recording, if `enroll` would raise it afterwards."""
    with _audited(station, enrollee), station.context.store.transaction("read") as tx:
        _authorize(station, tx, enrollee)


def enroll(
    station: Station, enrollee: Enrollee, recordings: Sequence[Signal], seconds: float | None = None
) -> Enrollment:
    """Store a template from the first `seconds` of each recording, and use up the enrollee's code.

    Raises:
        Retry: A recording is unusable, or they do not all look like one person.
        Refused: The person is enrolled already, the caller may not change them, or a step refused.
    """
    context, recognizer, profile = station.context, station.recognizer, station.recognizer.profile
    wanted_s = seconds or math.inf
    fitting_s = (_MOST_SAMPLES / len(whole.channels) / whole.rate_hz for whole in recordings)
    limit = min(wanted_s, LONGEST_S, *fitting_s)
    signals = [whole.crop(0, limit) for whole in recordings]
    warnings = [profile.notice] if profile.notice else []
    if any(min(whole.seconds, wanted_s) > limit for whole in recordings):
        part = "hour" if limit == LONGEST_S else f"{limit:.0f} s"
        warnings.append(f"Only the first {part} of a recording is enrolled.")
    with context.store.transaction("read") as tx:
        scorer, fmr = station.scoring.current(tx), context.policy(tx).fmr
        warnings += newcomer_warnings(context, tx, enrollee.name)
    calibration = scorer.calibration if scorer else None

    with _audited(station, enrollee):
        others = bool(station.gallery.current().ids)
        samples = enrollment_samples(recognizer, signals, calibration, others_enrolled=others)
        embedding = recognizer.combine([sample.embedding for sample in samples])
        warnings += _lookalikes(station, enrollee.name, embedding, scorer, fmr)
        templates, used = [], []
        for sample, whole in zip(samples, recordings, strict=True):
            fingerprints = references.fingerprints_of(recognizer, whole, 0, limit)
            first = fingerprints[0] if fingerprints else None
            templates.append(references.template_of(recognizer, sample, context.clock(), first))
            used += fingerprints[1:]
        with context.store.transaction("exclusive") as tx:
            account, code = _authorize(station, tx, enrollee), enrollee.code
            if code is not None:
                valid = find_code(tx, code, context.moment(tx))
                if not (valid and CODES.delete(tx, _code_id(tx, code))):
                    raise Refused(SPENT_CODE)
            if account is None:
                (account,) = people.add(tx, [Person(enrollee.name, context.clock())])
            earlier = _earlier_templates(tx, account, profile.template_key, enrollee.mode)
            kept, reason = templates, f"{enrollee.mode}, {profile.template_key}"
            if enrollee.mode == "add" and earlier:
                kept = earlier + templates
                both = [reference_from(recognizer, earlier), embedding]
                if not consistent(recognizer, both, calibration):
                    if not enrollee.override:
                        raise UnlikeEarlierDays(enrollee.name)
                    reason += ", override: unlike their earlier days"
            kept = kept[-MAX_TEMPLATES:]
            _store(station, tx, account, enrollee, kept)
            used += [t.sketch for t in (*earlier, *templates) if t.sketch and t not in kept]
            references.remember_fingerprints(tx, account, profile.template_key, used)
            save_notes(tx, account, recognizer, samples[-1])
            context.log(tx, "enroll", reason + ", PIN set" * bool(enrollee.pin), account=account)
    station.scoring.renew()
    epochs = sum(int(s.signal.epochs.kept.sum()) for s in samples if s.signal.epochs)
    total_s = sum(signal.seconds for signal in signals)
    return Enrollment(enrollee.name, profile.modality, len(kept), epochs, total_s, tuple(warnings))


def _authorize(station: Station, tx: Transaction, enrollee: Enrollee) -> Account | None:
    account = people.by_name(tx, enrollee.name)
    if enrollee.code is None:  # `find_code` makes the same check of whoever issued a code.
        credentials.check_credential_change(station.context, tx, account)
    _check_mode(account, station.recognizer.profile.template_key, enrollee.mode)
    return account


@contextlib.contextmanager
def _audited(station: Station, enrollee: Enrollee) -> Iterator[None]:
    """Audit an enrollment that is turned away: it may have been an attempt at a takeover."""
    try:
        yield
    except (Retry, Refused, PluginError) as error:
        outcome, reason = "refused", f"{enrollee.mode}, {station.recognizer.profile.template_key}"
        if isinstance(error, Retry):
            outcome, reason = "retry", f"{reason}: {error.reason}"
        elif isinstance(error, PluginError):
            outcome, reason = "error", f"{reason}: PluginError"
        with station.context.store.transaction("write") as tx:
            id = people.id_of(tx, enrollee.name)
            account = people.by_id(tx, id, lock=True) if id else None
            station.context.log(tx, "enroll", reason, outcome=outcome, account=account)
        raise


def _lookalikes(
    station: Station, name: str, embedding: Embedding, scorer: Scorer | None, fmr: float
) -> list[str]:
    if scorer is None:
        return ["This profile needs `authcore calibrate` before it can decide."]
    everyone = station.gallery.current()
    if not everyone.ids:
        return everyone.warnings
    scores = scorer.scores(embedding, everyone.references)
    # The rate of a whole search, or in a large site everyone would resemble someone.
    threshold = scorer.threshold(per_comparison(fmr, len(everyone.ids)))
    rows = [row for row in scores.argsort()[:-5:-1] if scores[row] >= threshold]
    with station.context.store.transaction("read") as tx:
        found = [people.by_id(tx, everyone.ids[row]) for row in rows]
    return [
        f"{name} matches {other.person.name}, who is already enrolled; "
        "check that they are not the same person."
        for other in found
        if other and other.person.name != name
    ] + everyone.warnings


def _earlier_templates(tx: Transaction, account: Account, key: str, mode: Mode) -> list[Template]:
    try:
        return list(TEMPLATES.get(tx, account, key).values())
    except Tampered:
        if mode == "replace":  # That is how a damaged enrollment is mended.
            return []
        raise


def _store(
    station: Station, tx: Transaction, account: Account, enrollee: Enrollee, kept: list[Template]
) -> None:
    profile, person = station.recognizer.profile, account.person
    key = profile.template_key
    TEMPLATES.delete(tx, account, key)
    REFERENCES.delete(tx, account, key)
    if enrollee.mode != "add":
        LEARNED.delete(tx, account, key)
    if enrollee.pin and person.pin:  # Whoever knew the old PIN may have got in with it.
        references.discard_learned(tx, account, only_provisional=True)
    for number, template in enumerate(kept):
        TEMPLATES.add(tx, account, key, number, template)
    reference = Reference.of(profile.model, reference_from(station.recognizer, kept))
    REFERENCES.add(tx, account, key, people.next_revision(tx), reference)
    person = dataclasses.replace(
        person,
        templates={**person.templates, key: len(kept)},
        consent=Consent(station.context.clock(), enrollee.consent),
        pin=enrollee.pin or person.pin,
    )
    people.save_details(tx, account, person)
    # Misses against the earlier templates are no longer a reason for advice.
    people.save_lockout(tx, account, dataclasses.replace(account.lockout, outcomes=(), misses=()))


def _check_mode(account: Account | None, modality: str, mode: Mode) -> None:
    if account and mode == "new" and modality in account.person.templates:
        raise Refused(
            f"{account.person.name} is already enrolled; "
            "pass --add to keep their templates, or --replace to drop them."
        )


def issue_codes(
    context: SiteContext,
    tx: Transaction,
    invited: Mapping[str, Account | None],
    modality: str,
    mode: Mode,
    begins: float,
    ends: float,
) -> dict[str, str]:
    """A new code for each of these people, by name, which replaces any earlier one."""
    moment = context.moment(tx)
    if not moment.trusted:
        raise Refused(f"No code would work ({CLOCK.reason}).")
    revoke_codes(tx, invited.keys(), moment.now)
    made, until = {}, show_time(ends, context.zone)
    by_admin = credentials.is_admin(context)
    for name, account in invited.items():
        credentials.check_credential_change(context, tx, account)
        _check_mode(account, modality, mode)
        code = _unused_code(tx)
        CODES.put(tx, _code_id(tx, code), Invitation(name, modality, mode, ends, begins, by_admin))
        context.log(tx, "invite", f"{mode}, {modality}, until {until}", account=account)
        made[name] = code
    return made


def _unused_code(tx: Transaction) -> str:
    while True:
        code = "-".join(f"{secrets.randbelow(10_000):04}" for _ in range(3))
        if not CODES.get(tx, _code_id(tx, code)):
            return code


def find_code(tx: Transaction, typed: str, moment: Moment) -> Invitation | None:
    """What `typed` allows now, if it is a code."""
    found = CODES.get(tx, _code_id(tx, typed))
    in_time = found and found.issued - CLOCK_SLACK_S <= moment.now <= found.expires
    if not (found and in_time and moment.trusted):
        return None
    # An enroller's code stops working once an admin grants its person a log-in or an exemption.
    if not found.by_admin and credentials.grant_of(tx, people.by_name(tx, found.name), moment.now):
        return None
    return found


def revoke_codes(tx: Transaction, names: Set[str], now: float) -> None:
    """Delete these people's codes, and every expired one, since each holds a name."""
    for id, invitation in CODES.all(tx).items():
        if invitation.name in names or invitation.expires < now:
            CODES.delete(tx, id)


def _code_id(tx: Transaction, typed: str) -> bytes:
    return tx.keys.lookup("code", re.sub(r"[\s-]", "", typed).encode(errors="replace"))
