"""A board that prints one sample a line, such as an Arduino with an AD8232."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar

import msgspec

from authcore import Chunk, InputError, SensorError
from authcore_sensors.ports import open_port, plugged_in, receive

_LINE_END = re.compile(rb"[\r\n]+")
_SEPARATOR = re.compile(rb"[,;\s]+")
_LABEL = re.compile(rb">?[A-Za-z_][\w ]*[:=]")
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


class LineDecoder:
    """Bytes to samples. `!` is a sample with an electrode off, and a damaged line a missing one."""

    def __init__(self, port: str, column: int | None) -> None:
        self._port, self._column = port, column
        self._partial = b""
        self._in_first_line = True
        self._unreadable = 0

    def feed(self, data: bytes) -> tuple[list[float], list[bool]]:
        """The samples of the lines that `data` completes, and which of them are lead-off."""
        *lines, self._partial = _LINE_END.split(self._partial + data)
        if len(self._partial) > _LONGEST_LINE:
            lines.append(self._partial)
            self._partial = b""
        if self._in_first_line and lines:
            # The port was opened in mid-line, and the end of "512" reads as a fine "12".
            lines, self._in_first_line = lines[1:], False
        lines = [stripped for line in lines if (stripped := line.strip())]
        return [self._sample(line) for line in lines], [line == b"!" for line in lines]

    def _sample(self, line: bytes) -> float:
        numbers = parse_numbers(line) if len(line) <= _LONGEST_LINE else []
        usable = len(numbers) == 1 if self._column is None else len(numbers) > self._column
        if usable or line == b"!":
            self._unreadable = 0
            return numbers[self._column or 0] if usable else math.nan
        self._unreadable += len(line)
        if self._unreadable <= _MOST_UNREADABLE_BYTES:
            return math.nan
        if numbers:
            raise InputError(
                f"The lines from {self._port} hold {len(numbers)} numbers each; "
                f"pass --channel with the signal's place, from 0 to {len(numbers) - 1}."
            )
        raise SensorError(
            f"{self._port} is not sending lines of numbers; set `baud` in the site file's "
            "[sensor] to the sketch's, often 9600 or 115200."
        )


@dataclass(frozen=True)
class SerialLines:
    """Lines of numbers, as from an Arduino with an AD8232: serial:PORT."""

    port: Annotated[str, msgspec.Meta(min_length=1)]
    rate_hz: Annotated[float, msgspec.Meta(gt=0, le=100_000)] = 250.0
    baud: Annotated[int, msgspec.Meta(gt=0, le=12_000_000)] = 115200
    channel: Annotated[int, msgspec.Meta(ge=0)] | None = None

    live: ClassVar[bool] = True

    @staticmethod
    def discover() -> list[str]:
        """The serial ports that something is plugged into."""
        return [port for port, _ in plugged_in()]

    def stream(self) -> Iterator[Chunk]:
        decoder = LineDecoder(self.port, self.channel)
        # Opening the port resets most Arduinos, which then send nothing for up to two seconds.
        with open_port(self.port, self.baud) as port:
            while True:
                samples, lead_off = decoder.feed(receive(port))
                yield Chunk(samples, self.rate_hz, lead_off=lead_off)
