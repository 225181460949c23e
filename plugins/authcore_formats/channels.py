"""From a file's channels or columns to a Signal: which to read, at what times, and the limits."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import authcore
from authcore import InputError, ReadRequest, Signal, channel_kind, time_unit, voltage_unit
from authcore_formats import timing
from authcore_formats.spelling import is_missing, is_number
from authcore_formats.timing import Floats, Rows, TimeAxis

_LIMITS = {
    "channels": (256, "256 channels"),
    "samples": (50_000_000, "50 million samples"),
    "held": (25_000_000, "25 million samples to read at once"),
    "rows": (5_000_000, "5 million rows or values"),  # Finding gaps takes 100 bytes for each.
    "missing": (4_000_000, "4 million samples missing where its times jump ahead"),
    "text": (128 * 2**20, "128 MB of text"),
    "unpacked": (200 * 2**20, "200 MB of unpacked arrays"),
}
_LARGEST_VALUE = 1e30
CUT_SHORT = "is cut short or damaged; what is whole was read, and the rest left."
_EMPTY = "has no samples in its column"
_HOUSEKEEPING = ("time", "counter", "aux")
# The units of time are a thousand apart, so exactly one gives a rate from 10 Hz to 10 kHz.
_TIME_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9, 86_400.0)  # A spreadsheet counts days.
_RATES_CONFLICT_BEYOND = 0.1


@dataclass(frozen=True, eq=False)
class Channel:
    """A channel, column or variable, with as much as its file says about it.

    Without an `axis`, its values are evenly spaced. `kind` is what it holds, if the name does not
    say. `place` is the path to a nested variable. `problem` says why it cannot serve as a signal,
    to stand between the file's name and its own.
    """

    name: str
    values: Floats
    unit: str = ""
    rate_hz: float | None = None
    axis: TimeAxis | None = None
    kind: str = ""
    place: tuple[str, ...] = ()
    problem: str = ""


def choose(
    request: ReadRequest, names: Sequence[str], kinds: Sequence[str] | None = None
) -> list[int]:
    """The indices of the channels to return. `kinds` defaults to what the names say."""
    path = request.path
    check_size(path, channels=len(names) - list(kinds or ()).count("counter"))
    if not names:
        raise InputError(f"{path} holds no signal channel; export it again with one.")
    if request.channels or request.channel is not None:
        return authcore.select_channels(
            names, request.channel, needed=request.channels, kinds=kinds, source=str(path)
        )
    modality = request.modality or "ecg"
    candidates, named = authcore.channels_for(modality, names, kinds)
    if not candidates or (not named and request.modality == "ecg" and len(candidates) > 1):
        listed = (f"{index} ({names[index]})" for index in candidates or range(len(names)))
        remedy = f"pass --channel with one of: {', '.join(listed)}"
        raise InputError(f"{path} does not say which channel is the {modality.upper()}; {remedy}.")
    return candidates


def assemble(request: ReadRequest, channels: Sequence[Channel], *warnings: str) -> Signal:
    """One Signal, with each gap at its place in time.

    Channels that were asked for by name are brought to the rate and the times of the fastest.
    Otherwise those with other times are left out. Each of the `warnings` follows the file's name.
    """
    path = request.path
    main = max(channels, key=lambda channel: channel.rate_hz or 0)

    def in_step(channel: Channel) -> bool:
        same_length = len(channel.values) == len(main.values)
        return same_length and (channel.rate_hz, channel.axis) == (main.rate_hz, main.axis)

    if not request.channels:
        channels = list(filter(in_step, channels))
    rate_hz = request.rate_hz or main.rate_hz
    if rate_hz is None or rate_hz <= 0:
        raise InputError(f"{path} gives no sampling rate or times; pass one, as in --rate 250.")
    if not len(main.values):
        raise InputError(f"{path} holds no samples; record or export it again.")
    if main.rate_hz and not timing.agree(main.rate_hz, rate_hz):
        asked = f"gives a rate of {main.rate_hz:g} Hz, but is read at {rate_hz:g} Hz as asked."
        warnings += (asked,)
    for axis in filter(None, (channel.axis for channel in channels)):
        check_size(path, missing=(int(axis.positions[-1]) - len(axis.positions)) * len(channels))
    length = len(main.values)
    if main.axis:
        warnings += main.axis.warnings
        length = int(main.axis.positions[-1]) + 1
    check_size(path, held=length * len(channels))

    samples = np.empty((len(channels), length))
    for row, channel in zip(samples, channels, strict=True):
        values, start_s = channel.values, 0.0
        if channel.axis:
            values = channel.axis.place(values)
        if not in_step(channel):
            if not (channel.rate_hz and main.rate_hz):
                raise InputError(f"{path} states no rate for {channel.name}; export it with one.")
            if channel.axis and main.axis:
                start_s = channel.axis.start_s - main.axis.start_s
            times = start_s + np.arange(len(values)) / channel.rate_hz
            values = np.interp(np.arange(length) / main.rate_hz, times, values, np.nan, np.nan)
        row[:] = values
        row[np.abs(row) > _LARGEST_VALUE] = np.nan
    samples.flags.writeable = False  # Signal would copy an array that can still be written to.
    names = tuple(channel.name for channel in channels)
    unit = voltage_unit(channels[0].unit) or channels[0].unit
    sentences = tuple(f"{path} {warning}" for warning in warnings if warning)
    return Signal(samples, rate_hz, names, unit, warnings=sentences)


def check_size(path: Path, **counts: int) -> None:
    """Refuse a file that holds or claims more than one of the `_LIMITS`, named as keywords."""
    for name, count in counts.items():
        limit, wording = _LIMITS[name]
        if count > limit:
            raise InputError(f"{path} goes past the limit of {wording}; export a part of it.")


def damaged(path: Path, kind: str, problem: str = "it is damaged or cut short") -> InputError:
    return InputError(f"{path} is not a readable {kind} file ({problem}); copy or export it again.")


def text_column(name: str, cells: Sequence[str], length: int) -> Channel:
    """A column without numbers. It stays among the choices, so that no other takes its place."""
    unread = [cell for cell in cells if not (is_missing(cell) or is_number(cell))]
    values = np.broadcast_to(np.nan, length)
    if len({cell for cell in unread if re.search(r"\d", cell)}) > max(4, len(cells) / 50):
        problem = f"has cells that are no numbers, such as {unread[0][:40]!r}, in its column"
        return Channel(name, values, problem=problem)
    return Channel(name, values, kind="" if name else "aux", problem=_EMPTY)


def signal_from(
    request: ReadRequest, columns: Sequence[Channel], warning: str, fallback_hz: float | None = None
) -> Signal:
    """The requested channels. `fallback_hz` counts only if nothing else gives a rate."""
    columns = _classified(request, columns)
    # Signals come first, so that --channel counts them and can still name the others.
    offered = sorted(columns, key=lambda column: column.kind in _HOUSEKEEPING)
    offered = [column for column in offered if column.kind != "time"]
    names = [_without_unit(column.name) or f"ch{n}" for n, column in enumerate(offered)]
    chosen = {index: offered[index] for index in choose(request, names, [c.kind for c in offered])}

    channels = []
    timings: dict[object, tuple[Rows, TimeAxis | None, float | None]] = {}
    for index, column in chosen.items():
        if column.problem:
            remedy = "export one plain number in each cell, or choose another with --channel"
            raise InputError(f"{request.path} {column.problem} {names[index]}; {remedy}.")
        key = (*_clocks_for(column, columns)[:1], len(column.values), column.rate_hz)
        if key not in timings:
            timings[key] = _time_rows(request, column, columns)
        rows, axis, rate_hz = timings[key]
        unit = voltage_unit(column.unit) or voltage_unit(column.name)
        values = column.values[rows]
        channels.append(Channel(names[index], values, unit, rate_hz or fallback_hz, axis))
    return assemble(request, channels, warning)


def _classified(request: ReadRequest, columns: Sequence[Channel]) -> list[Channel]:
    """The columns with their kinds. Beside a live signal, one of two values at most is a flag."""
    columns = [replace(column, kind=_kind(column)) for column in columns]
    idle_kinds, leftovers = [""], [*_HOUSEKEEPING]
    if request.modality in ("ecg", "eeg", "emg"):
        leftovers.append("other")  # A temperature is not read in place of an empty column.
    if request.modality == "ecg" and request.channel is None and not request.channels:
        idle_kinds += ["exg", "eeg", "emg"]  # Inputs that are switched off must not hide the ECG.
    flags = [column for column in columns if column.kind in idle_kinds and _is_flag(column)]
    if all(column.kind in leftovers or column in flags for column in columns):
        return columns
    return [replace(column, kind="aux") if column in flags else column for column in columns]


def _kind(column: Channel) -> str:
    """What a column holds by its name, unless its values contradict that."""
    kind, values = column.kind or channel_kind(column.name), column.values
    if kind in ("time", "counter"):
        steps = np.diff(values[~np.isnan(values)])
        swings = len(steps) and 0.35 < np.mean(steps < 0) < 0.8
        return "" if swings and np.ptp(np.cumsum(steps)) > 1.5 * abs(steps.sum()) else kind
    # Such as "ecg_ms", "ECG sample" or "i", which is also the name of a lead.
    doubtful = not kind or time_unit(column.name) or re.search(r"(?i)^i$|sample", column.name)
    if kind == "aux" or not doubtful or not timing.rises(values):
        return kind
    counts = timing.counted_steps(values) is not None and np.nanmedian(np.diff(values)) == 1
    return "counter" if counts and not _stated_unit(column) else "time"


def _is_flag(column: Channel) -> bool:
    present = column.values[~np.isnan(column.values)]
    if column.problem or 10 * len(present) <= len(column.values):
        return column.problem in ("", _EMPTY)
    return bool(np.all((present == present.min()) | (present == present.max())))


def _without_unit(name: str) -> str:
    brackets = re.search(r"(?<=\S)\s*[(\[]([^()\[\]]*)[)\]]$", name)
    return name[: brackets.start()] if brackets and voltage_unit(brackets[1]) else name


def _clocks_for(signal: Channel, columns: Sequence[Channel]) -> list[Channel]:
    """The time columns that may be the signal's, the likeliest first."""

    def is_named(clock: Channel) -> bool:
        return not clock.name or channel_kind(clock.name) == "time" or bool(_stated_unit(clock))

    def rank(clock: Channel) -> tuple[int, ...]:
        shared_path = sum(a == b for a, b in zip(clock.place, signal.place, strict=False))
        distance = columns.index(clock) - columns.index(signal)
        # A clock that stops before the signal does is another sensor's.
        is_short = np.isnan(clock.values).sum() > np.isnan(signal.values).sum()
        doubts = (not is_named(clock), is_short, not _stated_unit(clock), distance > 0)
        return -shared_path, *doubts, abs(distance)

    clocks = [c for c in columns if c.kind == "time" and len(c.values) == len(signal.values)]
    # A column that merely rises, such as a depth, must not overrule a stated rate.
    return sorted((clock for clock in clocks if is_named(clock) or not signal.rate_hz), key=rank)


