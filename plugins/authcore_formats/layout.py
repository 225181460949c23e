"""Finding the table in a text: its separator, its first row, and the names of its columns."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from authcore import InputError
from authcore_formats.cells import LEAD_OFF, Notation, is_missing, is_number, is_value, notations
from authcore_formats.channels import SIGNALS, kind_of, voltage_unit, words_of
from authcore_formats.legend import named_above
from authcore_formats.limits import MAX_CHANNELS, check_size
from authcore_formats.preamble import device_columns, stated_rates, time_unit

COMMENTS = ("#", "%", "//")
WHITESPACE = " "
_ONE_COLUMN = "\x1f"  # A separator that no line holds.
_HEAD_CHARACTERS = 2**18
_HEAD_LINES = 2000
_NUMBERED, _WORDED = re.compile(r"\d|^!$"), re.compile(r"\W*[^\W\d]{2}")
_PROBE_LINES = 200
_PROBE_CHARACTERS = 4000
_PROBE_PLACES = 8
_RUN_OF_ROWS = 3
_HEADER_ROWS = 6
_HOUSEKEEPING_COLUMNS = 32
_UNIT_LINE = re.compile(r"(?i)(uni[td]\w*|einheit|eenheid|enhe[td]|jednos?tka)[,;\t][µμu]V")
_THOUSANDS = re.compile(r"[-−]?[1-9]\d{0,2}(,\d{3})+\.\d+")
_DIGITS_AND_COMMAS = re.compile(r"([-−]?\d+(,\d+)?(\s+|$))+")


@dataclass(frozen=True)
class Column:
    """A column of values. `name` is empty if the file gives none; `unit` is from a row of units."""

    index: int
    name: str
    unit: str
    notation: Notation


@dataclass(frozen=True)
class TableLayout:
    """A table whose first row is at the offset `start`, below the lines of its `preamble`."""

    separator: str
    start: int
    columns: tuple[Column, ...]
    preamble: tuple[str, ...]
    texts: frozenset[int]
    """The columns that have a word in most rows, such as a person's name."""
    marks_lead_off: bool
    """Whether rows say that there was no sample, so that those at either end count too."""


def split(line: str, separator: str) -> list[str]:
    """The cells of one line. A quote that is never closed cannot swallow the lines after it."""
    if separator == WHITESPACE and '"' not in line:
        return line.split()
    cells = line.split(separator)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def is_setting(cells: Sequence[str]) -> bool:
    """Whether a row is one like LabChart's "Range=", which it repeats above every block."""
    return bool(cells) and cells[0].endswith("=")


