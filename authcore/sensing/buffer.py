"""Checking what a sensor yields, and keeping a bounded amount of it."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

import numpy as np

from authcore.channel_names import ChannelChoice, select_channels
from authcore.hookspecs import Chunk
from authcore.signal import BoolArray, FloatArray

MAX_VALUES = 2**23
MAX_CHANNELS = 256


class BadChunk(ValueError):
    """A chunk breaks the contract. The message completes "The sensor ..."."""


@dataclass(frozen=True)
class StreamLayout:
    """What must stay the same from one chunk to the next."""

    rate_hz: float
    unit: str
    channels: tuple[str, ...]


@dataclass(frozen=True)
class ChannelRequest:
    """Which of a sensor's channels to keep.

    `channel` is the user's choice, and `needed` are the profile's channels, whose names the kept
    ones get. With `picked`, the sensor was told of these and yields nothing else.
    """

    channel: ChannelChoice = None
    needed: tuple[str, ...] = ()
    modality: str | None = None
    picked: bool = False

    def select(self, names: tuple[str, ...]) -> tuple[list[int], tuple[str, ...]]:
        """The rows to keep, and their names. Raises `InputError` if a channel is missing."""
        if self.picked and len(names) == len(self.needed or names):
            rows = list(range(len(names)))
        else:
            rows = select_channels(names, self.channel, needed=self.needed, modality=self.modality)
        return rows, self.needed or tuple(names[row] for row in rows)


@dataclass(frozen=True, eq=False)
class Block:
    """A chunk in one known form: `samples` is (channels, n), and infinity has become NaN."""

    layout: StreamLayout
    samples: FloatArray
    lead_off: BoolArray
    timestamps: FloatArray | None
    lost: int


def check_chunk(chunk: object, layout: StreamLayout | None) -> Block:
    """`chunk` as a Block. `layout` is that of the samples before it, if there were any."""
    if not isinstance(chunk, Chunk):
        raise BadChunk(f"yielded {type(chunk).__name__}, not a Chunk")
    try:
        samples = np.array(chunk.samples, dtype=np.float64, ndmin=2)
        rate_hz = float(chunk.rate_hz)
        times = None if chunk.timestamps is None else np.array(chunk.timestamps, float, ndmin=1)
        off = None if chunk.lead_off is None else np.array(chunk.lead_off, bool, ndmin=1)
        names = tuple(str(name) for name in chunk.channels)
    except (TypeError, ValueError, OverflowError):
        raise BadChunk("yielded a chunk that is not made of numbers") from None
    if not (math.isfinite(rate_hz) and rate_hz > 0):
        raise BadChunk(f"declared a rate of {rate_hz} Hz")
    if not isinstance(chunk.lost, numbers.Integral) or chunk.lost < 0:
        raise BadChunk(f"reported {chunk.lost} lost samples")
    if not samples.size:
        empty = StreamLayout(rate_hz, str(chunk.unit), ())
        return Block(empty, np.empty((1, 0)), np.empty(0, bool), None, int(chunk.lost))
    if samples.ndim != 2 or len(samples) > MAX_CHANNELS or samples.size > MAX_VALUES // 2:
        raise BadChunk(f"yielded samples shaped {samples.shape}, not a chunk of (channels, n)")
    rows, count = samples.shape
    if names and len(names) != rows:
        raise BadChunk(f"yielded {rows} channels with {len(names)} names")
    if off is not None and off.shape != (count,):
        raise BadChunk("did not give one lead_off flag for each sample")
    if times is not None and (times.shape != (count,) or not np.isfinite(times).all()):
        raise BadChunk("did not give one finite timestamp for each sample")
    found = StreamLayout(
        rate_hz, str(chunk.unit), names or tuple(f"ch{row}" for row in range(rows))
    )
    if layout is not None and found != layout:
        raise BadChunk("changed its rate, unit or channels in mid-stream")
    samples[np.isinf(samples)] = np.nan
    return Block(
        found, samples, np.zeros(count, bool) if off is None else off, times, int(chunk.lost)
    )


class SampleBuffer:
    """The latest samples, numbered from the first ever added. When full it drops the older half."""

    def __init__(self, channels: int) -> None:
        self.capacity = MAX_VALUES // channels
        self.first = self.end = 0
        self._samples = np.empty((channels, 0))
        self._lead_off = np.empty(0, bool)

    def add(self, samples: FloatArray, lead_off: BoolArray) -> None:
        """Append at most half the capacity."""
        count = len(lead_off)
        if self.end - self.first + count > self.capacity:
            self.forget_before(self.end - self.capacity // 2)
        held = self.end - self.first
        if held + count > len(self._lead_off):
            room = min(self.capacity, 2 * (held + count)) - len(self._lead_off)
            self._samples = np.pad(self._samples, ((0, 0), (0, room)))
            self._lead_off = np.pad(self._lead_off, (0, room))
        self._samples[:, held : held + count] = samples
        self._lead_off[held : held + count] = lead_off
        self.end += count

    def copy(self, first: int, end: int) -> tuple[FloatArray, BoolArray]:
        """Samples and lead-off flags from number `first` up to `end`, as far as they are held."""
        part = slice(max(0, first - self.first), max(0, min(end, self.end) - self.first))
        return self._samples[:, part].copy(), self._lead_off[part].copy()

    def blank(self, part: slice) -> None:
        """Mark the samples with these numbers as missing."""
        self._samples[:, max(0, part.start - self.first) : max(0, part.stop - self.first)] = np.nan

    def forget_before(self, number: int) -> None:
        """Let go of earlier samples."""
        number = min(max(number, self.first), self.end)
        self._samples, self._lead_off = self.copy(number, self.end)
        self.first = number