def _time_rows(
    request: ReadRequest, signal: Channel, columns: Sequence[Channel]
) -> tuple[Rows, TimeAxis | None, float | None]:
    """The rows that are samples, their places in time, and the rate that the file gives."""
    stated_hz = signal.rate_hz
    for clock in _clocks_for(signal, columns):
        rows, times, warning = timing.sample_rows(clock.values, signal.values)
        period = timing.typical_period(np.diff(times))
        if not period:
            continue
        unit_s = _unit_of(clock, period)
        # Without a unit, times show only gaps and changes of rate.
        seconds = times * (unit_s or 1 / period / (request.rate_hz or stated_hz or 250))
        counted = _counted_steps(signal, columns, rows)
        axis = timing.fit_times(seconds, stated_hz, counted, request.rate_hz)
        rate_hz = axis.rate_hz if unit_s else stated_hz
        if stated_hz and unit_s and not axis.resampled:
            rate_hz = stated_hz
            if not request.rate_hz and not timing.agree(stated_hz, axis.rate_hz):
                conflict = timing.rate_conflict(stated_hz, axis.rate_hz)
                if abs(axis.rate_hz / stated_hz - 1) > _RATES_CONFLICT_BEYOND:
                    raise InputError(f"{request.path} {conflict}; pass the right one with --rate.")
                warning = f"{conflict}; the stated one is used, so pass --rate if that is wrong."
        return rows, replace(axis, warnings=(warning, *axis.warnings)), rate_hz
    rows = np.arange(len(signal.values))
    counted = _counted_steps(signal, columns, rows)
    return rows, None if counted is None else TimeAxis(np.cumsum(np.r_[0, counted])), stated_hz


def _counted_steps(signal: Channel, columns: Sequence[Channel], rows: Rows) -> Floats | None:
    counters = (c for c in columns if c.kind == "counter" and len(c.values) == len(signal.values))
    counts = (timing.counted_steps(counter.values[rows]) for counter in counters)
    return next((steps for steps in counts if steps is not None), None)


def _stated_unit(clock: Channel) -> float | None:
    """The seconds in a time column's unit, from its name or from values that are Unix times."""
    latest = np.fmax.reduce(clock.values, initial=0)
    unix = (unit for unit in _TIME_UNITS_S[1:4] if 1e9 < latest * unit < 4e9)
    return time_unit(clock.unit) or time_unit(clock.name) or next(unix, None)


def _unit_of(clock: Channel, period: float) -> float | None:
    stated = _stated_unit(clock)
    # 0, 1, 2… may be milliseconds or only count the samples, and a tick may have any length.
    if stated or math.isclose(period, 1) or "tick" in f"{clock.name} {clock.unit}".casefold():
        return stated
    return next((unit for unit in _TIME_UNITS_S if 9.99 <= 1 / unit / period < 9990), None)
