"""Turning recordings into a person's templates."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from authcore.access import replays
from authcore.access.attempt import save_notes
from authcore.access.context import SiteContext
from authcore.access.gallery import Gallery, reference_from
from authcore.errors import InputError, Refused, Retry
from authcore.recognition.calibration import Calibration, per_comparison
from authcore.recognition.one_heart import consistent, enrolment_samples
from authcore.recognition.recognizer import Embedding, Recognizer, Sample
from authcore.signal import Signal
from authcore.site.person import Consent, Person
from authcore.store import people
from authcore.store.people import Account
from authcore.store.records import REFERENCES, TEMPLATES, Array, Reference, Template
from authcore.store.store import Transaction

Mode = Literal["new", "add", "replace"]
MAX_TEMPLATES = 20
BY_OPERATOR = "confirmed by the operator"


@dataclass(frozen=True)
class Enrolment:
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


def check_mode(account: Account | None, modality: str, mode: Mode) -> None:
    """Refuse to enrol someone twice unless told how."""
    if account and mode == "new" and modality in account.person.templates:
        raise Refused(
            f"{account.person.name} is already enrolled; "
            "pass --add to keep their templates, or --replace to drop them."
        )


class Enroller:
    """Checks recordings, and stores them all or not at all."""

    def __init__(self, context: SiteContext, recognizer: Recognizer, gallery: Gallery) -> None:
        self._context = context
        self._recognizer = recognizer
        self._gallery = gallery
        self._profile = recognizer.profile

    def enroll(
        self,
        name: str,
        recordings: Sequence[Signal],
        mode: Mode,
        consent: str,
        warnings: Sequence[str] = (),
        authorize: Callable[[Transaction], None] | None = None,
        seconds: float | None = None,
    ) -> Enrolment:
        """Enrol from the first `seconds` of each recording, or from all of it.

        `authorize` runs within the transaction that stores, and may refuse it.
        """
        context, profile = self._context, self._profile
        signals = [whole.crop(0, seconds or math.inf) for whole in recordings]
        with context.store.transaction("read") as tx:
            calibration = context.calibration(tx, profile)
        samples = enrolment_samples(self._recognizer, signals, calibration)
        embeddings = [sample.embedding for sample in samples]
        warnings = [*filter(None, [profile.notice]), *warnings]
        if calibration is None:
            warnings.append("This profile needs `authcore calibrate` before it can decide.")
        else:
            warnings += self._lookalikes(name, self._recognizer.combine(embeddings), calibration)
        each = [replays.sketches_of(self._recognizer, r, seconds or math.inf) for r in recordings]
        templates = [self._template(*pair) for pair in zip(samples, each, strict=True)]
        sketches = [whole for of_one in each for whole in of_one[1:]]
        with context.store.transaction("exclusive") as tx:
            if authorize:
                authorize(tx)
            account = people.by_name(tx, name) or people.add(tx, [Person(name, context.clock())])[0]
            check_mode(account, profile.modality, mode)
            earlier = list(TEMPLATES.get(tx, account, profile.modality).values())
            if mode == "add" and earlier:
                self._check_addition(name, earlier, embeddings, calibration)
            kept = [*(earlier if mode == "add" else []), *templates][-MAX_TEMPLATES:]
            self._store(tx, account, kept, consent)
            sketches += [t.sketch for t in (*earlier, *templates) if t.sketch and t not in kept]
            replays.remember(tx, account, profile.modality, sketches)
            save_notes(tx, account, profile.modality, samples[-1])
            context.log(tx, "enroll", f"{mode}, {profile.modality}", account=account)
        epochs = sum(int(s.signal.epochs.kept.sum()) for s in samples if s.signal.epochs)
        used = sum(signal.seconds for signal in signals)
        return Enrolment(name, profile.modality, len(kept), epochs, used, tuple(warnings))

    def _lookalikes(self, name: str, embedding: Embedding, calibration: Calibration) -> list[str]:
        matrix = self._gallery.current()
        if not matrix.ids:
            return []
        scores = self._recognizer.compare(embedding, matrix.references)
        # The rate of a whole search, or in a large site everyone would resemble someone.
        fmr = per_comparison(self._context.site.policy.fmr, len(matrix.ids))
        rows = [
            row for row in scores.argsort()[:-5:-1] if scores[row] >= calibration.threshold(fmr)
        ]
        with self._context.store.transaction("read") as tx:
            found = [people.by_id(tx, matrix.ids[row]) for row in rows]
        return [
            f"{name} matches {other.person.name}, who is already enrolled; "
            "check that they are not the same person."
            for other in found
            if other and other.person.name != name
        ]

    def _check_addition(
        self,
        name: str,
        earlier: list[Template],
        embeddings: list[Embedding],
        calibration: Calibration | None,
    ) -> None:
        recognizer = self._recognizer
        both = [reference_from(recognizer, earlier), recognizer.combine(embeddings)]
        if not consistent(recognizer, both, calibration):
            raise Retry(
                "inconsistent",
                f"this is unlike {name}'s earlier templates; check who it is, or replace them",
            )

    def _template(self, sample: Sample, sketches: Sequence[bytes]) -> Template:
        profile = self._profile
        arrays = {name: Array.of(array) for name, array in sample.features.items()}
        sketch = sketches[0] if sketches else None
        return Template(self._context.clock(), profile.digest, profile.model, arrays, sketch)

    def _store(
        self, tx: Transaction, account: Account, templates: list[Template], consent: str
    ) -> None:
        modality = self._profile.modality
        reference = Reference.of(self._profile.model, reference_from(self._recognizer, templates))
        TEMPLATES.delete(tx, account, modality)
        REFERENCES.delete(tx, account, modality)
        for number, template in enumerate(templates):
            TEMPLATES.add(tx, account, modality, number, template)
        REFERENCES.add(tx, account, modality, people.next_revision(tx), reference)
        person = dataclasses.replace(
            account.person,
            templates={**account.person.templates, modality: len(templates)},
            consent=Consent(self._context.clock(), consent),
        )
        people.save_details(tx, account, person)
