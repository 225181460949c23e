"""Simulated people's recordings, made at once."""

import functools
import itertools
from pathlib import Path

import numpy as np

from authcore import Signal, inspect
from authcore_sensors.simulated import Simulated


@functools.cache
def heartbeat(name: str, seed: int = 0, seconds: float = 20) -> Signal:
    """One sitting of the person `name`. Another seed is another sitting."""
    rows = []
    for chunk in Simulated(name, speed=1000, seed=seed).stream():
        rows.append(np.ravel(chunk.samples))
        if sum(map(len, rows)) >= seconds * chunk.rate_hz:
            return Signal(np.concatenate(rows), chunk.rate_hz, ("ecg",), "mV").crop(0, seconds)
    raise AssertionError("the simulator ended")


def write_csv(path: Path, signal: Signal) -> Path:
    times = np.arange(signal.samples.shape[1]) / signal.rate_hz
    table = np.column_stack([times, signal.samples[0]])
    np.savetxt(path, table, fmt="%.6f", delimiter=",", header="time,ecg", comments="")
    return path


def enrollable(prefix: str, count: int) -> list[str]:
    """That many names. The sensor check takes one made-up heart in 200 for an unfit sensor's."""
    names = (f"{prefix} {number}" for number in itertools.count())
    return list(itertools.islice((n for n in names if inspect(heartbeat(n)).usable), count))
