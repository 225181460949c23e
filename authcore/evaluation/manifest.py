"""The list of recordings to evaluate or calibrate on."""

import contextlib
import functools
import itertools
import os
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from authcore.errors import InputError
from authcore.text import read_rows

Lines = Sequence[tuple[int, dict[str, str]]]

_COLUMNS = ("path", "person", "session")
_ROLES = {"enroll": True, "enrol": True, "probe": False}
_DATE_FORMATS = ("%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%d %B %Y")


@dataclass(frozen=True)
class Row:
    """One recording. `key` is its path as the manifest gives it."""

    key: str
    path: Path
    person: str
    session: str

    @property
    def time(self) -> float | None:
        """Its session in seconds since the epoch, if that is an ISO date or time."""
        try:
            moment = datetime.fromisoformat(self.session)
        except ValueError:
            return None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


@dataclass(frozen=True)
class Manifest:
    """The rows that are enrolled, and those that are tried against them.

    With `all_pairs`, every row is both, and each is enrolled on its own.
    """

    path: Path
    enrollments: tuple[Row, ...]
    probes: tuple[Row, ...]
    all_pairs: bool = False

    @classmethod
    def read(
        cls, path: Path, *, enroll_sessions: int | None = None, all_pairs: bool = False
    ) -> Self:
        """A CSV of `path,person,session` and perhaps `role`, with paths relative to it.

        Without roles, each person's first row is enrolled, or their first `enroll_sessions`.
        """
        if enroll_sessions is not None and (enroll_sessions < 1 or all_pairs):
            raise InputError("--enroll-sessions must be 1 or more, and without --all-pairs.")
        lines = read_rows(path, _COLUMNS)
        rows = list(_rows(path, lines))
        if all_pairs:
            manifest = cls(path, tuple(rows), tuple(rows), all_pairs)
            enough = len(rows) > len(manifest.people)
        else:
            roles = _roles(path, lines, enroll_sessions) or _firsts(rows, enroll_sessions)
            enrollments = tuple(itertools.compress(rows, roles))
            probes = tuple(row for row, enrolls in zip(rows, roles, strict=True) if not enrolls)
            manifest, enough = cls(path, enrollments, probes), bool(enrollments and probes)
        if not enough or len(manifest.people) < 2:
            later = "a later session" if enroll_sessions else "a second recording"
            raise InputError(f"{path} needs at least two people, and {later} of one; add rows.")
        return manifest

    @functools.cached_property
    def references(self) -> list[list[Row]]:
        if self.all_pairs:
            return [[row] for row in self.enrollments]
        return _grouped(self.enrollments, "person")

    @functools.cached_property
    def people(self) -> list[str]:
        """Everyone in it, the enrolled first."""
        return list(dict.fromkeys(row.person for row in (*self.enrollments, *self.probes)))

    @functools.cached_property
    def owners(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Where in `people` the person of each probe is, and that of each reference."""
        places = {name: place for place, name in enumerate(self.people)}
        probers = np.array([places[row.person] for row in self.probes])
        return probers, np.array([places[rows[0].person] for rows in self.references])

    def sessions_of(self, person: str) -> list[list[Row]]:
        """One person's probes by session, in the order of their dates if all have one."""
        sessions = _grouped([row for row in self.probes if row.person == person], "session")
        if all(rows[0].time is not None for rows in sessions):
            sessions.sort(key=lambda rows: rows[0].time or 0)
        return sessions


def _grouped(rows: Sequence[Row], field: str) -> list[list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(getattr(row, field), []).append(row)
    return list(groups.values())


def _rows(path: Path, lines: Lines) -> Iterator[Row]:
    seen: dict[Path, int] = {}
    # With no session at all, every recording is of one; a single blank would pass for another.
    needed = _COLUMNS if any(cells["session"] for _, cells in lines) else _COLUMNS[:2]
    dates = _iso_dates({_label(cells["session"]) for _, cells in lines})
    for line, cells in lines:
        empty = [name for name in needed if not cells[name]]
        if empty:
            raise InputError(f"{path}, line {line} has no {empty[0]}; fill it in.")
        odd = [name for name in _COLUMNS[1:] if not _label(cells[name]).isprintable()]
        if odd:
            problem = f"has an invisible character in its {odd[0]}"
            raise InputError(f"{path}, line {line} {problem}; retype it.")
        file = path.parent / cells["path"].replace("\\", "/")
        if not os.path.isfile(file) and os.path.isfile(f"{file}.hea"):  # noqa: PTH113
            file = Path(f"{file}.hea")  # As a PhysioNet RECORDS file lists them.
        if not os.path.isfile(file):  # noqa: PTH113
            raise InputError(f"{path}, line {line}: {file} does not exist; check the path.")
        earlier = seen.setdefault(file.resolve(), line)
        if earlier != line:
            raise InputError(f"{path}, line {line} repeats the file of line {earlier}; delete it.")
        session = _label(cells["session"])
        yield Row(cells["path"], file, _label(cells["person"]), dates.get(session, session))


def _iso_dates(sessions: set[str]) -> dict[str, str]:
    """The sessions as ISO dates, if a spreadsheet has respelled them and they read only one way."""
    readings = []
    for form in _DATE_FORMATS:
        with contextlib.suppress(ValueError):
            readings.append({s: datetime.strptime(s, form).isoformat() for s in sessions})
    return readings[0] if readings and all(each == readings[0] for each in readings) else {}


def _roles(path: Path, lines: Lines, enroll_sessions: int | None) -> list[bool]:
    """Whether each row is enrolled, if a `role` column says so."""
    roles = {line: cells.get("role", "").casefold() for line, cells in lines}
    if not _ROLES.keys() & set(roles.values()):
        return []  # A column of that name may be about something else, such as people's jobs.
    if enroll_sessions:
        raise InputError(f"{path} has roles, which say what is enrolled; drop --enroll-sessions.")
    for line, role in roles.items():
        if role not in _ROLES:
            raise InputError(f"{path}, line {line} has no known role; write enroll or probe.")
    return [_ROLES[role] for role in roles.values()]


def _firsts(rows: Sequence[Row], sessions: int | None) -> list[bool]:
    """Whether each row is its person's first, or is in one of their first `sessions`."""
    places: dict[str, dict[object, int]] = {}
    enrolled = []
    for row in rows:
        own = places.setdefault(row.person, {})
        place = own.setdefault(row.session if sessions else row, len(own))
        enrolled.append(place < (sessions or 1))
    return enrolled


def _label(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())
