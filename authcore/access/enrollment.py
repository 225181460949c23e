"""Turning recordings into a person's templates."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from authcore.access import codes, grants, replays
from authcore.access.codes import check_mode
from authcore.access.context import SiteContext
from authcore.access.gallery import NotEnrolled, reference_from
from authcore.access.learned import template_of
from authcore.access.ledger import Ledger, save_notes
from authcore.errors import InputError, Refused, Retry, UnlikeEarlierDays
from authcore.policy.person import Consent, Person
from authcore.recognition.calibration import per_comparison
from authcore.recognition.one_heart import consistent, enrollment_samples
from authcore.recognition.recognizer import Embedding
from authcore.recognition.scorer import Scorer
from authcore.signal import Signal
from authcore.store import people
from authcore.store.kinds import Mode
from authcore.store.people import Account
from authcore.store.records import LEARNED, REFERENCES, TEMPLATES, Reference, Template
from authcore.store.sealing import Tampered
from authcore.store.store import Transaction

MAX_TEMPLATES = 20
LONGEST_S = 3600.0
_MOST_SAMPLES = 4_000_000
"""Of each recording. More would add nothing to a template, and take much memory."""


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
    """What `--add` and `--replace` ask for."""
    if add and replace:
        raise InputError("--add keeps earlier templates and --replace drops them; pass only one.")
    return "add" if add else "replace" if replace else "new"


def newcomer_warnings(context: SiteContext, tx: Transaction, name: str) -> list[str]:
    """A misspelt name makes a second person, whom the first one's groups do not bind."""
    if not context.rules(tx).groups or people.id_of(tx, name):
        return []
    return [
        f"{name} is a new name, in no group, and so has access to every door at any time; "
        "check its spelling, or use `authcore people set --groups`."
    ]


