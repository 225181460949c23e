"""What a person is compared with: their templates, learned days and replay history."""

import contextlib
import itertools
import json
import math
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from authcore.access.context import SiteContext
from authcore.errors import PluginError, Refused, Retry
from authcore.recognition import learning
from authcore.recognition.inspection import vitals
from authcore.recognition.learning import LearnedDay
from authcore.recognition.recognizer import Embedding, Recognizer, Sample
from authcore.signal import Signal
from authcore.store import people, records
from authcore.store.keys import Tampered
from authcore.store.people import Account
from authcore.store.records import LEARNED, NOTES, REFERENCES, SKETCHES, TEMPLATES, Template
from authcore.store.store import Transaction
from authcore.text import counted

_SAVED_PER_COMMIT = 200
REPLAY_HISTORY = 500
_NEGLIGIBLE_S = 0.5
_PIECE_S = 1800.0


class NotEnrolled(Refused):
    """A person has no template that this profile can use."""


def reference_from(recognizer: Recognizer, templates: Iterable[Template]) -> Embedding:
    """Embed stored features with today's model."""
    try:
        return recognizer.combine([recognizer.embed(t.features) for t in templates])
    except (PluginError, Retry):
        problem = "this matcher cannot use their templates; enroll them with --replace"
        raise NotEnrolled(problem) from None


@dataclass(frozen=True)
class PersonReference:
    """A person's templates and reference. A `stale` one was just recomputed, and is unsaved."""

    templates: list[Template]
    reference: Embedding
    number: int
    stale: bool

    @classmethod
    def load(cls, tx: Transaction, account: Account, recognizer: Recognizer) -> Self:
        """Every template is opened, so that damage to one shows at once."""
        key = recognizer.profile.template_key
        if key not in account.person.templates:
            raise NotEnrolled(f"they have no {key} template; enroll them first")
        templates = list(TEMPLATES.get(tx, account, key).values())
        references = REFERENCES.get(tx, account, key)
        if len(templates) != account.person.templates[key] or len(references) != 1:
            raise Tampered
        ((number, reference),) = references.items()
        if reference.model == recognizer.profile.model:
            return cls(templates, reference.embedding, number, stale=False)
        return cls(templates, reference_from(recognizer, templates), number, stale=True)

    def save(self, tx: Transaction, account: Account, recognizer: Recognizer) -> None:
        """Keep a recomputed reference, unless the person has been enrolled again meanwhile."""
        if self.stale:
            profile = recognizer.profile
            reference = records.Reference.of(profile.model, self.reference)
            REFERENCES.update(tx, account, profile.template_key, self.number, reference)


@dataclass(frozen=True)
class ReferenceMatrix:
    """Everyone's reference, one to a row, and whose each row is. The `damaged` are left out."""

    ids: list[bytes]
    references: Embedding
    damaged: frozenset[bytes] = frozenset()

    @property
    def warnings(self) -> list[str]:
        if not self.damaged:
            return []
        count = counted(len(self.damaged), "person", "people")
        return [f"The enrolment of {count} is damaged, and was left out; run `authcore doctor`."]

    def holds(self, id: bytes, reference: Embedding) -> bool:
        row = self.references[self.ids.index(id)]
        # Not exactly: each device recomputes an earlier model's reference on its own processor.
        alike = row.shape == reference.shape and abs(row - reference).max() <= 1e-4 * abs(row).max()
        return bool(alike)


NOBODY = ReferenceMatrix([], np.empty((0, 0), dtype=np.float32))


