"""Noticing a loss or a rollback: the site record, its manifest, and each device's head file.

Sealing stops someone without a key from forging a row. It does not stop them from deleting one, or
from putting back an older one. So the manifest lists the current version of each such record. It is
split into 256 pages, and the site record holds the version of each page. A record is checked when
it is read, at the cost of one page. The site record's generation rises with each of an operator's
changes, and every device remembers the latest that it has seen, in a file outside the database.

A record's version is usually its nonce: without a key, nobody can seal another value with it.
"""

import contextlib
import functools
import hashlib
import os
import struct
import textwrap
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from authcore.errors import StoreError
from authcore.files import inherit_access, make_folder, writing
from authcore.policy.policy import SiteRules
from authcore.store.database import PEOPLE_WITH_KEYS, Connection, Row
from authcore.store.keys import NONCE_BYTES, Keys, Sealer, Tampered, new_id
from authcore.text import counted

RULES, PERSON, _PAGE = "rules", "person", "manifest"
VOUCHED_KINDS = ("operator", "token", "login", "lost badge", "removed", "calibration", "code")
"""The kinds of site record in the manifest."""
ENROLLMENT_KINDS = ("template", "reference")
"""The kinds of personal record in the manifest. Their id is the person's and then the modality."""

_SAMPLED_ROWS, _LONG_PAGE_BYTES = 100, 4000
_MARK_BYTES, _MARKS_KEPT = 4, 512
_NONCE = f"substr(sealed, 1, {NONCE_BYTES})"
GENESIS = bytes(32)
# Two parts of fixed size within one disk sector. Each is overwritten in place, in one piece.
_CHAIN, _SEEN = struct.Struct(">16sqq32sd"), struct.Struct(">qq4s?")
_CHECKSUM_BYTES = 4
_SEEN_AT = _CHAIN.size + _CHECKSUM_BYTES

Versions = dict[tuple[str, bytes], bytes]
"""By kind and id."""
Difference = tuple[str, bytes, bool]
"""The kind and id of a record that is not as listed, and whether it is missing or only outdated."""


class RecordsLost(StoreError):
    def __init__(self, losses: list[str]) -> None:
        problem = f"The store cannot be trusted, so doors stay shut: {'; '.join(losses)}"
        super().__init__(f"{problem}. Restore a backup, or run `authcore store accept`.")


@dataclass
class SiteRecord:
    """The one record that always exists.

    Attributes:
        rules: The policy, time zone, groups, holidays and lockdown.
        generation: How many changes operators have made.
        history: A random mark for each recent generation, newest first. It tells this history
            from another that reached the same generation after a rollback.
        keyring: The keyring's version, so that a withdrawn key cannot be put back.
        pages: The version of each page of the manifest, by the first byte of the ids in it.
        sample: A hash over the first rows of each kind, which is quick to check in any store.
    """

    rules: SiteRules
    generation: int = 0
    history: bytes = b""
    keyring: bytes = b""
    pages: dict[bytes, bytes] = field(default_factory=dict)
    sample: bytes = b""


class ChainHead(NamedTuple):
    """The last audit entry that this device wrote, and the latest time that it has seen.

    `restored` is the keyring's at the time. A later restore makes the head obsolete.
    """

    device: bytes
    restored: int = 0
    sequence: int = 0
    link: bytes = GENESIS
    time: float = 0.0


class SeenGeneration(NamedTuple):
    """The latest generation of the site record that this device has seen, and its random mark."""

    restored: int = 0
    generation: int = 0
    mark: bytes = b""
    has_operators: bool = False


class HeadFile:
    """The file that holds both. A device without one is new, and starts its own chain."""

    def __init__(self, folder: Path, store: bytes) -> None:
        self.store = store
        self.path = folder / f"chain-{store.hex()[:12]}.head"

    def read(self) -> ChainHead:
        """The head as it is on disk now: other processes on this device move it too."""
        if not os.path.lexists(self.path):
            with self._explained(), contextlib.suppress(FileExistsError):
                make_folder(self.path.parent)
                with writing(self.path, overwrite=False) as file:
                    inherit_access(file, self.path.parent)
                    file.write(_checksummed(_CHAIN.pack(*ChainHead(new_id()))))
        return ChainHead(*self._read(_CHAIN, 0))

    def write(self, head: ChainHead) -> None:
        """Not synced: after a power cut the head may lag the database, which is allowed."""
        with self._explained(), self.path.open("r+b") as file:
            file.write(_checksummed(_CHAIN.pack(*head)))

    def seen(self) -> SeenGeneration:
        with contextlib.suppress(OSError):
            if self.path.stat().st_size > _SEEN_AT:
                return SeenGeneration(*self._read(_SEEN, _SEEN_AT))
        return SeenGeneration()

    def remember(self, seen: SeenGeneration) -> None:
        self.read()
        with self._explained(), self.path.open("r+b", buffering=0) as file:
            file.seek(_SEEN_AT)
            file.write(_checksummed(_SEEN.pack(*seen)))
            os.fsync(file.fileno())

    def _read(self, layout: struct.Struct, offset: int) -> tuple[Any, ...]:
        with self._explained():
            for _ in range(3):  # A read can catch another process's write halfway.
                data = self.path.read_bytes()[offset : offset + layout.size + _CHECKSUM_BYTES]
                if len(data) > layout.size and data == _checksummed(data[: layout.size]):
                    return layout.unpack_from(data)
            raise OSError(0, "it is damaged")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = "check its folder, or delete it to make this a new device"
            raise StoreError(f"{self.path} is unusable ({error.strerror}); {remedy}.") from None


