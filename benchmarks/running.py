"""What any benchmark may need: the folder of recordings, and a table for its results."""

import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path


def data() -> Path:
    """The folder of real recordings."""
    if not (folder := os.environ.get("AUTHCORE_TEST_DATA")):
        sys.exit("Set AUTHCORE_TEST_DATA to the folder of real recordings.")
    return Path(folder)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table as its rows arrive. A float is a rate."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{cell:.1%}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
