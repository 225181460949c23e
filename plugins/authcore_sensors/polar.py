"""A Polar H10 chest strap, over Bluetooth Low Energy. Its ECG frames hold:

byte 0        0 for ECG
bytes 1 to 8  the time of the frame's last sample, in nanoseconds, little-endian
byte 9        0 for plain samples
then          signed samples of 3 bytes, in microvolts, little-endian
"""

import asyncio
import contextlib
import importlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import authcore
from authcore import Chunk, InputError, SensorError

RATE_HZ = 130.0
_HEADER, _SAMPLE = 10, 3
_RATE_SPREAD = 0.05
_POLL_S = 0.02


class EcgFrames:
    """Frames to chunks. They have no counter, so their times tell both the rate and the losses.

    A strap's rate is up to 2% off, so frames are held until two in a row have shown what it is.
    """

    def __init__(self) -> None:
        self._rate_hz: float | None = None
        self._held: list[tuple[int, list[int]]] = []
        self._last_ns: int | None = None

    def feed(self, frame: bytes) -> list[Chunk]:
        """The chunks that are ready. A damaged frame is passed over, and so becomes a gap."""
        if len(frame) <= _HEADER or frame[0] != 0:
            return []
        if frame[9] != 0:
            raise SensorError(
                f"The Polar sends ECG frames of type {frame[9]}, and only the H10's type 0 can "
                "be read; use an H10."
            )
        if (len(frame) - _HEADER) % _SAMPLE:
            return []
        starts = range(_HEADER, len(frame), _SAMPLE)
        samples = [int.from_bytes(frame[at : at + _SAMPLE], "little", signed=True) for at in starts]
        end_ns = int.from_bytes(frame[1:9], "little")
        if self._rate_hz is None and self._held and end_ns > self._held[-1][0]:
            rate_hz = len(samples) * 1e9 / (end_ns - self._held[-1][0])
            if abs(rate_hz / RATE_HZ - 1) < _RATE_SPREAD:
                self._rate_hz = round(rate_hz, 2)
        self._held.append((end_ns, samples))
        if self._rate_hz is None:
            return []
        ready, self._held = self._held, []
        return [self._chunk(*held, self._rate_hz) for held in ready]

    def _chunk(self, end_ns: int, samples: list[int], rate_hz: float) -> Chunk:
        lost = 0
        if self._last_ns is not None:
            lost = round((end_ns - self._last_ns) / 1e9 * rate_hz) - len(samples)
        self._last_ns = end_ns
        if abs(lost) <= 1 + _RATE_SPREAD * len(samples):
            lost = 0
        # A clock that went back was reset, at a break of unknown length.
        return Chunk(samples, rate_hz, "uV", ("ECG",), lost=1 if lost < 0 else lost)


def _link() -> Any:
    try:
        return importlib.import_module("authcore_sensors.polar_link")
    except ImportError:
        raise authcore.missing_extra("polar") from None


@dataclass(frozen=True)
class Polar:
    """A Polar H10 chest strap, over Bluetooth: polar, or polar:ID among several."""

    device: str = ""
    modality: str | None = None

    live: ClassVar[bool] = True
    worn: ClassVar[bool] = True
    connect_s: ClassVar[float] = 35.0  # It is searched for, connected to, paired and started.
    silence_s: ClassVar[float] = 9.0  # Time to reconnect.

    @staticmethod
    def discover() -> list[str]:
        """The IDs of the straps that are being worn nearby."""
        return list(asyncio.run(_link().in_reach()))

    def stream(self) -> Iterator[Chunk]:
        if self.modality not in (None, "ecg"):
            raise InputError(f"A Polar gives only ECG, not {self.modality}; use --profile ecg.")
        arrived, frames = deque[bytes](), EcgFrames()
        with asyncio.Runner() as runner:
            link = runner.get_loop().create_task(_link().follow(self.device, arrived.append))
            try:
                while not link.done():
                    runner.run(asyncio.sleep(_POLL_S))
                    yield Chunk([], RATE_HZ)
                    while arrived:
                        yield from frames.feed(arrived.popleft())
            finally:
                # The link stops the strap as it ends, with the help of bleak's own tasks. Closing
                # the runner would cancel those at the same moment.
                link.cancel()
                runner.run(asyncio.wait([link]))
                with contextlib.suppress(asyncio.CancelledError):
                    link.result()
