"""Tables of text."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import authcore
from authcore import ReadRequest, Signal
from authcore_formats.assembly import assemble
from authcore_formats.channels import choose, kind_of
from authcore_formats.limits import parsing


@dataclass(frozen=True)
class TableReader:
    """CSV with a header row, and time in seconds."""

    suffixes: ClassVar[tuple[str, ...]] = ("*",)

    def __call__(self, request: ReadRequest) -> Signal:
        header, *lines = authcore.read_text(request.path).split("\n")
        names = header.split(",")
        with parsing(request.path, "CSV"):
            columns = np.genfromtxt(lines, delimiter=",", ndmin=2).T
            rate_hz = None
            if kind_of(names[0]) == "time":
                rate_hz = round(float(1 / np.median(np.diff(columns[0]))), 3)
                names, columns = names[1:], columns[1:]
            chosen = choose(request, names)
            rows = [columns[index] for index in chosen]
        return assemble(request, rows, rate_hz=rate_hz, names=[names[i] for i in chosen])
