"""Text files and lists as editors and spreadsheets save them, and text that is safe to show."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from authcore.errors import InputError

MAX_BYTES = 256 * 2**20
_MAX_LIST_BYTES = 48 * 2**20
_MAX_ROWS = 200_000
_MAX_CELLS = 5_000_000
_MAX_LINES = 2**20 + 1  # A spreadsheet may save all its blank rows.
_HEADER_WITHIN_ROWS = 50
# Left to choose among all that it knows, the library misreads short lists of Western names.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "cp1251"]
_FORMULA_STARTS = tuple("=+-@\t\r\n＝＋－＠")
_EXPORT = "export the data as CSV or EDF"
# The signature, what it stands for, and the remedy. The first match wins.
_KINDS: tuple[tuple[bytes, str, str], ...] = (
    (rb"PK\x03\x04.*(word/|opendocument\.text)", "a Word or Writer document", _EXPORT),
    (rb"PK(\x03\x04|\x05\x06)", "a ZIP archive or a workbook", "unpack it, or save it as CSV"),
    (rb"\xd0\xcf\x11\xe0", "an old or password-protected Office file", "save its table as CSV"),
    (rb"\x1f\x8b", "compressed with gzip", "unpack it, and name the file inside"),
    (rb"%PDF-", "a PDF", _EXPORT),
    (rb"\{\\rtf", "an RTF document", "save it as plain text"),
    (rb".{128}DICM", "a DICOM file", _EXPORT),
    (rb"\x89PNG", "a PNG image", _EXPORT),
    (rb"\xff\xd8\xff", "a JPEG image", _EXPORT),
    (rb"(RIFF|RF64).{4}WAVE", "a WAV sound file", _EXPORT),
    (rb"\x89HDF", "an HDF5 file", _EXPORT),
    (rb"\x80([\x04\x05]\x95|[\x02\x03][]}c(X])", "a Python pickle, which is never loaded", _EXPORT),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb"\W{0,8}<.*<AnnotatedECG", "an HL7 aECG file in XML", _EXPORT),
    (rb"\W{0,8}<.*HealthData", "Apple Health's XML index", "name a file in electrocardiograms/"),
    (rb"(?i)\W{0,8}<(!doctype html|html)", "an HTML page", "save its table as CSV"),
    (rb"\W{0,8}<(\?xml|\w+ xmlns)", "an XML file", _EXPORT),
)


def check_file(path: Path, max_bytes: int = MAX_BYTES, *, may_be_empty: bool = False) -> None:
    """Raise `InputError` unless `path` is a regular file that can be read, of at most that size."""
    try:
        if not path.exists():
            raise InputError(f"{path} does not exist; check the path.")
        if not path.is_file():
            raise InputError(f"{path} is not a file; name one file.")
        with path.open("rb") as file:
            size = file.seek(0, io.SEEK_END)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check its owner.") from None
    if size == 0 and not may_be_empty:
        raise InputError(f"{path} is empty; save or export it again.")
    if size > max_bytes:
        raise InputError(
            f"{path} is larger than the limit of {max_bytes >> 20} MB; cut it into shorter files."
        )


def file_kind(path: Path) -> str | None:
    """What a file is by its first bytes, with a remedy: "a PDF; export the data as CSV or EDF".

    None if they say nothing, as those of plain text do.
    """
    with path.open("rb") as file:
        head = file.read(2048)
    for signature, kind, remedy in _KINDS:
        if re.match(signature, head, re.DOTALL):
            return f"{kind}; {remedy}"
    return None


def read_text(path: Path) -> str:
    """A file's text, from Unicode, Windows-1252 or Windows-1251, with line feeds as line ends.

    Raises `InputError` if the file is missing, too large or not text.
    """
    import charset_normalizer

    check_file(path, may_be_empty=True)
    kind = file_kind(path)
    if kind:
        raise InputError(f"{path} is not a text file, but {kind}.")
    # Tables are mostly digits and punctuation, which the default threshold takes for noise.
    matches = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=2.0)
    match = max(matches, key=lambda each: each.encoding == "utf_8", default=None)  # Else the best.
    if match is None:
        raise InputError(f"{path} is not a text file in a known encoding; save it as UTF-8.")
    return str(match).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_rows(
    path: Path,
    required: Collection[str],
    *,
    on_bad_row: Callable[[int, str], None] | None = None,
    on_unnamed_cell: Callable[[int, int, str], None] | None = None,
    on_unread_sheet: Callable[[str], None] | None = None,
    is_header: Callable[[list[str]], bool] | None = None,
    require_error_cells: bool = False,
    keep_case: bool = False,
) -> list[tuple[int, dict[str, str]]]:
    """Each row of a CSV or a workbook with its line number, keyed by lower-case column name.

    Titles above the header, blank rows and comment rows are passed over, and the separator is
    whichever one gives a header. Of a workbook, the first visible sheet with a header is read.

    Args:
        path: The file.
        required: The columns that the header must have, in lower case.
        on_bad_row: Gets the line and the problem of a row that does not fit, in place of an error.
        on_unnamed_cell: Gets the line, column (from 1) and text of a value under a blank heading.
        on_unread_sheet: Gets the name of each later sheet that has a header too.
        is_header: Tells the header by its lower-case names, in place of `required`.
        require_error_cells: Refuse a workbook whose cells such as #N/A would read as empty.
        keep_case: Key the rows by the names as the file spells them.

    Raises:
        InputError: The file cannot be read, lacks a column, or has a row that does not fit.
    """
    from authcore.workbook import read_sheets

    check_file(path, _MAX_LIST_BYTES)
    sheets = read_sheets(path, error_cells="required" if require_error_cells else "shown")
    if sheets is None:
        sheets = {"": read_text(path)}
    is_header = is_header or set(required).issubset
    try:
        headers: dict[str, tuple[int, str, list[str]]] = {}
        for name, text in sheets.items():
            for candidate in _possible_headers(text):
                if is_header(_lower(candidate[2])):
                    headers.setdefault(name, candidate)
        if not headers:
            raise _missing_columns(path, sheets.values(), required)
        first, *others = headers
        for name in others:
            if on_unread_sheet:
                on_unread_sheet(name)
        rows, spelt = [], headers[first][2]
        header = spelt if keep_case else _lower(spelt)
        for line, cells, problem in _rows_below(path, sheets[first], *headers[first]):
            if problem:
                if on_bad_row is None:
                    raise InputError(f"{path}, line {line} {problem}")
                on_bad_row(line, f"It {problem}")
                continue
            named = list(zip(header, cells + [""] * len(header), strict=False))
            rows.append((line, {name: cell for name, cell in named if name}))
            for column, (name, cell) in enumerate(named, 1):
                if on_unnamed_cell and cell and not name:
                    on_unnamed_cell(line, column, cell)
    except csv.Error as error:
        raise InputError(f"{path} is not a readable CSV ({error}); save it again.") from None
    return rows


def _possible_headers(text: str) -> Iterator[tuple[int, str, list[str]]]:
    """Each of the first lines, split at each separator: its number, the separator, the names."""
    for number, line in enumerate(text[: 2**17].split("\n")[:_HEADER_WITHIN_ROWS], 1):
        for separator in ",;\t|":
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            yield number, separator, _column_names(cells)


def _missing_columns(path: Path, texts: Iterable[str], required: Collection[str]) -> InputError:
    """The error for the line that is most like a header."""

    def likeness(names: list[str]) -> tuple[int, int]:
        return len(set(_lower(names)) & set(required)), sum(name[:1].isalpha() for name in names)

    lines = (names for text in texts for _, _, names in _possible_headers(text))
    names = max(lines, key=likeness, default=[])
    missing = " or ".join(name for name in required if name not in _lower(names))
    found = printable(", ".join(filter(None, names))[:200]) or "nothing"
    return InputError(
        f"{path} has no column named {missing} (its header has {found}); rename or add a column, "
        f"so that the header row has {','.join(required)}."
    )


def _rows_below(
    path: Path, text: str, header_line: int, separator: str, header: list[str]
) -> Iterator[tuple[int, list[str], str]]:
    """Each filled row's line number and cells, and what is wrong with it, if anything."""
    lower = _lower(header)
    counts = Counter(lower)
    for name in filter(None, header):
        if counts[name.casefold()] > 1:
            raise InputError(f"{path} has two columns named {name}; delete one.")
    lines = text.split("\n", _MAX_LINES)
    filled = sum(bool(line.strip(f"{separator} ")) for line in lines[header_line:])
    cell_count = max(filled * len(header), text.count(separator) // 2)
    if len(lines) > _MAX_LINES or filled > _MAX_ROWS or cell_count > _MAX_CELLS:
        raise InputError(
            f"{path} is past the limit of {_MAX_ROWS:,} rows and {_MAX_CELLS // 10**6} million "
            "cells; split it, or delete the columns that are not needed."
        )
    # The extra line at the end is swallowed only by a quote that is never closed.
    ended = (f"{line}\n" for line in [*lines[header_line:], ""])
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    next_line = header_line + 1
    for row in reader:
        line, next_line = next_line, header_line + reader.line_num + 1
        cells = [cell.strip().replace("\v", "\n") for cell in row]
        if not any(cells) or _is_comment(cells) or _lower(_column_names(cells)) == lower:
            continue
        problem = ""
        if any(cells[len(header) :]):
            problem = f"has more cells than the header; quote a value that holds {separator!r}."
        elif next_line > len(lines) + 1:
            problem = "opens a quote that is never closed; close it."
        yield line, cells, problem


def _column_names(cells: list[str]) -> list[str]:
    return [cell.strip().replace("\v", " ").replace("\n", " ") for cell in cells]


def _lower(names: list[str]) -> list[str]:
    return [name.casefold() for name in names]


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or (cells[0].startswith("#") and not any(cells[1:]))


def counted(count: int, one: str, many: str = "") -> str:
    """Such as "1 person" or "2,000 people"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def sentence(text: str) -> str:
    """With a capital and a full stop."""
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."


def inert(value: object) -> object:
    """Text that a spreadsheet cannot take for a formula, even if it splits cells at semicolons."""
    if not isinstance(value, str):
        return value
    parts = value.split(";")
    return ";".join(f"'{p}" if p.lstrip(' "').startswith(_FORMULA_STARTS) else p for p in parts)


def csv_bytes(rows: Iterable[Iterable[object]]) -> bytes:
    """`inert` cells, after the mark that tells Excel that they are UTF-8."""
    text = io.StringIO()
    csv.writer(text).writerows(map(inert, row) for row in rows)
    return text.getvalue().encode("utf-8-sig")


def printable(text: object) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(
        char
        if char == "\n" or unicodedata.category(char) not in ("Cc", "Cf", "Cs", "Zl", "Zp")
        else char.encode("unicode_escape").decode()
        for char in str(text)
    )
