"""Tables of text, as devices, loggers and spreadsheets write them."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from authcore import ReadRequest, Signal
from authcore_formats.assembly import warned
from authcore_formats.channels import kind_of
from authcore_formats.columns import HOUSEKEEPING, Series, count_channels, signal_from
from authcore_formats.layout import Column, TableLayout, find_layout
from authcore_formats.limits import MAX_CHANNELS, MAX_ROWS, check_bytes, check_size
from authcore_formats.preamble import names_rate, stated_rate, stated_unit, unlabelled_rate
from authcore_formats.rows import end_of_whole_rows, read_columns
from authcore_formats.tidying import tidied
from authcore_formats.timing import fit_times, unwrap_clock

_MAX_BYTES = 128 * 2**20
_CHUNK_BYTES = 2**22
_HEAD_BYTES = 2**18
_NOTES_ROWS = 100


def check_table(path: Path) -> None:
    """Refuse a text that is past a limit by its bytes, which is much quicker than decoding it."""
    size = path.stat().st_size
    check_bytes(path, size, _MAX_BYTES, "text")
    if size > MAX_ROWS:
        cells = rows = 0
        with path.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                line_end = b"\n" if b"\n" in chunk else b"\r"
                separator = next((mark for mark in b";|\t, " if mark in chunk[-1000:]), ord(";"))
                octets = np.frombuffer(chunk, np.uint8)
                parts = octets == separator
                if separator == ord(" "):
                    parts = parts[1:] & ~parts[:-1]
                marks = int(np.count_nonzero(parts))
                ends = int(np.count_nonzero(octets == ord(line_end)))
                cells += ends + marks
                rows += ends or marks  # A file of one line is one channel.
        check_size(path, held=cells, rows=rows - _NOTES_ROWS)
    _refuse_too_many_channels(path)


def read_table(request: ReadRequest, text: str, notes: Sequence[str] = ()) -> Signal:
    """The recording in `text`. `notes` are lines from elsewhere that may state its rate."""
    modality = request.modality or "ecg"
    text = tidied(text, modality)
    layout = find_layout(request.path, text)
    signal = signal_from(
        request,
        _read_needed(request, text, layout),
        stated_hz=stated_rate(layout.preamble, modality) or stated_rate(notes, modality),
        fallback_hz=unlabelled_rate(layout.preamble),
        unit=stated_unit(layout.preamble),
        every_row=layout.marks_lead_off,
    )
    cut = re.match(r'\s*"?[-+\d]', text[end_of_whole_rows(text, layout) :])
    return warned(request, signal, "ends in a row that is cut short, and left out." if cut else "")


def sheet_to_read(request: ReadRequest, sheets: Mapping[str, str]) -> tuple[str, list[str], str]:
    """The text of the sheet that holds the recording, the lines of short sheets, and a doubt."""
    lengths = {name: text.count("\n") for name, text in sheets.items()}
    modality = request.modality or "ecg"

    def rank(name: str) -> tuple[bool, bool, bool, bool, int]:
        titles = re.split("[,\n]", sheets[name][:1000])
        long = lengths[name] > _NOTES_ROWS
        asked = str(request.channel).casefold() in map(str.casefold, titles)
        return (
            long,
            asked,
            kind_of(name) == modality,
            modality in map(kind_of, titles),
            lengths[name],
        )

    best = max(sheets, key=rank, default="")
    short = [name for name in sheets if name != best and lengths[name] <= _NOTES_ROWS]
    others = [name for name in sheets if name != best and name not in short]
    doubt = f"has several long sheets; {best} was read, and not {', '.join(others)}."
    notes = [line for name in short for line in sheets[name].split("\n")]
    # Between tabs, two whole numbers cannot be taken for one with a decimal comma.
    text = io.StringIO()
    for row in csv.reader(io.StringIO(sheets.get(best, ""))):
        text.write("\t".join(row) + "\n")
    return text.getvalue(), notes, doubt if others else ""


def _refuse_too_many_channels(path: Path) -> None:
    """Judge a very wide table by its first rows, rather than after parsing all of it."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    # Without its zero bytes, UTF-16 is close enough to UTF-8 for counting columns.
    lines = head.replace(b"\0", b"").splitlines()[:-1]
    if lines and len(re.findall(rb"\d[\d.]*", lines[-1])) > MAX_CHANNELS:
        text = b"\n".join(lines).decode(errors="ignore")
        plain = text.replace("\n", "").replace("\t", "")
        if plain.isprintable() and not re.search(r'["\[][-\d., ]{200}|^\s*[\[{<]', plain):
            layout = find_layout(path, text)
            check_size(path, channels=count_channels(_read_series(text, layout, layout.columns)))


def _read_needed(request: ReadRequest, text: str, layout: TableLayout) -> list[Series]:
    rows = text.count("\n", layout.start)
    check_size(request.path, held=rows * len(layout.columns), rows=rows)
    numbers = [column for column in layout.columns if not column.notation.clock]
    has_signal = any(kind_of(column.name) not in HOUSEKEEPING for column in numbers)
    if request.channel is None and not request.channels and has_signal:
        # Columns such as a heart rate are often ragged, which would take the slow parser.
        numbers = [c for c in numbers if kind_of(c.name) != "aux" or names_rate(c.name)]
    series = _read_series(text, layout, numbers)
    clocks = [column for column in layout.columns if column.notation.clock]
    if clocks and not any(map(_tells_time, series)):
        del series
        return _read_series(text, layout, [*numbers, *clocks])
    return series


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
