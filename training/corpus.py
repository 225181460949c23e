"""The recordings that the ECG recipe reads, and which people may be used for what."""

import collections
import csv
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Literal

import authcore
from authcore import InputError
from authcore.evaluation.manifest import Manifest
from authcore.text import read_rows

Role = Literal["training", "calibration", "validation", "test"]
HELD_OUT_EVERY = 6
OWN_HELD_OUT_EVERY = 3


@dataclass(frozen=True)
class Entry:
    """One recording. `label` is "normal" for a healthy heart, and "noisy" for a poor signal."""

    source: Literal["ptbxl", "cinc2017", "own"]
    path: Path
    person: str
    day: str
    label: str
    role: Role

    def read(self, leads: int = 1) -> authcore.Signal:
        """Its lead I, or its leads I and II."""
        if leads == 2:
            return authcore.read(self.path, channel=["I", "II"])
        return authcore.read(self.path, channel=None if self.source == "own" else 0, modality="ecg")


def ptbxl(data: Path) -> list[Entry]:
    """The patients who were recorded on several days, and the others' normal recordings.

    Those with a normal ECG on several days are the nearest to a door's users, so none of them is
    trained on. Half serve to choose among recipes, and half only to test the chosen one.
    """
    columns = ("patient_id", "recording_date", "scp_codes", "filename_lr")
    rows = [
        (
            int(float(row["patient_id"])),
            row["recording_date"][:10],
            "'NORM'" in row["scp_codes"],
            row,
        )
        for row in _rows(data, "ptbxl/ptbxl_database.csv", columns)
    ]
    days, normal_days = collections.defaultdict(set), collections.defaultdict(set)
    for patient, day, normal, _ in rows:
        days[patient].add(day)
        normal_days[patient].update([day] if normal else [])
    tested = sorted(patient for patient in days if len(normal_days[patient]) > 1)
    roles: dict[int, Role] = {p: "test" if n % 2 else "validation" for n, p in enumerate(tested)}
    roles |= {p: "calibration" for p in days if len(days[p]) == 1 and p % HELD_OUT_EVERY == 0}
    return [
        Entry(
            "ptbxl",
            data / "ptbxl" / f"{row['filename_lr']}.hea",
            str(patient),
            day,
            "normal" if normal else "other",
            roles.get(patient, "training"),
        )
        for patient, day, normal, row in rows
        if normal or len(days[patient]) > 1
    ]


def cinc(data: Path) -> list[Entry]:
    """CinC 2017. It names nobody, so each recording is taken for a person."""
    return [
        Entry(
            "cinc2017",
            data / "cinc2017" / row["path"],
            row["path"],
            "",
            row["label"],
            "training" if index % HELD_OUT_EVERY else "calibration",
        )
        for index, row in enumerate(_rows(data, "cinc2017/labels.csv", ("path", "label")))
    ]


def own(manifest: Path) -> list[Entry]:
    """Recordings from someone's own sensor. A third of the people are kept to test on."""
    listed = Manifest.read(manifest)
    rows = [*listed.enrollments, *listed.probes]
    people = sorted({row.person for row in rows}, key=lambda name: zlib.crc32(name.encode()))
    tested = set(people[::OWN_HELD_OUT_EVERY])
    return [
        Entry(
            "own",
            r.path,
            r.person,
            r.session,
            "normal",
            "test" if r.person in tested else "training",
        )
        for r in rows
    ]


def write_manifest(path: Path, entries: Sequence[Entry]) -> Path:
    """List the recordings as `authcore evaluate` reads them."""
    folder = path.parent.resolve()
    paths = [Path(os.path.relpath(entry.path.resolve(), folder)).as_posix() for entry in entries]
    rows = [(name, entry.person, entry.day) for name, entry in zip(paths, entries, strict=True)]
    write_csv(path, [("path", "person", "session"), *rows])
    return path


def write_csv(path: Path, rows: Sequence[Sequence[str]]) -> None:
    """Write a table whose first row is its header."""
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)


def is_inside(name: str) -> bool:
    """Whether a path from a downloaded list stays in the folder that it is relative to."""
    path = PurePosixPath(name.replace("\\", "/"))
    return not path.is_absolute() and ".." not in path.parts


def _rows(data: Path, name: str, columns: tuple[str, ...]) -> list[dict[str, str]]:
    if not (data / name).is_file():
        raise InputError(f"{data / name} does not exist; run `python -m training fetch {data}`.")
    return [row for _, row in read_rows(data / name, columns)]
