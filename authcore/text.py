"""Text files and tables as editors and spreadsheets save them, and text that is safe to show."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
import unicodedata
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from authcore.errors import InputError

MAX_BYTES = 256 * 2**20
_SEPARATORS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19]")
_CYRILLIC_WORD = re.compile(rb"(?<![A-Za-z\xc0-\xff])[\xc0-\xff]{3,}(?![A-Za-z])")
_FORMULA_STARTS = tuple("=+-@\t\r\n＝＋－＠")
_PACKED = {
    b"PK\x03\x04": "a workbook or an archive; save its table as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a workbook; save its table as CSV",
    b"\x1f\x8b": "compressed; unpack it",
    b"%PDF-": "a PDF; export the data as CSV",
    b"\x89HDF": "HDF5; export the data as CSV",
}


def check_file(path: Path) -> None:
    """Raise unless `path` is a regular file with something in it, of a size that we read."""
    try:
        if not path.exists():
            raise InputError(f"{path} does not exist; check the path.")
        if not path.is_file():
            raise InputError(f"{path} is not a file; name one file.")
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from None
    if size == 0:
        raise InputError(f"{path} is empty; save or export it again.")
    if size > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MB; cut it into shorter files.")


def decode_text(data: bytes) -> str:
    """Decode Unicode, Windows-1252 or Windows-1251, and end every line with a line feed."""
    head = data[:4096]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", errors="replace")
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    elif abs(head[::2].count(0) - head[1::2].count(0)) > len(head) // 4:
        little_endian = head[1::2].count(0) > head[::2].count(0)
        text = data.decode("utf-16-le" if little_endian else "utf-16-be", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode(_code_page(head), errors="replace")
    # A logger that loses power leaves the rest of its last block zero.
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\0")


def _code_page(head: bytes) -> str:
    """Cyrillic has whole words of the bytes that Western languages use for accented letters."""
    in_words = sum(map(len, _CYRILLIC_WORD.findall(head)))
    return "cp1251" if 2 * in_words > sum(byte > 0x7F for byte in head) else "cp1252"


def read_text(path: Path) -> str:
    """The decoded text of a file. One that is missing or binary is an `InputError`."""
    try:
        if path.is_file() and path.stat().st_size == 0:
            return ""
        check_file(path)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check its owner.") from None
    if packed := next((kind for start, kind in _PACKED.items() if data.startswith(start)), None):
        raise InputError(f"{path} is not a text file, but {packed}.")
    text = decode_text(data)
    # A serial line or a memory card may leave a few stray bytes in what is still text.
    head = re.sub(r"\0{16,}", "", text[:65536])
    if not data.strip(b"\0") or ("\0" in text and 50 * len(_CONTROL.findall(head)) >= len(head)):
        raise InputError(f"{path} is not a text file; save it as plain text.")
    return re.sub(r"\0+", "\ufffd", text) if "\0" in text else text


def read_rows(
    path: Path, required: Collection[str], *, on_bad_row: Callable[[int, str], None] | None = None
) -> list[tuple[int, dict[str, str]]]:
    """Each row of a CSV with its line number, keyed by lower-case column name.

    The header is the first row that has every `required` column. Titles above it, blank rows and
    comment rows are passed over, and the separator is whichever one gives such a header. A row
    that does not fit the header is an error, or is given to `on_bad_row` with its problem.
    """
    lines = read_text(path).split("\n")
    try:
        above, separator, header = _find_header(path, lines, required)
        reader = _split(lines[above:], separator)
        rows, line = [], above + 1
        for cells in reader:
            cells, start, line = [cell.strip() for cell in cells], line, above + reader.line_num + 1
            if not any(cells) or _is_comment(cells) or _column_names(cells) == header:
                continue
            named = dict(itertools.zip_longest(header, cells[: len(header)], fillvalue=""))
            named.pop("", None)
            if any(cells[len(header) :]):
                problem = f"has more cells than the header; quote a value that holds {separator!r}."
            elif line > len(lines) + 1:
                problem = "opens a quote that is never closed; close it."
            else:
                rows.append((start, named))
                continue
            if on_bad_row is None:
                raise InputError(f"{path}, line {start} {problem}")
            on_bad_row(start, f"It {problem}")
    except csv.Error as error:
        raise InputError(f"{path} is not a readable CSV ({error}); save it again.") from None
    return rows


def _split(lines: list[str], separator: str) -> Any:
    # The extra line is swallowed only by a quote that is never closed.
    ended = (f"{line}\n" for line in (*lines, ""))
    return csv.reader(ended, delimiter=separator, skipinitialspace=True)


def _find_header(
    path: Path, lines: list[str], required: Collection[str]
) -> tuple[int, str, list[str]]:
    """How many lines come before the rows, the separator, and the columns' names."""
    for number, line in enumerate(lines[:_HEADER_WITHIN_ROWS], 1):
        for separator in _SEPARATORS:
            names = _column_names(next(_split([line], separator)))
            if set(required) <= set(names):
                if twice := [name for name in names if name and names.count(name) > 1]:
                    raise InputError(f"{path} has two columns named {twice[0]}; delete one.")
                return number, separator, names
    raise InputError(f"{path} has no header row; start it with the columns {','.join(required)}.")


def _column_names(cells: list[str]) -> list[str]:
    return [cell.strip().casefold() for cell in cells]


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


def printable(text: object) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(
        char
        if char == "\n" or unicodedata.category(char) not in ("Cc", "Cf", "Cs", "Zl", "Zp")
        else char.encode("unicode_escape").decode()
        for char in str(text)
    )
