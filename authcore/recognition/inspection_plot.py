"""The picture that explains a retry: each step's work, and the epochs that were kept."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from authcore.recognition.inspection import Inspection
from authcore.signal import Epochs, Signal, Span

_COLUMNS = 3000
_MOST_EPOCHS = 300
_MARKS = (("tab:red", "//"), ("tab:orange", "\\\\"), ("tab:purple", "xx"), ("tab:brown", ".."))
_DASHES = ("--", ":", "-.")
_LEGEND = {"loc": "upper left", "bbox_to_anchor": (1.005, 1), "frameon": False, "fontsize": 8}


def draw(inspection: Inspection, title: str) -> Figure:
    """One row for each stage, showing its first channel over the stage before, then the epochs."""
    stages, epochs = inspection.stages, inspection.result.epochs
    heights = [1.0] * len(stages) + ([2.2] if epochs and epochs.reasons else [])
    figure = Figure(figsize=(13, 0.9 + 1.25 * sum(heights)), layout="constrained")
    verdict = "usable" if inspection.usable else f"not usable ({inspection.retry})"
    figure.suptitle(f"{title}: {verdict}", parse_math=False, wrap=True)
    rows = figure.subplots(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    before = None
    for axes, (name, signal) in zip(rows, stages, strict=False):
        _stage(axes, name, before, signal)
        axes.tick_params(labelbottom=axes is rows[len(stages) - 1], labelsize=8)
        before = signal
    rows[len(stages) - 1].set_xlabel("seconds")
    if epochs and epochs.reasons:
        _epochs(rows[-1], epochs)
    return figure


def _stage(axes: Axes, name: str, before: Signal | None, signal: Signal) -> None:
    if before and before.samples is not signal.samples:
        # Centred on the result, since a converter's offset would flatten both traces.
        shift = np.median(signal.samples[0]) - np.median(before.samples[0])
        _trace(axes, before, float(shift), color="0.75", label="before")
        _trace(axes, signal, color="tab:blue", label="after")
    else:
        _trace(axes, signal, color="tab:blue")
    for event, times in signal.events.items():
        if not before or event not in before.events:
            at = np.clip(
                np.round(times * signal.rate_hz).astype(int), 0, signal.samples.shape[1] - 1
            )
            axes.plot(
                times, signal.samples[0, at], "k.", markersize=4, label=f"{event} ({len(times)})"
            )
    _spans(axes, signal.rejected[len(before.rejected) if before else 0 :])
    axes.set_title(name, loc="left", fontsize=10, pad=2)
    axes.set_ylabel(signal.unit, parse_math=False)
    axes.set_xlim(0, signal.seconds or 1)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**_LEGEND)


def _trace(axes: Axes, signal: Signal, shift: float = 0, *, color: str, label: str = "") -> None:
    values = signal.samples[0] + shift
    times = np.arange(len(values)) / signal.rate_hz
    if len(values) > 8 * _COLUMNS:  # Each column's extremes, so that no spike is lost.
        starts = np.linspace(0, len(values), _COLUMNS, endpoint=False).astype(int)
        extremes = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        times, values = times[starts].repeat(2), np.column_stack(extremes).ravel()
    axes.plot(times, values, color=color, linewidth=0.7, label=label)


def _spans(axes: Axes, spans: tuple[Span, ...]) -> None:
    reasons = dict.fromkeys(span.reason for span in spans)
    for reason, (colour, hatch) in zip(reasons, itertools.cycle(_MARKS)):
        axes.broken_barh(
            [(span.start, span.end - span.start) for span in spans if span.reason == reason],
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color=colour,
            hatch=hatch,
            alpha=0.25,
            label=f"left out: {reason}",
        )


def _epochs(axes: Axes, epochs: Epochs) -> None:
    times = np.arange(epochs.samples.shape[2]) / epochs.rate_hz
    looks = zip(itertools.cycle(colour for colour, _ in _MARKS), itertools.cycle(_DASHES))
    for reason in [*dict.fromkeys(filter(None, epochs.reasons)), None]:
        chosen = epochs.samples[[why == reason for why in epochs.reasons], 0]
        colour, dashes = next(looks) if reason else ("tab:blue", "-")
        lines = [
            np.column_stack([times, cut]) for cut in chosen[:: len(chosen) // _MOST_EPOCHS + 1]
        ]
        label = f"{f'dropped: {reason}' if reason else 'kept'} ({len(chosen)})"
        axes.add_collection(
            LineCollection(
                lines, linewidths=0.8, alpha=0.6, label=label, colors=colour, linestyles=dashes
            )
        )
    axes.autoscale()
    if epochs.kept.any():  # One huge artifact must not squash the rest.
        kept = epochs.samples[epochs.kept, 0]
        margin = 0.5 * float(np.ptp(kept)) or 1.0
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, kept.min() - margin), min(high, kept.max() + margin))
    axes.set_title("epochs, overlaid", loc="left", fontsize=10, pad=2)
    axes.set_xlabel("seconds within the epoch")
    axes.tick_params(labelsize=8)
    axes.legend(**_LEGEND)