class Gallery:
    """Keeps the `ReferenceMatrix` in memory, and reads only what has changed since it was made."""

    def __init__(self, context: SiteContext, recognizer: Recognizer) -> None:
        self._context, self._recognizer = context, recognizer
        self._lock = threading.Lock()
        self._matrix = NOBODY
        self._vectors: dict[bytes, bytes] = {}
        self._damaged: set[bytes] = set()
        self._restored = self._revision = -1

    def current(self) -> ReferenceMatrix:
        """The matrix as the store has it now. References of an earlier model are saved anew."""
        store, stale = self._context.door_store, []
        with self._lock:
            with store.transaction("read") as tx:
                if (tx.keys.ring.restored, tx.revision) != (self._restored, self._revision):
                    stale = self._refresh(tx)
            for start in range(0, len(stale), _SAVED_PER_COMMIT):
                with store.transaction("write") as tx:
                    for account, enrolled in stale[start : start + _SAVED_PER_COMMIT]:
                        enrolled.save(tx, account, self._recognizer)
            return self._matrix

    def _refresh(self, tx: Transaction) -> list[tuple[Account, PersonReference]]:
        profile, stale = self._recognizer.profile, []
        if tx.keys.ring.restored != self._restored or tx.revision < self._revision:
            self._vectors, self._damaged, self._revision = {}, set(), -1
        vectors, damaged, key = self._vectors, self._damaged, profile.template_key
        for id, reference in REFERENCES.of_everyone(tx, key, self._revision):
            vectors.pop(id, None)
            damaged.discard(id)
            try:
                if reference is None:
                    raise Tampered
                if reference.model == profile.model:
                    vectors[id] = reference.vector
                elif account := people.by_id(tx, id):
                    enrolled = PersonReference.load(tx, account, self._recognizer)
                    vectors[id] = records.Reference.of(profile.model, enrolled.reference).vector
                    stale.append((account, replace(enrolled, templates=[])))
            except Tampered:
                damaged.add(id)
            except NotEnrolled:
                continue
        holders = REFERENCES.holders(tx, key)
        for removed in vectors.keys() - holders:
            del vectors[removed]
        lengths = {len(vector) // 4 for vector in vectors.values()}
        if len(lengths) > 1:
            raise PluginError("The matcher's embeddings differ in length; tell its author.")
        references = np.frombuffer(b"".join(vectors.values()), dtype="<f4")
        references = references.reshape(len(vectors), max(lengths, default=0))
        self._matrix = ReferenceMatrix(list(vectors), references, frozenset(damaged & holders))
        self._restored, self._revision = tx.keys.ring.restored, tx.revision
        return stale


def save_notes(tx: Transaction, account: Account, recognizer: Recognizer, sample: Sample) -> None:
    """Seal the steps' notes for the person's next attempt."""
    if sample.signal.notes:
        key, notes = recognizer.profile.template_key, json.dumps(dict(sample.signal.notes)).encode()
        if not NOTES.update(tx, account, key, 0, notes):
            NOTES.add(tx, account, key, 0, notes)


def template_of(
    recognizer: Recognizer, sample: Sample, now: float, fingerprint: bytes | None
) -> Template:
    profile, vector = recognizer.profile, sample.embedding.astype("<f4").tobytes()
    arrays = {name: records.Array.of(array) for name, array in sample.features.items()}
    return Template(
        now, profile.digest, profile.model, arrays, fingerprint, vector, *vitals(sample.signal)
    )


def embedding_of(recognizer: Recognizer, template: Template) -> Embedding:
    """By today's model."""
    if template.vector and template.model == recognizer.profile.model:
        return np.frombuffer(template.vector, dtype="<f4")
    return recognizer.embed(template.features)


def adapted_reference(
    tx: Transaction, account: Account, recognizer: Recognizer, enrolled: PersonReference, now: float
) -> tuple[Embedding, int | None]:
    """The reference with the learned days that count now, and the latest of them, if any.

    If they are damaged or of another matcher, the enrolled templates serve alone.
    """
    with contextlib.suppress(Tampered, PluginError, Retry):
        days = _kept(recognizer, LEARNED.get(tx, account, recognizer.profile.template_key), now)
        if days:
            supervised = [embedding_of(recognizer, each) for each in enrolled.templates]
            return learning.reference(recognizer, supervised, list(days.values())), max(days)
    return enrolled.reference, None


def learn(
    tx: Transaction, account: Account, recognizer: Recognizer, day: int, template: Template
) -> bool:
    """Add a day, unless there is one already, and drop those that no longer count."""
    key = recognizer.profile.template_key
    try:
        stored = LEARNED.get(tx, account, key)
        if day in stored:
            return False
        kept = _kept(recognizer, {**stored, day: template}, template.created)
    except (Tampered, PluginError, Retry):
        stored, kept = {}, _kept(recognizer, {day: template}, template.created)
        LEARNED.delete(tx, account, key)
    provisional = template.by_pin or any(earlier.provisional for earlier in stored.values())
    LEARNED.add(tx, account, key, day, replace(template, provisional=provisional))
    for number in {*stored, day} - kept.keys():
        LEARNED.remove(tx, account, key, number)
    return True


def discard_learned(tx: Transaction, account: Account, *, only_provisional: bool = False) -> int:
    """Delete a person's learned days, in every modality, and count them."""
    count = 0
    for key in account.person.templates:
        try:
            stored = LEARNED.get(tx, account, key)
        except Tampered:
            LEARNED.delete(tx, account, key)
            continue
        for number, template in stored.items():
            if template.provisional or not only_provisional:
                LEARNED.remove(tx, account, key, number)
                count += 1
    return count


def confirm_learned(tx: Transaction, account: Account) -> int:
    """Clear the marks that second chances left, and count those days."""
    count = 0
    for key in account.person.templates:
        for number, template in LEARNED.get(tx, account, key).items():
            count += template.by_pin
            with_pin = template.with_pin or template.by_pin
            cleared = replace(template, with_pin=with_pin, by_pin=False, provisional=False)
            LEARNED.update(tx, account, key, number, cleared)
    return count


def _kept(
    recognizer: Recognizer, stored: Mapping[int, Template], now: float
) -> dict[int, LearnedDay]:
    numbers = {}
    for number, template in stored.items():
        with_pin = template.with_pin or template.by_pin
        numbers[LearnedDay(template.created, embedding_of(recognizer, template), with_pin)] = number
    return {numbers[day]: day for day in learning.kept(list(numbers), now)}


def fingerprints_of(recognizer: Recognizer, whole: Signal, start: float, end: float) -> list[bytes]:
    """A fingerprint of the part of a recording that was used and then, if there is more, of it all.

    The rest of a recording could drown the used part out, which is why that has its own. A long
    recording is fingerprinted in pieces, which bounds the memory that it takes.
    """
    if not recognizer.guards_replay:
        return []
    if whole.seconds <= min(end - start + _NEGLIGIBLE_S, _PIECE_S):
        return [recognizer.fingerprint(whole)]
    count = math.ceil(whole.seconds / _PIECE_S)
    edges = [whole.seconds * number / count for number in range(count + 1)]
    spans = [(start, min(end, start + _PIECE_S)), *itertools.pairwise(edges)]
    return [recognizer.fingerprint(whole.crop(*span)) for span in spans]


def use_probe(
    tx: Transaction,
    account: Account,
    recognizer: Recognizer,
    enrolled: Sequence[Template],
    fingerprints: Sequence[bytes],
) -> bool:
    """Remember a probe by its `fingerprints_of`. False if it is a replay, which is not stored."""
    if not fingerprints:
        return True
    key = recognizer.profile.template_key
    used = SKETCHES.get(tx, account, key)
    history = [*(template.sketch for template in enrolled if template.sketch), *used.values()]
    if any(recognizer.is_replay(fingerprint, history) for fingerprint in fingerprints):
        return False
    remember_fingerprints(tx, account, key, fingerprints)
    return True


def remember_fingerprints(
    tx: Transaction, account: Account, key: str, fingerprints: Sequence[bytes]
) -> None:
    """Add to a person's history under a profile's `template_key`, and drop the oldest."""
    last = max(SKETCHES.numbers(tx, account, key), default=0)
    if len(fingerprints) == 1:
        last += 1  # Every probe takes two numbers, since most files have two fingerprints.
    for number, fingerprint in enumerate(fingerprints, last + 1):
        SKETCHES.add(tx, account, key, number, fingerprint)
    oldest = last + len(fingerprints) - 2 * REPLAY_HISTORY
    if oldest > 0:
        SKETCHES.delete(tx, account, key, through=oldest)
