"""The picture that explains a retry: each step's work, and the epochs that were kept."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from authcore.recognition.inspection import Inspection
from authcore.signal import Epochs, FloatArray, Signal, Span

_MOST_EPOCHS = 300
_MOST_CHANNELS = 16
_MOST_LEADS = 3
_STRETCH_S = 1.5
_REACH = 3
_TITLE: dict[str, Any] = {"loc": "left", "fontsize": 10, "pad": 2, "parse_math": False}
_MARKS = (("tab:red", "//"), ("tab:orange", "\\\\"), ("tab:purple", "xx"), ("tab:brown", ".."))
_DASHES = ("--", ":", "-.")
_LEGEND = {"loc": "upper left", "bbox_to_anchor": (1.005, 1), "frameon": False, "fontsize": 8}


def draw(inspection: Inspection, title: str) -> Figure:
    """A row for each stage that did something, then every channel, then the epochs."""
    stages, result = _changed_stages(inspection.stages), inspection.result
    epochs = result.epochs if result.epochs and result.epochs.reasons else None
    heights = [1.0] * len(stages)
    if len(result.channels) > 1:
        heights += [0.6 + 0.22 * min(len(result.channels), _MOST_CHANNELS)] * 2
    timed = len(heights)
    if epochs:
        heights += [2.2] * min(len(epochs.channels), _MOST_LEADS)
    figure = Figure(figsize=(13, 0.9 + 1.25 * sum(heights)), layout="constrained")
    verdict = "usable" if inspection.usable else f"not usable ({inspection.retry})"
    figure.suptitle(textwrap.fill(f"{title}: {verdict}", 130), parse_math=False)
    rows = figure.subplots(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    before = None
    for axes, (name, signal) in zip(rows, stages, strict=False):
        _stage(axes, before, signal)
        axes.set_title(name, **_TITLE)
        before = signal
    if timed > len(stages):
        _channels(rows[timed - 2], stages[0][1], "input")
        _channels(rows[timed - 1], result, "result")
    for axes in rows[:timed]:
        axes.set_xlim(0, result.seconds or 1)
        axes.tick_params(labelbottom=axes is rows[timed - 1], labelsize=8)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(**_LEGEND)
    rows[timed - 1].set_xlabel("seconds")
    if epochs:
        for channel, axes in enumerate(rows[timed:]):
            _epochs(axes, epochs, channel, "beat" if "beats" in result.events else "epoch")
    return figure


def _changed_stages(stages: Sequence[tuple[str, Signal]]) -> list[tuple[str, Signal]]:
    """The stages with their titles. One that changed nothing is only named, in the row above."""
    name, first = stages[0]
    rows = [(f"{name} ({first.channels[0]})", first)]
    for name, signal in stages[1:]:
        title, before = rows[-1]
        same = signal.samples is before.samples and signal.rejected == before.rejected
        if same and signal.epochs is before.epochs and list(signal.events) == list(before.events):
            rows[-1] = (f"{title}; {name} changed nothing", before)
        else:
            rows.append((name, signal))
    return rows


def _stage(axes: Axes, before: Signal | None, signal: Signal) -> None:
    if before and before.samples is not signal.samples:
        # Centred on the result, since a converter's offset would flatten both traces.
        shift = np.median(signal.samples[0]) - np.median(before.samples[0])
        _trace(axes, before.samples[0] + shift, before.rate_hz, color="0.75", label="before")
        _trace(axes, signal.samples[0], signal.rate_hz, label="after")
    else:
        _trace(axes, signal.samples[0], signal.rate_hz)
    for event, times in signal.events.items():
        if not before or event not in before.events:
            at = np.clip(
                np.round(times * signal.rate_hz).astype(int), 0, signal.samples.shape[1] - 1
            )
            axes.plot(
                times, signal.samples[0, at], "k.", markersize=4, label=f"{event} ({len(times)})"
            )
    _spans(axes, signal.rejected, first=len(before.rejected) if before else 0)
    axes.set_ylabel(signal.unit, parse_math=False)
    low, high = _usual_range(signal, 0)
    if low < high:
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))


def _usual_range(signal: Signal, channel: int) -> tuple[float, float]:
    """A channel's range, but for what is so far outside it that the rest would look flat."""
    whole, usable = signal.samples[channel], signal.usable
    if not len(whole):
        return 0.0, 0.0
    values = whole[usable] if usable.any() else whole
    starts = np.arange(0, len(values), max(round(_STRETCH_S * signal.rate_hz), 1))
    lows, highs = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    reach = _REACH * (np.median(highs - lows) or np.ptp(whole))
    low = max(whole.min(), np.quantile(lows, 0.25) - reach)
    return float(low), float(min(whole.max(), np.quantile(highs, 0.75) + reach))


