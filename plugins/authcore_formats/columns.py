"""From columns of numbers to a Signal: which are time, which count, and which are the signal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from authcore import InputError, ReadRequest, Signal
from authcore_formats.assembly import assemble, disagreement
from authcore_formats.backsteps import RESORTED, arrival_order
from authcore_formats.channels import (
    SIGNALS,
    choose,
    kind_of,
    voltage_unit,
    without_unit,
)
from authcore_formats.limits import MAX_CHANNELS, check_size
from authcore_formats.preamble import NOT_A_TIME, names_rate, time_unit
from authcore_formats.timing import Floats, counter_positions, fit_times, rises, rounded_rate

HOUSEKEEPING = ("time", "counter", "aux")
_TIME_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
_SPREADSHEET_DAY_S = 86_400.0
# The units of time are a thousand apart, so exactly one puts the rate in a range this wide.
_SLOWEST_HZ, _FASTEST_HZ = 9.99, 9990.0
_UNIX_TIMES_S = (1e9, 4e9)
_RATES_CONFLICT_BEYOND = 0.1
_STRAY_SAMPLES = 100
_MOST_CLOCKS = 4


@dataclass(frozen=True, eq=False)
class Series:
    """One column's values, with its name and unit as far as the file gives them."""

    values: Floats
    name: str = ""
    unit: str = ""


def signal_from(
    request: ReadRequest,
    columns: Sequence[Series],
    *,
    stated_hz: float | None = None,
    fallback_hz: float | None = None,
    unit: str = "",
    every_row: bool = False,
) -> Signal:
    """The requested channels.

    `fallback_hz` counts only if nothing else gives a rate. Without `every_row`, rows that hold
    neither a value nor a time are no samples.
    """
    if any(kind_of(column.name) == "time" and rises(-column.values) for column in columns):
        columns = [replace(column, values=column.values[::-1]) for column in columns]
    kinds = _kinds(columns)
    if request.channel is None and not request.channels and request.modality == "ecg":
        kinds = _without_idle_inputs(columns, kinds)
    # Signal columns come first, so that --channel counts them and can still name the others.
    order = sorted(range(len(columns)), key=lambda index: kinds[index] in HOUSEKEEPING)
    order = [index for index in order if kinds[index] != "time"]
    if len(columns) > MAX_CHANNELS:
        check_size(request.path, channels=count_channels(columns))
    names = [without_unit(columns[index].name) or f"ch{n}" for n, index in enumerate(order)]
    picked = choose(request, names, [kinds[index] for index in order])
    chosen = [columns[order[index]] for index in picked]

    clocks = _clocks(columns, kinds, order[picked[0]])
    stated_hz = stated_hz or _rate_column(columns)
    counters = [column for column, kind in zip(columns, kinds, strict=True) if kind == "counter"]
    rows = slice(None) if every_row else _recorded_rows(request, chosen, clocks)
    doubts = []
    first = chosen[0].values
    if clocks and (resorted := arrival_order(clocks[0].values[rows], first[rows])) is not None:
        rows = np.arange(len(first))[rows][resorted]
        doubts.append(RESORTED)
    counts = (counter_positions(column.values[rows]) for column in counters)
    positions = next((count for count in counts if count is not None), None)
    rate_hz = stated_hz
    for clock in clocks:
        if not (fit := fit_times(clock.values[rows], positions)):
            continue
        measured_hz = _measured_rate(clock, fit.period)
        if measured_hz and stated_hz and abs(measured_hz / stated_hz - 1) > _RATES_CONFLICT_BEYOND:
            if _only_rises(clock) and clock is not columns[0]:
                continue
            if not request.rate_hz:
                raise InputError(
                    f"{request.path} states a rate of {stated_hz:g} Hz, but its times give "
                    f"{measured_hz:g} Hz; pass the right one with --rate."
                )
        positions, rate_hz = fit.positions, stated_hz or measured_hz
        doubts.append(fit.doubt)
        if measured_hz and stated_hz and not request.rate_hz:
            doubts.append(disagreement(stated_hz, measured_hz, used_hz=stated_hz))
        break
    kept = _without_stray_ends(positions)
    return assemble(
        request,
        [column.values[rows][kept] for column in chosen],
        rate_hz=rate_hz or fallback_hz,
        names=[names[index] for index in picked],
        unit=voltage_unit(chosen[0].unit) or voltage_unit(chosen[0].name) or unit,
        positions=None if positions is None else positions[kept] - positions[kept][0],
        doubts=doubts,
    )


def count_channels(columns: Sequence[Series]) -> int:
    """How many of the columns hold a signal, be it a flat one."""
    unknown = [column for column in columns if kind_of(column.name) not in HOUSEKEEPING]
    keeping_time = sum(kind in ("time", "counter") for kind in _kinds(unknown))
    return len(unknown) - (keeping_time if keeping_time <= _MOST_CLOCKS else 0)


def _without_idle_inputs(columns: Sequence[Series], kinds: list[str]) -> list[str]:
    """An ECG is one channel, so an input that is switched off must not hide the one in use."""
    pairs = list(zip(kinds, (_is_constant(column.values) for column in columns), strict=True))
    return [
        "aux" if idle and (kind, False) in pairs and kind != "time" else kind
        for kind, idle in pairs
    ]


def _is_constant(values: Floats) -> bool:
    return bool(np.fmin.reduce(values, initial=np.inf) == np.fmax.reduce(values, initial=-np.inf))