def _checksummed(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(_CHECKSUM_BYTES)


class Manifest:
    """One transaction's view of the site record and its manifest.

    `record_problem` says why the site record itself cannot be trusted, if that is so.
    """

    def __init__(self, connection: Connection, keys: Keys, seen: SeenGeneration) -> None:
        self._connection, self.keys, self._seen = connection, keys, seen
        self._pages: dict[bytes, Versions | None] = {}
        self._changed_pages: set[bytes] = set()
        self.sealed = connection.site_record(RULES, b"")
        self.record = SiteRecord(SiteRules())
        try:
            self.record = keys.site.open(self.sealed or b"", SiteRecord, RULES, b"")
            self.record_problem = self._rollback()
        except Tampered:
            self.record_problem = (
                f"the site record is {'missing' if self.sealed is None else 'damaged'}, and with "
                "it the policy, time zone, groups, holidays and lockdowns"
            )

    @functools.cached_property
    def intact(self) -> bool:
        """The quick check, on which doors open. A damaged enrolment bars only its own person."""
        if self.record_problem:
            return False
        return self._sample() == self.record.sample or not self.losses()

    def require_intact(self) -> None:
        if not self.intact:
            raise RecordsLost(self.losses())

    def check(self, kind: str, id: bytes, version: bytes | None) -> None:
        """Raise `Tampered` unless a record that was just read is current. None is no record.

        Once doors are shut anyway, people can still be listed, and an admin can sign in.
        """
        if kind == "token":
            self.require_intact()
        page = None if self.record_problem else self._page(id[:1])
        if page is not None and page.get((kind, id)) == version:
            return
        if self.intact:
            raise Tampered
        if kind == "operator" and (page is not None or version is None):
            self.require_intact()

    def update(self, kind: str, id: bytes, version: bytes | None) -> None:
        """List a record that was just written. None is no record."""
        page = self._page(id[:1])
        if page is None:
            raise Tampered
        if version is None:
            page.pop((kind, id), None)
        else:
            page[kind, id] = version
        self._changed_pages.add(id[:1])

    def forget_person(self, person: bytes) -> None:
        for kind, id in list(self._page(person[:1]) or ()):
            if kind in (PERSON, *ENROLLMENT_KINDS) and id.startswith(person):
                self.update(kind, id, None)

    def rebuild(self) -> None:
        """Vouch for whatever the store holds now."""
        self._connection.execute("DELETE FROM site_records WHERE kind = ?", _PAGE)
        self.record.pages = {}
        self._pages, self._changed_pages = {}, set()
        for (kind, id), version in (self._stored() | self._stored_enrollments()).items():
            self.update(kind, id, version)
        self.record_problem, self.intact = None, True

    def save(self) -> None:
        """Write the next generation, at the end of an operator's transaction."""
        record, site = self.record, self.keys.site
        for number in self._changed_pages:
            sealed = site.seal(self._pages[number], _PAGE, number)
            self._connection.put_site_record(_PAGE, number, sealed)
            record.pages[number] = version_of(sealed)
        record.generation += 1
        record.history = (os.urandom(_MARK_BYTES) + record.history)[: _MARK_BYTES * _MARKS_KEPT]
        record.keyring = version_of(self.keys.sealed_ring)
        record.sample = self._sample()
        self._connection.put_site_record(RULES, b"", site.seal(record, RULES, b""))

    @property
    def as_seen(self) -> SeenGeneration:
        ring, mark = self.keys.ring, self.record.history[:_MARK_BYTES]
        return SeenGeneration(ring.restored, self.record.generation, mark, ring.has_operators)

    def follows(self, seen: SeenGeneration) -> bool:
        """Whether this is that generation, comes after it, or was accepted in its place."""
        if self.keys.ring.restored != seen.restored:
            return self.keys.ring.restored > seen.restored
        start = (self.record.generation - seen.generation) * _MARK_BYTES
        return start >= 0 and self.record.history[start : start + _MARK_BYTES] in (seen.mark, b"")

    def site_version(self, kind: str, id: bytes, sealed: bytes) -> bytes:
        """A site record's version. An operator's leaves out the count of failed sign-ins."""
        if kind != "operator":
            return version_of(sealed)
        try:
            operator = self.keys.site.open(sealed, dict[str, Any], kind, id)
        except Tampered:
            return b"damaged"
        return _digest([operator["role"], operator["secret"]["digest"]])

    def differences(self, *, with_enrollments: bool = True) -> list[Difference]:
        """The full check: compare every record with the manifest."""
        if self.record_problem:
            return []
        pages = {number: self._page(number) for number in self.record.pages}
        found = [(_PAGE, number, True) for number, page in pages.items() if page is None]
        listed = {key: version for page in pages.values() for key, version in (page or {}).items()}
        stored = self._stored() | (self._stored_enrollments() if with_enrollments else {})
        for kind, id in sorted(listed.keys() | stored.keys()):
            is_compared = with_enrollments or kind not in ENROLLMENT_KINDS
            is_known = self._page(id[:1]) is not None
            if is_compared and is_known and listed.get((kind, id)) != stored.get((kind, id)):
                found.append((kind, id, (kind, id) not in stored))
        return found

    def losses(self) -> list[str]:
        """What shuts the doors, in words. A person whose row does not open is no such loss."""
        losses = [self.record_problem] if self.record_problem else []
        groups = defaultdict(list)
        for kind, id, missing in self.differences(with_enrollments=False):
            groups[kind, missing].append(id)
        for (kind, missing), ids in groups.items():
            fate = "deleted" if missing else "altered or put back from an earlier time"
            if kind != PERSON or missing:
                losses.append(f"{counted(len(ids), f'{kind} record')} {fate}")
            elif names := self.names_of(ids):
                losses.append(f"the details of {names} {fate}")
        return losses

    def names_of(self, people: list[bytes]) -> str:
        """The names of those among these people whose rows open, for a message."""
        query = f"{PEOPLE_WITH_KEYS} WHERE id = ?"
        names = []
        for id in set(people):
            for _, *hashes, details, _, key in self._connection.rows(query, id):
                with contextlib.suppress(Tampered):
                    sealer = self.keys.sealer_of(id, key)
                    names.append(sealer.open(details, dict[str, Any], "details", *hashes)["name"])
        return textwrap.shorten(", ".join(sorted(names)), 200, placeholder=" and others")

    def _rollback(self) -> str | None:
        if not self.follows(self._seen):
            return "it has gone back in time, and lacks changes that this device has seen"
        if self.record.keyring != version_of(self.keys.sealed_ring):
            return "its key slots and its site record are from different times"
        return None

    def _page(self, number: bytes) -> Versions | None:
        """None if that page was deleted, altered or put back."""
        if number not in self._pages:
            self._pages[number] = None if number in self.record.pages else {}
            sealed = self._connection.site_record(_PAGE, number)
            if sealed and version_of(sealed) == self.record.pages.get(number):
                with contextlib.suppress(Tampered):
                    self._pages[number] = dict(_opened_page(self.keys.site, sealed, number))
        return self._pages[number]

    def _sample(self) -> bytes:
        return _digest(sorted(self._stored(_SAMPLED_ROWS).items()))

    def _stored(self, limit: int | None = None) -> Versions:
        """The versions of people and vouched site records. A `limit` is a sample, with pages."""
        selects = [f"SELECT '{PERSON}', id, substr(details, 1, {NONCE_BYTES}) FROM people"]
        for kind in (*VOUCHED_KINDS, _PAGE) if limit else VOUCHED_KINDS:
            column = "sealed" if kind == "operator" else _NONCE
            if kind == _PAGE:  # A database reads all of a long value to give its start.
                column = f"CASE WHEN length(sealed) < {_LONG_PAGE_BYTES} THEN {_NONCE} END"
            selects.append(f"SELECT kind, id, {column} FROM site_records WHERE kind = '{kind}'")
        if limit:
            selects = [f"SELECT * FROM ({each} ORDER BY id LIMIT {limit}) AS s" for each in selects]
        rows = self._connection.rows(" UNION ALL ".join(selects))
        return {(kind, _blob(id)): self.site_version(kind, id, sealed) for kind, id, sealed in rows}

    def _stored_enrollments(self) -> Versions:
        groups = defaultdict(list)
        for kind, person, modality, *row in self._connection.stream(
            f"SELECT kind, person, modality, number, {_NONCE} FROM records "
            f"WHERE kind IN {ENROLLMENT_KINDS} ORDER BY number"
        ):
            groups[kind, _blob(person) + _blob(modality)].append(tuple(row))
        return {key: enrollment_version(key[0], rows) for key, rows in groups.items()}


@functools.lru_cache(maxsize=4)
def _opened_page(sealer: Sealer, sealed: bytes, number: bytes) -> Versions:
    """Each of an attempt's transactions reads the same page, which is long at a large site."""
    return sealer.open(sealed, Versions, _PAGE, number)


def version_of(sealed: bytes) -> bytes:
    """What tells this sealed value from every other."""
    return _blob(sealed)[:NONCE_BYTES]


def enrollment_version(kind: str, records: list[Row]) -> bytes:
    """One version for a person's records of a kind, given as rising numbers with sealed values."""
    if kind == "reference":  # A door recomputes it for a new model, under the same number.
        return _digest([number for number, _ in records])
    return _digest([version_of(sealed) for _, sealed in records])


def _blob(value: object) -> bytes:
    """SQLite lets any column hold any type."""
    return value if isinstance(value, bytes) else str(value).encode()


def _digest(value: object) -> bytes:
    return hashlib.sha256(msgspec.msgpack.encode(value)).digest()[:16]
