"""From a sensor's chunks to one recording: checked, gaps marked, backlog dropped, rate measured."""

import itertools
import math
import numbers
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from authcore.channel_names import ChannelChoice, select_channels
from authcore.errors import InputError, SensorError
from authcore.hookspecs import Chunk
from authcore.recognition.profile import auxiliary_channels
from authcore.signal import BoolArray, FloatArray, Signal, Span

_SAME_BURST_S = 0.02
_LONGEST_WINDOW_S = 20.0
_FEWEST_BURSTS = 4
_LOOSEST_FIT = 0.1
_SHORTEST_DROPOUT_S = 0.1
_CATCH_UP_S = 1.0
_REMEMBERED_STEPS = 512
MAX_VALUES = 2**23
MAX_CHANNELS = 256
RATE_TOLERANCE = 0.01
_LONGEST_GAP_S = 10.0
_SETTLE_S = 1.0
_SETTLE_FAST_S = 2.5
_SETTLE_WITHIN_S = 8.0
_FRESH_MARGIN_S = 0.15
_REFIT_S = 0.25
_CLEARLY_FASTER = 1.25
_IMPLAUSIBLY_FASTER = 10.0


@dataclass(frozen=True)
class RateFit:
    """A line through arrivals: sample n, had nothing delayed it, comes at `origin + n / rate_hz`.

    `error` bounds the rate's relative error. The line holds from sample number `since` on.
    """

    rate_hz: float
    origin: float
    error: float
    since: int

    def differs_from(self, rate_hz: float, margin: float) -> bool:
        """Whether `rate_hz` is off by more than `margin`, beyond what the fit can account for."""
        return abs(self.rate_hz / rate_hz - 1) > margin + self.error


def fit_pace(counts: FloatArray, times: FloatArray) -> RateFit | None:
    """The line that runs under every arrival and closest to them, or None if they fit no line.

    USB, Bluetooth and a busy machine can only ever delay a sample, so the earliest arrivals tell
    the rate, where a least-squares line would follow the delays. The line is the edge of the lower
    convex hull that spans the middle (the clock-skew estimate of Moon, Skelly and Towsley, 1999).
    """
    hull: list[tuple[float, float]] = []
    for count, time in zip(counts.tolist(), times.tolist(), strict=True):
        while len(hull) > 1:
            (n0, t0), (n1, t1) = hull[-2:]
            if (t1 - t0) * (count - n0) < (time - t0) * (n1 - n0):
                break
            hull.pop()
        hull.append((count, time))
    middle = (times[0] + times[-1]) / 2
    (n0, t0), (n1, t1) = next(edge for edge in itertools.pairwise(hull) if edge[1][1] >= middle)
    period = (t1 - t0) / (n1 - n0)
    origin = t0 - n0 * period
    delays = times - origin - counts * period
    usual_delay = float(np.quantile(delays, 0.75)) + period
    error = usual_delay / float(times[-1] - times[0])
    # When the latest arrivals have left the line, it belongs to a backlog that has just run out.
    if error > _LOOSEST_FIT or delays[-2:].min() > 2 * usual_delay + _SAME_BURST_S:
        return None
    return RateFit(1 / period, origin, error, int(counts[0]))


class ArrivalTimes:
    """How many samples had come by when, over the last seconds."""

    def __init__(self) -> None:
        self._bursts: deque[tuple[int, float]] = deque()
        self._first = self._burst_began = 0.0

    def add(self, count: int, now: float) -> None:
        if not self._bursts:
            self._first = self._burst_began = now
        elif now - self._burst_began < _SAME_BURST_S:
            self._bursts.pop()
        else:
            self._burst_began = now
        self._bursts.append((count, now))
        while now - self._bursts[0][1] > _LONGEST_WINDOW_S:
            self._bursts.popleft()

    def pace(self, at_least_s: float) -> RateFit | None:
        """The fit to the latest two thirds, or else to the last `at_least_s`, if either fits."""
        counts, times = self._whole_bursts()
        if len(times) < _FEWEST_BURSTS or times[-1] - times[0] < at_least_s:
            return None
        for window_s in (max(at_least_s, (times[-1] - self._first) * 2 / 3), at_least_s):
            first = int(np.searchsorted(times, times[-1] - window_s, side="right")) - 1
            first = max(0, min(first, len(times) - _FEWEST_BURSTS))
            pace = fit_pace(counts[first:], times[first:])
            if pace:
                return pace
        return None

    def take_dropout(self, known: RateFit) -> slice | None:
        """The burst in or before which samples vanished unannounced. Earlier ones are forgotten.

        Arrivals catch up after a delay. After a dropout they stay late, and go on at the same pace.
        """
        counts, times = self._whole_bursts()
        lasting = np.minimum.accumulate((times - counts / known.rate_hz)[::-1])[::-1]
        for at in np.flatnonzero(np.diff(lasting) > _SHORTEST_DROPOUT_S) + 1:
            if len(times) - at < _FEWEST_BURSTS or times[-1] - times[at] < _CATCH_UP_S:
                break
            after = fit_pace(counts[at:], times[at:])
            if after and not after.differs_from(known.rate_hz, known.error):
                self._bursts, self._first = deque(list(self._bursts)[at:]), times[at]
                return slice(int(counts[at - 1]), int(counts[at]))
        return None

    def _whole_bursts(self) -> FloatArray:
        # The last burst may be only partly read.
        return np.array(list(self._bursts)[:-1], dtype=float).reshape(-1, 2).T


