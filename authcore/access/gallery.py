"""People's references for one profile: one at a time to verify, all at once to identify."""

import dataclasses
import json
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from authcore.access.context import SiteContext
from authcore.errors import PluginError, Refused, Retry
from authcore.recognition.recognizer import Embedding, Recognizer, Sample
from authcore.store import people
from authcore.store.people import Account
from authcore.store.records import NOTES, REFERENCES, TEMPLATES, Reference, Template
from authcore.store.sealing import Tampered
from authcore.store.store import Transaction
from authcore.text import counted

_SAVED_PER_COMMIT = 200


class NotEnrolled(Refused):
    """A person has no template that this profile can use."""


def reference_from(recognizer: Recognizer, templates: Iterable[Template]) -> Embedding:
    """Embed stored features with today's model."""
    try:
        return recognizer.combine([recognizer.embed(t.features) for t in templates])
    except (PluginError, Retry):
        raise NotEnrolled(
            "this matcher cannot use their templates; enroll them with --replace"
        ) from None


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
            reference = Reference.of(profile.model, self.reference)
            REFERENCES.update(tx, account, profile.template_key, self.number, reference)


@dataclass(frozen=True)
class ReferenceMatrix:
    """Everyone's reference, one to a row, and whose each row is. The `damaged` are left out."""

    ids: list[bytes]
    references: Embedding
    damaged: frozenset[bytes] = frozenset()

    @property
    def warnings(self) -> list[str]:
        """What an operator should know of a search in it."""
        count = counted(len(self.damaged), "person", "people")
        text = (
            f"The enrolment of {count} is damaged, and was left out; `authcore doctor` says whose."
        )
        return [text] if self.damaged else []

    def holds(self, id: bytes, reference: Embedding) -> bool:
        """Whether that person's row is this reference."""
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
        self._unusable: dict[bytes, Exception] = {}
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
            self._vectors, self._unusable, self._revision = {}, {}, -1
        vectors, unusable, key = self._vectors, self._unusable, profile.template_key
        for id, reference in REFERENCES.of_everyone(tx, key, self._revision):
            vectors.pop(id, None)
            unusable.pop(id, None)
            try:
                if reference is None:
                    raise Tampered
                if reference.model == profile.model:
                    vectors[id] = reference.vector
                elif account := people.by_id(tx, id):
                    enrolled = PersonReference.load(tx, account, self._recognizer)
                    vectors[id] = Reference.of(profile.model, enrolled.reference).vector
                    stale.append((account, dataclasses.replace(enrolled, templates=[])))
            except (NotEnrolled, Tampered) as error:
                unusable[id] = error.with_traceback(None)
        if len(vectors) + len(unusable) != REFERENCES.count(tx, key):  # Someone was removed.
            for id in {*vectors, *unusable} - REFERENCES.holders(tx, key):
                vectors.pop(id, None)
                unusable.pop(id, None)
        lengths = {len(vector) // 4 for vector in vectors.values()}
        if len(lengths) > 1:
            raise PluginError("The matcher's embeddings differ in length; tell its author.")
        references = np.frombuffer(b"".join(vectors.values()), dtype="<f4")
        references = references.reshape(len(vectors), max(lengths, default=0))
        damaged = frozenset(id for id, error in unusable.items() if isinstance(error, Tampered))
        self._matrix = ReferenceMatrix(list(vectors), references, damaged)
        self._restored, self._revision = tx.keys.ring.restored, tx.revision
        return stale


def save_notes(tx: Transaction, account: Account, recognizer: Recognizer, sample: Sample) -> None:
    """Seal the steps' notes for the person's next attempt."""
    if sample.signal.notes:
        key, notes = recognizer.profile.template_key, json.dumps(dict(sample.signal.notes)).encode()
        if not NOTES.update(tx, account, key, 0, notes):
            NOTES.add(tx, account, key, 0, notes)