def _channels(axes: Axes, signal: Signal, title: str) -> None:
    """Each channel on its own scale, since any of them may be the cause of a span or a retry."""
    names = signal.channels[:_MOST_CHANNELS]
    for row, values in enumerate(signal.samples[:_MOST_CHANNELS]):
        low, high = _usual_range(signal, row)
        level = (np.clip(values, low, high) - (low + high) / 2) / (high - low or 1)
        _trace(axes, level - row, signal.rate_hz)
    _spans(axes, signal.rejected)
    axes.set_yticks(-np.arange(len(names)), names, parse_math=False)
    shown = "every channel" if names == signal.channels else f"the first {len(names)} channels"
    axes.set_title(f"{title}, {shown}", **_TITLE)


def _trace(
    axes: Axes, values: FloatArray, rate_hz: float, *, color: str = "tab:blue", label: str = ""
) -> None:
    times = np.arange(len(values)) / rate_hz
    axes.plot(times, values, color=color, linewidth=0.7, label=label)


def _spans(axes: Axes, spans: tuple[Span, ...], first: int = 0) -> None:
    """The spans from the `first` on. The earlier ones give each reason one colour in every row."""
    marks = dict(zip(dict.fromkeys(span.reason for span in spans), itertools.cycle(_MARKS)))
    spans = spans[first:]
    for reason in dict.fromkeys(span.reason for span in spans):
        colour, hatch = marks[reason]
        axes.broken_barh(
            [(span.start, span.end - span.start) for span in spans if span.reason == reason],
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color=colour,
            hatch=hatch,
            alpha=0.25,
            label=f"left out: {reason}",
        )


def _epochs(axes: Axes, epochs: Epochs, channel: int, noun: str) -> None:
    times = np.arange(epochs.samples.shape[2]) / epochs.rate_hz
    looks = zip(itertools.cycle(colour for colour, _ in _MARKS), itertools.cycle(_DASHES))
    for reason in [*dict.fromkeys(filter(None, epochs.reasons)), None]:
        chosen = epochs.samples[[why == reason for why in epochs.reasons], channel]
        colour, dashes = next(looks) if reason else ("tab:blue", "-")
        lines = [
            np.column_stack([times, cut]) for cut in chosen[:: len(chosen) // _MOST_EPOCHS + 1]
        ]
        verdict = f"dropped: {reason}" if reason else "kept"
        label = f"{verdict} ({len(chosen)})"
        axes.add_collection(
            LineCollection(
                lines, linewidths=0.8, alpha=0.6, label=label, colors=colour, linestyles=dashes
            )
        )
    axes.autoscale()
    if epochs.kept.any():  # One huge artifact must not squash the rest.
        kept = epochs.samples[epochs.kept, channel]
        margin = 0.5 * float(np.ptp(kept)) or 1.0
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, kept.min() - margin), min(high, kept.max() + margin))
    axes.set_title(f"{noun}s of {epochs.channels[channel]}, overlaid", **_TITLE)
    axes.set_xlabel(f"seconds within the {noun}")
    axes.tick_params(labelsize=8)
    axes.legend(**_LEGEND)
