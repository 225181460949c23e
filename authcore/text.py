"""Text files and tables as editors and spreadsheets save them, and text that is safe to show."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from authcore.errors import InputError
from authcore.file_kinds import file_kind
from authcore.workbook import read_sheets

MAX_BYTES = 256 * 2**20
_MAX_LIST_BYTES = 48 * 2**20
_MAX_ROWS = 200_000
_MAX_CELLS = 5_000_000
_MAX_LINES = 2**20 + 1  # A spreadsheet may save all its blank rows.
_FILLED_LINE = re.compile(r"[^\s,;|][^\n]*")
_SEPARATORS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_HEADER_WITHIN_CHARACTERS = 2**18
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19]")
_CYRILLIC_WORD = re.compile(rb"(?<![A-Za-z\xc0-\xff])[\xc0-\xff]{3,}(?![A-Za-z])")
_FORMULA_STARTS = tuple("=+-@\t\r\n＝＋－＠")


def check_file(path: Path, max_bytes: int = MAX_BYTES) -> None:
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
    if size > max_bytes:
        raise InputError(
            f"{path} is larger than the limit of {max_bytes >> 20} MB; cut it into shorter files."
        )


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
        if len(data) > _MAX_LIST_BYTES:
            # For one emoji, Python would spend four bytes on every character.
            data = re.sub(rb"\xf0[\x90-\xbf][\x80-\xbf]{2}", b"?", data)
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode(_code_page(head), errors="replace")
    # re.sub would hold every line as an object of its own, at many times the size of the file.
    while "\r\r" in text:
        text = text.replace("\r\r", "\r")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # A logger that loses power leaves the rest of its last block zero.
    return text.rstrip("\x1a\0")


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
        if kind := file_kind(path):
            raise InputError(f"{path} is not a text file, but {kind}.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check its owner.") from None
    text = decode_text(data)
    # A serial line or a memory card may leave a few stray bytes in what is still text.
    head = re.sub(r"\0{16,}", "", text[:65536])
    if not data.strip(b"\0") or ("\0" in text and 50 * len(_CONTROL.findall(head)) >= len(head)):
        raise InputError(
            f"{path} is not a text file, but binary data of no known format; save it as plain text."
        )
    while "\0\0" in text:
        text = text.replace("\0\0", "\0")
    return text.replace("\0", "\ufffd")


def read_rows(
    path: Path,
    required: Collection[str],
    *,
    on_bad_row: Callable[[int, str], None] | None = None,
    on_unnamed_cell: Callable[[int, int, str], None] | None = None,
    on_unread_sheet: Callable[[str], None] | None = None,
    is_header: Callable[[list[str]], bool] | None = None,
) -> list[tuple[int, dict[str, str]]]:
    """Each row of a CSV or a workbook with its line number, keyed by lower-case column name.

    The header is the first row that has every `required` column, or whose lower-case names satisfy
    `is_header`. Titles above it, blank rows and comment rows are passed over, and the separator is
    whichever one gives such a header. A row that does not fit the header is an error, or is given
    to `on_bad_row` with its problem. `on_unnamed_cell` gets the line, the column (from 1) and the
    text of each value under a blank heading. Of a workbook, the first visible sheet with a header
    is read, and `on_unread_sheet` gets the name of each later one that has a header too.
    """
    is_header = is_header or set(required).issubset
    try:
        found = {
            name: (text, heading)
            for name, text in _tables(path).items()
            if (heading := _find_header(text, is_header))
        }
        if not found:
            raise InputError(
                f"{path} has no header row; start it with the columns {','.join(required)}."
            )
        text, (above, separator, header) = found.pop(next(iter(found)))
        _check_table(path, text, separator, header)
        if on_unread_sheet:
            for name in found:
                on_unread_sheet(name)
        lines = text.split("\n")
        reader = _split(lines[above:], separator)
        unnamed = [index for index, name in enumerate(header) if not name]
        rows, line = [], above + 1
        for cells in reader:
            cells = [cell.strip().replace("\v", "\n") for cell in cells]
            start, line = line, above + reader.line_num + 1
            if not any(cells) or _is_comment(cells) or _column_names(cells) == header:
                continue
            if any(cells[len(header) :]):
                problem = f"has more cells than the header; quote a value that holds {separator!r}."
            elif line > len(lines) + 1:
                problem = "opens a quote that is never closed; close it."
            else:
                cells += [""] * (len(header) - len(cells))
                rows.append((start, {k: v for k, v in zip(header, cells, strict=False) if k}))
                for index in unnamed:
                    if on_unnamed_cell and cells[index]:
                        on_unnamed_cell(start, index + 1, cells[index])
                continue
            if on_bad_row is None:
                raise InputError(f"{path}, line {start} {problem}")
            on_bad_row(start, f"It {problem}")
    except csv.Error as error:
        raise InputError(f"{path} is not a readable CSV ({error}); save it again.") from None
    return rows


def _tables(path: Path) -> dict[str, str]:
    """The sheets of a workbook by their names, or the one table of a text file."""
    try:
        if path.is_file() and path.stat().st_size:
            check_file(path, _MAX_LIST_BYTES)
            if (sheets := read_sheets(path)) is not None:
                return sheets
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check its owner.") from None
    return {"": read_text(path)}


def _check_table(path: Path, text: str, separator: str, header: list[str]) -> None:
    too_long = text.count("\n") > _MAX_LINES
    filled = itertools.islice(_FILLED_LINE.finditer(text), _MAX_ROWS + 2)
    rows = 0 if too_long else sum(1 for _ in filled)
    cells = max(rows * len(header), text.count(separator) // 2)
    if too_long or rows > _MAX_ROWS + 1 or cells > _MAX_CELLS:
        raise InputError(
            f"{path} is past the limit of {_MAX_ROWS:,} rows and {_MAX_CELLS // 10**6} million "
            "cells; split it, or delete the columns that are not needed."
        )
    if twice := [name for name, count in Counter(header).items() if name and count > 1]:
        raise InputError(f"{path} has two columns named {twice[0]}; delete one.")


def _split(lines: list[str], separator: str) -> Any:
    # The extra line is swallowed only by a quote that is never closed.
    ended = (f"{line}\n" for line in (*lines, ""))
    return csv.reader(ended, delimiter=separator, skipinitialspace=True)


def _find_header(
    text: str, is_header: Callable[[list[str]], bool]
) -> tuple[int, str, list[str]] | None:
    """How many lines come before the rows, the separator, and the columns' names."""
    for number, line in enumerate(text[:_HEADER_WITHIN_CHARACTERS].split("\n"), 1):
        for separator in _SEPARATORS if number <= _HEADER_WITHIN_ROWS else ():
            if is_header(names := _column_names(next(_split([line], separator)))):
                return number, separator, names
    return None


def _column_names(cells: list[str]) -> list[str]:
    return [cell.strip().replace("\v", " ").replace("\n", " ").casefold() for cell in cells]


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
