"""The values of a table's rows: by NumPy's parser where a block is regular, else cell by cell."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from authcore_formats.cells import clock_seconds, is_missing
from authcore_formats.layout import COMMENTS, WHITESPACE, Column, TableLayout, is_setting, split

_BLOCK_CHARACTERS = 2**16
_RECENT_ROWS = 50
# A lone column has no other way to show empty cells. One or two blank rows are only spacing.
_BLANK_ROWS = re.compile(r"(?<!\n)\n{4,}+(?=[-+\d])")


def read_columns(text: str, layout: TableLayout, columns: Sequence[Column]) -> NDArray[np.float64]:
    """Values shaped (columns, rows). A cell that is absent or unreadable is NaN."""
    if len(layout.columns) == 1:
        text = text[: layout.start] + _BLANK_ROWS.sub(_as_missing, text[layout.start :])
    values = np.empty((len(columns), text.count("\n", layout.start) + 1))
    count = 0
    for block in blocks(text, layout.start, end_of_whole_rows(text, layout)):
        if block.isspace():
            continue
        rows = _parse_regular(block, layout.separator, columns)
        if rows is None:
            rows = _parse_cells(block, layout, columns)
        values[:, count : count + len(rows)] = rows.T
        count += len(rows)
    values = values[:, :count]
    values[np.isinf(values)] = np.nan
    return values[:, 1:] if layout.preamble and _starts_with_counts(values) else values


def _starts_with_counts(values: NDArray[np.float64]) -> bool:
    """Whether the first row counts or numbers the columns, as the row under BIOPAC's names does."""
    if values.shape[1] < _RECENT_ROWS:
        return False
    filled = np.flatnonzero(~np.isnan(values[:, 0]))
    first, later = values[filled, 0], values[filled, 1 : 1 + _BLOCK_CHARACTERS]
    if not len(first) or (first % 1).any():
        return False
    low, high = np.fmin.reduce(later, axis=1), np.fmax.reduce(later, axis=1)
    stands_out = (first < low) | (first > high) | (later[:, :10] % 1 > 0).all(axis=1)
    alike = len(first) > 1 and np.ptp(first) == 0 and first[0] >= _RECENT_ROWS
    if first.max() == values.shape[1] - 1:
        return bool(alike or stands_out.any())
    numbered = len(first) > 2 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    return bool((alike or numbered) and stands_out.all())


def _as_missing(blank: re.Match[str]) -> str:
    return "\n" + "nan\n" * (len(blank[0]) - 1)


def end_of_whole_rows(text: str, layout: TableLayout) -> int:
    """Where to stop: before the last line, if it is unended and shorter than the rows above it."""
    *above, last = text[max(layout.start, len(text) - _BLOCK_CHARACTERS) :].split("\n")

    def size(line: str) -> tuple[int, int]:
        cells = split(line.rstrip(), layout.separator) or [""]
        return len(cells), len(cells[-1])

    sizes = [size(line) for line in above[-_RECENT_ROWS:] if line.strip()]
    return len(text) - len(last) if len(sizes) > 2 and size(last) < min(sizes) else len(text)


def blocks(text: str, start: int = 0, end: int | None = None) -> Iterator[str]:
    """Runs of whole lines. A string for every line at once would take many times the memory."""
    end = len(text) if end is None else end
    while start < end:
        stop = text.find("\n", start + _BLOCK_CHARACTERS, end) + 1 or end
        yield text[start:stop]
        start = stop


def each_line(text: str) -> Iterator[str]:
    """The lines of `text`, without their ends."""
    for block in blocks(text):
        yield from block.removesuffix("\n").split("\n")


def _parse_regular(
    block: str, separator: str, columns: Sequence[Column]
) -> NDArray[np.float64] | None:
    decimals = {column.notation.decimal for column in columns if not column.notation.clock}
    if len(decimals) != 1:
        return None
    if decimals == {","}:
        if separator == "," or "." in block:
            return None
        block = block.replace(",", ".")
    lines = block.split("\n")
    quoted = '"' in block
    if quoted and any(line.count('"') % 2 for line in lines):
        return None
    try:
        return np.loadtxt(
            lines,
            delimiter=None if separator == WHITESPACE else separator,
            usecols=[column.index for column in columns],
            converters={c.index: clock_seconds for c in columns if c.notation.clock},
            comments=None,
            quotechar='"' if quoted else None,
            ndmin=2,
        )
    except ValueError:
        return None


def _parse_cells(block: str, layout: TableLayout, columns: Sequence[Column]) -> NDArray[np.float64]:
    repeated = set(layout.preamble)
    blank = f"{layout.separator} \t\u00a0"
    lines = [line for line in block.split("\n") if line.strip(blank) and line not in repeated]
    rows = [split(line, layout.separator) for line in lines]
    rows = [row for row in rows if not (row and row[0].startswith(COMMENTS)) or is_missing(row[0])]
    rows = [row for row in rows if not (is_setting(row) or _is_event(row, layout))]
    values = np.empty((len(rows), len(columns)))
    for target, column in zip(values.T, columns, strict=True):
        parse, index = column.notation.parse, column.index
        target[:] = [parse(row[index]) if index < len(row) else math.nan for row in rows]
    return values


def _is_event(row: Sequence[str], layout: TableLayout) -> bool:
    """Whether a row has only a time and a remark, such as a blink, and so stands for no sample."""
    if all(row):
        return False
    filled = {index for index, cell in enumerate(row) if cell} - layout.texts
    own = filled.intersection(column.index for column in layout.columns)
    remarks = [row[index] for index in filled - own]
    return own == {layout.columns[0].index} and any(map(str.isalpha, "".join(remarks)))
