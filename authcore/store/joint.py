"""A key that several people hold together, for what is derived from them all."""

from __future__ import annotations

from dataclasses import dataclass, field

from authcore.store.records import LEARNED, REFERENCES
from authcore.store.sealing import Sealer, Tampered, keyed_hash
from authcore.store.transaction import Transaction

# CROSS JOIN makes SQLite go by person, and so pass over their many other records.
_OF_KIND = (
    "FROM person_keys AS keys CROSS JOIN records "
    "WHERE records.person = keys.person AND kind = ? AND modality = ?"
)
_FIRST = f"SELECT keys.person, number, keys.sealed {_OF_KIND} ORDER BY keys.person LIMIT ?"
_LEARNED = (
    f"SELECT keys.person, count(*), max(number) {_OF_KIND} AND keys.person <= ? "
    "GROUP BY keys.person"
)


@dataclass(frozen=True)
class JointKey:
    """Made from the keys of the first few people who are enrolled, and their `enrolments`' numbers.

    Ids are random, so those people are a fair sample. Once one of them is removed, nobody can make
    this key again, and nothing that it sealed can be opened.
    """

    enrollments: dict[bytes, int]
    sealer: Sealer
    _keys: dict[bytes, bytes] = field(repr=False)

    @classmethod
    def of_first(cls, tx: Transaction, modality: str, count: int) -> JointKey:
        """Someone whose key is damaged is passed over."""
        enrollments, keys = {}, {}
        for person, number, wrapped in tx.connection.rows(_FIRST, REFERENCES.kind, modality, count):
            try:
                keys[person] = tx.keys.unwrap(person, wrapped)
            except Tampered:
                continue
            enrollments[person] = number
        joint = keyed_hash(tx.keys.ring.site, "joint", *keys.values(), *enrollments.values())
        return cls(enrollments, Sealer(joint, "joint"), keys)

    def sealer_of(self, person: bytes) -> Sealer:
        """For what is derived from one of them, as they are enrolled now."""
        return Sealer(self._keys[person], "member", person, self.enrollments[person])

    def learned(self, tx: Transaction, modality: str) -> dict[bytes, tuple[int, int]]:
        """For each of them who has learned days, how many, and the number of the latest."""
        rows = tx.connection.rows(
            _LEARNED, LEARNED.kind, modality, max(self.enrollments, default=b"")
        )
        return {person: (count, latest) for person, count, latest in rows}
