"""Tables of text, as devices, loggers and spreadsheets write them."""

import contextlib
import csv
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

import authcore
from authcore import InputError, ReadRequest, Signal, channel_kind, voltage_unit
from authcore_formats import spelling
from authcore_formats.channels import Channel, check_size, signal_from, text_column
from authcore_formats.spelling import Parser, is_missing, is_number, is_value
from authcore_formats.timing import Floats, rises

_COMMENTS = ("#", "%", "//")
_SPACES, _ONE_COLUMN = " ", "\x1f"  # Separators. No line holds the latter.
_TITLES_WITHIN_LINES = 2000
_HEADER_WITHIN_LINES = 6
_SHORT_TABLE_ROWS = 100
_MOST_HOUSEKEEPING = 32
_BLOCK_ROWS = 4096
# Apple Watch's "Unit,µV", in its languages.
_UNIT_LINE = re.compile(r'(?i)"?(uni[td]\w*|einheit|eenheid|enhe[td]|jednos?tka)\W{1,3}[µμu]V\W*')
_PRINTED_BY_PYTHON = r"^(b'|\[|\{|\(.*,).*['\]})],?$"
_PYTHON_MARKS = re.compile(r"\b[bu]'|np\.\w+|\\[rn]|['\"()\[\]{}]")
_LABELLED_VALUE = re.compile(r"\b([^\W\d][\w ()\[\]]{0,40}?) *[:=] *((?:[^\s,;|]|,(?=\d))+)")


def read_table(request: ReadRequest, text: str, warning: str = "") -> Signal:
    check_size(request.path, rows=text.count("\n") - _TITLES_WITHIN_LINES)
    columns, titles, is_cut_short = _read_columns(request, text)
    if is_cut_short:
        warning = "ends in a row that is cut short, and left out."
    return signal_from(request, columns, warning, fallback_hz=spelling.unlabelled_rate(titles))


def _read_columns(request: ReadRequest, text: str) -> tuple[list[Channel], list[str], bool]:
    """The table's columns, the lines above its rows, and whether its last row is cut short."""
    path = request.path
    lines = _plain_lines(request, text)
    separator = _separator(lines)
    sample = [_split(line, separator) for line in _sample_lines(lines)]
    width = int(np.percentile([len(row) for row in sample] or [0], 90, method="higher"))
    check_size(path, channels=width - _MOST_HOUSEKEEPING, held=width * len(lines))
    sampled = [[row[index] for row in sample if index < len(row)] for index in range(width)]
    parsers = spelling.parsers(sampled)

    def is_row(line: str) -> bool:
        row = _split(line, separator)
        own = [(parsers[i], row[i]) for i in parsers if i < len(row) and row[i]]
        return bool(own) and all(is_missing(c) or not np.isnan(parse(c)) for parse, c in own)

    start = _first_row(lines, is_row)
    if start is None:
        raise InputError(f"{path} holds no table of numbers; export a row for each sample.")
    end = len(lines) - (_first_row(lines[: -_TITLES_WITHIN_LINES - 1 : -1], is_row) or 0)
    is_cut_short = not text.endswith("\n") and _is_cut_short(lines[start:][-50:], separator)
    if is_cut_short:
        end = min(end, len(lines) - 1)
    titles = [line[: 2**16] for line in lines[:start] if line.strip(",;\t ")]
    names, units = _header(titles, separator, list(parsers), width)
    if separator == "," and _splits_decimals(names, sampled):
        problem = "uses the comma both between columns and as its decimal mark"
        raise InputError(f"{path} {problem}; export it with semicolons or with decimal points.")
    rows = _sample_rows(lines[start:end], titles, separator, sampled, request.modality or "ecg")
    values = _parse(rows, separator, parsers)

    # A list of channels leaves out the time, and perhaps a date, which come first.
    listed = _listed_channels(titles)
    first = next((i for i in values if listed and not rises(values[i])), 0)
    first = min(first, max(1, len(names) - len(listed)))
    for index, (name, unit) in enumerate(listed[: len(names) - first], first):
        names[index], units[index] = name, unit
    if len(parsers) == 1:
        units[0] = next(filter(_UNIT_LINE.fullmatch, titles), units[0])

    stated_hz, columns = spelling.labelled_rate(titles), []
    for index, (name, cells) in enumerate(itertools.zip_longest(names, sampled)):
        if parsers.get(index) is spelling.clock_seconds:
            columns.append(Channel("time", values[index], "s"))
        elif index in parsers:
            columns.append(Channel(name, values[index], units[index], stated_hz))
        else:
            columns.append(text_column(name, cells or [], len(rows)))
    return columns, titles, is_cut_short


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
    if any(map(_UNIT_LINE.fullmatch, lines[:_SHORT_TABLE_ROWS])):
        # Apple Watch has one column, which a spreadsheet may have split at its decimal comma.
        return [re.sub(r'"?[,;\t] ?"?', ",", line).strip('"') for line in lines]
    # A spreadsheet of another locale takes each whole line for one cell.
    quoted = re.compile(r'"([^"]*)"[;,]*')
    inner = [match[1] for match in map(quoted.fullmatch, sample) if match]
    if 2 * sum(not is_number(line) for line in inner) > len(sample):
        return [quoted.sub(r"\1", line) if line.count('"') == 2 else line for line in lines]
    if _most(sample, r"^[^.;]*\d,\d[^.;]*$") and _most(sample, r"\d, "):
        return [line.replace(", ", ";") for line in lines]  # OpenBCI's, with decimal commas.
    if _most(sample, _PRINTED_BY_PYTHON):
        lines = [_PYTHON_MARKS.sub("", line) for line in lines]
    if _most(_sample_lines(lines), r"[^\W\d][)\]]? *[:=] *[-+]?\d+(?![\d:])"):
        return _log_as_table(lines, request.modality or "ecg")
    return lines


