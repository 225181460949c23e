"""The records that recognition works from: templates, what goes with them, and calibrations."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from authcore.hookspecs import Features
from authcore.recognition.calibration import Calibration
from authcore.store.database import RECORDS_WITH_KEYS
from authcore.store.keys import Sealer, Tampered, keyed_hash
from authcore.store.kinds import SiteRecords
from authcore.store.manifest import ENROLLMENT_KINDS, enrollment_version
from authcore.store.people import Account
from authcore.store.store import Transaction

T = TypeVar("T")

_OF_KIND = "WHERE kind = ? AND modality = ?"
_OF_PERSON = f"{_OF_KIND} AND person = ?"
_SEALED = f"SELECT number, sealed FROM records {_OF_PERSON} ORDER BY number"
_LAST_NUMBER = 2**63 - 1


@dataclass(frozen=True)
class Array:
    dtype: str
    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, array: NDArray[Any]) -> Self:
        return cls(array.dtype.str, array.shape, array.tobytes())

    def load(self) -> NDArray[Any]:
        return np.frombuffer(self.data, dtype=self.dtype).reshape(self.shape)


@dataclass(frozen=True)
class Template:
    """One recording of a person: its features, what made them, and its replay sketch.

    `vector` is its embedding by `model`, kept to save time. Of learned templates, one that is
    `by_pin` got in on a second chance, and one that is `provisional` is such a day or was
    learned while the reference held one. One that came `with_pin` weighs more.
    """

    created: float
    profile_digest: str
    model: str
    arrays: dict[str, Array]
    sketch: bytes | None
    vector: bytes = b""
    heart_rate_bpm: float | None = None
    quality: float | None = None
    by_pin: bool = False
    provisional: bool = False
    with_pin: bool = False

    @property
    def features(self) -> Features:
        return {name: array.load() for name, array in self.arrays.items()}


@dataclass(frozen=True)
class Reference:
    """A person's templates as one little-endian float32 vector, and the model that made it."""

    model: str
    vector: bytes

    @classmethod
    def of(cls, model: str, embedding: NDArray[np.float32]) -> Self:
        return cls(model, embedding.astype("<f4").tobytes())

    @property
    def embedding(self) -> NDArray[np.float32]:
        return np.frombuffer(self.vector, dtype="<f4")


