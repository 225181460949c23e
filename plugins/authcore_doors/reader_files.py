"""What an OSDP reader remembers: its key, and where the panel has moved it to."""

from __future__ import annotations

import hashlib
import os
import socket
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from authcore import PluginError
from authcore_doors.secret import read_secret

Address = Annotated[int, msgspec.Meta(ge=0, le=126)]
Baud = Literal[9600, 19200, 38400, 57600, 115200, 230400]
Place = tuple[Address, Baud]

_PUBLISHED_KEY = bytes(range(0x30, 0x40))  # SCBK-D, which the standard gives for installation.
_MACHINE_ID = Path("/etc/machine-id")


def is_secret(key: bytes) -> bool:
    """Whether it has a key's length, and is none that everybody would try."""
    return len(key) == 16 and key != _PUBLISHED_KEY and len(set(key)) > 1


@dataclass(frozen=True)
class ReaderFiles:
    """The key file, and a file beside it. `configured` is the site file's address and baud."""

    key_file: Path
    configured: tuple[int, int]

    @property
    def place_file(self) -> Path:
        """Where a move is kept."""
        return Path(f"{self.key_file}.comset")

    def key(self) -> bytes:
        """The secure channel's key."""
        if not os.path.lexists(self.key_file):
            raise PluginError(
                f"There is no key in {self.key_file}; pair with the panel: authcore osdp-pair"
            )
        try:
            key = bytes.fromhex(read_secret(str(self.key_file)))
        except ValueError:
            key = b""
        if not is_secret(key):
            raise PluginError(
                f"{self.key_file} holds no secret key; put 32 random hexadecimal digits in it, "
                "and give the panel the same."
            )
        return key

    def place(self) -> tuple[int, int]:
        """The address and baud to answer at. A change to the site file's overrides a move."""
        try:
            before, after = msgspec.json.decode(
                self.place_file.read_bytes(), type=tuple[Place, Place]
            )
        except FileNotFoundError:
            return self.configured
        except (OSError, msgspec.DecodeError):
            raise PluginError(
                f"{self.place_file} cannot be read; delete it, and set address and baud to the "
                "panel's."
            ) from None
        return after if before == self.configured else self.configured

    def serial_number(self) -> int:
        """A number that stays the same for this reader, and differs for any other."""
        machine = socket.gethostname().encode()
        with suppress(OSError):
            machine = _MACHINE_ID.read_bytes() or machine
        return int.from_bytes(hashlib.sha256(machine + bytes(self.key_file)).digest()[:4]) >> 1 | 1

    def keep_key(self, key: bytes) -> None:
        """Raises `OSError` if it could not be kept."""
        _write(self.key_file, f"{key.hex()}\n".encode())

    def keep_place(self, address: int, baud: int) -> None:
        """Raises `OSError` if it could not be kept."""
        _write(self.place_file, msgspec.json.encode((self.configured, (address, baud))))


def _write(path: Path, content: bytes) -> None:
    """Whole or not at all, and on the disk before the panel is told so."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        try:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            Path(file.name).replace(path)
        finally:
            Path(file.name).unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
