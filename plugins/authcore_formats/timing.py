"""A sampling rate and the gaps in a recording, from time stamps that jitter or from a counter."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# A late sample is jitter if the stamps catch up within this many rows, and a gap if they do not.
_CATCH_UP_ROWS = 256
_CLOCK_CYCLES_S = (86_400, 43_200, 3_600)
_TIMER_CYCLES = (60, 1000, 60_000, 2**16, 10**6, 2**24, 2**32)
_COUNTER_SHARE = 0.9


def counter_positions(values: Floats) -> Floats | None:
    """Each row's sample number if `values` count up, wrapping or not; otherwise None."""
    steps = np.diff(_filled(values))
    if len(steps) < 2 or (step := np.median(steps)) not in (1, 2):
        return None
    if np.mean(steps == step) < _COUNTER_SHARE and not np.all((steps == step) | (steps < 0)):
        return None
    cycle = np.nanmax(values) - np.nanmin(values) + step
    advance = np.maximum(1, np.rint(steps % cycle / step))
    return np.concatenate([[0.0], np.cumsum(advance)])


def rises(values: Floats) -> bool:
    """Whether `values` behave like a time, not a signal: they go up, and hardly ever down."""
    steps = np.diff(values[~np.isnan(values)])
    return bool(len(steps) > 1 and np.mean(steps > 0) > 0.5 and np.mean(steps < 0) < 0.01)


def unwrap_clock(seconds: Floats) -> Floats:
    """Times of day made to run on over midnight, a 12-hour dial or a change to winter time."""
    seconds = _filled(seconds)
    steps = np.diff(seconds, prepend=seconds[:1])
    turns = sum(cycle * (np.abs(steps + cycle) < 60) for cycle in _CLOCK_CYCLES_S)
    return np.asarray(seconds + np.cumsum(turns))


def fit_times(times: Floats, counted: Floats | None = None) -> tuple[float, Floats] | None:
    """The sampling period in the unit of `times`, and each row's sample number.

    `counted` are the sample numbers as far as a counter knows them. The result is None if the
    times do not advance. A jump back is a gap of unknown length, and gets one sample.
    """
    times = _filled(times)
    if len(times) < 2 or not np.isfinite(np.ptp(times)):
        return None
    known = np.ones(len(times) - 1) if counted is None else np.diff(counted)
    steps = _without_stray_stamps(_unwrapped_steps(times))
    period, window = _rough_period(steps[known == 1])
    if not period > 0:
        return None
    back = steps < -max(1.5 * period, 3 * np.percentile(np.abs(steps), 99, method="lower"))
    steps[back] = period * known[back]
    lost = np.zeros(len(steps))
    for _ in range(2):
        lost = _lost_samples(steps / period - known, window)
        period = _fitted_period(steps, known, breaks=lost > 0) or period
    advance = known + np.maximum(lost, back)
    return (period, np.concatenate([[0.0], np.cumsum(advance)])) if period > 0 else None


def rounded_rate(period_s: float) -> float:
    """The rate in Hz, as a whole number where rounded stamps could not tell it from one."""
    rate = 1 / period_s
    whole = float(np.rint(rate))
    return whole if math.isclose(rate, whole, rel_tol=1e-4) else float(f"{rate:.6g}")


def _filled(values: Floats) -> Floats:
    """Absent stamps made up from their neighbours, since some loggers stamp once a packet."""
    absent = np.isnan(values)
    present = np.flatnonzero(~absent) if absent.any() else None
    if present is None or len(present) < 2:
        return values
    rows = np.arange(len(values))
    slope = np.median(np.diff(values[present]) / np.diff(present))
    beyond = rows - np.clip(rows, present[0], present[-1])
    return np.asarray(np.interp(rows, present, values[present]) + slope * beyond)


def _unwrapped_steps(times: Floats) -> Floats:
    """The steps of a timer that may overflow, as an Arduino's micros() does after 72 minutes."""
    steps = np.diff(times)
    latest = times.max()
    cycle = next((cycle for cycle in _TIMER_CYCLES if latest < cycle), 0)
    if cycle and len(wraps := np.flatnonzero(steps < -0.9 * cycle)):
        steps[wraps] += cycle * (steps[wraps] + cycle <= 1.5 * np.median(steps))
    return steps


def _without_stray_stamps(steps: Floats) -> Floats:
    """Undo a jump that the next row takes back: that is one garbled stamp, not two gaps."""
    pairs = steps[:-1] + steps[1:]
    stray = np.flatnonzero(np.minimum(steps[:-1], steps[1:]) < -10 * np.abs(pairs))
    stray = stray[pairs[stray] > 0]
    steps[stray] = steps[stray + 1] = pairs[stray] / 2
    return steps


def _rough_period(steps: Floats) -> tuple[float, int]:
    """The usual step, and how many rows it takes for the stamps to average out."""
    if not (steps > 0).any():
        return 0.0, 0
    usual = float(np.median(steps))
    if usual > 0 and not _in_packets(steps, usual) and np.mean(steps < 0.4 * usual) < 0.002:
        # Stamps rounded to whole milliseconds step by 1 or 2 at 800 Hz, with nothing lost.
        rounded = math.isclose(math.log10(usual), round(math.log10(usual)), abs_tol=1e-3)
        doubles = np.mean(np.abs(steps / usual - 2) < 0.01)
        longest = 2.1 if rounded and doubles > 0.01 else 1.75
        return float(np.mean(steps[(steps > 0) & (steps < longest * usual)])), _CATCH_UP_ROWS
    window = max(_CATCH_UP_ROWS, 4 * len(steps) // int(np.count_nonzero(steps > 0)))
    span = max(1, min(window, len(steps) // 4))
    times = np.cumsum(steps)
    return float(np.median(times[span:] - times[:-span])) / span, window


def _in_packets(steps: Floats, usual: float) -> bool:
    """Whether most time passes in frequent waits, as when a logger stamps rows on their arrival."""
    waits = steps[steps > 5 * usual]
    frequent = len(waits) >= max(8, len(steps) / _CATCH_UP_ROWS)
    return frequent and bool(np.median(waits) * len(waits) > usual * len(steps))


def _lost_samples(excess: Floats, window: int) -> Floats:
    """How many samples each step lost, given by how many periods it was longer than one."""
    if excess.max() < 0.6:
        return np.zeros(len(excess))
    lateness = np.concatenate([[0.0], np.cumsum(excess)])
    floor = lateness.copy()  # Becomes the least lateness of the next `window` rows.
    reach = 1
    while reach < min(window, len(floor)):
        floor[:-reach] = np.minimum(floor[:-reach], floor[reach:])
        reach *= 2
    jitter = np.percentile(lateness - floor, 95)
    rise = np.diff(floor)
    return np.where(rise > max(0.6, 1.3 * jitter), np.rint(rise), 0.0)


def _fitted_period(steps: Floats, known: Floats, breaks: NDArray[np.bool_]) -> float:
    """The least-squares slope of time on sample number, with an offset for each unbroken part."""
    part = np.concatenate([[0], np.cumsum(breaks)])
    sizes = np.bincount(part)
    times = np.concatenate([[0.0], np.cumsum(np.where(breaks, 0, steps))])
    numbers = np.concatenate([[0.0], np.cumsum(known)])
    numbers -= (np.bincount(part, numbers) / sizes)[part]
    spread = float(numbers @ numbers)
    return float(numbers @ times) / spread if spread else 0.0
