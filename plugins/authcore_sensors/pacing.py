"""Handing out samples that already exist as a device would: a few at a time, as time passes."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Annotated

import msgspec

Speed = Annotated[float, msgspec.Meta(ge=0.1, le=1e6)]

_TICK_S = 0.04
_LONGEST_CHUNK_S = 1.0


def paced(rate_hz: float, speed: float) -> Iterator[slice]:
    """Consecutive ranges of sample numbers, without end, each once its time has come."""
    began, sent = time.monotonic(), 0
    most = max(1, round(_LONGEST_CHUNK_S * rate_hz))
    while True:
        due = int((time.monotonic() - began) * speed * rate_hz)
        if due < sent + most:
            time.sleep(min(_TICK_S, _LONGEST_CHUNK_S / speed))
            due = int((time.monotonic() - began) * speed * rate_hz)
        end = min(due, sent + most)
        yield slice(sent, end)
        sent = end
