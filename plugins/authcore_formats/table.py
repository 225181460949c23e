"""Tables of text, as devices, loggers and spreadsheets write them."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from authcore import (
    InputError,
    ReadRequest,
    Signal,
    channel_kind,
    name_words,
    time_unit,
    voltage_unit,
)
from authcore_formats import spelling
from authcore_formats.channels import Column, check_size, signal_from, text_column
from authcore_formats.spelling import Parser, is_missing, is_number, is_value
from authcore_formats.timing import Floats

_COMMENTS = ("#", "%", "//")
_SIGNALS = ("ecg", "eeg", "emg")
_SPACES, _ONE_COLUMN = " ", "\x1f"  # No line holds the latter.
_TITLES_WITHIN_LINES = 2000
_HEADER_WITHIN_LINES = 6
_SHORT_TABLE_ROWS = 100
_MOST_HOUSEKEEPING = 32
_BLOCK_ROWS = 4096
_UNIT_LINE = re.compile(r"(?i)(uni[td]\w*|einheit|eenheid|enhe[td]|jednos?tka)[,;\t][µμu]V")
_LOG_VALUE = re.compile(
    r"((?:\d{4}-\d\d-\d\d[ T])?\d{1,2}:\d\d:\d\d(?:\.\d+)?"
    r"|(?<![\w.])[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)"
)
_LOG_LABEL = re.compile(r"""([^\W\d][\w ()\[\]]*?)["']?\s*[:=]\s*["']?$""")


def read_table(request: ReadRequest, text: str, warning: str = "") -> Signal:
    """The recording in `text`. `warning` is added to the reader's own."""
    path, modality = request.path, request.modality or "ecg"
    check_size(path, rows=text.count("\n") - _TITLES_WITHIN_LINES)
    lines = _plain_lines(request, text)
    separator = _separator(lines)
    sample = [_split(line, separator) for line in _sample_lines(lines)]
    width = int(np.percentile([len(row) for row in sample] or [0], 90, method="higher"))
    check_size(path, channels=width - _MOST_HOUSEKEEPING, held=width * len(lines))
    sampled = [[row[index] for row in sample if index < len(row)] for index in range(width)]
    parsers = {index: parse for index, parse in enumerate(spelling.parsers(sampled)) if parse}

    def is_row(line: str) -> bool:
        row = _split(line, separator)
        own = [(parsers[i], row[i]) for i in parsers if i < len(row) and row[i]]
        return bool(own) and all(is_missing(c) or not np.isnan(parse(c)) for parse, c in own)

    start = _first_row(lines, is_row)
    if start is None:
        raise InputError(
            f"{path} holds no table of numbers; export the recording as EDF, or as CSV with "
            "one row for each sample."
        )
    end = len(lines) - (_first_row(lines[: -_TITLES_WITHIN_LINES - 1 : -1], is_row) or 0)
    if not text.endswith("\n") and _is_cut_short(lines[start:][-50:], separator):
        end, warning = min(end, len(lines) - 1), "ends in a row that is cut short, and left out."
    titles = [line for line in lines[:start] if line.strip(",;\t ")]
    names, units = _headings(titles, separator, list(parsers), width)
    if separator == "," and _splits_decimals(names, sampled):
        raise InputError(
            f"{path} uses the comma both between columns and as its decimal mark, as in "
            f'"{lines[start][:40]}"; export it with semicolons or with decimal points.'
        )
    rows = _sample_rows(lines[start:end], titles, separator, sampled, modality)
    values = _parse(rows, separator, parsers)

    stated_hz = spelling.labelled_rate(titles)
    if len(parsers) == 1:  # As in "Unit,µV".
        units[0] = max([units[0], *(voltage_unit(t) for t in titles if not re.search(r"\d", t))])
    columns = []
    for index, (name, unit) in enumerate(zip(names, units, strict=False)):
        if parsers.get(index) is spelling.clock_seconds:
            columns.append(Column(values[index], "time", "s"))
        elif index in parsers:
            columns.append(Column(values[index], name, unit, stated_hz))
        else:
            columns.append(text_column(name, sampled[index] if index < width else [], len(rows)))
    return signal_from(request, columns, warning, fallback_hz=spelling.unlabelled_rate(titles))


def recording_sheet(request: ReadRequest, sheets: Mapping[str, str]) -> tuple[str, str]:
    """The sheet with the recording, below the short sheets' lines on the rate; and a warning."""
    modality = request.modality or "ecg"
    long = [name for name, text in sheets.items() if text.count("\n") > _SHORT_TABLE_ROWS]

    def rank(name: str) -> tuple[bool, bool, int]:
        titles = [name, *re.split("[,\n]", sheets[name][:1000])]
        asked = str(request.channel).casefold() in map(str.casefold, titles)
        return asked, modality in map(channel_kind, titles), len(sheets[name])

    best = max(long or sheets, key=rank, default="")
    short = [sheets[name] for name in sheets if name not in (*long, best)]
    notes = [line for line in "".join(short).split("\n") if spelling.labelled_rate([line])]
    # Between tabs, two whole numbers cannot be taken for one with a decimal comma.
    rows = csv.reader(io.StringIO(sheets.get(best, "")))
    text = "".join(f"{line}\n" for line in itertools.chain(notes, map("\t".join, rows)))
    others = ", ".join(name for name in long if name != best)
    return text, others and f"has several long sheets; {best} was read, and not {others}."


def _plain_lines(request: ReadRequest, text: str) -> list[str]:
    """The lines, with whatever hides their table undone."""
    text = text.rstrip("\x1a\0")  # A logger that loses power leaves the rest of its block zero.
    if "\n" not in text.strip() and re.match(r"\s*(-?\d[\d.,eE+-]*[,; \t]+){20}", text):
        separator = next(mark for mark in ";\t, " if mark in text)
        check_size(request.path, rows=text.count(separator))
        return [*text.strip().split(separator), ""]
    lines = text.split("\n")
    sample = _sample_lines(lines)
    # A spreadsheet of another locale takes each whole line for one cell.
    quoted = re.compile(r'"([^"]*)"[;,]*')
    inner = [match[1] for match in map(quoted.fullmatch, sample) if match]
    if 2 * sum(not is_number(line) for line in inner) > len(sample):
        return [quoted.sub(r"\1", line) if line.count('"') == 2 else line for line in lines]
    # As the OpenBCI GUI writes where the decimal mark is a comma.
    if _most(sample, r"^[^.;]*\d,\d[^.;]*$") and _most(sample, r"\d, "):
        return [line.replace(", ", ";") for line in lines]
    if _most(
        sample, r"""[^\W\d]["')\]]?\s*[:=]\s*["']?[-+]?\d+(?![\d:])|^(b'|\[|\(.*,).*['\])],?$"""
    ):
        return _log_as_table(lines, sample, request.modality or "ecg")
    # Apple Watch's one column, which a spreadsheet has split at its decimal comma.
    if any(map(_UNIT_LINE.fullmatch, lines[:_SHORT_TABLE_ROWS])):
        return [re.sub(r"[;\t]", ",", line) for line in lines]
    return lines


def _log_as_table(lines: Sequence[str], sample: Sequence[str], modality: str) -> list[str]:
    """Lines that repeat one pattern, such as `t=12 ecg=512` or `(0.004, 512)`, as a table."""

    def labels(line: str) -> tuple[str, ...]:
        befores = _LOG_VALUE.split(line[:500])[:-1:2]
        found = (_LOG_LABEL.search(re.sub(r"^ ?[mµun]?[Vs]\b", "", text)) for text in befores)
        return tuple(label[1] if label else "" for label in found)

    counts = Counter(map(labels, sample))
    common = [names for names, count in counts.most_common() if 10 * count >= len(sample)]
    best = max(common, key=lambda names: modality in map(channel_kind, names), default=())
    first = next((n for n, line in enumerate(lines) if labels(line) == best), 0)
    table = [*lines[:first], ";".join(best)]
    for line in lines[first:]:
        names = labels(line)
        if names == best:
            table.append(";".join(_LOG_VALUE.findall(line)))
        elif line.strip() and set(names) <= {"", *best}:  # Other labels are another sensor's.
            table.append(";".join(["nan"] * len(best)))
    return [*table, ""]


def _sample_lines(lines: Sequence[str]) -> list[str]:
    """Likely rows from all over the file, since a recording often starts flat or empty."""
    spread = lines[len(lines) // 20 :: len(lines) // 400 | 1]  # An odd step meets alternate lines.
    rows = [line for line in spread if re.search(r"\d|^!$", line) and not _is_remark(line)]
    if len(lines) > 2 * _SHORT_TABLE_ROWS:
        return rows
    return [line for line in rows if not re.match(r"\W*[^\W\d]{2}", line)] or rows


def _is_remark(line: str) -> bool:
    """Whether a line is a comment, or a setting such as the "Range=" above LabChart's blocks."""
    if line.startswith(_COMMENTS):
        return not is_missing(re.split("[,;\t]", line)[0]) or not line[1:2].isalpha()
    return "=" in line and re.match(r"\w+=([\t,;]|$)", line) is not None


def _most(lines: Sequence[str], pattern: str) -> bool:
    return 2 * sum(bool(re.search(pattern, line[:1000])) for line in lines) > len(lines)


def _separator(lines: Sequence[str]) -> str:
    sample = [re.sub(r'"[^"]*"', "x", line).rstrip(",;\t ") for line in _sample_lines(lines)]
    for separator, pattern in ((";", ";"), ("|", r"\|"), ("\t", r"(?<!,)\t(?!,)")):
        if _most(sample, pattern):
            return separator
    with_comma = [line for line in sample if "," in line]
    grouped = r"^[-−]?[1-9]\d{0,2}(,\d{3})+\.\d+$"
    if len(with_comma) < len(sample) and _most(with_comma, grouped):
        return _ONE_COLUMN
    if _most(sample, ",") and not _has_decimal_commas(sample, lines):
        return ","
    return _SPACES if _most(sample, r"\S +\S") else _ONE_COLUMN


def _has_decimal_commas(sample: Sequence[str], lines: Sequence[str]) -> bool:
    """Whether lines such as "12,345" hold one number with a decimal comma, rather than two."""
    if not _most(sample, r"^\s*([-−]?\d[\d.\u00a0\u202f]*(,\d+)?(\s+|$))+$"):
        return False
    if _most(sample, r",\d+\s+\S"):
        return True
    if _most(sample, r"^[^,]*\.(?!\d{3}\D)|^[-−]?0\.") or _most(sample, r"^0\d"):
        return False
    # No whole number starts with a zero, and none is -0.
    proof = any(re.search(r"^[-−]0,|,0\d", line) for line in sample)
    return proof or any(map(_UNIT_LINE.fullmatch, lines[:_SHORT_TABLE_ROWS]))


def _split(line: str, separator: str) -> list[str]:
    """The cells of one line. A quote that is never closed cannot swallow the lines after it."""
    line = line.rstrip(",;\t ")
    row = line.split(None if separator == _SPACES else separator)
    if '"' in line and len(line) < csv.field_size_limit():
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in row]


def _first_row(lines: Sequence[str], is_row: Callable[[str], bool]) -> int | None:
    """Where the rows start, past titles with numbers and past short tables, such as a summary."""
    run: list[int] = []
    for number, line in enumerate(lines[:_TITLES_WITHIN_LINES]):
        if not _is_remark(line) and is_row(line):
            run.append(number)
        elif any(map(str.isalpha, line)):
            set_apart = not all(near.strip(",;\t ") for near in lines[number - 1 : number + 2])
            if len(run) < 3 or (set_apart and len(lines) > 2 * _SHORT_TABLE_ROWS):
                run = []
        if len(run) == _SHORT_TABLE_ROWS:
            break
    return run[0] if run else None


def _is_cut_short(lines: Sequence[str], separator: str) -> bool:
    """Whether the last line is a row with fewer cells or digits than any of those above it."""
    *above, last = (_split(line, separator) or [""] for line in lines if line.strip())
    sizes = [(len(row), len(row[-1])) for row in above]
    return len(sizes) > 2 and is_value(last[0]) and (len(last), len(last[-1])) < min(sizes)


def _headings(
    titles: Sequence[str], separator: str, numeric: Sequence[int], width: int
) -> tuple[list[str], list[str]]:
    """Each column's name and unit, from the title line that names the most kinds of channel."""
    names: list[str] = []
    units: list[str] = []
    best = -1
    for line in reversed(titles[-_HEADER_WITHIN_LINES:]):
        row = _header_cells(line, separator)
        own = [row[index] for index in numeric if index < len(row) and row[index]]
        kinds = [kind for kind in map(channel_kind, own) if kind]
        names_signal = not set(kinds).isdisjoint(_SIGNALS)
        if width == 1 and any(row[1:]) and set(kinds) <= {"aux"}:
            break  # "Key,value" above a single column.
        if len(own) < min(2, len(numeric)) or all(map(is_value, own)):
            continue
        about_rate = spelling.labelled_rate([line]) or re.search(r"(?i)rate\W+\d", line)
        is_setting = re.match(r"\w+=|# \{", line) or (about_rate and not names_signal)
        if is_setting or (about_rate and any(map(is_number, own))):
            continue
        if not units and not names_signal and any(map(_is_unit, own)):
            units = row
        elif len(kinds) > best and (kinds or len(own) == len(numeric)):
            names, best = row, len(kinds)
    if not names and "openbci" in "".join(titles).casefold():  # Its older files have no header.
        count = next((count for count in (16, 8, 4) if count + 3 < width), 0)
        names = ["Sample Index", *(f"EEG {number + 1}" for number in range(count))]
    elif not names:
        names, units = units, []
    if len(names) == width - 1 and separator == _SPACES and titles[-1].startswith('"'):
        names.insert(0, "row")  # R's write.table gives its row numbers no name.
    names += [""] * (width - len(names))
    units += [""] * (len(names) - len(units))
    listed = _listed_channels(titles)
    if 0 <= len(numeric) - len(listed) <= 2:  # A list leaves out the times, which come first.
        for index, (name, unit) in zip(reversed(numeric), reversed(listed), strict=False):
            if not channel_kind(names[index]):
                names[index], units[index] = name, units[index] or unit
    return names, units


def _listed_channels(titles: Sequence[str]) -> list[tuple[str, str]]:
    """The name and unit of the last columns, as OpenSignals, BIOPAC or LabChart list them."""
    listed = []
    for number, line in enumerate(title.strip("\t,; ") for title in titles):
        count = re.fullmatch(r'"?(\d{1,3}) channels?"?', line)
        if count:
            pairs = [text.strip('\t,;" ') for text in titles[number + 1 :][: 2 * int(count[1])]]
            listed = list(zip(pairs[::2], pairs[1::2], strict=False))
        elif line.startswith("ChannelTitle="):
            listed = [(name, "") for name in line.split(line[13:14] or "\t")[1:]]
        elif re.match(r'# \{".*"sensor": .*\}$', line):
            devices = json.loads(line[2:]).values()
            for device in sorted(devices, key=lambda device: device.get("position", 0)):
                # A counter and digital pins come before the sensors.
                counter, *ports = device["column"]
                kinds = ["digital"] * (len(ports) - len(device["sensor"])) + device["sensor"]
                listed.append((counter, ""))
                listed += [(f"{kind} {port}", "") for kind, port in zip(kinds, ports, strict=True)]
    return listed


def _header_cells(line: str, separator: str) -> list[str]:
    line = line.lstrip("#%/\ufeff" if line.startswith(_COMMENTS) else "\ufeff")
    if separator == _SPACES and '"' not in line:
        return re.split(r"\s+(?![(\[\s])", line.strip())
    if separator == _ONE_COLUMN:
        separator = next((mark for mark in ";\t" if mark in line), ",")
    return [" ".join(cell.strip("'\"").split())[:100] for cell in _split(line, separator)]


def _is_unit(cell: str) -> bool:
    words = [word for word in name_words(cell) if not word.isdecimal()]
    return len(words) == 1 and bool(voltage_unit(cell) or time_unit(cell))


def _splits_decimals(names: Sequence[str], columns: Sequence[Sequence[str]]) -> bool:
    """Whether rows have more cells than the header, and some cell, such as "007", is a fraction."""
    unnamed = any(names) and not names[-1] and len(columns[-1]) > len(columns[0]) / 2
    return unnamed and any(re.fullmatch(r"0\d+|-0", cell) for cell in itertools.chain(*columns))


def _sample_rows(
    lines: list[str],
    titles: Sequence[str],
    separator: str,
    sampled: Sequence[Sequence[str]],
    modality: str,
) -> list[str]:
    """The lines that stand for samples: no blank rows, remarks or rows of other sensors."""
    first = [cell for cell in _split(lines[0], separator) if cell]
    # BIOPAC counts each channel's samples, and pandas numbers its columns.
    counts = "sec/sample" in "".join(titles) and re.match(r"[1-9][\d ,.]{2}", first[0])
    if counts or (len(sampled) > 1 and first == [str(number) for number in range(len(first))]):
        lines = lines[1:] or lines
    if len(sampled) == 1:
        # A lone column has no other way to show empty cells. One or two blank rows are spacing.
        text = re.sub(r"\n{4,}", lambda run: "\nnan" * (len(run[0]) - 1) + "\n", "\n".join(lines))
        lines = text.split("\n")
    for index, column in enumerate(sampled):
        sensors = {channel_kind(cell) for cell in set(column) if cell[:1].isalpha()} - {""}
        if modality in sensors and len(sensors) > 1:  # As in `0.004,ECG,512`.
            tag = next(cell for cell in column if channel_kind(cell) == modality)
            lines = [line for line in lines if tag in _split(line, separator)[index : index + 1]]
    repeated = set(titles)
    return [
        line
        for line in lines
        if line.strip(",;|\t \u00a0") and line not in repeated and not _is_remark(line)
    ]


def _parse(rows: Sequence[str], separator: str, parsers: Mapping[int, Parser]) -> dict[int, Floats]:
    """The values of each column, with NaN for a cell that is absent or unreadable."""
    blocks = []
    for start in range(0, len(rows), _BLOCK_ROWS):
        block, values = rows[start : start + _BLOCK_ROWS], None
        if set(parsers.values()) == {spelling.with_point} and '"' not in "".join(block):
            with contextlib.suppress(ValueError):  # NumPy is faster, but takes only plain rows.
                delimiter = None if separator == _SPACES else separator
                values = np.loadtxt(block, float, None, delimiter, usecols=list(parsers), ndmin=2)
        if values is None:
            split = (_split(line, separator) + ["nan"] * (max(parsers) + 1) for line in block)
            values = np.array([[parse(row[i]) for i, parse in parsers.items()] for row in split])
        blocks.append(np.where(np.isinf(values), np.nan, values))
    return dict(zip(parsers, np.concatenate(blocks).T, strict=True))