def find_layout(path: Path, text: str) -> TableLayout:
    """The layout of the one table in `text`."""
    head, probe = _head(text), probe_lines(text)
    separator = _separator(probe, head)
    rows = [row for line in probe if not is_setting(row := split(line, separator))]
    widths = sorted(len(row) for row in rows) or [0]
    if (width := widths[len(widths) * 9 // 10]) > MAX_CHANNELS + _HOUSEKEEPING_COLUMNS:
        check_size(
            path, channels=max(sum(map(is_value, row[: 2 * MAX_CHANNELS])) for row in rows[-3:])
        )
        width = 0
    cells = [[row[index] for row in rows if index < len(row)] for index in range(width)]
    found = {index: notation for index, notation in enumerate(notations(cells)) if notation}
    first = _first_row(head, separator, found)
    if first is None:
        raise InputError(
            f"{path} holds no table of numbers; export the recording as EDF, or as CSV with "
            "one row for each sample."
        )
    preamble = tuple(line for line in head[:first] if line.strip(f"{separator} \t"))
    names, units = _header(preamble, separator, list(found))
    names = device_columns(preamble, width, has_header=bool(names)) or names
    if names and len(names) < width:
        if head[first].startswith('"1"') and len(names) == width - 1:
            names = ["row", *names]  # R's write.table gives its row numbers no name.
        elif separator == "," and _splits_decimals(cells):
            raise InputError(
                f"{path} uses the comma both between columns and as its decimal mark, as in "
                f'"{head[first][:40]}"; export it with semicolons or with decimal points.'
            )
    if list(found) == [0, 1] and any(_UNIT_LINE.fullmatch(line) for line in preamble[-2:]):
        del found[1]  # A spreadsheet has split one column at its decimal comma.
        names, units = [], []
    names, units = names + [""] * width, units + [""] * width
    above = named_above(head[:first], {index: names[index] for index in found})
    for index, (name, unit) in above.items():
        if not kind_of(names[index]):
            names[index], units[index] = name, units[index] or unit
    # An ECG column with nothing in it must not leave its place to the column beside it.
    found = {i: Notation() for i in range(width) if kind_of(names[i]) == "ecg"} | found
    columns = tuple(Column(i, names[i], units[i], found[i]) for i in sorted(found))
    texts = frozenset(i for i in range(width) if 2 * sum(map(bool, cells[i])) > len(rows))
    start = sum(len(line) + 1 for line in head[:first])
    ends = (*head[first : first + 1], *text[-200:].split("\n"))
    lead_off = any(LEAD_OFF in split(line, separator) for line in ends)
    return TableLayout(separator, start, columns, preamble, texts - set(found), lead_off)


def _head(text: str) -> list[str]:
    return text[:_HEAD_CHARACTERS].split("\n")[:_HEAD_LINES]


def _splits_decimals(columns: Sequence[Sequence[str]]) -> bool:
    """Whether most rows reach the last column, and some cell, such as "007", is a fraction."""
    outrun = 2 * sum(cell.isdecimal() for cell in columns[-1]) > len(columns[0])
    return outrun and any(re.fullmatch(r"0\d+|-0", cell) for cells in columns for cell in cells)


def probe_lines(text: str, *, worded: bool = False) -> list[str]:
    """Likely rows from all over the text, since a recording often starts flat or empty.

    Lines that start with a word count only if there are no others, or with `worded` in a text that
    is too long to be mostly titles.
    """
    lines = head = _head(text)
    if len(text) > _PROBE_CHARACTERS:
        places = range(len(text) // _PROBE_PLACES, len(text), len(text) // _PROBE_PLACES)
        spread = [text[at : at + _PROBE_CHARACTERS].split("\n")[1:-1] for at in places]
        lines = head[-_PROBE_LINES:] + list(itertools.chain(*spread))
    rows = [line for line in lines if _NUMBERED.search(line) and not line.startswith(COMMENTS)]
    bare = [line for line in rows if not _WORDED.match(line)]
    rows = bare if bare and not (worded and len(rows) > _PROBE_LINES // 4) else rows
    return rows[:: len(rows) // _PROBE_LINES + 1]


def _separator(probe: Sequence[str], head: Sequence[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "x", re.sub("[\u00a0\u202f]", "", line)) for line in probe]

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in unquoted) > len(unquoted)

    for separator in ";|":
        if most(re.escape(separator)):
            return separator
    if most(r"(?<!,)\t(?!,)"):
        return "\t"
    with_comma = [line for line in unquoted if "," in line]
    if 0 < len(with_comma) < len(unquoted) and all(map(_THOUSANDS.fullmatch, with_comma)):
        return _ONE_COLUMN
    digits = [line for line in unquoted if _DIGITS_AND_COMMAS.fullmatch(line.strip())]
    if most(",") and not (2 * len(digits) > len(unquoted) and _decimal(digits, head)):
        return ","
    if most(r"\S\s+\S"):
        return WHITESPACE
    return _ONE_COLUMN if most(",") else ","


def _decimal(probe: Sequence[str], head: Sequence[str]) -> bool:
    """Whether lines such as "12,345" hold one number with a decimal comma, rather than two."""
    pairs = [pair for line in probe for pair in re.findall(r"([-−]?\d{1,30}),(\d{1,30})", line)]
    if 2 * len(pairs) > 3 * len(probe):
        return True
    if any(re.match(r"0\d", whole) for whole, _ in pairs):
        return False
    if any(whole in ("-0", "−0") or re.match(r"0\d", fraction) for whole, fraction in pairs):
        return True
    titles = itertools.takewhile(lambda line: not re.match(r"\s*[-−]?\d", line), head)
    above = split(next((line for line in reversed(list(titles)) if line.strip()), ""), ",")
    if len(above) == 2:
        return _states_unit(above)
    # Tenths have no leading zero to give them away, but take more values than a flag does.
    tenths = {fraction for _, fraction in pairs}
    return len(tenths) > 2 and all(len(fraction) == 1 for fraction in tenths)


def _states_unit(cells: Sequence[str]) -> bool:
    """Whether two cells are like "Unit,µV", which describes one column rather than naming two."""
    return len(cells[1]) <= 3 and bool(voltage_unit(cells[1])) and not kind_of(cells[0])


def _first_row(head: Sequence[str], separator: str, found: dict[int, Notation]) -> int | None:
    """The line that starts the first run of rows; a lone number above it is part of a title."""
    run: list[int] = []
    for number, line in enumerate(head):
        cells = split(line, separator)
        filled = [i for i in found if i < len(cells) and not is_missing(cells[i])]
        if not (filled or LEAD_OFF in cells) or (run and line.startswith(COMMENTS)):
            continue
        values = all((is_value if found[i].clock else is_number)(cells[i]) for i in filled)
        run = [*run, number] if values else []
        if len(run) == _RUN_OF_ROWS:
            break
    return run[0] if run else None


def _header(
    preamble: Sequence[str], separator: str, indices: Sequence[int]
) -> tuple[list[str], list[str]]:
    """The row that names the columns best, and the row of their units. Either may be empty."""
    names: list[str] = []
    units: list[str] = []
    best = -1
    for line in reversed(preamble[-_HEADER_ROWS:]):
        cells = _header_cells(line, separator)
        if is_setting(cells):
            continue
        own = [cells[index] for index in indices if index < len(cells) and cells[index]]
        if indices == [0] and any(cells[1:]) and not kind_of(cells[0]):
            break  # "Key,value" above a single column.
        if len(own) < min(2, len(indices)) or _states_rate(line, own) or all(map(is_value, own)):
            continue
        if not units and _are_units(own):
            units = cells
        elif (known := sum(bool(kind_of(cell)) for cell in own)) > best:
            if len(own) < len(indices) and not known:
                continue
            names, best = cells, known
    return (names, units) if names else (units, [])


def _states_rate(line: str, cells: Sequence[str]) -> bool:
    """Whether the line is about the rate alone, unlike a header such as "ECG at 250 Hz"."""
    names_signal = any(kind_of(cell) in SIGNALS for cell in cells)
    return bool(stated_rates([line])) and (any(map(is_number, cells)) or not names_signal)


def _header_cells(line: str, separator: str) -> list[str]:
    line = line[:_HEAD_CHARACTERS].lstrip("#%/\ufeff" if line.startswith(COMMENTS) else "\ufeff")
    if separator == WHITESPACE and '"' not in line:
        return re.split(r"\s+(?![(\[\s])", line.strip())
    cells = split(line, "," if separator == _ONE_COLUMN else separator)
    return [" ".join(cell.strip("'\"").split())[:100] for cell in cells]


def _are_units(cells: Sequence[str]) -> bool:
    single = [cell for cell in cells if len(words_of(cell)) == 1]
    has_unit = any(voltage_unit(cell) or time_unit(cell) for cell in single)
    return has_unit and not any(kind_of(cell) in SIGNALS for cell in cells)
