"""A sensor's real timing: its rate from when samples arrive, and its gaps from their timestamps."""

import itertools
from collections import deque
from dataclasses import dataclass

import numpy as np

from authcore.signal import FloatArray

_SAME_BURST_S = 0.02
_LONGEST_WINDOW_S = 20.0
_FEWEST_BURSTS = 4
_LOOSEST_FIT = 0.1
_SHORTEST_DROPOUT_S = 0.1
_CATCH_UP_S = 1.0
_REMEMBERED_STEPS = 512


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
        """Note that `count` samples had come by `now`."""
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
