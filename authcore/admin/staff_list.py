"""A staff list as a file: reading its rows as text, and writing one that reads back the same."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, tzinfo
from pathlib import Path

from authcore.admin.staff_columns import COMPACT_DATE, ColumnChoice, limit_in
from authcore.errors import InputError
from authcore.policy.details import detail_text
from authcore.policy.person import Person
from authcore.text import csv_bytes, read_rows

COLUMNS = (
    "name", "employee_id", "badge", "groups", "doors", "hours", "starts", "expires", "disabled",
)  # fmt: skip
_ERROR_CELL = re.compile(r"#(N/[AD]|NV|[A-Z/0]{3,}[!?]|#+)|Err:\d+")
_NO_DATE = re.compile(r"null|0000-00-00[ 0:]*|00[./]00[./]0000|00000000", re.IGNORECASE)
_SLASHED_DATE = re.compile(r"(\d{1,2})[/-](\d{1,2})[/-](\d{4})")
_MIDNIGHT = re.compile(r"(?<=\d{4}) (0?0:00(:00)?|12:00(:00)? AM)$")
# The apostrophe that keeps a cell from being a formula or a comment, or that escapes another.
_GUARD = re.compile(r"""(^|;)'(?='*[ "]*[-=+@#＝＋－＠])""")
_NO_ID = ("n/a", "na", "none", "null", "tbd", "tbc", "-", "–", "—", "?")


@dataclass(slots=True)
class StaffRow:
    """A row's line number, and its text by field. `dates` has every start, and every end."""

    line: int
    texts: dict[str, str] = field(default_factory=dict)
    dates: dict[str, list[str]] = field(default_factory=dict)


@dataclass
class StaffList:
    """The rows, the headings that were `ignored`, and the lines that cannot be used."""

    rows: list[StaffRow] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    problems: list[tuple[int, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_staff_list(
    path: Path, choice: ColumnChoice, today: date, *, has_groups: bool
) -> StaffList:
    """Read a CSV file or a workbook. It raises `InputError` if no row could be used."""
    staff = StaffList()
    lines, table = _read_table(path, choice, staff)
    if not lines:
        if staff.problems:
            return staff
        raise InputError(f"{path} has a header but no people; add a row for each.")
    fields = choice.fields(table, has_groups=has_groups)
    fields["name"] = _name_headings(fields, table)
    used = {heading for headings in fields.values() for heading in headings}
    staff.ignored = [heading for heading in table if heading not in used]
    for heading in used:
        staff.problems += [
            (line, f"The column {heading} holds the spreadsheet error {cell}; correct that cell.")
            for line, cell in zip(lines, table[heading], strict=True)
            if _ERROR_CELL.fullmatch(cell)
        ]
        table[heading] = [_GUARD.sub(r"\1", cell) for cell in table[heading]]
    _standardize_dates(fields, table, today)
    broken = {line for line, _ in staff.problems}
    for index, line in enumerate(lines):
        cells = {name: [table[each][index] for each in fields[name]] for name in fields}
        if line not in broken:
            staff.rows.append(_row(line, cells, choice))
    return staff


def staff_list_csv(persons: Iterable[Person], zone: tzinfo | None) -> bytes:
    """A list with a heading for each of `COLUMNS`."""

    def cell(person: Person, column: str) -> str:
        text = _GUARD.sub(r"\1''", detail_text(person, column, zone))
        return f"'{text}" if text.startswith("#") else text  # Or it would be read as a comment.

    return csv_bytes([COLUMNS, *([cell(each, column) for column in COLUMNS] for each in persons)])


def _read_table(
    path: Path, choice: ColumnChoice, staff: StaffList
) -> tuple[list[int], dict[str, list[str]]]:
    """The rows' line numbers, and their cells by heading."""

    def on_unnamed_cell(line: int, column: int, text: str) -> None:
        warning = f"Column {column} has no heading, and was ignored."
        if text != "0" and limit_in("", [text]):
            problem = (
                f"{text[:40]!r} stands in column {column}, whose heading is blank, so it would "
                "be dropped; head that column (such as expires), or delete it."
            )
            staff.problems.append((line, problem))
        elif warning not in staff.warnings:
            staff.warnings.append(warning)

    rows = read_rows(
        path,
        ["name"],
        is_header=choice.is_header,
        require_error_cells=True,
        on_bad_row=lambda *problem: staff.problems.append(problem),
        on_unnamed_cell=on_unnamed_cell,
        on_unread_sheet=lambda name: staff.warnings.append(
            f"The sheet {name} lists people too, and was not read; import it as a file of its own."
        ),
    )
    headings = rows[0][1] if rows else ()
    table = {heading: [" ".join(row[heading].split()) for _, row in rows] for heading in headings}
    return [line for line, _ in rows], table


def _name_headings(fields: dict[str, list[str]], table: dict[str, list[str]]) -> list[str]:
    """The columns that make up the name, in order. Takes the parts' columns out of `fields`."""
    first, last = fields.pop("first_name", []), fields.pop("last_name", [])
    whole = fields.get("name", [])
    if first and last:  # "Employee name" is often "Last, First", so the parts are safer.
        return whole if whole == ["name"] else first + last
    if first or last:  # Beside "Vorname" or "Surname", "Name" may be just the other part.
        pairs = zip(table[(first + last)[0]], table[whole[0]], strict=True)
        repeated = [part.casefold() in name.casefold() for part, name in pairs if part]
        if repeated and not any(repeated):
            return first + whole + last
    return whole


def _standardize_dates(
    fields: dict[str, list[str]], table: dict[str, list[str]], today: date
) -> None:
    """Rewrite dates as YYYY-MM-DD. One such as 1/2/2031 needs another to settle the order."""
    starts = fields.get("starts", [])
    headings = starts + fields.get("expires", [])
    cells = {_MIDNIGHT.sub("", cell) for heading in headings for cell in set(table[heading])}
    slashed = list(filter(None, map(_SLASHED_DATE.fullmatch, cells)))
    day_first, month_first = (any(int(each[part]) > 12 for each in slashed) for part in (1, 2))

    def standard(cell: str, is_start: bool) -> str:
        if _NO_DATE.fullmatch(cell):
            return ""
        cell = _MIDNIGHT.sub("", cell)
        if compact := COMPACT_DATE.fullmatch(cell):
            return "-".join(compact.groups())
        if match := _SLASHED_DATE.fullmatch(cell):
            one, other, year = map(int, match.groups())
            if day_first != month_first or one == other:
                month, day = (other, one) if day_first else (one, other)
                return f"{year}-{month:02}-{day:02}"
            if is_start and year < today.year:
                return ""  # Whichever day it means, it has come.
        return cell

    for heading in headings:
        standards = {cell: standard(cell, heading in starts) for cell in set(table[heading])}
        table[heading] = [standards[cell] for cell in table[heading]]


def _row(line: int, cells: dict[str, list[str]], choice: ColumnChoice) -> StaffRow:
    # HR's "active" must not undo what an operator did, so a status only ever disables.
    gone = [
        choice.has_left(name, cell) for name in ("status", "left") for cell in cells.pop(name, [])
    ]
    dates = {name: cells.pop(name) for name in list(cells) if name in ("starts", "expires")}
    texts = {name: " ".join(parts).strip() for name, parts in cells.items()}
    if texts.get("employee_id", "").casefold() in _NO_ID:
        del texts["employee_id"]
    if any(gone):
        texts["disabled"] = "yes"
    return StaffRow(line, texts, dates)
