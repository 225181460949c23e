"""Kills, a full disk and racing attempts: python benchmarks/store_durability.py [KILLS]

It stops with an error if the store ever fails to open, is half changed, or loses something that
was acknowledged. The full disk needs `unshare`.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from running import table
from store_sites import make_site, run_module, scratch, server

Databases = dict[str, Callable[[], str | None]]
Rows = Iterator[list[object]]
OPERATIONS = ("enroll", "remove", "rotate", "restore")
RACERS, RACES = 16, 10


def kills(folder: Path, databases: Databases, count: int) -> Rows:
    for name, new in databases.items():
        tally = run_module("crashes", folder / f"kills {name}", count, *filter(None, [new()]))
        killed = [tally.get(f"{operation} killed", 0) for operation in OPERATIONS]
        yield [name, sum(killed), *killed, sum(tally.values()) - sum(killed)]


def full_disk(folder: Path) -> Rows:
    (folder / "disk").mkdir()
    tally = run_module(
        "full_disk", folder / "disk", prefix=("unshare", "--map-root-user", "--mount")
    )
    yield [tally["done"], tally["failed"], tally.get("accepted without an audit entry", False)]


def races(folder: Path, databases: Databases) -> Rows:
    for name, new in databases.items():
        compared = []
        for race in range(RACES):
            home = folder / f"race {name} {race}"
            make_site(home, ["a"], url=new())
            compared.append(sum(scored for _, scored in run_module("race", home, "a", RACERS)))
        yield [name, RACES, min(compared), max(compared)]


def main(count: int = 1000) -> None:
    with scratch() as folder, server() as postgresql:
        databases: Databases = {"SQLite": lambda: None, "PostgreSQL": postgresql.new_database}
        header = ["database", "kills", *(f"in {name}" for name in OPERATIONS), "finished first"]
        table(header, kills(folder, databases, count))
        table(["changes on a full disk: made", "refused", "let in unaudited"], full_disk(folder))
        header = ["database", f"races of {RACERS}", "fewest comparisons", "most"]
        table(header, races(folder, databases))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
