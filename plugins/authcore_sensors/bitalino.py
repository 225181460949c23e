"""A BITalino over USB or Bluetooth serial, in PLUX's binary protocol.

With one analog input, a frame is three bytes, most significant bit first:

    byte 0   the sample's low 6 bits, then 2 unused
    byte 1   4 digital lines, then the sample's high 4 bits
    byte 2   a sequence number of 4 bits, then a CRC of 4 bits
"""

import contextlib
import math
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar

import msgspec

from authcore import Chunk, SensorError
from authcore_sensors.serial_lines import Port, open_port, plugged_in, receive

_BAUD = 115200
_STOP = 0x00
_VERSION = 0x07
_SET_RATE = {100.0: 0x83, 1000.0: 0xC3}
_COMMAND_GAP_S = 0.1
_ANSWER_S = 8.0
_ASK_AGAIN_S = 1.0
_INPUTS = ("A1", "A2", "A3", "A4", "A5", "A6")
_WIRED_TO = {"emg": "A1", "ecg": "A2", "eeg": "A4"}  # On a BITalino (r)evolution Board.
_FRAME = 3
_SEQUENCE = 16
_FRAMES_TO_SYNC = 4


def crc_holds(frame: bytes | bytearray) -> bool:
    """Whether the frame, as a polynomial over GF(2), is a multiple of x⁴ + x + 1."""
    remainder = int.from_bytes(frame)
    while remainder >= 0b10000:
        remainder ^= 0b10011 << (remainder.bit_length() - 5)
    return remainder == 0


class FrameDecoder:
    """Bytes to samples, finding its way back in after bytes were lost or damaged."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._expected: int | None = None
        self._skipped = 0

    def feed(self, data: bytes) -> list[tuple[int, list[int]]]:
        """Unbroken runs of samples, each with the number that were lost before it."""
        self._bytes += data
        runs: list[tuple[int, list[int]]] = [(0, [])]
        while len(self._bytes) >= _FRAME:
            frame = self._bytes[:_FRAME]
            number = frame[2] >> 4
            if self._skipped or number != self._expected or not crc_holds(frame):
                if len(self._bytes) < _FRAME * _FRAMES_TO_SYNC:
                    break
                if not self._frames_follow(number):
                    del self._bytes[0]
                    self._skipped += 1
                    continue
                runs.append((self._lost_before(number), []))
            runs[-1][1].append((frame[1] & 0x0F) << 6 | frame[0] >> 2)
            self._expected, self._skipped = (number + 1) % _SEQUENCE, 0
            del self._bytes[:_FRAME]
        return runs

    def _frames_follow(self, first: int) -> bool:
        # One in 16 random triples passes a 4-bit CRC, so a single frame proves nothing.
        for index in range(_FRAMES_TO_SYNC):
            frame = self._bytes[index * _FRAME : (index + 1) * _FRAME]
            if not crc_holds(frame) or frame[2] >> 4 != (first + index) % _SEQUENCE:
                return False
        return True

    def _lost_before(self, number: int) -> int:
        if self._expected is None:
            return 0
        lost = (number - self._expected) % _SEQUENCE
        # The number wraps, but the bytes passed over tell how often.
        return lost + _SEQUENCE * max(0, round((self._skipped / _FRAME - lost) / _SEQUENCE))


@dataclass(frozen=True)
class Bitalino:
    """A BITalino, over USB or Bluetooth serial: bitalino:PORT."""

    port: Annotated[str, msgspec.Meta(min_length=1)]
    rate_hz: float = 1000.0
    channel: str | int | None = None
    modality: str | None = None
    worn: bool = True

    live: ClassVar[bool] = True
    connect_s: ClassVar[float] = _ANSWER_S + 2

    def __post_init__(self) -> None:
        if self.rate_hz not in _SET_RATE:
            raise ValueError("rate_hz must be 100 or 1000")
        if self._input not in _INPUTS:
            raise ValueError("channel must be one of A1 to A6")

    @property
    def _input(self) -> str:
        if self.channel is None:
            return _WIRED_TO.get(self.modality or "ecg", "A1")
        name = str(self.channel).strip().upper()
        return f"A{int(name) + 1}" if name.isdecimal() else name

    @staticmethod
    def discover() -> list[str]:
        """The serial ports that call themselves a BITalino."""
        return [port for port, about in plugged_in() if "bitalino" in f"{port} {about}".lower()]

    def stream(self) -> Iterator[Chunk]:
        with open_port(self.port, _BAUD) as port:
            try:
                yield from self._start(port)
                decoder, channels = FrameDecoder(), (self._input,)
                while True:
                    for lost, samples in decoder.feed(receive(port)):
                        yield Chunk(samples, self.rate_hz, channels=channels, lost=lost)
            finally:
                with contextlib.suppress(OSError):  # It may be unplugged already.
                    port.write(bytes([_STOP]))

    def _start(self, port: Port) -> Iterator[Chunk]:
        # pyserial opens a Bluetooth port without waiting for the link, and what is written before
        # the link is up may be lost. So the question is repeated.
        answer, asked, deadline = b"", -math.inf, time.monotonic() + _ANSWER_S
        while not re.search(rb"BITalino.*\n", answer):
            if time.monotonic() > deadline:
                raise SensorError(
                    f"No BITalino answers on {self.port}; switch it on, and check the port."
                )
            if time.monotonic() - asked > _ASK_AGAIN_S:
                # A program that crashed leaves it streaming. The version follows the last frame.
                with contextlib.suppress(OSError):  # The link is not up yet.
                    _command(port, _STOP)
                    _command(port, _VERSION)
                asked = time.monotonic()
            yield Chunk([], self.rate_hz)
            answer = answer[-64:] + receive(port)
        _command(port, _SET_RATE[self.rate_hz])
        port.reset_input_buffer()  # It may have answered more than once.
        port.write(bytes([0b100 << _INPUTS.index(self._input) | 0b01]))


def _command(port: Port, byte: int) -> None:
    port.write(bytes([byte]))
    time.sleep(_COMMAND_GAP_S)
