"""libosdp's peripheral device on a serial port, with a deadline on every card read."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import osdp
import serial

from authcore import PluginError
from authcore_doors.cards import Card

_log = logging.getLogger(__name__)
_WRITE_S = 0.5
_POLL_S = 0.01
_SECURITY_BLOCK = 0x08
_SCS_16, _SCS_18 = b"\x16", b"\x18"
_CAPABILITIES = [
    (osdp.Capability.CardDataFormat, 1, 0),
    (osdp.Capability.LEDControl, 1, 1),
    (osdp.Capability.AudibleControl, 1, 1),
]


@contextmanager
def serving(port: str, baud: int, address: int, key: bytes) -> Iterator[Peripheral]:
    """A reader that answers the panel's polls for as long as the block lasts."""
    try:
        connection = serial.Serial(port, baud, timeout=0, write_timeout=_WRITE_S, exclusive=True)
    except (OSError, ValueError) as error:
        raise PluginError(
            f"{port} cannot be opened ({error}); check that the RS-485 adapter is plugged in, "
            "is free, and that this user may use it."
        ) from None
    # The library would otherwise write over the kiosk's screen.
    osdp.set_log_handler(lambda _address, _level, message, *_: _log.debug("%s", message))
    with connection:
        peripheral = Peripheral(_Line(connection), address, key)
        peripheral.device.start()
        try:
            yield peripheral
        finally:
            peripheral.device.teardown()


class _Line(osdp.Channel):
    """A serial port that falls silent at `mute_at`, whatever the library still has to say."""

    def __init__(self, port: serial.Serial) -> None:
        self.port = port
        self.mute_at = math.inf
        self.secure_replies = 0
        self._last_reply = b""

    def read(self, max_bytes: int) -> bytes:
        self._reopen_if_lost()
        try:
            return self.port.read(max_bytes)
        except OSError:
            self.port.close()
            return b""

    def write(self, buf: bytes) -> int:
        if time.monotonic() < self.mute_at:
            with suppress(OSError):
                self.port.write(buf)
            if buf != self._last_reply and _is_secure_reply(buf):
                self.secure_replies += 1
                self._last_reply = buf
        return len(buf)  # Anything less, and the library would offer these bytes again later.

    def flush(self) -> None:
        self.read(4096)

    def _reopen_if_lost(self) -> None:
        """An adapter that is plugged in again works before the next person needs it."""
        if not self.port.is_open:
            with suppress(OSError):
                self.port.open()


def _is_secure_reply(packet: bytes) -> bool:
    """Whether a packet is a reply within a secure session, rather than part of a handshake."""
    packet = packet.lstrip(b"\xff")
    return bool(packet[4] & _SECURITY_BLOCK) and packet[6:7] in (_SCS_16, _SCS_18)


class Peripheral:
    """A reader that talks only over the secure channel."""

    def __init__(self, line: _Line, address: int, key: bytes) -> None:
        self._line = line
        self._card_reply = math.inf
        flags = [osdp.LibFlag.EnforceSecure]
        self.device = osdp.PeripheralDevice(
            osdp.PDInfo(address, line, key, flags=flags, baud_rate=line.port.baudrate),
            osdp.PDCapabilities([*_CAPABILITIES]),
            log_level=osdp.LogLevel.Warning,
            command_handler=self._answer,
            event_completion_handler=self._note_sent,
        )

    def present(self, card: Card, within_s: float) -> None:
        """Hand the panel a card read in time, or fall silent for good and raise."""
        deadline = self._line.mute_at = min(self._line.mute_at, time.monotonic() + within_s)
        if not self.device.sc_wait(within_s):
            raise PluginError(
                f"No panel has a secure channel with this reader on {self._line.port.port}; "
                "check the wiring, and that the panel has the same address, baud and key."
            )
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
        raise PluginError(
            f"The panel on {self._line.port.port} did not take the card read in {within_s:g} s; "
            "check the panel and its wiring."
        )

    def _note_sent(self, _event: osdp.events.Event, status: osdp.CompletionStatus) -> None:
        if status == osdp.CompletionStatus.Ok:
            self._card_reply = self._line.secure_replies

    def _answer(self, command: osdp.commands.Command) -> osdp.commands.Command | None:
        self.device.get_command(timeout=-1)  # The library also queues each command, without end.
        if isinstance(command, osdp.commands.LED | osdp.commands.Buzzer):
            return None
        if (
            isinstance(command, osdp.commands.Status)
            and command.type == osdp.StatusReportType.Local
        ):
            return osdp.commands.Status(type=command.type, report=bytes(2))
        # That includes a new key, address or speed, which would be forgotten at the next start.
        raise osdp.NakError(osdp.NakCode.Record)
