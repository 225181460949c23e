"""A sampling rate and each sample's place in time, from time stamps or from a counter.

Stamps are rounded, jitter, or come in packets, so a sample is moved only for a lasting shift (a
gap) or a lasting change of rate. Whatever else happens, the time that passed is kept.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]

# Where clocks and timers start again: minutes, hours, days, and registers that overflow.
_CYCLES = (60, 1000, 3600, 43_200, 60_000, 2**16, 86_400, 10**6, 2**24, 2**32)
# A late sample is jitter if the stamps catch up within this many rows, and a gap if they do not.
_CATCH_UP_ROWS = 256
_SURE_GAP_S = 0.5
_LONGEST_PACKET = 1024
_LONGEST_STALL_ROWS = 500
_MANY_GAPS = 5


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Each row's sample number at `rate_hz`. They are whole numbers, unless it is `resampled`."""

    positions: Floats
    rate_hz: float = 0.0
    start_s: float = 0.0
    resampled: bool = False
    warnings: tuple[str, ...] = ()

    def place(self, values: Floats) -> Floats:
        """Evenly spaced samples from one value for each row, with NaN in the gaps."""
        length = int(self.positions[-1]) + 1
        if not self.resampled:
            samples = np.full(length, np.nan)
            samples[self.positions.astype(np.intp)] = values
            return samples
        numbers = np.arange(length)
        samples = np.interp(numbers, self.positions, values)
        holes = np.diff(self.positions, append=0) > max(4, 0.05 * self.rate_hz)
        samples[holes[np.searchsorted(self.positions, numbers, "right") - 1]] = np.nan
        return samples


def agree(rate_hz: float, other_hz: float) -> bool:
    """Whether two rates differ by no more than two clocks may."""
    return math.isclose(rate_hz, other_hz, rel_tol=0.01)


def rate_conflict(stated_hz: float, measured_hz: float) -> str:
    return f"states a rate of {stated_hz:g} Hz, but its times give {measured_hz:g} Hz"


def rises(values: Floats) -> bool:
    """Whether `values` behave like a time or a counter: they go up, and hardly ever down."""
    steps = np.diff(values[~np.isnan(values)])
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(up > 2 and down < 0.18 * up)


def counted_steps(values: Floats) -> Floats | None:
    """How many samples each row advances, if `values` count up, wrapping or not."""
    steps = np.diff(_filled(values))
    step = np.median(steps) if len(steps) > 1 else 0
    if step not in (1, 2) or np.mean((steps == step) | (steps < 0)) < 0.9:
        return None
    cycle = np.nanmax(values) - np.nanmin(values) + step
    return np.asarray(np.maximum(1, np.rint(steps % cycle / step)))


def _filled(stamps: Floats) -> Floats:
    """Absent stamps made up from their neighbours, since some loggers stamp once a packet."""
    present = np.flatnonzero(np.isfinite(stamps))
    if len(present) < 2 or len(present) == len(stamps):
        return stamps
    rows = np.arange(len(stamps))
    slope = np.median(np.diff(stamps[present]) / np.diff(present))
    beyond = rows - np.clip(rows, present[0], present[-1])
    return np.asarray(np.interp(rows, present, stamps[present]) + slope * beyond)


def sample_rows(stamps: Floats, values: Floats) -> tuple[Rows, Floats, str]:
    """The rows that are samples, in the order of time; their times; and a warning, or ""."""
    rows = np.flatnonzero(np.isfinite(stamps) | np.isfinite(values))
    if rises(-stamps):
        rows = rows[::-1]
    times, stamped = stamps[rows], np.isfinite(stamps[rows])
    steps = np.diff(times[stamped])
    for cycle in _CYCLES:
        if len(steps) and np.ptp(times[stamped]) < cycle:
            steps[(steps < -0.9 * cycle) & (steps + cycle <= max(2 * np.median(steps), 1))] += cycle
    times[stamped] = np.cumsum(np.r_[times[stamped][:1], steps])
    times = _filled(times)
    steps = np.diff(times)
    has_value = np.isfinite(values[rows])
    period = typical_period(np.diff(times[has_value]))
    if not period:
        return rows, times, ""

    # A row without a value, squeezed between two samples, is an event or another sensor's.
    keep = has_value | (np.minimum(np.r_[steps, np.inf], np.r_[np.inf, steps]) >= 0.75 * period)
    # A first or last row that is far from the rest is a line cut in half, or a total.
    keep[[0, -1]] &= np.abs(steps[[0, -1]]) < 100 * period
    rows, times = rows[keep], times[keep]

    if -_LONGEST_PACKET * period < steps.min() < 0:
        in_order, order, repeats = np.unique(times, return_index=True, return_inverse=True)
        repeats_match = np.array_equal(values[rows][order][repeats], values[rows], equal_nan=True)
        # Stamps that are merely noisy do not fall on an even grid when they are sorted.
        seams = np.diff(in_order)[np.diff(order) != 1]
        if repeats_match and len(seams) and (np.abs(seams - period) < period / 2).all():
            return rows[order], in_order, "has rows that came late or twice; they were sorted."
    return rows, times, ""


