"""This device's copy of the end of its audit chain, kept outside the database."""

from __future__ import annotations

import contextlib
import os
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

from authcore.errors import StoreError
from authcore.files import make_folder, writing
from authcore.store.sealing import new_id

# One size, within one disk sector, so that it can be overwritten in place in one piece.
_LAYOUT = struct.Struct(">16sqq32sd")
GENESIS = bytes(32)


@dataclass(frozen=True)
class ChainHead:
    """The last entry that this device wrote, and the latest time that it has seen.

    `restored` is the keyring's at the time. A later restore makes the head obsolete.
    """

    device: bytes
    restored: int = 0
    sequence: int = 0
    link: bytes = GENESIS
    time: float = 0.0


class HeadFile:
    """The file that holds a `ChainHead`. A device without one is new, and starts its own chain."""

    def __init__(self, folder: Path, store: bytes) -> None:
        self.path = folder / f"chain-{store.hex()[:12]}.head"

    def read(self) -> ChainHead:
        """The head as it is on disk now: other processes on this device move it too."""
        try:
            for _ in range(3):  # A read can catch another process's write halfway.
                data = self._bytes()
                if len(data) > _LAYOUT.size and data == _checksummed(data[: _LAYOUT.size]):
                    return ChainHead(*_LAYOUT.unpack_from(data))
        except OSError as error:
            raise self._unusable(error.strerror) from None
        raise self._unusable("it is damaged")

    def write(self, head: ChainHead) -> None:
        """Not synced: after a power cut the head may lag the database, which is allowed."""
        try:
            with self.path.open("r+b", buffering=0) as file:
                file.write(_pack(head))
        except OSError as error:
            raise self._unusable(error.strerror) from None

    def _bytes(self) -> bytes:
        try:
            descriptor = os.open(self.path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        except FileNotFoundError:
            self._create()
            return self.path.read_bytes()
        try:  # A decision reads it several times, and a file object would treble the system calls.
            return os.read(descriptor, 2 * _LAYOUT.size)
        finally:
            os.close(descriptor)

    def _create(self) -> None:
        make_folder(self.path.parent)
        with contextlib.suppress(FileExistsError), writing(self.path, overwrite=False) as file:
            file.write(_pack(ChainHead(new_id())))

    def _unusable(self, problem: str | None) -> StoreError:
        return StoreError(
            f"The audit head {self.path} is unusable ({problem}); check its folder, or delete "
            "it to start a new chain for this device."
        )


def _pack(head: ChainHead) -> bytes:
    return _checksummed(
        _LAYOUT.pack(head.device, head.restored, head.sequence, head.link, head.time)
    )


def _checksummed(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(4)
