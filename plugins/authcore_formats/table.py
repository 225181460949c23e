"""Tables of text, as devices, loggers and spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

import authcore
from authcore import ReadRequest, Signal
from authcore_formats.channels import kind_of
from authcore_formats.columns import HOUSEKEEPING, Series, count_channels, signal_from
from authcore_formats.edf import EdfReader, starts_like_edf
from authcore_formats.layout import Column, TableLayout, find_layout
from authcore_formats.limits import MAX_CHANNELS, MAX_SAMPLES, check_size, parsing
from authcore_formats.preamble import names_rate, stated_rate, stated_unit, unlabelled_rate
from authcore_formats.rows import read_columns
from authcore_formats.tidying import tidied
from authcore_formats.timing import fit_times, unwrap_clock

_CHUNK_BYTES = 2**22
_HEAD_BYTES = 2**18


@dataclass(frozen=True)
class TableReader:
    """CSV and other tables of text, with one row for each sample."""

    suffixes: ClassVar[tuple[str, ...]] = ("*",)

    def __call__(self, request: ReadRequest) -> Signal:
        if starts_like_edf(request.path):
            return EdfReader()(request)
        _refuse_too_many_cells(request.path)
        with parsing(request.path, "text"):
            _refuse_too_many_channels(request.path)
            layout, columns = _read_table(request)
            return signal_from(
                request,
                columns,
                stated_hz=stated_rate(layout.preamble, request.modality or "ecg"),
                fallback_hz=unlabelled_rate(layout.preamble),
                unit=stated_unit(layout.preamble),
            )


def _refuse_too_many_cells(path: Path) -> None:
    """Count cells in the bytes, which is much quicker than decoding so large a file."""
    if path.stat().st_size < 2 * MAX_SAMPLES:
        return
    cells = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            line_end = b"\n" if b"\n" in chunk else b"\r"
            separator = next((mark for mark in b";|\t, " if mark in chunk[-1000:]), ord(";"))
            octets = np.frombuffer(chunk, np.uint8)
            cells += int(np.count_nonzero((octets == ord(line_end)) | (octets == separator)))
            check_size(path, samples=cells)


def _refuse_too_many_channels(path: Path) -> None:
    """Judge a very wide table by its first rows, rather than after parsing all of it."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    # Without its zero bytes, UTF-16 is close enough to UTF-8 for counting columns.
    lines = head.replace(b"\0", b"").splitlines()[:-1]
    if lines and len(re.findall(rb"\d[\d.]*", lines[-1])) > MAX_CHANNELS:
        text = b"\n".join(lines).decode(errors="ignore")
        if text.replace("\n", "").replace("\t", "").isprintable():
            layout = find_layout(path, text)
            check_size(path, channels=count_channels(_read_series(text, layout, layout.columns)))


def _read_table(request: ReadRequest) -> tuple[TableLayout, list[Series]]:
    text = tidied(authcore.read_text(request.path), request.modality or "ecg")
    layout = find_layout(request.path, text)
    numbers = [column for column in layout.columns if not column.notation.clock]
    has_signal = any(kind_of(column.name) not in HOUSEKEEPING for column in numbers)
    if request.channel is None and has_signal:
        # Columns such as a heart rate are often ragged, which would take the slow parser.
        numbers = [c for c in numbers if kind_of(c.name) != "aux" or names_rate(c.name)]
    series = _read_series(text, layout, numbers)
    clocks = [column for column in layout.columns if column.notation.clock]
    if clocks and not any(map(_tells_time, series)):
        series = _read_series(text, layout, [*numbers, *clocks])
    return layout, series


def _tells_time(series: Series) -> bool:
    """Whether a column of numbers makes it needless to parse clock times, which is slow."""
    return kind_of(series.name) == "time" and bool(fit_times(series.values))


def _read_series(text: str, layout: TableLayout, columns: Sequence[Column]) -> list[Series]:
    if not columns:
        return []
    return [
        Series(unwrap_clock(values), "time", "s")
        if column.notation.clock
        else Series(values, column.name, column.unit)
        for column, values in zip(columns, read_columns(text, layout, columns), strict=True)
    ]
