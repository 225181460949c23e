"""Time stamps that step backwards: which steps are noise, and which rows are out of place.

Steps are only ever moved between rows or left to a fit, so the time that passed stays the same.
"""

from __future__ import annotations

import bisect

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

RESORTED = "has rows that came late or twice; they were put in the order of their times."
_LONGEST_PACKET = 1024
_PACKETS_COMPARED = 8
_MOST_JUMPS = 2000


def arrival_order(times: Floats, values: Floats) -> NDArray[np.intp] | None:
    """The rows in order of time and each once, if packets came late or twice. Otherwise None."""
    steps = np.diff(times)
    if not (steps < 0).any() or not (usual := np.median(steps)) > 0:
        return None
    if steps.min() < -_LONGEST_PACKET * usual:
        return None
    order = np.argsort(times, kind="stable")
    again = (np.diff(times[order]) == 0) & (np.diff(values[order]) == 0)
    order = order[np.concatenate([[True], ~again])]
    # Stamps that are merely noisy do not fall on an even grid when they are sorted.
    seams = np.diff(times[order])[np.diff(order) != 1]
    if not (np.abs(seams - usual) < usual / 2).all():
        return None
    before, after = (np.nansum(np.abs(np.diff(rows))) for rows in (values, values[order]))
    return order if after <= before else None


def wanders(steps: Floats, period: float) -> bool:
    """Whether stamps step back as a habit, as when each packet is stamped on its arrival."""
    back, ahead = np.count_nonzero(steps < 0), np.count_nonzero(steps > 2 * period)
    often = back >= max(3, len(steps) / 2 / _LONGEST_PACKET)
    return bool(often and (back >= _PACKETS_COMPARED or 2 * ahead >= back))


def cancel_jumps(steps: Floats, known: Floats, period: float) -> None:
    """Set each step back against the jumps ahead that undo it, as around a misdated packet."""
    excess = steps - known * period
    ahead = np.flatnonzero(excess > 0.6 * period)[:_MOST_JUMPS]
    for row in np.flatnonzero(steps < 0)[:_MOST_JUMPS]:
        distance = np.abs(ahead - row)
        distance[np.abs(excess[ahead] + excess[row]) < period / 2] = 0
        near = np.argsort(distance, kind="stable")[:_PACKETS_COMPARED]
        for other in ahead[near[distance[near] <= _LONGEST_PACKET]]:
            moved = min(excess[other], -excess[row])
            for array in (steps, excess):
                array[other] -= moved
                array[row] += moved


def scatter(steps: Floats, known: Floats) -> tuple[float, float, int]:
    """Of wandering stamps: the rough period, their deviation, and the rows that average it out."""
    back = steps[steps < 0]
    lag = int(max(1, min(max(16, len(steps) / len(back)), len(steps) / 8)))
    times, numbers = np.cumsum(steps), np.cumsum(known)
    spans, counts = times[lag:] - times[:-lag], numbers[lag:] - numbers[:-lag]
    period = float(np.median(spans / counts))
    # The 75th percentile of the difference between two normal values is 1.63 deviations.
    deviation = np.percentile(np.abs(spans - counts * period), 75) / 1.63
    return period, float(max(deviation, period - np.median(back))), lag * _PACKETS_COMPARED // 2


def lasting_shifts(excess: Floats, deviation: float, window: int) -> Floats:
    """By how much each step moved the stamps for good, which is 0 where they only wander."""
    lateness = np.concatenate([[0.0], np.cumsum(excess)])
    large = np.flatnonzero(np.abs(excess) > 2 * deviation)
    shifts, edges = np.zeros(len(excess)), [0, len(lateness)]
    for row in large[np.argsort(-np.abs(excess[large]))][:_MOST_JUMPS].tolist():
        place = bisect.bisect(edges, row)
        before = lateness[max(edges[place - 1], row + 1 - window) : row + 1]
        after = lateness[row + 1 : min(edges[place], row + 1 + window)]
        shift = np.median(after) - np.median(before)
        doubt = min(2.0, np.sqrt((window / len(before) + window / len(after)) / 2))
        if shift * np.sign(excess[row]) > 3.5 * deviation * doubt:
            shifts[row] = shift
            edges.insert(place, row + 1)
    return shifts


def period_within_packets(steps: Floats) -> float | None:
    """The even step between the stamps of one packet, if they have one."""
    usual = np.median(steps)
    even = steps[np.abs(steps - usual) < usual / 2]
    if len(even) < 0.7 * len(steps):
        return None
    exact = even[np.abs(even - usual) < usual / 500]
    return float(np.mean(exact if abs(np.mean(even) / usual - 1) < 0.003 else even))
