"""A Polar H10 chest strap, over Bluetooth Low Energy. Its ECG frames hold:

byte 0        0 for ECG
bytes 1 to 8  the time of the frame's last sample, in nanoseconds, little-endian
byte 9        0 for plain samples
then          signed samples of 3 bytes, in microvolts, little-endian
"""

import asyncio
import contextlib
import importlib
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

    A strap's rate is up to 2% off, so the signal starts once two frames in a row have shown it.
    """

    def __init__(self) -> None:
        self._rate_hz: float | None = None
        self._last_ns: int | None = None

    def feed(self, frame: bytes) -> list[Chunk]:
        """The frame's chunk, if any. A damaged frame is passed over, and so becomes a gap."""
        if len(frame) <= _HEADER or frame[0] != 0:
            return []
        if frame[9] != 0:
            raise SensorError(f"The Polar's ECG frames of type {frame[9]} are unknown; use an H10.")
        if (len(frame) - _HEADER) % _SAMPLE:
            return []
        starts = range(_HEADER, len(frame), _SAMPLE)
        samples = [int.from_bytes(frame[at : at + _SAMPLE], "little", signed=True) for at in starts]
        end_ns = int.from_bytes(frame[1:9], "little")
        previous_ns, self._last_ns = self._last_ns, end_ns
        if previous_ns is None:
            return []
        elapsed_s = (end_ns - previous_ns) / 1e9
        if self._rate_hz is None:
            if abs(elapsed_s * RATE_HZ / len(samples) - 1) > _RATE_SPREAD:
                return []
            self._rate_hz = round(len(samples) / elapsed_s, 2)
        lost = round(elapsed_s * self._rate_hz) - len(samples)
        if abs(lost) <= 1 + _RATE_SPREAD * len(samples):
            lost = 0
        # A clock that went back was reset, at a break of unknown length.
        return [Chunk(samples, self._rate_hz, "uV", ("ECG",), lost=1 if lost < 0 else lost)]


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
        return list(asyncio.run(_link().in_reach()))

    def stream(self) -> Iterator[Chunk]:
        if self.modality not in (None, "ecg"):
            raise InputError(f"A Polar gives only ECG, not {self.modality}; use --profile ecg.")
        arrived, frames = list[bytes](), EcgFrames()
        with asyncio.Runner() as runner:
            link = runner.get_loop().create_task(_link().follow(self.device, arrived.append))
            try:
                while not link.done():
                    runner.run(asyncio.sleep(_POLL_S))
                    yield Chunk([], RATE_HZ)
                    while arrived:
                        yield from frames.feed(arrived.pop(0))
            finally:
                # The link stops the strap as it ends, with the help of bleak's own tasks. Closing
                # the runner would cancel those at the same moment.
                link.cancel()
                runner.run(asyncio.wait([link]))
                with contextlib.suppress(asyncio.CancelledError):
                    link.result()
