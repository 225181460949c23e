"""An OSDP reader on a serial bus, with a deadline on every card read."""

import binascii
import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import get_args

import osdp
import serial
from osdp import commands

from authcore import PluginError, Refused, write_file
from authcore_doors.panel import Baud, Card, ReaderFiles, is_secret

_WRITE_S = 0.5
_READ_BYTES = 4096
_MARK, _START, _BROADCAST = 0xFF, 0x53, 0x7F
_SHORTEST, _LONGEST = 7, 256
_HAS_CRC, _SECURITY_BLOCK = 0x04, 0x08
_CRC_SEED = 0x1D0F
_SCS_16, _SCS_18 = b"\x16", b"\x18"
_log = logging.getLogger(__name__)
_POLL_S = 0.01
_OFFLINE_S = 8.0  # The standard's limit.
# libosdp refuses to report on inputs and outputs unless there is one of each. Both stay inactive.
_CAPABILITIES = [
    (osdp.Capability.ContactStatusMonitoring, 1, 1),
    (osdp.Capability.OutputControl, 1, 1),
    (osdp.Capability.CardDataFormat, 1, 0),
    (osdp.Capability.LEDControl, 1, 1),
    (osdp.Capability.AudibleControl, 1, 1),
]
_STATUS_BYTES = {
    osdp.StatusReportType.Local: 2,
    osdp.StatusReportType.Input: 1,
    osdp.StatusReportType.Output: 1,
    osdp.StatusReportType.Reader: 0,
}


def latest_command(heard: bytes, address: int) -> tuple[bytes, bytes]:
    """The last whole command to `address`, if any, and the bytes that may begin the next.

    The panel has given up on any earlier one, and a late reply would talk over another reader.
    """
    command, end, at = b"", 0, 0
    while (at := heard.find(_START, at)) >= 0:
        length = int.from_bytes(heard[at + 2 : at + 4], "little")
        packet = heard[at : at + length] if _SHORTEST <= length <= _LONGEST else b""
        whole = packet and len(packet) == length
        if whole and packet[1] in (address, _BROADCAST) and _intact(packet):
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
            remedy = "check that the adapter is plugged in, is free, and may be used by this user"
            raise PluginError(f"{port} cannot be opened ({error}); {remedy}.") from None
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


class Peripheral:
    """A reader that talks only over the secure channel. Given no key, it waits to be sent one."""

    def __init__(self, line: Bus, files: ReaderFiles, key: bytes | None) -> None:
        self._line, self._files = line, files
        self._card_reply = self._key_reply = math.inf
        self._awaits_key = key is None
        self.device = osdp.PeripheralDevice(
            osdp.PDInfo(
                line.address,
                line,
                key,
                flags=[osdp.LibFlag.EnforceSecure if key else osdp.LibFlag.InstallMode],
                id=osdp.PdId(serial_number=files.serial_number()),
                baud_rate=line.port.baudrate,
            ),
            osdp.PDCapabilities([*_CAPABILITIES]),
            log_level=osdp.LogLevel.Warning,
            command_handler=self._answer,
            event_completion_handler=self._note_sent,
        )

    def check(self) -> None:
        """Raise unless a panel is there. The reader stays on the bus, for it to find."""
        if not self.device.is_sc_active():
            raise Refused(self.why_no_panel())

    def why_no_panel(self) -> str:
        """How far a panel has got with this reader, and what to check."""
        line, since = self._line, time.monotonic() - _OFFLINE_S
        if line.addressed_at > since:
            cause = "one polls it, so check that both have the same key"
        elif line.heard_at > since:
            cause = f"none polls address {line.address}, so check address, baud and polarity"
        else:
            cause = "the line is silent, so check the wiring and the panel"
        return f"No panel has a secure channel with this reader on {line.port.port}; {cause}."

    def wait_until_paired(self, within_s: float) -> bool:
        """Whether the panel sent a key in that time, and then used it."""
        deadline = time.monotonic() + within_s
        while self._line.secure_replies <= self._key_reply and time.monotonic() < deadline:
            time.sleep(_POLL_S)
        return self._line.secure_replies > self._key_reply

    def present(self, card: Card, within_s: float) -> None:
        """Hand the panel a card read in time, or fall silent for good and raise."""
        deadline = self._line.mute_at = min(self._line.mute_at, time.monotonic() + within_s)
        if not self.device.sc_wait(within_s):
            raise PluginError(self.why_no_panel())
        kind = osdp.CardFormat.Wiegand if card.wiegand else osdp.CardFormat.Unspecified
        self._card_reply = math.inf
        self.device.submit_event(osdp.events.CardRead(format=kind, data=card.data, bits=card.bits))
        # OSDP has no receipt. A panel that missed a reply asks again, however much later, and is
        # given the same bytes; only its moving on to the next exchange shows that it has the card.
        while time.monotonic() < deadline:
            if self._line.secure_replies > self._card_reply:
                self._line.mute_at = math.inf
                return
            time.sleep(_POLL_S)
        raise PluginError(f"The panel did not take the card read in {within_s:g} s; check the bus.")

    def _note_sent(self, _event: osdp.events.Event, status: osdp.CompletionStatus) -> None:
        if status == osdp.CompletionStatus.Ok:
            self._card_reply = self._line.secure_replies

    def _answer(self, command: commands.Command) -> commands.Command | None:
        self.device.get_command(timeout=-1)  # The library also queues each command, without end.
        try:
            match command:
                case commands.LED() | commands.Buzzer():
                    pass
                case commands.Status(type=kind):
                    return commands.Status(type=kind, report=bytes(_STATUS_BYTES[kind]))
                case commands.Comset(address=address, baud_rate=baud) if baud in get_args(Baud):
                    if (address, baud) != (self._line.address, self._line.port.baudrate):
                        self._files.keep_place(address, baud)
                case commands.ComsetDone(address=address, baud_rate=baud):
                    self._line.move(address, baud)
                case commands.Keyset(data=key) if self._awaits_key and is_secret(key):
                    write_file(self._files.key_file, f"{key.hex()}\n".encode())
                    self._awaits_key, self._key_reply = False, self._line.secure_replies + 1
                case _:
                    raise osdp.NakError(osdp.NakCode.Record)
        except OSError:  # What the next start would have forgotten is not agreed to.
            raise osdp.NakError(osdp.NakCode.Record) from None
        return None


@contextmanager
def serving(port: str, files: ReaderFiles, key: bytes | None) -> Iterator[Peripheral]:
    """A reader that answers the panel's polls for as long as the block lasts."""
    address, baud = files.place() if key else files.configured
    bus = Bus(port, baud, address)
    # The library would otherwise write over the kiosk's screen.
    osdp.set_log_handler(lambda _address, _level, message, *_: _log.debug("%s", message))
    with bus.port:
        if key is None:
            files.place_file.unlink(missing_ok=True)  # It was another panel's.
        peripheral = Peripheral(bus, files, key)
        peripheral.device.start()
        try:
            yield peripheral
        finally:
            peripheral.device.teardown()
