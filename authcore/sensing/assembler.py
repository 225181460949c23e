"""From a sensor's chunks to one recording: gaps marked, backlog dropped, rate measured."""

from __future__ import annotations

import math

import numpy as np

from authcore.errors import InputError, SensorError
from authcore.recognition.profile import auxiliary_channels
from authcore.sensing.buffer import Block, ChannelRequest, SampleBuffer, StreamLayout, check_chunk
from authcore.sensing.clock import ArrivalTimes, DeviceClock, RateWatch
from authcore.signal import BoolArray, FloatArray, Signal, Span

RATE_TOLERANCE = 0.01
STUCK_S = 2.5
_LONGEST_GAP_S = 10.0
_SETTLE_S = 1.0
_SETTLE_FAST_S = 2.5
_SETTLE_WITHIN_S = 8.0
_FRESH_MARGIN_S = 0.15
_REFIT_S = 0.25
_CLEARLY_FASTER = 1.25
_IMPLAUSIBLY_FASTER = 10.0


class SampleAssembler:
    """One sensor's samples so far. It has no thread and no clock of its own: `Capture` has both.

    A live sensor's samples are held back until they arrive at a steady pace. That pace tells when
    each was taken, and those taken before the first one arrived are dropped.
    """

    def __init__(self, name: str, *, live: bool, request: ChannelRequest) -> None:
        self._name, self._live, self._request = name, live, request
        self._channels = request.needed
        self._auxiliary = auxiliary_channels(request.modality or "", request.needed)
        self._layout: StreamLayout | None = None
        self._rows: list[int] = []
        self._buffer = SampleBuffer(len(request.needed) or 1)
        self._device = DeviceClock()
        self._arrivals = ArrivalTimes()
        self._began = self._fitted = 0.0
        self._opening_hz: float | None = None
        self._pace: RateWatch | None = None
        self._corrected = self._off = self._ever_off = self._dropped_out = False
        self._start = self._pending_lost = self._lost = self._repeats = 0
        self._last_value: FloatArray | None = None

    @property
    def ready(self) -> bool:
        """Whether samples count yet."""
        return self._layout is not None and (self._pace is not None or not self._live)

    @property
    def measured_rate_hz(self) -> float | None:
        """The rate at which a live sensor's samples arrive."""
        return self._pace.rate_hz if self._pace else None

    @property
    def rate_hz(self) -> float:
        """The declared rate, unless the measured one clearly differs."""
        if self._pace and self._corrected:
            return self._pace.rate_hz
        return self._layout.rate_hz if self._layout else 1.0

    @property
    def count(self) -> int:
        """How many samples count."""
        return self._buffer.end - self._start if self.ready else 0

    @property
    def stuck(self) -> bool:
        """Whether a live sensor that claims contact has repeated one value for seconds."""
        return self._live and self.ready and self._repeats >= STUCK_S * self.rate_hz

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was corrected or is missing."""
        found = []
        if self._corrected and self._layout:
            found.append(
                f"declared {self._layout.rate_hz:g} Hz, measured {self.rate_hz:.0f} Hz; "
                "using the measured rate"
            )
        if self._lost:
            found.append(f"{self._lost} samples were lost on the way; the gaps are left out")
        if self._dropped_out:
            found.append("the signal broke off for a moment; that place is left out")
        return tuple(found)

    def add(self, chunk: object, now: float) -> bool:
        """Take a chunk that arrived at `now`, and tell whether it shows the sensor at work."""
        block = check_chunk(chunk, self._layout)
        self._pending_lost += block.lost
        if not block.samples.size:
            return False
        if self._layout is None:
            self._begin(block.layout, now)
        samples, lead_off = self._with_gaps(block)
        self._buffer.add(samples, lead_off)
        if not self._live:
            return True
        present = ~np.isnan(samples).all(axis=0) | lead_off
        self._count_repeats(samples[:, present], lead_off[present])
        self._time(block, now)
        return bool(present.any())

    def _begin(self, layout: StreamLayout, now: float) -> None:
        self._rows, self._channels = self._request.select(layout.channels)
        self._buffer = SampleBuffer(len(self._rows))
        self._layout, self._began, self._pending_lost = layout, now, 0

    def _with_gaps(self, block: Block) -> tuple[FloatArray, BoolArray]:
        samples = block.samples[self._rows]
        missing = np.zeros(samples.shape[1])
        if block.timestamps is not None:
            missing = self._device.skipped(block.timestamps, block.layout.rate_hz)
        missing[0] = max(missing[0], min(self._pending_lost, self._buffer.capacity))
        self._pending_lost = 0
        if not missing.any():
            return samples, block.lead_off
        longest = _LONGEST_GAP_S * self.rate_hz
        if not self.ready:  # The jump from a backlog to the present may be of any length.
            missing = np.minimum(missing, math.floor(longest))
        if missing.max() > longest or missing.sum() + len(missing) > self._buffer.capacity // 2:
            raise SensorError(
                f"The sensor {self._name} lost more than {_LONGEST_GAP_S:g} s of signal; "
                "check its cable, battery or range."
            )
        places = np.cumsum(missing.astype(int) + 1) - 1
        self._lost += int(missing.sum()) if self.ready else 0
        spread = np.full((len(samples), places[-1] + 1), np.nan)
        lead_off = np.zeros(places[-1] + 1, bool)
        spread[:, places], lead_off[places] = samples, block.lead_off
        return spread, lead_off

    def _count_repeats(self, samples: FloatArray, lead_off: BoolArray) -> None:
        if not len(lead_off):
            return
        values = np.nan_to_num(samples)
        before = values[:, :1] if self._last_value is None else self._last_value
        changes = np.flatnonzero(np.diff(values, prepend=before).any(axis=0) | lead_off)
        self._repeats = len(lead_off) + (-int(changes[-1]) if len(changes) else self._repeats)
        self._last_value = values[:, -1:]

    def _time(self, block: Block, now: float) -> None:
        # A board that prints as fast as its line allows sends "!" faster than numbers, so the
        # pace with an electrode off says nothing about the pace with it on.
        off = bool(block.lead_off.all())
        if off != self._off and self.ready:
            self._arrivals = ArrivalTimes()
        self._off = off
        self._ever_off |= off
        self._arrivals.add(self._buffer.end, now)
        if self._pace is None:
            self._settle(block.layout.rate_hz, now)
        elif not off and now - self._fitted >= _REFIT_S:
            self._fitted = now
            if dropout := self._arrivals.take_dropout(self._pace):
                self._buffer.blank(dropout)
                self._dropped_out |= dropout.stop > self._start
            if pace := self._arrivals.pace(_SETTLE_S):
                self._refit(pace, block.layout.rate_hz)

    def _settle(self, declared_hz: float, now: float) -> None:
        pace = self._arrivals.pace(_SETTLE_S)
        if pace and pace.rate_hz > _CLEARLY_FASTER * declared_hz:
            # It is a faster device or a backlog that is still draining, and only time can tell.
            pace = self._arrivals.pace(_SETTLE_FAST_S)
        device_hz = self._device.rate_hz
        fastest = _CLEARLY_FASTER * device_hz if device_hz else _IMPLAUSIBLY_FASTER * declared_hz
        if pace and pace.rate_hz <= fastest:
            fresh = math.ceil((self._began + _FRESH_MARGIN_S - pace.origin) * pace.rate_hz)
            self._buffer.forget_before(max(fresh, pace.since))
            self._start, self._opening_hz = self._buffer.first, pace.rate_hz
            self._refit(pace, declared_hz)
        elif now - self._began > _SETTLE_WITHIN_S:
            raise SensorError(
                f"The sensor {self._name} does not deliver its samples as they are taken, so old "
                "ones cannot be told from new; check its connection and its rate."
            )

    def _refit(self, pace: RateWatch, declared_hz: float) -> None:
        known = self._pace
        # A line fitted across a dropout is both looser and slower, by up to three times its error.
        # So a looser line counts only if it differs by more, or if it bears out the declared rate.
        if (
            known
            and pace.error >= known.error
            and not (self._corrected and abs(pace.rate_hz / declared_hz - 1) < RATE_TOLERANCE)
            and not pace.differs_from(known.rate_hz, known.error + 3 * pace.error)
        ):
            return
        slowed = (self._opening_hz or 0) > _CLEARLY_FASTER * pace.rate_hz * (1 + pace.error)
        if slowed and not self._ever_off:
            raise SensorError(
                f"The sensor {self._name} slowed from {self._opening_hz:.0f} Hz to "
                f"{pace.rate_hz:.0f} Hz, so its samples cannot be timed; check its connection."
            )
        self._pace = pace
        self._corrected = pace.differs_from(declared_hz, RATE_TOLERANCE)

    def restart(self, keep_s: float) -> None:
        """Forget all but the last `keep_s`, and count from there."""
        keep = min(self._buffer.end, round(max(0.0, keep_s) * self.rate_hz))
        self._buffer.forget_before(self._buffer.end - keep)
        self._start, self._lost, self._dropped_out = self._buffer.first, 0, False
        self._repeats = min(self._repeats, keep)

    def first(self, seconds: float) -> Signal:
        """The first `seconds`, or as much of them as there is."""
        if self._buffer.first > self._start:
            longest = self._buffer.capacity / self.rate_hz
            raise InputError(f"A capture from {self._name} holds {longest:.0f} s; ask for less.")
        return self._signal(self._start, self._start + self._samples_in(seconds))

    def last(self, seconds: float) -> Signal:
        """The last `seconds`, or as much of them as is held."""
        return self._signal(self._buffer.end - self._samples_in(seconds), self._buffer.end)

    def has(self, seconds: float) -> bool:
        """Whether there is no more to wait for: `seconds` have come, or more than can be held."""
        enough = self.count + 0.5 > seconds * self.rate_hz
        return self.ready and (enough or self._buffer.first > self._start)

    def _samples_in(self, seconds: float) -> int:
        return round(min(max(0.0, seconds) * self.rate_hz, self.count))

    def _signal(self, first: int, end: int) -> Signal:
        samples, lead_off = self._buffer.copy(first, end)
        samples.flags.writeable = False  # It is our own copy, so Signal need not make another.
        unit = self._layout.unit if self._layout else ""
        spans = tuple(Span.where(lead_off, self.rate_hz, "no contact"))
        return Signal(samples, self.rate_hz, self._channels, unit, spans, auxiliary=self._auxiliary)
