"""What a device remembers outside the database, so that it notices a database that went back."""

import contextlib
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from authcore.errors import StoreError
from authcore.files import inherit_access, make_folder, writing
from authcore.store.sealing import new_id

GENESIS = bytes(32)
# Two parts of fixed size within one disk sector. Each is overwritten in place, in one piece.
_CHAIN, _SEEN = struct.Struct(">16sqq32sd"), struct.Struct(">qq4s?")
_CHECKSUM_BYTES = 4
_SEEN_AT = _CHAIN.size + _CHECKSUM_BYTES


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
        """The generation that this device remembers."""
        with contextlib.suppress(OSError):
            if self.path.stat().st_size > _SEEN_AT:
                return SeenGeneration(*self._read(_SEEN, _SEEN_AT))
        return SeenGeneration()

    def remember(self, seen: SeenGeneration) -> None:
        """Replace the generation, durably."""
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
            raise StoreError(
                f"The audit head {self.path} is unusable ({error.strerror}); check its folder, or "
                "delete it to make this a new device."
            ) from None


def _checksummed(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(_CHECKSUM_BYTES)
