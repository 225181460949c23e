"""The program that `workbook.read_sheets` runs: it prints a workbook's sheets as JSON."""

from __future__ import annotations

import contextlib
import csv
import datetime
import io
import json
import re
import sys
import zipfile
from pathlib import Path

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

_MAX_CELLS = 5_000_000
_MAX_CHARACTERS = 64 * 2**20
_MAX_MEMORY = 800 * 2**20
_UNCALCULATED = re.compile(rb'(<c r="\w+")[^<>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def _limit_memory() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system can.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MAX_MEMORY, _MAX_MEMORY))


def _with_errors_as_text(path: Path) -> io.BytesIO:
    """calamine gives #N/A as an empty cell, which in a staff list would mean "no restriction"."""
    data = path.read_bytes()
    if not data.startswith(b"PK"):
        return io.BytesIO(data)
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            with source.open(name) as file:
                part = file.read(source.getinfo(name).file_size)
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                part = part.replace(b' t="e">', b' t="str">').replace(b' t="e" ', b' t="str" ')
                part = _UNCALCULATED.sub(_as_error, part) if b"<f>" in part else part
            target.writestr(name, part)
    copy.seek(0)
    return copy


def _as_error(cell: re.Match[bytes]) -> bytes:
    """A formula that was never calculated, unlike one whose result is empty text."""
    return cell[0] if b' t="str"' in cell[0] else cell[1] + b' t="str"><v>#FORMULA!</v></c>'


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.replace("\r", "").replace("\n", "\v")
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e20 else repr(cell)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    return str(cell)


def _as_csv(sheet: CalamineSheet) -> str:
    rows = sheet.to_python(skip_empty_area=False)
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            row[column : column + 1] = rows[top][column : column + 1]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow(map(_text, row))
        if text.tell() > _MAX_CHARACTERS:
            raise MemoryError
    return text.getvalue()


def _sheets(path: Path) -> dict[str, str]:
    workbook = CalamineWorkbook.from_filelike(_with_errors_as_text(path))
    sheets, cells = {}, 0
    for about in workbook.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet and about.visible == SheetVisibleEnum.Visible:
            sheet = workbook.get_sheet_by_name(about.name)
            if sheet.end:
                cells += (sheet.end[0] + 1) * (sheet.end[1] + 1)
                if cells > _MAX_CELLS:
                    raise MemoryError
                sheets[about.name] = _as_csv(sheet)
    if sum(map(len, sheets.values())) > _MAX_CHARACTERS:
        raise MemoryError
    return sheets


if __name__ == "__main__":
    _limit_memory()
    sys.stdout.buffer.write(json.dumps(_sheets(Path(sys.argv[1])), ensure_ascii=False).encode())
