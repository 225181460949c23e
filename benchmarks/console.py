"""The installed console on a pseudo-terminal, as Markdown. It needs Linux.

python benchmarks/console.py [capture] [people]
"""

from __future__ import annotations

import asyncio
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from textual.app import App, ComposeResult
from textual.widgets import DataTable

from authcore.access.context import SiteContext
from authcore.policy.person import Person
from authcore.policy.settings import Site
from authcore.store import people

sys.path.append(str(Path(__file__).parents[1]))
from harness.terminal import Terminal

Times = NDArray[np.float64]
HEADING = "\n| | processor, ms | clock, ms |\n|---|---|---|"
PEOPLE = 100_000
WATCHED_S = 12.0
# Told that the terminal can synchronize its output, Textual marks where each frame begins.
CAN_SYNCHRONIZE, FRAME = "\x1b[?2026;2$y", b"\x1b[?2026h"
BRAILLE = re.compile(rb"\xe2[\xa0-\xa3]")


def timed(terminal: Terminal, keys: str, then: str) -> Times:
    """The processor's and the clock's time from those keys until `then` is drawn."""
    before = terminal.cpu_s
    waited = terminal.send(keys, then)
    return np.array([terminal.cpu_s - before, waited])


def memory_mb(terminal: Terminal) -> int:
    status = Path(f"/proc/{terminal.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) >> 10


def row(what: str, *times: Times) -> str:
    def spread(seconds: Times) -> str:
        worst = f", at worst {max(seconds) * 1000:,.0f}" if len(seconds) > 1 else ""
        return f"{np.median(seconds) * 1000:,.0f}{worst}"

    return f"| {what} | {' | '.join(map(spread, np.transpose(times)))} |"


def record(terminal: Terminal) -> None:
    terminal.send("\r", then="They agree")
    terminal.send("\r", then="good beats")


def capture() -> Iterator[str]:
    """While a simulated person enrols at real speed, with the feedback running."""
    for size in ((80, 24), (200, 50)):
        with tempfile.TemporaryDirectory() as home:
            SiteContext.create(Site.load(home)).close()
            with Terminal(home, "tui", "--sensor", "simulated:Ada", size=size) as terminal:
                terminal.wait_for("Who are you enrolling")
                terminal.send(f"{CAN_SYNCHRONIZE}Ada", then="Ada")
                record(terminal)
                terminal.send("")
                before = terminal.cpu_s
                time.sleep(WATCHED_S)
                share = (terminal.cpu_s - before) / WATCHED_S
                frames = sum(bool(BRAILLE.search(frame)) for frame in terminal.drawn.split(FRAME))
                helped, cancelled = [], [timed(terminal, "q", then="Who are you enrolling")]
                for _ in range(5):
                    record(terminal)
                    for _ in range(4):
                        helped.append(timed(terminal, "\x1bOP", then="esc closes"))
                        time.sleep(0.3)
                        terminal.send("\r", then="Cancel")
                        time.sleep(0.3)
                    cancelled.append(timed(terminal, "q", then="Who are you enrolling"))
        rate = frames / WATCHED_S
        yield f"\nAt {size[0]}×{size[1]}: {rate:.1f} frames a second, on {share:.0%} of a core."
        yield HEADING
        yield row("F1 opens help", *helped)
        yield row("`q` cancels, and the page is back", *cancelled)


def crowd() -> Iterator[str]:
    """The People page. Its peer is Textual's own table, given the names with nothing to decrypt."""
    names = [f"Person {number:06}" for number in range(PEOPLE)]
    yield f"\nWith {PEOPLE:,} people:"
    yield HEADING
    with tempfile.TemporaryDirectory() as home:
        with SiteContext.create(Site.load(home)) as site, site.store.transaction("exclusive") as tx:
            people.add(tx, [Person(name, 0.0, badge=name[-6:].lstrip("0")) for name in names])
        with Terminal(home, "tui", size=(120, 40)) as terminal:
            terminal.wait_for("Who are you enrolling")
            opened = timed(terminal, "\x1bOS", then="Decrypting")
            found = timed(terminal, "\x1b[200~Person 054321\x1b[201~", then="▸.{0,80}Person 054321")
            listed = timed(terminal, "", then=f"1 of {PEOPLE:,} people")
            yield row("the page opens", opened)
            yield row("a whole name is found, while the list is read", found)
            yield row("everyone is decrypted and listed", opened + found + listed)
            terminal.send("\x15", then=f" {PEOPLE:,} people")
            searched, moved = [], []
            for _ in range(10):
                searched.append(timed(terminal, "7", then=f"of {PEOPLE:,} people"))
                time.sleep(0.2)
                searched.append(timed(terminal, "\x7f", then=f"(?<!of) {PEOPLE:,} people"))
                time.sleep(0.2)
            for number in range(1, 21):
                moved.append(timed(terminal, "\x1b[B", then=f"▸.{{0,80}}Person {number:06}"))
                time.sleep(0.2)
            yield row("a key narrows or widens the search", *searched)
            yield row("an arrow moves the cursor", *moved)
            memory = memory_mb(terminal)
    yield row("Textual's `DataTable` lists the same names", asyncio.run(peer(names)))
    yield f"\nPeak memory: {memory} MB."


async def peer(names: list[str]) -> Times:
    class Table(App[None]):
        def compose(self) -> ComposeResult:
            yield DataTable()

    async with Table().run_test(size=(120, 40)) as pilot:
        began, table = (
            np.array([time.process_time(), time.monotonic()]),
            pilot.app.query_one(DataTable),
        )
        table.add_columns("Name", "Status", "Badge")
        table.add_rows((name, "awaiting", name[-6:]) for name in names)
        await pilot.pause(0)
        await pilot.pause(0)
        return np.asarray(np.array([time.process_time(), time.monotonic()]) - began, float)


if __name__ == "__main__":
    parts = {"capture": capture, "people": crowd}
    for part in sys.argv[1:] or parts:
        for line in parts[part]():
            print(line, flush=True)
