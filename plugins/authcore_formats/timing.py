"""A sampling rate and the gaps in a recording, from time stamps that jitter or from a counter."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from authcore_formats import backsteps

Floats = NDArray[np.float64]

# A late sample is jitter if the stamps catch up within this many rows, and a gap if they do not.
_CATCH_UP_ROWS = 256
_CLOCK_CYCLES_S = (86_400, 43_200, 3_600)
_TIMER_CYCLES = (60, 1000, 60_000, 2**16, 10**6, 2**24, 2**32)
_COUNTER_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class TimeFit:
    """The sampling period in the unit of the stamps, and each row's sample number."""

    period: float
    positions: Floats
    doubt: str = ""
    """What the user should know of these stamps, to follow the file's name in a sentence."""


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
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    if len(steps) < 2 or np.mean(steps > 0) <= 0.5:
        return False
    back, lag = np.mean(steps < 0), len(values) // 8 + 1
    return bool(back < 0.01 or (back < 0.15 and np.mean(values[lag:] > values[:-lag]) > 0.99))


def unwrap_clock(seconds: Floats) -> Floats:
    """Times of day made to run on over midnight, a 12-hour dial or a change to winter time."""
    seconds = _filled(seconds)
    steps = np.diff(seconds, prepend=seconds[:1])
    turns = sum(cycle * (np.abs(steps + cycle) < 60) for cycle in _CLOCK_CYCLES_S)
    return np.asarray(seconds + np.cumsum(turns))


def fit_times(times: Floats, counted: Floats | None = None) -> TimeFit | None:
    """The period and the gaps that `times` show, or None if they do not advance.

    `counted` are the sample numbers as far as a counter knows them. A jump back that lasts is a
    gap of unknown length, and gets one sample.
    """
    times = _filled(times)
    if len(times) < 2 or not np.isfinite(np.ptp(times)):
        return None
    known = np.broadcast_to(1.0, len(times) - 1) if counted is None else np.diff(counted)
    steps = _without_stray_stamps(_unwrapped_steps(times))
    period, window = _rough_period(steps[known == 1])
    if not period > 0:
        return None
    if backsteps.wanders(steps, period) and (fit := _fit_wandering(steps, known)):
        return fit
    if (steps < 0).any():
        backsteps.cancel_jumps(steps, known, period)
    back = steps < -max(0.1 * period, 3 * np.percentile(np.abs(steps - period), 99, method="lower"))
    steps[back] = period * known[back]
    for _ in range(2):
        lost = _lost_samples(steps / period - known, window)
        period = _fitted_period(steps, known, breaks=lost > 0) or period
    return _fit(period, known + np.maximum(lost, back), back)


def _fit_wandering(steps: Floats, known: Floats) -> TimeFit | None:
    period, deviation, window = backsteps.scatter(steps, known)
    inner, doubt = backsteps.period_within_packets(steps), ""
    for _ in range(2):
        if not period > 0:
            return None
        shifts = backsteps.lasting_shifts(steps - known * period, deviation, 2 * window)
        period = _fitted_period(steps, known, breaks=shifts != 0)
        # The spacing inside packets is the more exact, if it accounts for the time that passed.
        packets = 2 * np.count_nonzero(steps < 0)
        error = deviation * math.sqrt(12 / packets) * (1 + np.count_nonzero(shifts))
        if inner and abs(inner - period) * len(steps) < 4.5 * error:
            period = inner
    if not period > 0:
        return None
    if inner and abs(inner / period - 1) > 0.01:
        doubt = (
            f"has times that keep stepping back, and whose spacing is {abs(inner / period - 1):.0%}"
            " off the time that passed; the rate follows the time that passed, so check it."
        )
    back = shifts < 0
    return _fit(period, known + np.where(back, 1, np.rint(shifts / period)), back, doubt)


def _fit(
    period: float, advance: Floats, back: NDArray[np.bool_], doubt: str = ""
) -> TimeFit | None:
    if back.any() and not doubt:
        doubt = (
            f"has times that jump back after sample {int(np.argmax(back)) + 1:,}; "
            "each such place is marked as a gap, and the rate is measured between them."
        )
    positions = np.concatenate([[0.0], np.cumsum(advance)])
    return TimeFit(period, positions, doubt) if period > 0 else None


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
