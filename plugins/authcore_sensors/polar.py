"""A Polar H10 chest strap, over Bluetooth Low Energy."""

from __future__ import annotations

import contextlib
import importlib.util
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import authcore
from authcore import Chunk, InputError
from authcore_sensors.polar_frames import RATE_HZ, EcgFrames

_POLL_S = 0.02


def _require_bleak() -> None:
    if importlib.util.find_spec("bleak") is None:
        raise authcore.missing_extra("polar")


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
        import asyncio

        _require_bleak()
        from authcore_sensors.polar_link import NoBluetooth, device_id, in_reach

        try:
            return sorted(map(device_id, asyncio.run(in_reach())))
        except NoBluetooth:
            return []

    def stream(self) -> Iterator[Chunk]:
        import asyncio

        if self.modality not in (None, "ecg"):
            raise InputError(f"A Polar gives only ECG, not {self.modality}; use --profile ecg.")
        _require_bleak()
        from authcore_sensors.polar_link import follow

        arrived, frames = deque[bytes](), EcgFrames()
        with asyncio.Runner() as runner:
            link = runner.get_loop().create_task(follow(self.device, arrived.append))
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