class Enroller:
    """Checks one person's recordings, and stores them all or not at all."""

    def __init__(self, ledger: Ledger, name: str, mode: Mode) -> None:
        self._ledger, self._context, self._recognizer = ledger, ledger.context, ledger.recognizer
        self._profile, self._name, self._mode = ledger.recognizer.profile, name, mode

    def check(self) -> None:
        """Refuse now what would be refused after the recording."""
        with self._audited(), self._context.store.transaction("read") as tx:
            account = people.by_name(tx, self._name)
            grants.check_credential_change(self._context, tx, account)
            check_mode(account, self._profile.modality, self._mode)

    def enroll(
        self,
        recordings: Sequence[Signal],
        consent: str,
        warnings: Sequence[str] = (),
        *,
        seconds: float | None = None,
        code: str | None = None,
        override: bool = False,
    ) -> Enrollment:
        """Enrol from the first `seconds` of each recording, an hour at most. It spends `code`."""
        context, recognizer, modality = self._context, self._recognizer, self._profile.modality
        held_s = (_MOST_SAMPLES / len(whole.channels) / whole.rate_hz for whole in recordings)
        limit = min(seconds or math.inf, LONGEST_S, *held_s)
        signals = [whole.crop(0, limit) for whole in recordings]
        with context.store.transaction("read") as tx:
            scorer, fmr = self._ledger.scoring.current(tx), context.policy(tx).fmr
            warnings = [*warnings, *newcomer_warnings(context, tx, self._name)]
        with self._audited():
            calibration = scorer.calibration if scorer else None
            samples = enrollment_samples(recognizer, signals, calibration)
            embedding = recognizer.combine([sample.embedding for sample in samples])
            warnings = [*filter(None, [self._profile.notice]), *warnings]
            if any(min(whole.seconds, seconds or math.inf) > limit for whole in recordings):
                part = "hour" if limit == LONGEST_S else f"{limit:.0f} s"
                warnings.append(f"Only the first {part} of a recording is enrolled.")
            warnings += self._lookalikes(embedding, scorer, fmr)
            each = [replays.sketches_of(recognizer, whole, 0, limit) for whole in recordings]
            templates = [
                template_of(recognizer, sample, context.clock(), next(iter(sketches), None))
                for sample, sketches in zip(samples, each, strict=True)
            ]
            with context.store.transaction("exclusive") as tx:
                account = people.by_name(tx, self._name)
                if code is None:
                    grants.check_credential_change(context, tx, account)
                else:
                    codes.spend(tx, code, context.moment(tx))
                check_mode(account, modality, self._mode)
                account = account or people.add(tx, [Person(self._name, context.clock())])[0]
                earlier = self._earlier(tx, account)
                unlike = self._mode == "add" and self._is_unlike(earlier, embedding, scorer)
                if unlike and not override:
                    raise UnlikeEarlierDays(self._name)
                kept = [*(earlier if self._mode == "add" else []), *templates][-MAX_TEMPLATES:]
                self._store(tx, account, kept, consent)
                sketches = [whole for of_one in each for whole in of_one[1:]]
                sketches += [t.sketch for t in (*earlier, *templates) if t.sketch and t not in kept]
                replays.remember(tx, account, modality, sketches)
                save_notes(tx, account, modality, samples[-1])
                overridden = ", override: unlike their earlier days" if unlike else ""
                context.log(tx, "enroll", f"{self._mode}, {modality}{overridden}", account=account)
        self._ledger.scoring.renew()
        epochs = sum(int(s.signal.epochs.kept.sum()) for s in samples if s.signal.epochs)
        used = sum(signal.seconds for signal in signals)
        return Enrollment(self._name, modality, len(kept), epochs, used, tuple(warnings))

    @contextlib.contextmanager
    def _audited(self) -> Iterator[None]:
        """Write down an enrolment that is turned away: it may have been an attempt to take over."""
        try:
            yield
        except (Retry, Refused) as error:
            retry = isinstance(error, Retry)
            why = f": {error.reason}" if isinstance(error, Retry) else ""
            with self._context.store.transaction("write") as tx:
                id = people.id_of(tx, self._name)
                self._context.log(
                    tx,
                    "enroll",
                    f"{self._mode}, {self._profile.modality}{why}",
                    outcome="retry" if retry else "refused",
                    account=people.by_id(tx, id, lock=True) if id else None,
                )
            raise

    def _lookalikes(self, embedding: Embedding, scorer: Scorer | None, fmr: float) -> list[str]:
        if scorer is None:
            return ["This profile needs `authcore calibrate` before it can decide."]
        matrix = self._ledger.gallery.current()
        if not matrix.ids:
            return list(matrix.warnings)
        scores = scorer.scores(embedding, matrix.references, matrix.ids)
        # The rate of a whole search, or in a large site everyone would resemble someone.
        threshold = scorer.threshold(per_comparison(fmr, len(matrix.ids)))
        rows = [row for row in scores.argsort()[:-5:-1] if scores[row] >= threshold]
        with self._context.store.transaction("read") as tx:
            found = [people.by_id(tx, matrix.ids[row]) for row in rows]
        return [
            f"{self._name} matches {other.person.name}, who is already enrolled; "
            "check that they are not the same person."
            for other in found
            if other and other.person.name != self._name
        ] + list(matrix.warnings)

    def _earlier(self, tx: Transaction, account: Account) -> list[Template]:
        try:
            return list(TEMPLATES.get(tx, account, self._profile.modality).values())
        except Tampered:
            if self._mode == "replace":  # That is how a damaged enrolment is mended.
                return []
            raise

    def _is_unlike(
        self, earlier: list[Template], embedding: Embedding, scorer: Scorer | None
    ) -> bool:
        try:
            both = [reference_from(self._recognizer, earlier), embedding] if earlier else []
        except NotEnrolled as problem:
            raise Refused(f"No day can be added for {self._name}: {problem}.") from None
        return not consistent(self._recognizer, both, scorer.calibration if scorer else None)

    def _store(
        self, tx: Transaction, account: Account, templates: list[Template], consent: str
    ) -> None:
        modality = self._profile.modality
        reference = Reference.of(self._profile.model, reference_from(self._recognizer, templates))
        for records in (TEMPLATES, REFERENCES) + (() if self._mode == "add" else (LEARNED,)):
            records.delete(tx, account, modality)
        for number, template in enumerate(templates):
            TEMPLATES.add(tx, account, modality, number, template)
        REFERENCES.add(tx, account, modality, people.next_revision(tx), reference)
        person = dataclasses.replace(
            account.person,
            templates={**account.person.templates, modality: len(templates)},
            consent=Consent(self._context.clock(), consent),
        )
        people.save_details(tx, account, person)
