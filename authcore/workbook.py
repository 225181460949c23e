"""The sheets of an Excel or OpenDocument workbook, as CSV text."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

from authcore.errors import InputError

MAX_UNPACKED_BYTES = 128 * 2**20
_MAX_PARTS_BYTES = 2**20
_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_WORKER = Path(__file__).with_name("workbook_worker.py")
_PATIENCE_S = 120


def read_sheets(path: Path) -> dict[str, str] | None:
    """Each visible sheet as CSV with a line for each row, by name. None if it is no workbook.

    Dates are written as 2030-01-31, whole numbers without a fraction, and a line break inside a
    cell as a vertical tab. A cell that is merged downwards counts in each of its rows.
    """
    if not _is_workbook(path):
        return None
    # calamine holds a sheet as a full grid, and aborts its process if that does not fit. One stray
    # cell in a far corner is enough, so it gets a process of its own.
    command = [sys.executable, "-P", str(_WORKER), str(path)]
    try:
        done = subprocess.run(command, capture_output=True, timeout=_PATIENCE_S, check=False)
    except subprocess.TimeoutExpired:
        raise _too_large(path) from None
    if done.returncode:
        if done.returncode < 0 or re.search(rb"MemoryError|limit exceeded", done.stderr):
            raise _too_large(path)
        raise InputError(
            f"{path} is not a readable Excel workbook (it is damaged, has a password, or is "
            "another kind of Office file); save it again, or as CSV."
        )
    sheets: dict[str, str] = json.loads(done.stdout)
    return sheets


def _is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4)
        if start != b"PK\x03\x04":
            return start == b"\xd0\xcf\x11\xe0"
        # zipfile lists every part before it can be asked anything, which is slow for a million.
        file.seek(max(0, path.stat().st_size - _MAX_PARTS_BYTES))
        if file.read().count(b"PK\x01\x02") > 5000:
            return False
    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        if path.suffix.lower().startswith((".xl", ".ods")):
            raise InputError(f"{path} is a workbook that is cut short; copy it again.") from None
        return False
    if _PARTS.isdisjoint(part.filename for part in parts):
        return False
    if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
        raise _too_large(path)
    return True


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is past the limit for a workbook of {MAX_UNPACKED_BYTES >> 20} MB unpacked and "
        "5 million cells, counting the empty ones between; split it, or delete far-off cells."
    )
