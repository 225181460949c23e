"""Numbers and clock times as people, spreadsheets and loggers spell them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

LEAD_OFF = "!"  # What an AD8232's sketch prints in place of a sample.
_MISSING = re.compile(r"(?i)|[-+]?(nan|inf|infinity)|n/?a|null|none|[-–—.?!]+|#[\w/.]+[!?]?")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_CLOCK = re.compile(r"(?<![\d:+])(?:(\d{1,3}):)?(\d{1,2}):(\d\d)(?:[.,:](\d+))?(?![\d:])")
_UNIT = re.compile(r"(?<=\d)([mµμun]?[Vs])$")
_SPELLING = str.maketrans(
    "−–－．，٫", "---.,.", " \t\u00a0\u202f\u2009'’\"\ufeff\u200e\u200f\u061c٬"
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_LONGEST = 64


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or one of the usual ways to say so."""
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    return len(cell) < _LONGEST and _NUMBER.fullmatch(_bare(cell)) is not None


def is_value(cell: str) -> bool:
    """Whether the cell is a number or holds a time of day."""
    return is_number(cell) or not math.isnan(clock_seconds(cell))


def clock_seconds(cell: str) -> float:
    """The seconds of [h:]m:s[.f] in a cell, whatever date or zone stands around it, or NaN."""
    match = _CLOCK.search(cell[:_LONGEST])
    if match is None:
        return math.nan
    hours, minutes, seconds, fraction = match.groups("0")
    return int(hours) * 3600 + int(minutes) * 60 + float(f"{seconds}.{fraction}")


@dataclass(frozen=True)
class Notation:
    """How one column writes its values: as clock times, or with this decimal mark."""

    decimal: str = "."
    clock: bool = False

    def parse(self, cell: str) -> float:
        """The cell's value, or NaN."""
        if self.clock:
            return clock_seconds(cell)
        if self.decimal == ",":
            cell = _swap_marks(cell)
        try:
            return float(cell)
        except ValueError:
            pass
        bare = _bare(cell)
        if "," in bare and not _GROUPED[","].fullmatch(bare.partition(".")[0]):
            return math.nan
        try:
            return float(bare.replace(",", ""))
        except ValueError:
            return math.nan


def notations(columns: Sequence[Sequence[str]]) -> list[Notation | None]:
    """The notation of each column, from some of its cells. None is a column of text or nothing."""
    numbers = [[_bare(cell) for cell in column if is_number(cell)] for column in columns]
    marks = [_decimal_mark(cells) for cells in numbers]
    usual = next((mark for mark in marks if mark), "")
    marks = [
        mark or usual or _mark_if_grouped(cells) for mark, cells in zip(marks, numbers, strict=True)
    ]
    usual = next((mark for mark in marks if mark), "")
    found: list[Notation | None] = []
    for column, cells, mark in zip(columns, numbers, marks, strict=True):
        filled = [cell for cell in column if not is_missing(cell)]
        if 2 * len(cells) > len(filled) or (not filled and LEAD_OFF in column):
            found.append(Notation(mark or usual or ("," if "," in "".join(cells) else ".")))
        else:
            clock = 2 * sum(map(is_value, filled)) > len(filled)
            found.append(Notation(clock=True) if clock else None)
    return found


def _decimal_mark(cells: Sequence[str]) -> str:
    """The decimal mark that these numbers prove, or "" if each mark might group thousands."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        if (last := max(cell.rfind("."), cell.rfind(","))) < 0:
            continue
        mark = cell[last]
        if not _GROUPED[mark].fullmatch(cell):
            votes[mark] += 1
        elif cell.count(mark) > 1:
            votes[_swap_marks(mark)] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else ""


def _mark_if_grouped(cells: Sequence[str]) -> str:
    """The decimal mark that is left if one groups thousands, as where 998 stands beside 1,002."""
    marks = [match[1] for cell in cells if (match := re.fullmatch(r"-?1([.,])\d{3}", cell))]
    return (
        _swap_marks(marks[0]) if marks and any(re.fullmatch(r"-?\d{3}", c) for c in cells) else ""
    )


def _swap_marks(cell: str) -> str:
    return cell.replace(".", "\0").replace(",", ".").replace("\0", ",")


def _bare(cell: str) -> str:
    bare = _UNIT.sub("", cell.translate(_SPELLING))
    if bare.endswith("-") or (bare.startswith("(") and bare.endswith(")")):
        return "-" + bare.strip("()-")  # A spreadsheet's accounting format.
    return bare
