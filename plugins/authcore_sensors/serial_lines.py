"""A board that prints a line of numbers for each sample, such as an Arduino with an AD8232."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar

import msgspec
import numpy as np
from numpy.typing import NDArray

import authcore
from authcore import Chunk, InputError, SensorError
from authcore_sensors.line_timing import ByteClock, listen
from authcore_sensors.ports import link_s, open_port, plugged_in, receive

_LINE = re.compile(rb"([^\r\n]*)[\r\n]+")
_SEPARATOR = re.compile(rb"[,;\s]+")
_LABEL = re.compile(rb">?[A-Za-z_][\w ]*[:=]")
_START_S = 6.0  # A board restarts, and then its line is listened to.
_LONGEST_LINE = 256
_MOST_UNREADABLE_BYTES = 1024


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
    raise InputError(
        f"The lines from {port} hold {count} numbers each; "
        f"pass --channel with the signal's place, from 0 to {count - 1}."
    )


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
        raise SensorError(
            f"{self._port} is not sending lines of numbers; set `baud` in the site file's "
            "[sensor] to the number in the sketch's Serial.begin."
        )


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
        return _START_S + link_s(self.port)

    @staticmethod
    def discover() -> list[str]:
        """The serial ports that something is plugged into."""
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
