"""The sheets of an Excel or OpenDocument workbook, as CSV text."""

import csv
import datetime
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from authcore.errors import InputError
from authcore.isolation import parse_isolated

ErrorCells = Literal["shown", "required", "empty"]

_MAX_UNPACKED_BYTES = 128 * 2**20
_MAX_CELLS = 5_000_000
_XLSX_PART = "xl/workbook.xml"
_WORKBOOK_PARTS = {_XLSX_PART, "xl/workbook.bin", "content.xml"}


def read_sheets(path: Path, *, error_cells: ErrorCells = "shown") -> dict[str, str] | None:
    """Each visible sheet as CSV with a line for each row, by name. None if it is no workbook.

    Dates are written as 2030-01-31, whole numbers without a fraction, and a line break inside a
    cell as a vertical tab. A cell that is merged downwards counts in each of its rows.

    Args:
        path: An .xlsx, .xls, .xlsb or .ods file, whatever its name ends with.
        error_cells: Only in .xlsx can a cell such as #N/A be told from an empty one. "shown" gives
            its text there, "required" also refuses the other formats, and "empty" is the fastest.

    Raises:
        InputError: The workbook is damaged, too large, or of a refused format.
    """
    with path.open("rb") as file:
        start = file.read(4)
    if start not in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return None
    return parse_isolated(_parse_workbook, path, error_cells)


def _parse_workbook(path: Path, error_cells: ErrorCells) -> dict[str, str] | None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    data, parts = path.read_bytes(), {}
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = {part.filename: part.file_size for part in archive.infolist()}
        if _WORKBOOK_PARTS.isdisjoint(parts):
            return None
    if sum(parts.values()) > _MAX_UNPACKED_BYTES:
        raise InputError(f"{path} is past the limit of 128 MB unpacked for a workbook; split it.")
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    if error_cells == "required" and _XLSX_PART not in parts:
        raise InputError(
            f"{path} is a workbook in which a cell such as #N/A cannot be told from an empty one; "
            "save it as .xlsx or CSV."
        )
    sheets, cells = {}, 0
    for about in workbook.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet or about.visible != SheetVisibleEnum.Visible:
            continue
        sheet = workbook.get_sheet_by_name(about.name)
        if not sheet.end:
            continue
        cells += (sheet.end[0] + 1) * (sheet.end[1] + 1)
        if cells > _MAX_CELLS:
            raise InputError(f"{path} is past the limit of 5 million cells; delete far-off cells.")
        rows = [list(map(_cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
        if error_cells != "empty" and _XLSX_PART in parts:
            for row, column, error in _error_cells(data, about.name):
                rows += [[] for _ in range(row + 1 - len(rows))]
                rows[row] += [""] * (column + 1 - len(rows[row]))
                rows[row][column] = error
        merged = sheet.merged_cell_ranges if _XLSX_PART in parts or not parts else None
        for (top, column), (bottom, _) in merged or ():
            for below in rows[top + 1 : bottom + 1]:
                below[column : column + 1] = rows[top][column : column + 1]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        sheets[about.name] = text.getvalue()
    return sheets


def _error_cells(data: bytes, sheet_name: str) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each error, and of each formula that was never calculated."""
    import openpyxl

    passes = []
    for data_only in (True, False):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
        book[sheet_name].reset_dimensions()  # Some programs state too small a size.
        passes.append(book[sheet_name].iter_rows())
    for row, (results, sources) in enumerate(zip(*passes, strict=True)):
        for column, (result, source) in enumerate(zip(results, sources, strict=True)):
            if result.data_type == "e":
                yield row, column, result.value or "#N/A"
            elif source.data_type == "f" and result.data_type == "n" and result.value is None:
                yield row, column, "#FORMULA!"


def _cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e20:
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    return str(cell).replace("\r", "").replace("\n", "\v")
