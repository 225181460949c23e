"""A staff list as a file: reading its rows as text, and writing one that reads back the same."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, tzinfo
from pathlib import Path

from authcore.admin import staff_columns
from authcore.admin.findings import named
from authcore.errors import InputError
from authcore.policy.details import detail_text
from authcore.policy.person import Person
from authcore.text import csv_bytes, read_rows

COLUMNS = (
    "name", "employee_id", "badge", "groups", "doors", "hours", "starts", "expires", "disabled",
)  # fmt: skip
_LIKE_A_LIMIT = re.compile(
    r"\d+[-/.]\d+[-/.]\d+|\d[:.]\d\d ?\W ?\d+[:.]\d\d"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+\d",
    re.IGNORECASE,
)
_SLASHED = re.compile(r"(\d{1,2})/(\d{1,2})/(\d{4})( 0?0:00(:00)?)?")
_GUARD = re.compile(r"""(^|;)'(?=[ "]*[-=+@#＝＋－＠])""")
_NO_ID = ("n/a", "na", "none", "null", "tbd", "tbc", "-", "–", "—", "?")
_LEFT = re.compile(
    r"no|n|false|0|in-?active|not active|terminated|termed|left|leaver|former|ex-employee|resigned"
    r"|retired|dismissed|deceased|disabled|suspended|separated|withdrawn",
    re.IGNORECASE,
)
_STAYING = re.compile(r"yes|y|true|1|active|current|employed|enabled|", re.IGNORECASE)


@dataclass
class StaffList:
    """Each row's line, and its text by field. `problems` holds the lines that cannot be used."""

    rows: list[tuple[int, dict[str, str]]] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    problems: list[tuple[int, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_staff_list(path: Path, today: date, *, has_groups: bool) -> StaffList:
    """From CSV or a workbook."""
    found, unnamed = StaffList(), set[int]()

    def on_unnamed_cell(line: int, column: int, text: str) -> None:
        if _LIKE_A_LIMIT.search(text):
            problem = (
                f"{text[:40]!r} stands in column {column}, whose heading is blank, so it would "
                "be dropped; head that column (such as expires), or delete it."
            )
            found.problems.append((line, problem))
        unnamed.add(column)

    rows = read_rows(
        path,
        ["name"],
        is_header=staff_columns.is_header,
        on_bad_row=lambda *problem: found.problems.append(problem),
        on_unnamed_cell=on_unnamed_cell,
        on_unread_sheet=lambda name: found.warnings.append(
            f"The sheet {name} lists people too, and was not read; import it as a file of its own."
        ),
    )
    if not rows:
        if found.problems:
            return found
        raise InputError(f"{path} has a header but no people; add a row for each.")
    found.warnings += [f"Column {n} has no heading, and was ignored." for n in sorted(unnamed)]
    columns = staff_columns.columns_of(rows[0][1], has_groups=has_groups)
    found.ignored = [heading for heading in rows[0][1] if heading not in columns.values()]
    found.rows = [
        (line, {name: _unguarded(row[heading]) for name, heading in columns.items()})
        for line, row in rows
    ]
    _tidy([texts for _, texts in found.rows], today, found.warnings)
    return found


def staff_list_csv(persons: Iterable[Person], zone: tzinfo | None) -> bytes:
    """With a heading for each of `COLUMNS`."""
    rows = ([detail_text(person, column, zone) for column in COLUMNS] for person in persons)
    # A row that begins with # would be read as a comment.
    return csv_bytes([COLUMNS, *([re.sub("^#", "'#", row[0]), *row[1:]] for row in rows)])


def _unguarded(cell: str) -> str:
    """Without the apostrophe that kept it from being a formula or a comment."""
    cell = " ".join(cell.split())
    return _GUARD.sub(r"\1", cell) if "'" in cell else cell


def _tidy(rows: list[dict[str, str]], today: date, warnings: list[str]) -> None:
    unclear = set()
    for texts in rows:
        if "first" in texts:
            texts["name"] = f"{texts.pop('first')} {texts.pop('last')}".strip()
        if texts.get("employee_id", "").casefold() in _NO_ID:
            texts["employee_id"] = ""
        # HR's "active" must not undo what an operator did, so a status only ever disables.
        if _LEFT.fullmatch(status := texts.pop("status", "")):
            texts["disabled"] = "yes"
        elif not _STAYING.fullmatch(status):
            unclear.add(status[:40])
    if unclear:
        warnings.append(f"Nobody was disabled for these statuses: {named(sorted(unclear))}.")
    dates = [name for name in ("starts", "expires") if name in rows[0]]
    slashed = [m for row in rows for name in dates if (m := _SLASHED.fullmatch(row[name]))]
    day_first, month_first = (any(int(m[at]) > 12 for m in slashed) for at in (1, 2))
    for texts in rows:
        for name in dates:
            if match := _SLASHED.fullmatch(texts[name]):
                one, other, year = map(int, match.groups()[:3])
                if day_first != month_first or one == other:
                    month, day = (other, one) if day_first else (one, other)
                    texts[name] = f"{year}-{month:02}-{day:02}"
                elif name == "starts" and year < today.year:
                    texts[name] = ""  # Whichever day it means, it has come.
