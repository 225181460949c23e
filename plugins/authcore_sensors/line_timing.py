"""A serial line's speed, and the timing of a board that prints as fast as the line allows.

SparkFun's sketch for the AD8232 is one. It takes each sample when the last has been sent, so "512"
is followed by a longer pause than "99" or "!", and only the bytes keep time.
"""

from __future__ import annotations

import math
import re
import time
from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from authcore import Chunk
from authcore_sensors.ports import receive

if TYPE_CHECKING:
    from serial import Serial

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


def listen(port: Serial, nothing: Chunk) -> Generator[Chunk, None, tuple[bytes, float | None]]:
    """Set the port to the baud at which text comes, and yield `nothing` meanwhile.

    It returns that text, and the bytes a second if they fill the line.
    """
    # Twice round, since a board may start up with noise.
    untried = [*(baud for baud in _USUAL_BAUDS if baud != port.baudrate), port.baudrate] * 2
    text, reads, deadline = b"", list[tuple[float, int]](), math.inf
    while True:
        yield nothing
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
