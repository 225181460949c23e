"""The backup file: a header with the store's slots, then its rows in sealed, numbered frames."""

import hashlib
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import msgspec

from authcore.errors import InputError, StoreError
from authcore.store.database import TABLES, Connection, Row, select
from authcore.store.keys import Keys, Sealer, Secret, Tampered, WrappedRoot, keyed_hash, new_id
from authcore.store.store import Transaction, require_known_format

MAGIC = b"authcore backup\n"
_ROWS_PER_FRAME = 200

Batch = tuple[str, list[Row]]
"""The name of a table, and some of its rows."""
_END: Batch = ("", [])


@dataclass(frozen=True)
class _Header:
    format: int
    store: bytes
    salt: bytes
    created: float
    slots: tuple[WrappedRoot, ...]


def dump(connection: Connection) -> Iterator[Batch]:
    """Every row of the store, `meta` first."""
    for table in TABLES:
        rows = connection.stream(select(table))
        while part := list(itertools.islice(rows, _ROWS_PER_FRAME)):
            yield table, part


def load(connection: Connection, batches: Iterable[Batch]) -> None:
    """Insert what `dump` gave. The tables must be empty."""
    for table, rows in batches:
        connection.insert(table, rows)


def write(tx: Transaction, file: IO[bytes], now: float) -> None:
    keys = tx.keys
    slots = tuple(slot.wrap(keys.root, keys.store) for slot in keys.ring.slots)
    header = msgspec.msgpack.encode(_Header(keys.format, keys.store, new_id(), now, slots))
    sealer = _sealer(keys.root, header)
    file.write(MAGIC + _framed(header))
    for number, batch in enumerate(itertools.chain(dump(tx.connection), [_END])):
        file.write(_framed(sealer.seal(batch, number)))


class Backup:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._raw_header = next(self._frames(), b"")
        try:
            require_known_format(path, msgspec.msgpack.decode(self._raw_header)["format"])
            self._header = msgspec.msgpack.decode(self._raw_header, type=_Header)
        except (msgspec.DecodeError, ValueError, LookupError, TypeError, RecursionError):
            raise self._damaged() from None
        self.created = self._header.created
        self.takes_passphrase = any(slot.kind != "file" for slot in self._header.slots)

    def unlock(self, secrets: Iterable[Secret]) -> Keys | None:
        """The backup's keys, once every byte of it has been checked. None if no secret fits."""
        for secret in secrets:
            if found := secret.unwrap(self._header.slots, self._header.store):
                batches = self.batches(found[1])
                ((store, format, generation, _, ring),) = next(batches)[1]
                for _ in batches:
                    pass
                return Keys.open(store, format, generation, found[1], ring)
        return None

    def batches(self, root: bytes) -> Iterator[Batch]:
        """The rows. Raises if the file was altered, reordered, cut short or added to."""
        sealer = _sealer(root, self._raw_header)
        frames = self._frames()
        next(frames)
        for number, frame in enumerate(frames):
            try:
                batch = sealer.open(frame, tuple[str, list[Row]], number)
            except Tampered:
                break
            if batch != _END:
                yield batch
            elif next(frames, None) is None:
                return
        raise self._damaged()

    def _frames(self) -> Iterator[bytes]:
        try:
            with self.path.open("rb") as file:
                if file.read(len(MAGIC)) != MAGIC:
                    raise InputError(f"{self.path} is not an authcore backup; name another file.")
                size = self.path.stat().st_size
                while prefix := file.read(4):
                    length = int.from_bytes(prefix)
                    if len(prefix) < 4 or length > size - file.tell():
                        raise self._damaged()
                    yield file.read(length)
        except OSError as error:
            raise InputError(f"{self.path} cannot be read ({error.strerror}); check it.") from None

    def _damaged(self) -> StoreError:
        return StoreError(f"The backup {self.path} is damaged or was altered; use another copy.")


def _sealer(root: bytes, header: bytes) -> Sealer:
    # The key depends on the whole header, so a changed header opens no frame.
    return Sealer(keyed_hash(root, "backup", hashlib.sha256(header).digest()), "frame")


def _framed(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data
