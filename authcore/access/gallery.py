"""People's references for one profile: one at a time to verify, all at once to identify."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from authcore.access.context import SiteContext
from authcore.errors import PluginError, Refused, Retry
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.store import people
from authcore.store.people import Account
from authcore.store.records import REFERENCES, TEMPLATES, Reference, Template
from authcore.store.sealing import Tampered
from authcore.store.store import Transaction
from authcore.text import counted

_UPGRADES_PER_COMMIT = 200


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
    def load(cls, tx: Transaction, account: Account, recognizer: Recognizer) -> PersonReference:
        """Every template is opened, so that damage to one shows at once."""
        modality = recognizer.profile.modality
        if modality not in account.person.templates:
            raise NotEnrolled(f"they have no {modality} template; enroll them first")
        templates = list(TEMPLATES.get(tx, account, modality).values())
        references = REFERENCES.get(tx, account, modality)
        if len(templates) != account.person.templates[modality] or len(references) != 1:
            raise Tampered
        ((number, reference),) = references.items()
        if reference.model == recognizer.profile.model:
            return cls(templates, reference.embedding, number, stale=False)
        return cls(templates, reference_from(recognizer, templates), number, stale=True)

    def is_current(self, tx: Transaction, account: Account, modality: str) -> bool:
        """Whether the person has not been enrolled again since this was loaded."""
        return self.number in REFERENCES.get(tx, account, modality)

    def save(self, tx: Transaction, account: Account, recognizer: Recognizer) -> None:
        """Keep a recomputed reference, unless the person has been enrolled again meanwhile."""
        if self.stale:
            profile = recognizer.profile
            reference = Reference.of(profile.model, self.reference)
            REFERENCES.update(tx, account, profile.modality, self.number, reference)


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
    """Keeps the `ReferenceMatrix` in memory, reading only what has changed since it last looked."""

    def __init__(self, context: SiteContext, recognizer: Recognizer) -> None:
        self._context = context
        self._recognizer = recognizer
        self._lock = threading.Lock()
        self._matrix = NOBODY
        self._unusable: set[bytes] = set()
        self._restored = self._revision = -1

    def current(self) -> ReferenceMatrix:
        """The matrix as the store has it now."""
        with self._lock:
            with self._context.door_store.transaction("read") as tx:
                upgraded = self._refresh(tx)
            for start in range(0, len(upgraded), _UPGRADES_PER_COMMIT):
                with self._context.door_store.transaction("write") as tx:
                    for account, enrolled in upgraded[start : start + _UPGRADES_PER_COMMIT]:
                        enrolled.save(tx, account, self._recognizer)
            return self._matrix

    def unchanged(self, tx: Transaction) -> ReferenceMatrix | None:
        """The matrix, if `tx` shows that `current` has nothing to read."""
        with self._lock:
            return self._matrix if self._is_at(tx) else None

    def _is_at(self, tx: Transaction) -> bool:
        return (tx.keys.ring.restored, tx.revision) == (self._restored, self._revision)

    def _refresh(self, tx: Transaction) -> list[tuple[Account, PersonReference]]:
        if self._is_at(tx):
            return []
        restored = tx.keys.ring.restored
        profile = self._recognizer.profile
        everything = restored != self._restored or tx.revision < self._revision
        changed = dict(
            REFERENCES.of_everyone(tx, profile.modality, -1 if everything else self._revision)
        )
        unusable = set() if everything else self._unusable - changed.keys()
        damaged = set() if everything else set(self._matrix.damaged - changed.keys())
        vectors, upgraded = {}, []
        for id, reference in changed.items():
            try:
                if reference is None:
                    raise Tampered
                if reference.model == profile.model:
                    vectors[id] = reference.vector
                elif account := people.by_id(tx, id):
                    enrolled = PersonReference.load(tx, account, self._recognizer)
                    vectors[id] = Reference.of(profile.model, enrolled.reference).vector
                    upgraded.append((account, dataclasses.replace(enrolled, templates=[])))
            except (NotEnrolled, Tampered) as error:
                unusable.add(id)
                damaged |= {id} if isinstance(error, Tampered) else set()
        ids = self._matrix.ids
        kept = [] if everything else [row for row, id in enumerate(ids) if id not in changed]
        if len(kept) + len(vectors) + len(unusable) != REFERENCES.count(tx, profile.modality):
            present = REFERENCES.holders(tx, profile.modality)
            kept, unusable = [row for row in kept if ids[row] in present], unusable & present
        joined = _joined(self._matrix, kept, vectors)
        self._matrix = dataclasses.replace(joined, damaged=frozenset(damaged & unusable))
        self._unusable, self._restored, self._revision = unusable, restored, tx.revision
        return upgraded


def _joined(old: ReferenceMatrix, kept: list[int], vectors: dict[bytes, bytes]) -> ReferenceMatrix:
    parts = [old.references[kept]] if kept else []
    if vectors:
        if len({len(v) for v in vectors.values()} | {part[0].nbytes for part in parts}) > 1:
            raise PluginError(
                "The matcher's embeddings differ in length; report this to its author."
            )
        parts.append(
            np.frombuffer(b"".join(vectors.values()), dtype="<f4").reshape(len(vectors), -1)
        )
    references = np.concatenate(parts) if parts else old.references[:0]
    references.flags.writeable = False
    return ReferenceMatrix([*(old.ids[row] for row in kept), *vectors], references)