def typical_period(steps: Floats) -> float:
    """Roughly the time from one sample to the next, whatever the gaps. 0 if time stands still."""
    if not (steps > 0).any() or not np.isfinite(steps).all():
        return 0.0
    usual = np.median(steps)
    even = steps[np.abs(steps - usual) <= 0.51 * usual]
    if even.sum() > steps.sum() / 2 and np.mean(steps < 0.4 * usual) < 0.002 and usual > 0:
        return float(even.mean())
    span = max(1, min(_averaging_rows(steps), len(steps) // 4))
    times = np.cumsum(np.r_[0, steps])
    return max(0.0, float(np.median(times[span:] - times[:-span])) / span)


def fit_times(
    times: Floats,
    stated_hz: float | None,
    counted: Floats | None = None,
    resample_hz: float | None = None,
) -> TimeAxis:
    """The rate and the gaps that `times` show. They are in seconds, and have a `typical_period`.

    `stated_hz` helps to tell gaps from delays, and `counted` is from `counted_steps`. If the rate
    changes, the axis is resampled to `resample_hz`, or else to the mean rate.
    """
    steps = np.diff(times)
    period = typical_period(steps)
    skipped = np.zeros(len(steps)) if counted is None else counted - 1
    steps -= skipped * period
    for row in np.flatnonzero(steps < 0)[:2]:
        # A step back that a jump ahead undoes is a garbled stamp, or a misdated stretch.
        undoing = np.flatnonzero(np.abs(steps + steps[row] - 2 * period) < period / 100)
        if len(undoing):
            steps[[row, undoing[0]]] = period
    back, ahead = np.sum(steps < 0), np.sum(steps > 2 * period)
    time_passes = steps.sum() > len(steps) * period / 2
    if back >= max(3, len(steps) / _LONGEST_PACKET / 2) and time_passes and (back > 7 or ahead):
        period, lost = _fit_packets(steps, period)
    else:
        period, lost = _fit_samples(steps, period, stated_hz)

    warnings = []
    if (lost < 0).any():
        row = np.argmax(lost < 0) + 1
        warnings.append(f"has times that jump back after sample {row:,}, which is marked as a gap.")
    positions = np.cumsum(np.r_[0, 1 + skipped + np.abs(lost)])
    rate_hz = float(f"{1 / period:.6g}")
    if math.isclose(rate_hz, round(rate_hz), rel_tol=1e-4):  # Rounded stamps cannot tell.
        rate_hz = float(round(rate_hz))
    drift = _drift(np.where(lost == 0, steps - period, 0), period, own_clock=bool(stated_hz))
    if drift is not None:
        rate_hz = resample_hz or float(math.ceil(rate_hz))
        # Without a steady rate there is no grid to round a gap to, so the stamps count as they are.
        lengths = np.where(lost > 0, steps, period + np.diff(drift)) + skipped * period
        positions = np.maximum.accumulate(np.cumsum(np.r_[0, lengths])) * rate_hz
        warnings.append(f"has a rate that changes, so it was resampled to {rate_hz:g} Hz.")
    return TimeAxis(positions, rate_hz, float(times[0]), drift is not None, tuple(warnings))


def _fit_samples(steps: Floats, period: float, stated_hz: float | None) -> tuple[float, Floats]:
    """The period, and how many samples were lost after each row: -1 where the clock jumps back."""
    jitter = np.percentile(np.abs(steps - period), 99, method="lower")
    back = steps < -max(0.1 * period, 3 * jitter)
    steps[back] = period
    for _ in range(2):
        lost = _lasting_delays(steps / period - 1, _averaging_rows(steps))
        period = _slope(steps, breaks=lost > 0) or period

    sure = np.where(lost * period >= _SURE_GAP_S, lost, 0)
    gaps = np.flatnonzero(lost)
    if stated_hz and not agree(stated_hz, 1 / period):
        # The delays may be a sender's stalls. As in pyxdf, only a long one is then a gap.
        long = np.where(lost >= _LONGEST_STALL_ROWS, lost, 0)
        stalled_hz = 1 / (_slope(steps, breaks=long > 0) or period)
        fits_as_well = abs(stalled_hz - stated_hz) < 2 * abs(1 / period - stated_hz)
        if agree(stated_hz, stalled_hz) or (len(gaps) >= _MANY_GAPS and fits_as_well):
            return 1 / stalled_hz, np.where(back, -1, long)
    if len(gaps) >= max(_MANY_GAPS, 0.002 * len(steps)):
        # Delays that come all the time are an uneven clock, unless they are whole packets.
        off_grid = np.median(np.abs(steps[gaps] / period - 1 - lost[gaps]))
        whole_packets = np.median(lost[gaps]) > 1 and off_grid < 0.1
        as_stated = stated_hz and agree(stated_hz, 1 / period)
        if len(gaps) >= 0.1 * len(steps) or not (whole_packets or as_stated):
            period, lost = _slope(steps, breaks=sure > 0), sure
    return period, np.where(back, -1, lost)


def _lasting_delays(excess: Floats, window: int) -> Floats:
    """By how many periods each step delayed all of the next `window` rows, beyond the jitter."""
    if excess.max() < 0.6:
        return np.zeros(len(excess))
    lateness = np.cumsum(np.r_[0, excess])
    floor = ndimage.minimum_filter1d(lateness, window, mode="nearest", origin=-(window // 2))
    jitter = np.percentile(lateness - floor, 95)
    rise = np.diff(floor)
    return np.where(rise > max(0.6, 1.3 * jitter), np.rint(rise), 0.0)


def _fit_packets(steps: Floats, period: float) -> tuple[float, Floats]:
    """As `_fit_samples`, for stamps that keep stepping back as each packet's arrival is stamped."""
    usual = float(np.median(steps))
    even = np.abs(steps - usual) < usual / 2
    jump = np.percentile(np.abs(steps[~even] - period), 75)
    breaks = np.abs(steps - period) > 5 * jump
    period = _slope(steps, breaks)
    # The spacing inside packets is the more exact, if it accounts for the time that passed.
    if even.mean() > 0.7:
        is_exact = np.mean(np.abs(steps[even] - usual) < usual / 500) > 0.9
        inner = usual if is_exact else float(steps[even].mean())
        error = jump * math.sqrt(12 / np.sum(~even)) * (1 + breaks.sum())
        if abs(inner - period) * len(steps) < 4 * error:
            period = inner
    return period, np.where(breaks, np.maximum(-1, np.rint(steps / period) - 1), 0)


def _drift(excess: Floats, period: float, *, own_clock: bool) -> Floats | None:
    """How far each row's time strays from a line, if that is beyond jitter and 2% of the rate.

    `excess` is how much longer than `period` each step is. Where a device samples by its
    `own_clock`, delays that add up no faster than a random walk are jitter too.
    """
    lateness = np.cumsum(np.r_[0, excess])
    trend = ndimage.uniform_filter1d(lateness, _averaging_rows(excess + period, 64), mode="nearest")
    span = max(1, int(min(1 / period, len(trend) / 8)))
    change = np.abs(trend[span:] - trend[:-span]).max() / (span * period)
    jitter = max(2 * np.abs(excess).max(), own_clock * 3 * np.linalg.norm(excess))
    if change < 0.02 or np.ptp(trend) <= jitter:
        return None
    stamped_in_packets = np.mean(excess < -0.75 * period) > 0.05
    return np.asarray(trend if stamped_in_packets else lateness)


def _slope(steps: Floats, breaks: NDArray[np.bool_]) -> float:
    """The least-squares slope of time on row number, with an offset for each unbroken part."""
    part = np.cumsum(np.r_[0, breaks])
    times = np.cumsum(np.r_[0, np.where(breaks, 0, steps)])
    rows = np.arange(len(times), dtype=float)
    rows -= (np.bincount(part, rows) / np.bincount(part))[part]
    return float(rows @ times / (rows @ rows or 1))


def _averaging_rows(steps: Floats, at_least: int = _CATCH_UP_ROWS) -> int:
    """How many rows it takes for the stamps to average out, even those in whole seconds."""
    return max(at_least, 4 * len(steps) // max(1, int(np.count_nonzero(steps > 1e-9))))
