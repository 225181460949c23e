"""A recording, played as if a sensor were delivering it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar

import msgspec

import authcore
from authcore import Chunk
from authcore_sensors.pacing import Speed, paced


@dataclass(frozen=True)
class Replay:
    """Play a recording at real speed: replay:FILE."""

    file: Annotated[str, msgspec.Meta(min_length=1)]
    rate_hz: Annotated[float, msgspec.Meta(gt=0)] | None = None
    channel: str | int | None = None
    modality: str | None = None
    speed: Speed = 1.0

    multichannel: ClassVar[bool] = True
    connect_s: ClassVar[float] = 60.0  # A long file takes a while to read.

    def stream(self) -> Iterator[Chunk]:
        path = Path(self.file).expanduser()
        signal = authcore.read(
            path, rate=self.rate_hz, channel=self.channel, modality=self.modality
        )
        lead_off = ~signal.usable
        for part in paced(signal.rate_hz, self.speed):
            samples = signal.samples[:, part]
            yield Chunk(
                samples, signal.rate_hz, signal.unit, signal.channels, lead_off=lead_off[part]
            )
            if part.stop >= len(lead_off):
                return
