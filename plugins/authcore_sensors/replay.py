"""A recording, played as if a sensor were delivering it."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar

import msgspec

import authcore
from authcore import Chunk

Speed = Annotated[float, msgspec.Meta(ge=0.1, le=1e6)]
_TICK_S = 0.04
_LONGEST_CHUNK_S = 1.0


def paced(rate_hz: float, speed: float) -> Iterator[slice]:
    """Consecutive ranges of sample numbers, without end, each once its time has come."""
    began, sent = time.monotonic(), 0
    most = max(1, round(_LONGEST_CHUNK_S * rate_hz))
    while True:
        time.sleep(_TICK_S / speed)
        end = min(int((time.monotonic() - began) * speed * rate_hz), sent + most)
        yield slice(sent, end)
        sent = end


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
