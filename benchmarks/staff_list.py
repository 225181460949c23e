"""What a large staff list costs on SQLite: python benchmarks/staff_list.py [PEOPLE]

The peer is a plain SQLite table, filled from the same file with no check and no encryption.
"""

import csv
import sqlite3
import sys
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from running import table
from store_sites import scratch

from authcore import Engine


def write_list(path: Path, count: int, renamed: int) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["Employee ID", "First name", "Last name", "Badge", "Groups", "End date"])
        for n in range(count):
            last = f"{'Roy' if n < renamed else 'Li'} {n // 2}"
            writer.writerow([n, "Wei", last, 10**6 + n, "staff", f"{2090 + n % 9}-06-30"])


def plain_table(path: Path) -> None:
    with path.open() as file, closing(sqlite3.connect(path.with_suffix(".db"))) as db, db:
        db.execute("CREATE TABLE staff (id UNIQUE, first, last, badge UNIQUE, groups, expires)")
        db.executemany("INSERT INTO staff VALUES (?, ?, ?, ?, ?, ?)", csv.reader(file))


def timed(work: Callable[[], object]) -> str:
    began = time.process_time()
    work()
    return f"{time.process_time() - began:.1f} s"


def main(count: int) -> None:
    with scratch() as folder, Engine.create(folder / "home") as engine:
        first, later, staff = folder / "first.csv", folder / "later.csv", engine.staff
        write_list(first, count, 0)
        write_list(later, count, count // 100)
        engine.groups.add("staff")
        steps: dict[str, Callable[[], object]] = {
            "a plain SQLite table": lambda: plain_table(first),
            "import": lambda: staff.import_file(first),
            "update, with 1% renamed": lambda: staff.import_file(later, update=True),
            "export": staff.export,
        }
        table(
            (f"{count:,} people", "processor time"),
            ((name, timed(work)) for name, work in steps.items()),
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100_000)
