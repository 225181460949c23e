"""One reader's view of an OSDP bus: the panel's commands to it, and nothing else."""

from __future__ import annotations

import binascii
import math
import time
from contextlib import suppress

import osdp
import serial

from authcore import PluginError

_WRITE_S = 0.5
_READ_BYTES = 4096
_MARK, _START, _BROADCAST = 0xFF, 0x53, 0x7F
_SHORTEST, _LONGEST = 7, 256
_HAS_CRC, _SECURITY_BLOCK = 0x04, 0x08
_CRC_SEED = 0x1D0F
_SCS_16, _SCS_18 = b"\x16", b"\x18"


def latest_command(heard: bytes, address: int) -> tuple[bytes, bytes]:
    """The last whole command to `address`, if any, and the bytes that may begin the next.

    The panel has given up on any earlier one, and a late reply would talk over another reader.
    """
    command, end, at = b"", 0, 0
    while (at := heard.find(_START, at)) >= 0:
        length = int.from_bytes(heard[at + 2 : at + 4], "little")
        packet = heard[at : at + length] if _SHORTEST <= length <= _LONGEST else b""
        if (
            packet
            and len(packet) == length
            and packet[1] in (address, _BROADCAST)
            and _intact(packet)
        ):
            # The library puts a mark before its reply if the command had one.
            marked = at > end and heard[at - 1] == _MARK
            command, end = heard[at - marked : at + length], at + length
        at = max(at + 1, end)
    return command, heard[end:][-_LONGEST:]


def _intact(packet: bytes) -> bool:
    if packet[4] & _HAS_CRC:
        return binascii.crc_hqx(packet[:-2], _CRC_SEED) == int.from_bytes(packet[-2:], "little")
    return sum(packet) % 256 == 0


def _is_secure_reply(packet: bytes) -> bool:
    """Whether a packet is a reply within a secure session, rather than part of a handshake."""
    packet = packet.lstrip(b"\xff")
    return bool(packet[4] & _SECURITY_BLOCK) and packet[6:7] in (_SCS_16, _SCS_18)


class Bus(osdp.Channel):
    """A serial port that falls silent at `mute_at`, whatever the library still has to say.

    libosdp takes 20 ms over each packet, even another reader's, and drops its secure channel at any
    that is damaged. So it is shown only its own.
    """

    def __init__(self, port: str, baud: int, address: int) -> None:
        try:
            self.port = serial.Serial(port, baud, timeout=0, write_timeout=_WRITE_S, exclusive=True)
        except (OSError, ValueError) as error:
            raise PluginError(
                f"{port} cannot be opened ({error}); check that the RS-485 adapter is plugged in, "
                "is free, and that this user may use it."
            ) from None
        self.address = address
        self.mute_at = math.inf
        self.heard_at = self.addressed_at = -math.inf
        self.secure_replies = 0
        self._heard = self._command = self._last_reply = b""

    def read(self, max_bytes: int) -> bytes:
        if not self._command and (data := self._receive()):
            self.heard_at = time.monotonic()
            self._command, self._heard = latest_command(self._heard + data, self.address)
            self.addressed_at = self.heard_at if self._command else self.addressed_at
        part, self._command = self._command[:max_bytes], self._command[max_bytes:]
        return part

    def write(self, buf: bytes) -> int:
        if time.monotonic() < self.mute_at:
            with suppress(OSError):
                self.port.write(buf)
            if buf != self._last_reply and _is_secure_reply(buf):
                self.secure_replies += 1
                self._last_reply = buf
        return len(buf)  # Anything less, and the library would offer these bytes again later.

    def flush(self) -> None:
        self._receive()
        self._heard = self._command = b""

    def move(self, address: int, baud: int) -> None:
        """Change address and speed, once the reply that agreed to them has left."""
        self.address = address
        with suppress(OSError):
            self.port.flush()
            self.port.baudrate = baud

    def _receive(self) -> bytes:
        try:
            if not self.port.is_open:  # An adapter that is plugged in again works at once.
                self.port.open()
            return self.port.read(_READ_BYTES)
        except OSError:
            self.port.close()
            return b""
