"""Boards on a serial port: those that print lines, as an Arduino with an AD8232, and the BITalino.

Some boards print as fast as the line allows, as SparkFun's sketch does. Each sample is then taken
when the last has been sent, so "512" takes longer than "99", and samples are timed by their bytes.
"""

import contextlib
import errno
import functools
import math
import os
import re
import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, ClassVar

import msgspec
import numpy as np
from numpy.typing import NDArray

import authcore
from authcore import Chunk, InputError, SensorError

if TYPE_CHECKING:
    from serial import Serial

_POLL_S = 0.03
_READ_BYTES = 65536
_BLUETOOTH_S = 8.0
_USUAL_BAUDS = (38400, 9600, 115200, 57600, 19200)
# A Bluetooth serial module passes this on at whatever speed the port is set to.
_STOCK_BAUD = 9600
_BITS_A_BYTE = 10
_NOT_TEXT = re.compile(rb"[^\t\r\n -~]")
_WRONG_BAUD_BYTES = 16
_RESET_S = 0.3
_FEWEST_READS = 9
_SURE_S, _LONGEST_S = 1.0, 2.5
_CLOSE, _TOLERANCE, _JITTER_S = 0.015, 0.025, 0.04
_LINE = re.compile(rb"([^\r\n]*)[\r\n]+")
_SEPARATOR = re.compile(rb"[,;\s]+")
_LABEL = re.compile(rb">?[A-Za-z_][\w ]*[:=]")
_START_S = 6.0  # A board restarts, and then its line is listened to.
_LONGEST_LINE = 256
_MOST_UNREADABLE_BYTES = 1024
# PLUX's protocol for the BITalino.
_BITALINO_BAUD = 115200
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


def plugged_in() -> list[tuple[str, str]]:
    """Each USB or Bluetooth serial port, with its description. No port is opened."""
    try:
        from serial.tools import list_ports
    except ImportError:
        raise authcore.missing_extra("serial") from None
    # A PC lists ttyS0 to ttyS31 whether or not anything is there.
    ports = [port for port in list_ports.comports() if not port.device.startswith("/dev/ttyS")]
    return sorted((port.device, port.description) for port in ports)


@contextlib.contextmanager
def open_port(name: str, baud: int) -> Iterator["Serial"]:
    """The port, locked against other programs, with whatever it had buffered thrown away."""
    try:
        import serial
    except ImportError:
        raise authcore.missing_extra("serial") from None
    try:
        port = serial.Serial(name, baud, timeout=0, write_timeout=1, exclusive=True)
    except (OSError, ValueError) as error:
        raise SensorError(_why_not(name, error)) from None
    try:
        with port:
            yield port
    except OSError:
        raise SensorError(f"{name} was unplugged, or another program is reading it.") from None


def receive(port: "Serial") -> bytes:
    """What comes in the next few hundredths of a second, which may be nothing."""
    time.sleep(_POLL_S)
    return port.read(_READ_BYTES)


def _why_not(name: str, error: Exception) -> str:
    code = error.errno if isinstance(error, OSError) else None
    if code in (errno.EBUSY, errno.EAGAIN):
        return f"{name} is held by another program; close it (a serial monitor, or a kiosk)."
    if code == errno.EACCES:
        return f"{name} may not be opened by this user; add them to its group, usually dialout."
    if code == errno.ENOENT:
        others = " or ".join(port for port, _ in plugged_in())
        remedy = f"plug the sensor in, or use {others}" if others else "plug the sensor in"
        return f"There is no serial port {name}; {remedy}."
    return f"{name} cannot be opened as a serial port ({error}); check its name and the sensor."


def is_full(reads: Sequence[tuple[float, int]], bytes_hz: float, final: bool) -> bool | None:
    """Whether bytes come at just that rate, or None if it is too early to tell.

    `reads` holds how many had come by when. A read can only be late, so the earliest of each third
    is compared.
    """
    if len(reads) < _FEWEST_READS:
        return False if final else None
    times, counts = np.array(reads).T
    drift_s = np.ptp([third.min() for third in np.array_split(times - counts / bytes_hz, 3)])
    watched_s = times[-1] - times[0]
    allowed_s = (_TOLERANCE if final else _CLOSE) * watched_s * 2 / 3
    if watched_s >= _SURE_S and drift_s <= allowed_s:
        return True
    return False if final or drift_s > 2 * allowed_s + _JITTER_S else None


