"""Tables of labelled events."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from authcore import InputError, read_rows

_TIMES = ("onset_s", "duration_s")
_SECONDS = re.compile(r"\+?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?( ?s)?", re.IGNORECASE)


@dataclass(frozen=True)
class LabelledEvent:
    """A stretch of true activity, in seconds, and the `line` of the table that names it."""

    start: float
    end: float
    line: int


def read_events(table: Path) -> dict[Path, list[LabelledEvent]]:
    """The events of each recording, from a CSV of path, onset_s and duration_s."""
    rows = read_rows(table, ("path", *_TIMES))
    if not rows:
        raise InputError(f"{table} lists no events; add a row for each.")
    # Beside decimal points, a comma might separate thousands.
    has_points = any("." in row[column] for _, row in rows for column in _TIMES)
    events: dict[Path, list[LabelledEvent]] = {}
    for line, row in rows:
        if not row["path"]:
            raise InputError(f"{table}, line {line} has no path; name the recording on every row.")
        for column in _TIMES:
            if not _SECONDS.fullmatch(row[column]) or (has_points and "," in row[column]):
                raise InputError(
                    f"{table}, line {line}: {column} is {row[column]!r}; "
                    "write a number of seconds, such as 4.5."
                )
        onset, duration = (float(row[column].rstrip("sS").replace(",", ".")) for column in _TIMES)
        path = table.parent / row["path"].replace("\\", "/")
        events.setdefault(path, []).append(LabelledEvent(onset, onset + duration, line))
    return events
