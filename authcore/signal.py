"""A recording, and what the steps of a profile attach to it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from authcore.channel_names import select_channels
from authcore.errors import InputError

FloatArray = NDArray[np.float64]
BoolArray = NDArray[np.bool_]


def _frozen(values: ArrayLike) -> FloatArray:
    array = np.asarray(values, dtype=np.float64)
    if array.flags.writeable:
        array = array.copy()
        array.flags.writeable = False
    return array


@dataclass(frozen=True)
class Span:
    """A stretch to leave out, in seconds of the original recording. The engine fills in `step`."""

    start: float
    end: float
    reason: str
    step: str = ""

    @staticmethod
    def where(mask: BoolArray, rate_hz: float, reason: str) -> list[Span]:
        """One span for each run of true values in `mask`, which has one value for each sample."""
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)) / rate_hz
        return [Span(start, end, reason) for start, end in edges.reshape(-1, 2).tolist()]


@dataclass(frozen=True, eq=False)
class Epochs:
    """Equal cuts of a signal, such as beats, each kept or dropped.

    `samples` is shaped (epochs, channels, samples), at `rate_hz`. `starts` holds the time of each
    epoch's first sample. `reasons` holds why each was dropped, or None if it is kept.
    """

    samples: FloatArray
    rate_hz: float
    starts: FloatArray
    reasons: tuple[str | None, ...]
    channels: tuple[str, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", _frozen(self.samples))
        object.__setattr__(self, "starts", _frozen(self.starts))
        object.__setattr__(self, "reasons", tuple(self.reasons))
        count = len(self.reasons)
        if self.samples.shape[:-1] != (count, len(self.channels)) or self.starts.shape != (count,):
            raise ValueError("epochs need samples shaped (epochs, channels, n) and one start each")

    @property
    def kept(self) -> BoolArray:
        """Which epochs are kept."""
        return np.array([reason is None for reason in self.reasons], dtype=bool)

    @property
    def seconds(self) -> float:
        """The length of one epoch."""
        return float(self.samples.shape[2] / self.rate_hz)


@dataclass(frozen=True, eq=False)
class Signal:
    """Immutable samples, shaped (channels, samples); a 1-D array is taken as one channel.

    A reader marks a missing sample as NaN. The engine bridges it and adds a rejected span before
    the first step, so steps see finite numbers only, and must return them. Steps never cut or
    join the time axis: every time is in seconds of the original recording.

    `events` are named times (the R peaks are "beats"). `notes` are JSON values that are sealed
    with the person at enrolment and on an accept, and come back as `prior` in their next attempt.
    `warnings` are a reader's sentences for the user, such as that the end of the file was cut off.
    `auxiliary` names the channels of another kind that a profile carries along, such as a PPG
    beside an ECG. The built-in steps and matchers judge only the others, which are `main`.
    """

    samples: FloatArray
    rate_hz: float
    channels: tuple[str, ...] = ()
    unit: str = ""
    rejected: tuple[Span, ...] = ()
    events: Mapping[str, FloatArray] = field(default_factory=dict)
    epochs: Epochs | None = None
    notes: Mapping[str, Any] = field(default_factory=dict)
    prior: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    auxiliary: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        samples = np.atleast_2d(_frozen(self.samples))
        if samples.ndim != 2 or not len(samples):
            raise ValueError(f"samples must be shaped (channels, samples), not {samples.shape}")
        if not (math.isfinite(self.rate_hz) and self.rate_hz > 0):
            raise InputError(f"A sampling rate must be a positive number, not {self.rate_hz}.")
        channels = tuple(self.channels) or tuple(f"ch{index}" for index in range(len(samples)))
        if len(channels) != len(samples):
            raise ValueError(f"{len(samples)} channels cannot have {len(channels)} names")
        events = {name: _frozen(times) for name, times in self.events.items()}
        for name, value in (
            ("samples", samples),
            ("rate_hz", float(self.rate_hz)),
            ("channels", channels),
            ("rejected", tuple(self.rejected)),
            ("warnings", tuple(self.warnings)),
            ("auxiliary", tuple(name for name in self.auxiliary if name in channels)),
            ("events", MappingProxyType(events)),
            ("notes", MappingProxyType(dict(self.notes))),
        ):
            object.__setattr__(self, name, value)
        if not isinstance(self.prior, MappingProxyType):
            object.__setattr__(self, "prior", MappingProxyType(self.prior))

    @property
    def seconds(self) -> float:
        """The length of the recording."""
        return float(self.samples.shape[1] / self.rate_hz)

    @property
    def usable(self) -> BoolArray:
        """Which samples lie outside every rejected span."""
        mask = np.ones(self.samples.shape[1], dtype=bool)
        for span in self.rejected:
            mask[max(0, round(span.start * self.rate_hz)) : round(span.end * self.rate_hz)] = False
        return mask

    @property
    def main(self) -> Signal:
        """The signal without its auxiliary channels."""
        rows = [row for row, name in enumerate(self.channels) if name not in self.auxiliary]
        if len(rows) in (0, len(self.channels)):
            return self
        return self.replace(samples=self.samples[rows], channels=[self.channels[r] for r in rows])

    def replace(self, **changes: Any) -> Signal:
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    def crop(self, start: float, end: float) -> Signal:
        """That part as a recording of its own, without what steps attached."""
        if start <= 0 and end >= self.seconds and not (self.events or self.epochs or self.notes):
            return self
        first = max(0, round(start * self.rate_hz))
        samples = self.samples[:, first : round(min(end, self.seconds) * self.rate_hz)]
        offset, seconds = first / self.rate_hz, samples.shape[1] / self.rate_hz
        spans = [
            Span(max(0.0, s.start - offset), min(seconds, s.end - offset), s.reason, s.step)
            for s in self.rejected
            if s.end > offset and s.start < offset + seconds
        ]
        return self.replace(
            samples=samples, rejected=spans, events={}, epochs=None, notes={}, prior={}
        )

    def pick(self, channel: str | int) -> Signal:
        """One channel, by its name or its index from 0. Raises `InputError` if there is none."""
        (index,) = select_channels(self.channels, [channel], source="The signal")
        return self.replace(samples=self.samples[index], channels=(self.channels[index],))
