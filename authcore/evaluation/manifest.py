"""The list of recordings to evaluate or calibrate on."""

from __future__ import annotations

import os
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from authcore.errors import InputError
from authcore.text import read_rows

_COLUMNS = ("path", "person", "session")


@dataclass(frozen=True)
class Row:
    """One recording. `key` is its path as the manifest gives it."""

    key: str
    path: Path
    person: str
    session: str


@dataclass(frozen=True)
class Manifest:
    """Each person's first row, which is enrolled, and all the later ones."""

    path: Path
    enrolments: tuple[Row, ...]
    probes: tuple[Row, ...]

    @classmethod
    def read(cls, path: Path) -> Manifest:
        """A CSV of `path,person,session`, with paths relative to it."""
        enrolments: dict[str, Row] = {}
        probes: list[Row] = []
        lines: dict[Path, int] = {}
        rows = read_rows(path, _COLUMNS)
        # With no session at all, every recording is of one; a single blank would pass for another.
        needed = _COLUMNS if any(cells["session"] for _, cells in rows) else _COLUMNS[:2]
        for line, cells in rows:
            if empty := [name for name in needed if not cells[name]]:
                raise InputError(f"{path}, line {line} has no {empty[0]}; fill it in.")
            if odd := [name for name in _COLUMNS[1:] if not _label(cells[name]).isprintable()]:
                raise InputError(
                    f"{path}, line {line} has an invisible character in its {odd[0]}; retype it."
                )
            file = path.parent / cells["path"].replace("\\", "/")
            if not os.path.isfile(file) and os.path.isfile(f"{file}.hea"):  # noqa: PTH113
                file = Path(f"{file}.hea")  # As a PhysioNet RECORDS file lists them.
            if not os.path.isfile(file):  # noqa: PTH113
                raise InputError(f"{path}, line {line}: {file} does not exist; check the path.")
            if (earlier := lines.setdefault(file.resolve(), line)) != line:
                raise InputError(
                    f"{path}, line {line} repeats the file of line {earlier}; delete it."
                )
            row = Row(cells["path"], file, _label(cells["person"]), _label(cells["session"]))
            if enrolments.setdefault(row.person, row) is not row:
                probes.append(row)
        if len(enrolments) < 2 or not probes:
            raise InputError(
                f"{path} needs at least two people, and a second recording of one; add more rows."
            )
        return cls(path, tuple(enrolments.values()), tuple(probes))


def _label(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())
