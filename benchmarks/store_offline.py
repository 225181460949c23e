"""Doors that work offline: python benchmarks/store_offline.py [FAULTS [PEOPLE]]

It stops with an error if an audit entry is ever lost or doubled, or if a door lets in someone whose
removal it had received. `harness/outages.py` says how the faults are dealt.
"""

import itertools
import sqlite3
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from running import table
from store_sites import Cable, heartbeat, make_site, run_module, scratch, server

from authcore import Engine

Rows = Iterator[list[object]]
VISITORS = [f"visitor {number}" for number in range(10)]
_SITTINGS = itertools.count(1)


def timed(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def visit(engine: Engine) -> float:
    sitting = next(_SITTINGS)
    name = VISITORS[sitting % len(VISITORS)]
    probe = heartbeat(name, sitting, 8)
    return timed(lambda: engine.verify(name, probe))


def make_door(desk: Engine, home: Path, cable: Cable) -> Engine:
    desk.keys.add_key_file(home / "authcore.key", home.name)
    (home / "authcore.toml").write_text(f'[store]\nurl = "{cable.url}"\noffline_hours = 24\n')
    return Engine.open(home)


def delays(desk: Engine, door: Engine, cable: Cable) -> Rows:
    def median(engine: Engine) -> float:
        return statistics.median(visit(engine) for _ in range(21))

    yield ["a decision on the server, without a copy", f"{1000 * median(desk):.0f} ms"]
    before, usual = cable.messages, median(door)
    messages = (cable.messages - before) // 21
    yield ["with a copy, online", f"{1000 * usual:.0f} ms"]
    cable.cut()
    yield ["offline", f"{1000 * median(door):.0f} ms"]
    frozen = []
    for point in range(0, messages, 4):
        cable.mend()
        door.store.sync()
        cable.plan(cable.freeze, after=point)
        frozen.append(visit(door))
    cable.mend()
    where = f"the server freezes at each of {len(frozen)} points of a decision: the longest delay"
    yield [where, f"{max(frozen) - usual:.2f} s"]


def following(desk: Engine, door: Engine, cable: Cable, total: int) -> Rows:
    def synced(label: str) -> list[object]:
        before, seconds = cable.bytes_to_door, timed(door.store.sync)
        return [label, f"{seconds:.2f} s, {(cable.bytes_to_door - before) / 1000:,.0f} kB"]

    def people_in_copy() -> int:
        with closing(sqlite3.connect(door.site.copy_file)) as copy:
            return int(copy.execute("SELECT count(*) FROM person_keys").fetchone()[0])

    def await_removal(count: int) -> None:
        while people_in_copy() == count:
            time.sleep(0.05)

    yield synced(f"the first copy of {total:,} people")
    desk.roster.set(VISITORS[0], doors="main")
    yield synced("following one change")
    waits = []
    with door.store.syncing():
        for number in range(total - 5, total):
            count = people_in_copy()
            desk.roster.remove(f"person {number}")
            waits.append(timed(lambda: await_removal(count)))  # noqa: B023
    yield ["a removal reaches a kiosk's copy: the longest of five", f"{max(waits):.1f} s"]


def main(faults: int = 500, total: int = 100_000) -> None:
    with scratch() as folder:
        if faults:
            tally = run_module("outages", folder / "outages", faults)
            table(list(tally), [list(map(str, tally.values()))])
        if total:
            with server() as postgresql, Cable(url := postgresql.new_database()) as cable:
                make_site(folder / "desk", VISITORS, total, url)
                with (
                    Engine.open(folder / "desk") as desk,
                    make_door(desk, folder / "door", cable) as door,
                ):
                    table(
                        ["", ""],
                        itertools.chain(
                            following(desk, door, cable, total), delays(desk, door, cable)
                        ),
                    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