@dataclass(frozen=True)
class Records(Generic[T]):
    """The records of one kind. A person's are numbered, within each modality."""

    kind: str
    type: type[T]

    def get(self, tx: Transaction, account: Account, modality: str) -> dict[int, T]:
        rows = tx.connection.rows(_SEALED, self.kind, modality, account.id)
        if self.kind in ENROLLMENT_KINDS:
            version = enrollment_version(self.kind, rows) if rows else None
            tx.manifest.check(self.kind, account.id + modality.encode(), version)
        opened = account.sealer.open
        return {n: opened(sealed, self.type, self.kind, modality, n) for n, sealed in rows}

    def numbers(self, tx: Transaction, account: Account, modality: str) -> frozenset[int]:
        """The numbers of a person's records, none of which is opened."""
        query = f"SELECT number FROM records {_OF_PERSON}"
        return frozenset(n for (n,) in tx.connection.rows(query, self.kind, modality, account.id))

    def add(self, tx: Transaction, account: Account, modality: str, number: int, value: T) -> None:
        place = self.kind, modality, number
        tx.connection.insert("records", [(account.id, *place, account.sealer.seal(value, *place))])
        self._vouch(tx, account, modality)

    def update(
        self, tx: Transaction, account: Account, modality: str, number: int, value: T
    ) -> bool:
        """Replace the record of that number, and say whether there was one. Not for a template."""
        sealed = account.sealer.seal(value, self.kind, modality, number)
        update = f"UPDATE records SET sealed = ? {_OF_PERSON} AND number = ?"
        return tx.connection.execute(update, sealed, self.kind, modality, account.id, number) > 0

    def delete(
        self, tx: Transaction, account: Account, modality: str, through: int = _LAST_NUMBER
    ) -> None:
        """Delete a person's records, up to and including a number."""
        delete = f"DELETE FROM records {_OF_PERSON} AND number <= ?"
        tx.connection.execute(delete, self.kind, modality, account.id, through)
        self._vouch(tx, account, modality)

    def remove(self, tx: Transaction, account: Account, modality: str, number: int) -> None:
        """Delete the record of that number. Not for a template or reference."""
        delete = f"DELETE FROM records {_OF_PERSON} AND number = ?"
        tx.connection.execute(delete, self.kind, modality, account.id, number)

    def of_everyone(
        self, tx: Transaction, modality: str, above: int = -1
    ) -> Iterator[tuple[bytes, T | None]]:
        """Each record numbered `above` that, with its person's id. A damaged one is None."""
        query = f"{RECORDS_WITH_KEYS} {_OF_KIND} AND number > ?"
        for person, *place, sealed, key in tx.connection.rows(query, self.kind, modality, above):
            try:
                yield person, tx.keys.sealer_of(person, key).open(sealed, self.type, *place)
            except Tampered:
                yield person, None

    def holder_from(self, tx: Transaction, modality: str, id: bytes) -> bytes | None:
        """The first id from `id` on of someone who has one, going round to the start."""
        # Hiding `kind` from its index keeps to the primary key, which is in this order already.
        query = (
            "SELECT person FROM records WHERE kind || '' = ? AND modality = ? AND person >= ? "
            "ORDER BY person LIMIT 1"
        )
        for start in (id, b""):
            if found := tx.connection.value(query, self.kind, modality, start):
                return bytes(found)
        return None

    def holders(self, tx: Transaction, modality: str) -> set[bytes]:
        rows = tx.connection.rows(f"SELECT person FROM records {_OF_KIND}", self.kind, modality)
        return {person for (person,) in rows}

    def _vouch(self, tx: Transaction, account: Account, modality: str) -> None:
        if self.kind in ENROLLMENT_KINDS:
            rows = tx.connection.rows(_SEALED, self.kind, modality, account.id)
            version = enrollment_version(self.kind, rows) if rows else None
            tx.vouch(self.kind, account.id + modality.encode(), version)


TEMPLATES = Records("template", Template)
LEARNED = Records("learned", Template)
"""What doors have learned, numbered by the day's ordinal, so that a day has only one."""
REFERENCES = Records("reference", Reference)
"""One for each person and modality, numbered with the store's revision when it was enrolled."""
SKETCHES = Records("sketch", bytes)
"""The fingerprints of the latest recordings that got in."""
NOTES = Records("notes", bytes)
"""The steps' notes as JSON. One for each person and modality, numbered 0."""
CALIBRATIONS = SiteRecords("calibration", Calibration)
"""What `calibrate` stored, by the profile's digest."""

# CROSS JOIN makes SQLite go by person, and so pass over their many other records.
_FIRST = (
    "SELECT keys.person, number, keys.sealed FROM person_keys AS keys CROSS JOIN records "
    f"{_OF_KIND} AND records.person = keys.person ORDER BY keys.person LIMIT ?"
)


class JointKey:
    """Made from the keys of the first few people who are enrolled, and their references' numbers.

    Ids are random, so those people are a fair sample. Once one of them is removed, nobody can make
    this key again, and nothing that it sealed can be opened.
    """

    def __init__(self, tx: Transaction, modality: str, count: int) -> None:
        self.enrollments: dict[bytes, int] = {}
        self._keys: dict[bytes, bytes] = {}
        for person, number, wrapped in tx.connection.rows(_FIRST, REFERENCES.kind, modality, count):
            with contextlib.suppress(Tampered):  # Someone whose key is damaged is passed over.
                self._keys[person] = tx.keys.unwrap(person, wrapped)
                self.enrollments[person] = number
        parts: tuple[Any, ...] = (*self._keys.values(), *self.enrollments.values())
        self.sealer = Sealer(keyed_hash(tx.keys.ring.site, "joint", *parts), "joint")

    def sealer_of(self, person: bytes) -> Sealer:
        """For what is derived from one of them, as they are enrolled now."""
        return Sealer(self._keys[person], "member", person, self.enrollments[person])
