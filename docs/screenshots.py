"""Redraw docs/images from the real console and kiosk, with simulated people in a throwaway store.

python docs/screenshots.py
"""

from __future__ import annotations

import asyncio
import contextlib
import html
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from rich.cells import cell_len

from authcore.sensing.choice import choose_sensor
from authcore.tui.console.session import SIMULATOR
from authcore.tui.kiosk.app import KioskApp
from authcore.tui.kiosk.door import Door, Timing
from authcore.tui.kiosk.session import Kiosk

sys.path.extend(str(Path(__file__).parents[1] / folder) for folder in ("", "tests"))
from support.console import Operator, console_at, operating
from support.simulated import heartbeat, write_csv
from support.sites import Bench

IMAGES = Path(__file__).with_name("images")
SIZE = 120, 34
STAFF = (
    "Alan Turing", "Barbara Liskov", "Claude Shannon", "Donald Knuth", "Emmy Noether",
    "Frances Allen", "Grace Hopper", "Hedy Lamarr", "José Celestino Mutis", "Karen Spärck Jones",
    "Lise Meitner", "Niels Bohr", "Radia Perlman", "Sophie Germain", "Willem Einthoven",
)  # fmt: skip
_RUN = re.compile(r'<text class="([^"]+)" x="([\d.]+)" y="([\d.]+)"[^>]*>([^<]*)</text>')
_CELL = 12.2, 24.4
_BASELINE = 18.5
_DOTS = ((0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (0, 3), (1, 3))


def populate(site: Bench) -> None:
    """A morning's use: people come and go, and someone tries to pass for Grace."""
    site.enroll(*STAFF)
    for number, name in enumerate(STAFF):
        site.roster.set(name, badge=str(4100 + 7 * number))
    site.roster.set("Donald Knuth", disabled=True)
    site.roster.set("Hedy Lamarr", pin="1914", exempt_until="2031-03-14")
    site.roster.set("Grace Hopper", pin="1906", doors="main, lab", hours="Mon-Fri 07:00-19:00")
    for visitor in ["Grace Hopper"] * 3 + ["an impostor"] * 5:
        site.time += 420
        site.visit(visitor, claimed="Grace Hopper")


def shaken(folder: Path) -> Path:
    """A recording in which the electrodes slip for a second."""
    signal = heartbeat("Ada Lovelace", 3)
    times = np.arange(signal.samples.shape[1]) / signal.rate_hz
    slip = np.where((times > 3.3) & (times < 4.3), np.nan, 0.1 * np.sin(2 * np.pi * 50 * times))
    return write_csv(folder / "monday.csv", signal.replace(samples=signal.samples + slip))


async def save(operator: Operator, name: str, title: str = "authcore tui") -> None:
    await operator.pilot.pause(0.2)
    svg = operator.app.export_screenshot(title=title, simplify=True)
    (IMAGES / f"{name}.svg").write_text(on_the_grid(svg), encoding="utf-8")


async def console(site: Bench) -> None:
    async with operating(console_at(site.home, site.clock), size=SIZE) as operator:
        operator.app.session.source = SIMULATOR
        await operator.submit("Ada Lovelace", then="They agree")
        await operator.press("enter")
        await operator.until(lambda: re.search(r"1[4-9] of \d+ good beats", operator.screen))
        await save(operator, "enroll")
        await operator.sees("PIN again")
        await operator.press("escape", then="Ada Lovelace is enrolled")
        await operator.press("escape")
        await operator.rests()

        await operator.press("f3", then="Who do they say they are?")
        await operator.submit("Ada Lovelace", then="Accepted")
        await save(operator, "verify")
        await operator.press("escape")
        await operator.rests()

        await operator.press("f4", then="▸ Ada Lovelace")
        await operator.press(*["down"] * (STAFF.index("Grace Hopper") + 1), then="✗ reject")
        await save(operator, "people")

        await operator.press("f6", then="Open a recording")
        await operator.press("enter", then="Rate, Hz")
        await operator.submit(str(shaken(site.home)), then="beats found")
        await save(operator, "inspect")


async def kiosk(site: Bench) -> None:
    settings, registry = site.context.site, site.context.registry
    sensor = choose_sensor(settings, registry, "simulated:Alan Turing")
    with contextlib.closing(Kiosk(Door(site.engine, sensor, Timing()))) as running:
        async with KioskApp(running).run_test(size=SIZE) as pilot:
            visitor = Operator(pilot)
            await visitor.sees("badge")
            await pilot.press(*"4100", "enter")
            await visitor.until(lambda: running.view().stage == "result")
            await save(visitor, "kiosk", "authcore kiosk")


def on_the_grid(svg: str) -> str:
    """Make an exported screen look the same in any viewer, with no font to fetch.

    Few monospaced fonts have braille, and a borrowed glyph has another width, which tears a trace
    apart. So braille becomes dots, and every other character gets a position of its own.
    """

    def placed(run: re.Match[str]) -> str:
        style, x, y, (width, height) = run[1], float(run[2]), float(run[3]), _CELL
        letters, dots = [], []
        for char in html.unescape(run[4]):
            if "\u2800" <= char <= "\u28ff":
                dots += [
                    f"M{x + (column + 0.2) * width / 2:.1f} "
                    f"{y - _BASELINE + (row + 0.2) * height / 4:.1f}h4v4h-4z"
                    for bit, (column, row) in enumerate(_DOTS)
                    if ord(char) >> bit & 1
                ]
            elif not char.isspace():
                letters.append(f'<tspan x="{x:.1f}">{html.escape(char)}</tspan>')
            x += width * cell_len(char)
        text = f'<text class="{style}" y="{y}">{"".join(letters)}</text>' if letters else ""
        return text + (f'<path class="{style}" d="{"".join(dots)}"/>' if dots else "")

    svg = re.sub(r"@font-face \{.*?\}", "", svg, flags=re.DOTALL)
    fonts = '"DejaVu Sans Mono", Menlo, Consolas, monospace'
    return _RUN.sub(placed, svg.replace("Fira Code, monospace", fonts))


def main() -> None:
    IMAGES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        site = Bench(Path(folder, "site"))
        with site.context:
            populate(site)
            asyncio.run(console(site))
            asyncio.run(kiosk(site))


if __name__ == "__main__":
    main()