def _log_as_table(lines: Sequence[str], modality: str) -> list[str]:
    """Lines of labelled values, such as `t=12 ecg=512` or `10:15:00.004 -> ECG:512`, as a table."""

    def split(line: str) -> tuple[tuple[str, ...], list[str]]:
        parts = _LABELLED_VALUE.split(line[:500])
        return tuple(parts[1::3]), [parts[0].strip(",;| "), *parts[2::3]]

    counts = Counter(split(line)[0] for line in _sample_lines(lines))
    common = [labels for labels, count in counts.most_common() if 10 * count >= counts.total()]
    header = max(common, key=lambda labels: modality in map(channel_kind, labels), default=())
    first = next((n for n, line in enumerate(lines) if split(line)[0] == header), 0)
    table = [*lines[:first], ";".join(["", *header])]
    for line in filter(str.strip, lines[first:]):
        labels, cells = split(line)
        if labels == header:
            table.append(";".join(cells))
        elif set(labels) <= set(header):  # A damaged line. Other labels are another sensor's.
            table.append(";nan" * len(header))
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
    """The first of semicolon, bar, tab, comma and spaces that parts the cells of most rows."""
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


def _header(
    titles: Sequence[str], separator: str, numeric: Sequence[int], width: int
) -> tuple[list[str], list[str]]:
    """Each column's name and unit, from the title line that names the most kinds of channel."""
    names: list[str] = []
    units: list[str] = []
    most_kinds = -1
    for line in reversed(titles[-_HEADER_WITHIN_LINES:]):
        row = _header_cells(line, separator)
        own = [row[index] for index in numeric if index < len(row) and row[index]]
        kinds = [kind for kind in map(channel_kind, own) if kind]
        if width == 1 and any(row[1:]) and set(kinds) <= {"aux"}:
            break  # "Key,value" above a single column.
        if len(own) < min(2, len(numeric)) or all(map(is_value, own)) or re.match(r"\w+=", line):
            continue
        names_signal = not set(kinds).isdisjoint(("ecg", "eeg", "emg"))
        about_rate = spelling.labelled_rate([line]) or re.search(r"(?i)rate\W+\d", line)
        if about_rate and (not names_signal or any(map(is_number, own))):
            continue
        if not units and not names_signal and any(map(_is_unit, own)):
            units = row
        elif len(kinds) > most_kinds and (kinds or len(own) == len(numeric)):
            names, most_kinds = row, len(kinds)
    if not names and "openbci" in "".join(titles).casefold():  # Its older files have no header.
        count = next((count for count in (16, 8, 4) if count + 3 < width), 0)
        names = ["Sample Index", *(f"EEG {number + 1}" for number in range(count))]
    names = _opensignals_names(titles) or names or units.copy()
    if len(names) == width - 1 and separator == _SPACES and titles[-1].startswith('"'):
        names.insert(0, "row")  # R's write.table gives its row numbers no name.
    names += [""] * (width - len(names))
    return names, units + [""] * len(names)


def _opensignals_names(titles: Sequence[str]) -> list[str]:
    """The columns that OpenSignals describes in a line of JSON, named for sensor and port."""
    found = re.search(r'(?m)^# (\{".*"sensor": .*\})[\t,; ]*$', "\n".join(titles))
    devices = json.loads(found[1]).values() if found else []
    names = []
    for device in sorted(devices, key=lambda device: device.get("position", 0)):
        counter, *ports = device["column"]
        kinds = ["digital"] * (len(ports) - len(device["sensor"])) + device["sensor"]
        names += [counter, *(f"{kind} {port}" for kind, port in zip(kinds, ports, strict=True))]
    return names


def _listed_channels(titles: Sequence[str]) -> list[tuple[str, str]]:
    """Each channel's name and unit, as BIOPAC and LabChart list them above the table."""
    lines = [title.replace('"', "").strip("\t,; ") for title in titles]
    for number, line in enumerate(lines):
        count = re.fullmatch(r"(\d{1,3}) channels?", line)
        if count:
            pairs = lines[number + 1 :][: 2 * int(count[1])]
            return list(zip(pairs[::2], pairs[1::2], strict=False))
        if line.startswith("ChannelTitle="):
            return [(name.strip(), "") for name in line.split(line[13:14] or "\t")[1:]]
    return []


def _header_cells(line: str, separator: str) -> list[str]:
    line = line.lstrip("#%/\ufeff" if line.startswith(_COMMENTS) else "\ufeff")
    if separator == _SPACES and '"' not in line:
        return re.split(r"\s+(?![(\[\s])", line.strip())
    if separator == _ONE_COLUMN:
        separator = next((mark for mark in ";\t" if mark in line), ",")
    return [" ".join(cell.strip("'\"").split())[:100] for cell in _split(line, separator)]


def _is_unit(cell: str) -> bool:
    words = [word for word in authcore.name_words(cell) if not word.isdecimal()]
    return len(words) == 1 and bool(voltage_unit(cell) or authcore.time_unit(cell))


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
    counts = "sec/sample" in "".join(titles) and re.match(r"[^\D0][\d\s,.]{2}", first[0])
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
    filled = [line for line in lines if line.strip(",;|\t \u00a0")]
    return [line for line in filled if line not in repeated and not _is_remark(line)]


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
