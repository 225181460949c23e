"""Normalized beats, drawn over one another."""

from __future__ import annotations

import itertools
from typing import ClassVar

import numpy as np
from rich.segment import Segment
from textual.strip import Strip

from authcore.signal import Epochs, FloatArray
from authcore.tui import braille
from authcore.tui.canvas import Canvas

_MOST = 40


class Overlay(Canvas):
    """The kept epochs faintly, and their median brightly."""

    COMPONENT_CLASSES: ClassVar[set[str]] = {"overlay--median"}

    _curves: FloatArray = np.empty((0, 0))

    def show(self, epochs: Epochs | None, channel: int = 0) -> None:
        """Draw one channel of these."""
        self._curves = np.empty((0, 0))
        if epochs is not None:
            self._curves = epochs.samples[epochs.kept, min(channel, len(epochs.channels) - 1)]
        self.redraw()

    def draw(self, width: int, height: int) -> list[Strip]:
        if not (self._curves.size and width and height):
            return []
        curves = self._curves[:: -(-len(self._curves) // _MOST)]
        edges = np.linspace(0, curves.shape[1] - 1, 2 * width + 1)
        limits = braille.limits_of(curves, curves)
        median, *others = (
            braille.draw(*braille.envelope(curve, edges), limits, height)
            for curve in (np.median(self._curves, axis=0), *curves)
        )
        # A cell has one colour, so where the median passes it has the cell to itself.
        rows = braille.characters(np.where(median > 0, median, np.bitwise_or.reduce(others)))
        styles = self.rich_style, self.get_component_rich_style("overlay--median")
        strips = []
        for row, bright in zip(rows, median > 0, strict=True):
            cuts = [0, *(np.flatnonzero(np.diff(bright)) + 1).tolist(), width]
            runs = (Segment(row[a:b], styles[int(bright[a])]) for a, b in itertools.pairwise(cuts))
            strips.append(Strip(runs, width))
        return strips