class DeviceClock:
    """Finds the samples that a device's timestamps skip, across chunk boundaries.

    `rate_hz` is the rate by that clock. It is None while the timestamps are too few, or are not
    seconds between samples at all, as when a driver stamps each burst on arrival.
    """

    def __init__(self) -> None:
        self.rate_hz: float | None = None
        self._last: float | None = None
        self._steps: FloatArray = np.empty(0)

    def skipped(self, timestamps: FloatArray, declared_hz: float) -> FloatArray:
        """How many samples are missing before each of these."""
        previous = timestamps[0] - 1 / declared_hz if self._last is None else self._last
        steps = np.diff(timestamps, prepend=previous)
        reset = steps < -1.0
        known = steps[~reset]
        if self._last is None:
            known = known[1:]  # The first step was assumed.
        self._last = float(timestamps[-1])
        self._steps = np.concatenate([self._steps[-_REMEMBERED_STEPS:], known])
        step = float(np.median(self._steps)) if len(self._steps) > 2 else 0.0
        self.rate_hz = 1 / step if 0.1 < step * declared_hz < 10 else None
        if self.rate_hz is None:
            return reset.astype(float)
        # Loss only lengthens steps, so the shortest one shows how far jitter alone can go.
        jitter = max(0.0, step - float(self._steps.min()))
        gaps = np.where(steps > 1.5 * step + 2 * jitter, np.round(steps / step) - 1, 0)
        return np.maximum(gaps, reset)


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

    rate_hz: float
    unit: str
    channels: tuple[str, ...]
    samples: FloatArray
    lead_off: BoolArray
    timestamps: FloatArray | None
    lost: int


def check_chunk(chunk: object, first: Block | None) -> Block:
    """`chunk` as a Block, like the stream's `first` if there is one. Raises `ValueError`."""
    if not isinstance(chunk, Chunk):
        raise ValueError(f"it yielded {type(chunk).__name__}, not a Chunk")
    samples = np.array(chunk.samples, dtype=np.float64, ndmin=2)
    rate_hz = float(chunk.rate_hz)
    times = None if chunk.timestamps is None else np.array(chunk.timestamps, float, ndmin=1)
    off = np.zeros(samples.shape[-1], bool)
    if chunk.lead_off is not None:
        off = np.array(chunk.lead_off, bool, ndmin=1)
    names = tuple(str(name) for name in chunk.channels)
    if not (math.isfinite(rate_hz) and rate_hz > 0):
        raise ValueError(f"it declared a rate of {rate_hz} Hz")
    if not isinstance(chunk.lost, numbers.Integral) or chunk.lost < 0:
        raise ValueError(f"it reported {chunk.lost} lost samples")
    unit, lost = str(chunk.unit), int(chunk.lost)
    if not samples.size:
        return Block(rate_hz, unit, (), np.empty((1, 0)), np.empty(0, bool), None, lost)
    if samples.ndim != 2 or len(samples) > MAX_CHANNELS or samples.size > MAX_VALUES // 2:
        raise ValueError(f"it yielded samples shaped {samples.shape}, not (channels, n)")
    rows, count = samples.shape
    if names and len(names) != rows:
        raise ValueError(f"it yielded {rows} channels with {len(names)} names")
    if off.shape != (count,):
        raise ValueError("it did not give one lead_off flag for each sample")
    if times is not None and (times.shape != (count,) or not np.isfinite(times).all()):
        raise ValueError("it did not give one finite timestamp for each sample")
    names = names or tuple(f"ch{row}" for row in range(rows))
    if first and (rate_hz, unit, names) != (first.rate_hz, first.unit, first.channels):
        raise ValueError("it changed its rate, unit or channels in mid-stream")
    samples[np.isinf(samples)] = np.nan
    return Block(rate_hz, unit, names, samples, off, times, lost)