def listen(port: "Serial", empty: Chunk) -> Generator[Chunk, None, tuple[bytes, float | None]]:
    """Set the port to the baud at which text comes, and yield `empty` meanwhile.

    It returns that text, and the bytes a second if they fill the line.
    """
    # Twice round, since a board may start up with noise.
    untried = [*(baud for baud in _USUAL_BAUDS if baud != port.baudrate), port.baudrate] * 2
    text, reads, deadline = b"", list[tuple[float, int]](), math.inf
    while True:
        yield empty
        data, now = receive(port), time.monotonic()
        if data and reads and now - reads[-1][0] > _RESET_S:
            text, reads = b"", []
        if data:
            text += data
            reads.append((now, len(text)))
            deadline = min(deadline, now + _LONGEST_S + _SURE_S)
        if len(_NOT_TEXT.findall(text)) > max(_WRONG_BAUD_BYTES, len(text) // 8):
            if not untried:
                return text, None
            port.baudrate = untried.pop(0)
            port.reset_input_buffer()
            text, reads = b"", []
        final = now > deadline or bool(reads and now - reads[0][0] > _LONGEST_S)
        rates = [baud / _BITS_A_BYTE for baud in (port.baudrate, _STOCK_BAUD)]
        verdicts = [is_full(reads, rate, final) for rate in rates]
        if True in verdicts:
            return text, rates[verdicts.index(True)]
        if None not in verdicts:
            return text, None


class ByteClock:
    """Evenly spaced samples, from samples that were each taken as their line of text began."""

    def __init__(self, bytes_a_sample: float) -> None:
        self._step = bytes_a_sample
        self._last: list[NDArray[np.float64]] = []

    def feed(
        self, starts: Sequence[int], samples: NDArray[np.float64], lead_off: Sequence[bool]
    ) -> tuple[NDArray[np.float64], list[bool]]:
        """`starts` counts the bytes before each line. What lies beside a gap is part of it."""
        known = np.hstack([*self._last, np.vstack([starts, lead_off, samples])])
        self._last = [known[:, -1:]]
        if known.shape[1] < 2:
            return samples[:, :0], []
        places, off, *rows = known
        first, end = np.ceil(places[[0, -1]] / self._step)
        wanted = np.arange(first, end) * self._step
        even = np.array([np.interp(wanted, places, row) for row in rows])
        return even, (np.interp(wanted, places, off) > 0).tolist()


def parse_numbers(line: bytes) -> list[float]:
    """The numbers of a line such as `512` or `ecg:512, x:3`. Any other line has none."""
    try:
        cells = _SEPARATOR.split(_LABEL.sub(b" ", line))
        numbers = [float(cell) for cell in cells if cell]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


@functools.lru_cache(maxsize=16)
def _columns(
    port: str, labels: tuple[bytes, ...], count: int, channel: str | None, modality: str | None
) -> list[int]:
    """Which of a line's `count` numbers to take. Raises `InputError` if that is not clear."""
    names = [label.decode().strip(">:=") for label in labels]
    if len(names) != count:
        names = [f"ch{index}" for index in range(count)]
    if channel is not None:
        return authcore.select_channels(
            names, needed=channel.split(","), source=f"The board on {port}"
        )
    if count == 1:
        return [0]
    columns, named = authcore.channels_for(modality or "", names)
    if modality and named and len(columns) == 1:
        return columns
    raise InputError(f"The lines from {port} hold {count} numbers each; pick one with --channel.")


class LineDecoder:
    """Bytes to samples. `!` is a sample with an electrode off, and a damaged line a missing one."""

    def __init__(self, port: str, channel: str | None, modality: str | None = None) -> None:
        self.starts: list[int] = []
        """For each sample of the latest `feed`, how many bytes came before its line."""
        self._port, self._channel, self._modality = port, channel, modality
        self._missing = [math.nan] * (1 + (channel or "").count(","))
        self._passed = 0
        self._partial = b""
        self._in_first_line = True
        self._unreadable = 0

    def feed(self, data: bytes) -> tuple[NDArray[np.float64], list[bool]]:
        """The (channels, n) samples of the lines that `data` completes, and which are lead-off."""
        text = self._partial + data
        whole = max(text.rfind(b"\r"), text.rfind(b"\n")) + 1
        lines = [(found.start(), found[1]) for found in _LINE.finditer(text, 0, whole)]
        if len(text) - whole > _LONGEST_LINE:
            lines.append((whole, text[whole:]))
            whole = len(text)
        if self._in_first_line and lines:
            # The port was opened in mid-line, and the end of "512" reads as a fine "12".
            lines, self._in_first_line = lines[1:], False
        kept = {self._passed + at: line.strip() for at, line in lines if line.strip()}
        self.starts, self._partial, self._passed = list(kept), text[whole:], self._passed + whole
        samples = np.array([self._sample(line) for line in kept.values()])
        return samples.reshape(-1, len(self._missing)).T, [line == b"!" for line in kept.values()]

    def _sample(self, line: bytes) -> list[float]:
        if line == b"!":
            self._unreadable = 0
            return self._missing
        # One odd line is damage. Only a long run of them is a wrong setting.
        self._unreadable += len(line)
        tolerated = self._unreadable <= _MOST_UNREADABLE_BYTES
        numbers = parse_numbers(line) if len(line) <= _LONGEST_LINE else []
        if numbers:
            labels = tuple(_LABEL.findall(line))
            try:
                columns = _columns(self._port, labels, len(numbers), self._channel, self._modality)
            except InputError:
                if not tolerated:
                    raise
            else:
                self._unreadable = 0
                return [numbers[column] for column in columns]
        if tolerated:
            return self._missing
        raise SensorError(f"{self._port} sends no lines of numbers; set `baud` as in its sketch.")


@dataclass(frozen=True)
class SerialLines:
    """Lines of numbers, as from an Arduino with an AD8232: serial:PORT."""

    port: Annotated[str, msgspec.Meta(min_length=1)]
    rate_hz: Annotated[float, msgspec.Meta(gt=0, le=100_000)] = 250.0
    baud: Annotated[int, msgspec.Meta(gt=0, le=12_000_000)] = 115200
    channel: str | int | None = None
    modality: str | None = None
    worn: bool = False

    multichannel: ClassVar[bool] = True
    live: ClassVar[bool] = True

    @property
    def connect_s(self) -> float:
        # pyserial does not wait for a Bluetooth link to come up.
        return _START_S + (_BLUETOOTH_S if "rfcomm" in os.path.realpath(self.port) else 0)

    @staticmethod
    def discover() -> list[str]:
        return [port for port, _ in plugged_in()]

    def stream(self) -> Iterator[Chunk]:
        channel = None if self.channel is None else str(self.channel)
        decoder = LineDecoder(self.port, channel, self.modality)
        # Opening the port resets most Arduinos, which then send nothing for up to two seconds.
        with open_port(self.port, self.baud) as port:
            data, bytes_hz = yield from listen(port, Chunk([], self.rate_hz))
            clock = ByteClock(bytes_hz / self.rate_hz) if bytes_hz else None
            while True:
                samples, lead_off = decoder.feed(data)
                if clock:
                    samples, lead_off = clock.feed(decoder.starts, samples, lead_off)
                yield Chunk(samples, self.rate_hz, lead_off=lead_off)
                data = receive(port)


def crc_holds(frame: bytes | bytearray) -> bool:
    """Whether the frame, as a polynomial over GF(2), is a multiple of x⁴ + x + 1."""
    remainder = int.from_bytes(frame)
    while remainder >= 0b10000:
        remainder ^= 0b10011 << (remainder.bit_length() - 5)
    return remainder == 0


class FrameDecoder:
    """A BITalino's bytes to samples, finding its way back in after bytes were lost or damaged.

    With one analog input, a frame is three bytes, most significant bit first:

        byte 0   the sample's low 6 bits, then 2 unused
        byte 1   4 digital lines, then the sample's high 4 bits
        byte 2   a sequence number of 4 bits, then a CRC of 4 bits
    """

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
        return [port for port, about in plugged_in() if "bitalino" in f"{port} {about}".lower()]

    def stream(self) -> Iterator[Chunk]:
        with open_port(self.port, _BITALINO_BAUD) as port:
            try:
                yield from self._start(port)
                decoder, channels = FrameDecoder(), (self._input,)
                while True:
                    for lost, samples in decoder.feed(receive(port)):
                        yield Chunk(samples, self.rate_hz, channels=channels, lost=lost)
            finally:
                with contextlib.suppress(OSError):  # It may be unplugged already.
                    port.write(bytes([_STOP]))

    def _start(self, port: "Serial") -> Iterator[Chunk]:
        # pyserial opens a Bluetooth port without waiting for the link, and what is written before
        # the link is up may be lost. So the question is repeated.
        answer, asked, deadline = b"", -math.inf, time.monotonic() + _ANSWER_S
        while not re.search(rb"BITalino.*\n", answer):
            if time.monotonic() > deadline:
                raise SensorError(f"No BITalino answers on {self.port}; check its power and port.")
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


def _command(port: "Serial", byte: int) -> None:
    port.write(bytes([byte]))
    time.sleep(_COMMAND_GAP_S)