def _clocks(columns: Sequence[Series], kinds: Sequence[str], signal: int) -> list[Series]:
    """The time columns, first the likeliest to be that of the column at `signal`."""
    has_value = ~np.isnan(columns[signal].values)

    def rank(index: int) -> tuple[bool, float, bool, bool, int]:
        clock = columns[index]
        mismatch = round(np.mean(np.isnan(clock.values) == has_value), 1)
        distance = index - signal
        return _only_rises(clock), mismatch, not _named_unit(clock), distance > 0, abs(distance)

    indices = [index for index, kind in enumerate(kinds) if kind == "time"]
    return [columns[index] for index in (sorted(indices, key=rank) if indices[1:] else indices)]


def _only_rises(clock: Series) -> bool:
    """Whether a column is taken for time by its values, although its name does not say so."""
    return bool(clock.name) and kind_of(clock.name) != "time" and not _named_unit(clock)


def _rate_column(columns: Sequence[Series]) -> float | None:
    stated = [c.values for c in columns if names_rate(c.name) and _is_constant(c.values)]
    return float(np.nanmax(stated[0])) if stated else None


def _kinds(columns: Sequence[Series]) -> list[str]:
    kinds = [kind_of(column.name) for column in columns]
    kinds = [_kind_by_values(column, kind) for column, kind in zip(columns, kinds, strict=True)]
    if all(kind in HOUSEKEEPING for kind in kinds):
        # A flat or rising signal is still the signal, and the quality checks will say so.
        unnamed = [index for index, column in enumerate(columns) if not kind_of(column.name)]
        if len(columns) == 1 and not (kinds == ["time"] and kind_of(columns[0].name)):
            kinds = [""]
        elif unnamed:
            kinds[next((i for i in unnamed if kinds[i] == "aux"), unnamed[-1])] = ""
    return kinds


def _kind_by_values(column: Series, named: str) -> str:
    """Let the values decide where the name says nothing, or may mislead as "i" for lead I does."""
    if named in ("time", "counter") and _oscillates(column.values):
        return ""
    if names_rate(column.name) and _is_constant(column.values):
        return "aux"
    if named in SIGNALS and "sample" in column.name.casefold() and rises(column.values):
        return "counter"  # "ECG sample"
    if named and named != "aux" and time_unit(column.name) and rises(column.values):
        return "counter" if named == "counter" else "time"  # "ecg_ms"
    if named and column.name.casefold() != "i":
        return named
    if time_unit(column.unit) or (time_unit(column.name) and rises(column.values)):
        return "time"
    if voltage_unit(column.unit) or voltage_unit(column.name) or NOT_A_TIME.search(column.name):
        return "aux" if _is_flag(column.values) else named
    if counter_positions(column.values) is not None and np.nanmedian(np.diff(column.values)) == 1:
        return "time" if _unix_unit(column) else "counter"
    if rises(column.values):
        return "time"
    return "aux" if _is_flag(column.values) else named


def _is_flag(values: Floats) -> bool:
    """Whether a column has two values at most, or is nearly empty."""
    present = values[~np.isnan(values)]
    if 10 * len(present) < max(len(values), 1):
        return True
    return bool(np.all((present == present.min()) | (present == present.max())))


def _oscillates(values: Floats) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    return bool(
        len(steps) and 0.2 < np.mean(steps < 0) < 0.8 and steps.sum() < np.ptp(np.cumsum(steps)) / 2
    )


def _recorded_rows(
    request: ReadRequest, chosen: Sequence[Series], clocks: Sequence[Series]
) -> slice | np.ndarray[tuple[int], np.dtype[np.intp]]:
    """Leave out rows that are no samples: notes between the rows, and totals below them."""
    has_value = np.logical_or.reduce([~np.isnan(column.values) for column in chosen])
    if not has_value.any():
        raise InputError(f"{request.path} holds no samples; record or export it again.")
    keep = np.ones_like(has_value)
    ends = has_value
    if clocks and np.mean(has_time := ~np.isnan(clocks[0].values)) > 0.5:
        keep, ends = has_value | has_time, has_time
    first, last = int(np.argmax(ends)), len(ends) - int(np.argmax(ends[::-1]))
    return (
        slice(first, last) if keep[first:last].all() else first + np.flatnonzero(keep[first:last])
    )


def _without_stray_ends(positions: Floats | None) -> slice:
    """A first or last row that stands far from the rest is a line cut in half, or a total."""
    if positions is None or len(positions) < 4:
        return slice(None)
    first = positions[1] - positions[0] > _STRAY_SAMPLES
    last = positions[-1] - positions[-2] > _STRAY_SAMPLES
    return slice(int(first), len(positions) - int(last))


def _measured_rate(clock: Series, period: float) -> float | None:
    unit = _named_unit(clock) or _unix_unit(clock)
    # 0, 1, 2… may be milliseconds or only count the samples, and a tick may have any length.
    if not (unit or math.isclose(period, 1) or "tick" in f"{clock.name} {clock.unit}".casefold()):
        known = (*_TIME_UNITS_S, _SPREADSHEET_DAY_S)
        unit = next((u for u in known if _SLOWEST_HZ <= 1 / u / period < _FASTEST_HZ), None)
    return rounded_rate(period * unit) if unit else None


def _named_unit(clock: Series) -> float | None:
    return time_unit(clock.unit) or time_unit(clock.name)


def _unix_unit(clock: Series) -> float | None:
    """The unit in which these values are dates of this century, if they are in any."""
    latest = np.nanmax(clock.values)
    units = (
        unit for unit in _TIME_UNITS_S[1:] if _UNIX_TIMES_S[0] < latest * unit < _UNIX_TIMES_S[1]
    )
    return next(units, None)