class SampleBuffer:
    """The latest samples, numbered from the first ever added. When full it drops the older half."""

    def __init__(self, channels: int) -> None:
        self.capacity = MAX_VALUES // channels
        self.first = self.end = 0
        self._row = np.dtype([("samples", float, (channels,)), ("lead_off", bool)])
        self._bytes = bytearray()  # Unlike an array, it grows and shrinks without being copied.

    def add(self, samples: FloatArray, lead_off: BoolArray) -> None:
        """Append at most half the capacity."""
        if self.end - self.first + len(lead_off) > self.capacity:
            self.forget_before(self.end - self.capacity // 2)
        self._bytes += np.rec.fromarrays([samples.T, lead_off], self._row).tobytes()
        self.end += len(lead_off)

    def rows(self, first: int, end: int) -> NDArray[np.void]:
        """A view of those samples, as far as they are held. It must not outlive the next change."""
        held = np.frombuffer(self._bytes, self._row)
        return held[max(0, first - self.first) : max(0, end - self.first)]

    def forget_before(self, number: int) -> None:
        number = min(max(number, self.first), self.end)
        del self._bytes[: (number - self.first) * self._row.itemsize]
        self.first = number


class SampleAssembler:
    """One sensor's samples so far. It has no thread and no clock of its own: `Capture` has both.

    A live sensor's samples are held back until they arrive at a steady pace. That pace tells when
    each was taken, and those taken before the first one arrived are dropped. `rate_hz` is the
    declared rate, unless the measured one clearly differs.
    """

    def __init__(self, name: str, *, live: bool, request: ChannelRequest) -> None:
        self._name, self._live, self._request = name, live, request
        self._channels = request.needed
        self._auxiliary = auxiliary_channels(request.modality or "", request.needed)
        self._first_block: Block | None = None
        self._rows: list[int] = []
        self._buffer = SampleBuffer(len(request.needed) or 1)
        self._device = DeviceClock()
        self._arrivals = ArrivalTimes()
        self._began = self._fitted = self._initial_hz = 0.0
        self.pace: RateFit | None = None
        self.rate_hz = self._declared_hz = 1.0
        self._rate_corrected = self._lead_off = self._had_lead_off = self._dropped_out = False
        self._start = self._pending_lost = self._lost = 0

    @property
    def ready(self) -> bool:
        """Whether the recording has begun. A live sensor must be timed first."""
        return self._first_block is not None and (self.pace is not None or not self._live)

    @property
    def count(self) -> int:
        return self._buffer.end - self._start if self.ready else 0

    @property
    def warnings(self) -> tuple[str, ...]:
        found = []
        if self._rate_corrected:
            rates = f"declared {self._declared_hz:g} Hz, measured {self.rate_hz:.0f} Hz"
            found.append(f"{rates}; using the measured rate")
        if self._lost:
            found.append(f"{self._lost} samples were lost on the way; the gaps are left out")
        if self._dropped_out:
            found.append("the signal broke off for a moment; that place is left out")
        return tuple(found)

    def add(self, chunk: object, now: float) -> bool:
        """Take a chunk that arrived at `now`, and tell whether it shows the sensor at work."""
        block = check_chunk(chunk, self._first_block)
        self._pending_lost += block.lost
        if not block.samples.size:
            return False
        if self._first_block is None:
            self._rows, self._channels = self._request.select(block.channels)
            self._buffer = SampleBuffer(len(self._rows))
            self.rate_hz = self._declared_hz = block.rate_hz
            self._first_block, self._began, self._pending_lost = block, now, 0
        samples, lead_off = self._with_gaps(block)
        self._buffer.add(samples, lead_off)
        if not self._live:
            return True
        self._track_arrival(block, now)
        return bool(lead_off.any() or np.isfinite(samples).any())

    def _with_gaps(self, block: Block) -> tuple[FloatArray, BoolArray]:
        samples = block.samples[self._rows]
        missing = np.zeros(samples.shape[1])
        if block.timestamps is not None:
            missing = self._device.skipped(block.timestamps, block.rate_hz)
        missing[0] = max(missing[0], min(self._pending_lost, self._buffer.capacity))
        self._pending_lost = 0
        longest = _LONGEST_GAP_S * self.rate_hz
        if not self.ready:  # The jump from a backlog to the present may be of any length.
            missing = np.minimum(missing, math.floor(longest))
        if missing.max() > longest or missing.sum() + len(missing) > self._buffer.capacity // 2:
            raise self._fault(f"lost more than {_LONGEST_GAP_S:g} s of signal")
        places = np.cumsum(missing.astype(int) + 1) - 1
        self._lost += int(missing.sum()) if self.ready else 0
        spread = np.full((len(samples), places[-1] + 1), np.nan)
        lead_off = np.zeros(places[-1] + 1, bool)
        spread[:, places], lead_off[places] = samples, block.lead_off
        return spread, lead_off

    def _track_arrival(self, block: Block, now: float) -> None:
        # A board that prints as fast as its line allows sends "!" faster than numbers, so the
        # pace with an electrode off says nothing about the pace with it on.
        off = bool(block.lead_off.all())
        if off != self._lead_off and self.ready:
            self._arrivals = ArrivalTimes()
        self._lead_off = off
        self._had_lead_off |= off
        self._arrivals.add(self._buffer.end, now)
        if self.pace is None:
            self._settle(now)
        elif not off and now - self._fitted >= _REFIT_S:
            self._fitted = now
            dropout = self._arrivals.take_dropout(self.pace)
            if dropout:
                self._buffer.rows(dropout.start, dropout.stop)["samples"] = np.nan
                self._dropped_out |= dropout.stop > self._start
            pace = self._arrivals.pace(_SETTLE_S)
            if pace:
                self._refit(pace)

    def _settle(self, now: float) -> None:
        """Once the pace is steady, drop the samples that were taken before the capture began."""
        declared_hz, pace = self._declared_hz, self._arrivals.pace(_SETTLE_S)
        if pace and pace.rate_hz > _CLEARLY_FASTER * declared_hz:
            # Wait longer, to tell a faster device from a backlog that is still draining.
            pace = self._arrivals.pace(_SETTLE_FAST_S)
        device_hz = self._device.rate_hz
        fastest = _CLEARLY_FASTER * device_hz if device_hz else _IMPLAUSIBLY_FASTER * declared_hz
        if pace and pace.rate_hz <= fastest:
            fresh = math.ceil((self._began + _FRESH_MARGIN_S - pace.origin) * pace.rate_hz)
            self._buffer.forget_before(max(fresh, pace.since))
            self._start, self._initial_hz = self._buffer.first, pace.rate_hz
            self._refit(pace)
        elif now - self._began > _SETTLE_WITHIN_S:
            raise self._fault("sends samples unsteadily, so old ones cannot be told from new")

    def _refit(self, pace: RateFit) -> None:
        known, declared_hz = self.pace, self._declared_hz
        # A line fitted across a dropout is both looser and slower, by up to three times its error.
        # So a looser line counts only if it differs by more, or if it bears out the declared rate.
        if (
            known
            and pace.error >= known.error
            and not (self._rate_corrected and abs(pace.rate_hz / declared_hz - 1) < RATE_TOLERANCE)
            and not pace.differs_from(known.rate_hz, known.error + 3 * pace.error)
        ):
            return
        slowed = self._initial_hz > _CLEARLY_FASTER * pace.rate_hz * (1 + pace.error)
        if slowed and not self._had_lead_off:
            raise self._fault(f"slowed from {self._initial_hz:.0f} Hz to {pace.rate_hz:.0f} Hz")
        self.pace = pace
        self._rate_corrected = pace.differs_from(declared_hz, RATE_TOLERANCE)
        self.rate_hz = pace.rate_hz if self._rate_corrected else declared_hz

    def _fault(self, problem: str) -> SensorError:
        return SensorError(f"The sensor {self._name} {problem}; check its connection and battery.")

    def restart(self) -> None:
        """Forget the samples so far, and count from here."""
        self._buffer.forget_before(self._buffer.end)
        self._start, self._lost, self._dropped_out = self._buffer.first, 0, False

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
        rows = self._buffer.rows(first, end).copy()
        samples = rows["samples"].T
        unit = self._first_block.unit if self._first_block else ""
        spans = tuple(Span.where(rows["lead_off"], self.rate_hz, "no contact"))
        return Signal(samples, self.rate_hz, self._channels, unit, spans, auxiliary=self._auxiliary)
