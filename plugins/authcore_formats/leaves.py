"""Nested variables, as JSON, MATLAB and .npz hold them, flattened to arrays and single values."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from authcore_formats.arrays import Budget
from authcore_formats.cells import clock_seconds
from authcore_formats.channels import kind_of
from authcore_formats.timing import Floats, unwrap_clock

Address = tuple[str | int, ...]
"""The keys and list indices that lead to a value."""
Leaf = NDArray[Any] | float | str | list[str]

SHORTEST = 16
LABEL_KEY = re.compile(
    r"(?i)((ch|channel|lead|signal|sensor)_?)?(name|label|title|type)|lead|channel"
)
_LONGEST_PACKET = 1024
_DEEPEST = 32
_MOST_FIELDS = 300
_NUMBERS = re.compile(r"\s*\[?\s*(-?\d[\d.eE+-]{0,30}[,;\s]+){7}")


def flatten(value: Any, budget: Budget, address: Address = ()) -> Iterator[tuple[Address, Leaf]]:
    """Every array, number and text below `value`. Lists of samples or packets become arrays."""
    budget.spend(parts=1)
    value = _plain(value)
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        value = _as_columns(value) or value
    if len(address) > _DEEPEST or value is None:
        return
    if isinstance(value, dict):
        for key, item in value.items():
            yield from flatten(item, budget, (*address, str(key)))
    elif isinstance(value, list) and not all(isinstance(item, str) for item in value):
        for index, item in enumerate(value):
            yield from flatten(item, budget, (*address, index) if len(value) > 1 else address)
    else:
        yield address, value


def _plain(value: Any) -> Any:
    """One value as a leaf if it can be one, and otherwise as a dict or a list."""
    if isinstance(value, np.ndarray):
        if value.dtype.names:
            return {name: value[name] for name in value.dtype.names}
        value = value.squeeze()
        if value.dtype.kind in "mM":
            return (
                {"time (s)": (value - value.flat[0]) / np.timedelta64(1, "s")}
                if value.size
                else None
            )
        if value.dtype.kind in "US" and value.size <= _MOST_FIELDS:
            return value.astype(str).tolist()
        if value.dtype.kind not in "iuf" or not value.size:
            return None
        return value if value.ndim else float(value)
    if isinstance(value, str):
        listed = _NUMBERS.match(value)
        return _column(_split(value)) if listed else value
    quantity = isinstance(value, dict) and value.keys() == {"value", "unit"}
    if quantity and type(value["value"]) in (int, float):
        return f"{value['value']} {value['unit']}"
    if isinstance(value, dict) and len(value) >= SHORTEST and all(map(str.isdecimal, value)):
        value = list(value.values())  # As pandas writes a column.
    if isinstance(value, list) and value:
        if len(value) > SHORTEST and all(isinstance(row, list) for row in value[-2:]):
            value = value[: -1 if len(value[-1]) < len(value[-2]) else None]  # It was cut short.
        if all(isinstance(row, list) and len(row) == len(value[0]) for row in value):
            cells = list(itertools.chain.from_iterable(value))
            columns = [cells[i :: len(value[0])] for i in range(min(len(value[0]), len(value)))]
            rows = [_column(row) for row in (columns if len(value) > len(value[0]) else value)]
            if rows and all(row is not None for row in rows):
                return np.array(rows).squeeze()
        elif (column := _column(value)) is not None:
            return column if len(column) > 1 else float(column[0])
        return value
    return (
        _number(value)
        if type(value) in (int, float)
        else value
        if isinstance(value, dict)
        else None
    )


def _split(text: str) -> list[str]:
    """An empty place between two commas is a missing sample."""
    separator = next((mark for mark in ";," if mark in text[:100]), None)
    cells = text.strip("[] \n,;").split(separator)
    return [cell.replace(",", ".") for cell in cells] if separator == ";" else cells


def _number(cell: Any) -> float:
    try:
        return math.nan if isinstance(cell, bool) else float(cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _column(cells: Sequence[Any]) -> Floats | None:
    """The cells as numbers or as the seconds of clock times, if enough of them are either."""
    probe = cells[:: len(cells) // 50 + 1]
    if any(isinstance(cell, dict | list) or np.size(cell) != 1 for cell in probe):
        return None
    probe = [cell for cell in probe if cell is not None and cell != ""]
    cells = [c.item() if isinstance(c, np.ndarray) and c.size == 1 else c for c in cells]
    if 2 * sum(isinstance(c, str) and clock_seconds(c) >= 0 for c in probe) > len(probe):
        return unwrap_clock(np.array([clock_seconds(str(cell)) for cell in cells]))
    numbers = np.fromiter(map(_number, cells), np.float64, len(cells))
    words = sum(isinstance(cell, str) and math.isnan(_number(cell)) for cell in probe)
    return None if 2 * words > len(probe) or np.isnan(numbers).all() else numbers


def _as_columns(records: list[dict[str, Any]]) -> dict[str, Any] | None:
    """Records that each hold a sample or a packet, joined. None for recordings or channels."""
    if len(records) < 3:
        return None
    # A log may take turns between sensors, each under its own key or with its own label.
    keys = list(dict.fromkeys(key for record in records[:1000] for key in record))[:_MOST_FIELDS]
    if all(len(record) == 1 for record in records) and isinstance(records[0][keys[0]], dict):
        return {key: [record[key] for record in records if key in record] for key in keys}
    for key in filter(LABEL_KEY.fullmatch, keys):
        labels = dict.fromkeys(r[key] for r in records if isinstance(r.get(key), str))
        if len(labels) > 1 and any(map(kind_of, list(labels)[:_MOST_FIELDS])):
            if len(labels) * SHORTEST > len(records) or len(labels) > SHORTEST:
                return None
            return {label: [r for r in records if r.get(key) == label] for label in labels}
    if len(records) * len(keys) > 4 * sum(map(len, records)) + 10**6:
        return None  # They have too little in common to be the rows of one table.
    columns: dict[str, Any] = {}
    packets: dict[str, list[Floats]] = {}
    for key in keys:
        cells = [record.get(key) for record in records]
        sample = next((cell for cell in cells if cell is not None), None)
        if isinstance(sample, dict):
            columns[key] = [cell if isinstance(cell, dict) else {} for cell in cells]
        elif isinstance(sample, list) and sample and isinstance(sample[0], dict):
            lists = [cell for cell in cells if isinstance(cell, list)]
            if max(map(len, lists)) > _LONGEST_PACKET:
                return None
            columns[key] = list(itertools.chain.from_iterable(lists))
        elif isinstance(_plain(sample), np.ndarray):
            parts = [
                part if isinstance(part := _plain(c), np.ndarray) else np.empty(0) for c in cells
            ]
            if max(part.size for part in parts) > _LONGEST_PACKET:
                return None
            packets[key] = [part.ravel() for part in parts]
        else:
            columns[key] = _field(cells, sample)
    if any(_holds_a_recording(record) for record in records[:3]):
        return None
    if packets:
        return _joined(packets, columns)
    return columns


def _holds_a_recording(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_holds_a_recording, value.values()))
    size = (
        value.size
        if isinstance(value, np.ndarray)
        else len(value)
        if isinstance(value, list)
        else 0
    )
    return size > _LONGEST_PACKET or (isinstance(value, str) and len(value) > 8 * _LONGEST_PACKET)


def _field(cells: list[Any], sample: Any) -> Any:
    """One field of all records: numbers, the labels of channels, or one value such as a unit."""
    if (column := _column(cells)) is not None:
        return column
    texts = len(cells) <= _MOST_FIELDS and all(isinstance(cell, str) for cell in cells)
    return cells if texts and len(set(cells)) > 1 else sample


def _joined(packets: dict[str, list[Floats]], fields: dict[str, Any]) -> dict[str, Any]:
    """Packets end to end, with each one's stamp spread over its samples."""
    joined: dict[str, Any] = {key: np.concatenate(parts) for key, parts in packets.items()}
    sizes = np.array([len(part) for part in packets[max(joined, key=lambda k: len(joined[k]))]])
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    for key, field in fields.items():
        if not isinstance(field, np.ndarray):
            joined[key] = field
        elif np.ptp(field) == 0:
            joined[key] = float(field[0])
        elif kind_of(key) == "time":
            period = np.nanmedian(np.diff(field) / np.maximum(sizes[:-1], 1))
            joined[key] = np.repeat(field, sizes) + within * period
    return joined
