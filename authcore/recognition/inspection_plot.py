"""The picture that explains a retry: each step's work, and the epochs that were kept."""

import itertools
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from authcore.recognition.inspection import Inspection
from authcore.signal import Epochs, Signal, Span

_MOST_EPOCHS = 300
_MOST_CHANNELS = 16
_MOST_LEADS = 3
_REACH = 3
_TITLE: dict[str, Any] = {"loc": "left", "fontsize": 10, "pad": 2, "parse_math": False}
_MARKS = (("tab:red", "//"), ("tab:orange", "\\\\"), ("tab:purple", "xx"), ("tab:brown", ".."))
_DASHES = ("--", ":", "-.")
_LEGEND = {"loc": "upper left", "bbox_to_anchor": (1.005, 1), "frameon": False, "fontsize": 8}


def draw(inspection: Inspection, title: str) -> Figure:
    """A row with every channel for each stage, and then the epochs."""
    stages, result = inspection.stages, inspection.result
    epochs = result.epochs if result.epochs and result.epochs.reasons else None
    heights = [0.7 + 0.3 * min(len(signal.channels), _MOST_CHANNELS) for _, signal in stages]
    if epochs:
        heights += [2.2] * min(len(epochs.channels), _MOST_LEADS)
    figure = Figure(figsize=(13, 0.9 + 1.25 * sum(heights)), layout="constrained")
    verdict = "usable" if inspection.usable else f"not usable ({inspection.retry})"
    figure.suptitle(textwrap.fill(f"{title}: {verdict}", 130), parse_math=False)
    rows = figure.subplots(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for row, (name, signal) in enumerate(stages):
        _stage(rows[row], stages[max(row - 1, 0)][1], signal)
        _spans(rows[row], signal.rejected, first=len(stages[row - 1][1].rejected) if row else 0)
        rows[row].set_title(name, **_TITLE)
        rows[row].set_xlim(0, result.seconds or 1)
        rows[row].tick_params(labelbottom=row == len(stages) - 1, labelsize=8)
        if rows[row].get_legend_handles_labels()[0]:
            rows[row].legend(**_LEGEND)
    rows[len(stages) - 1].set_xlabel("seconds")
    if epochs:
        for channel, axes in enumerate(rows[len(stages) :]):
            _epochs(axes, epochs, channel, "beat" if "beats" in result.events else "epoch")
    return figure


def _stage(axes: Axes, before: Signal, signal: Signal) -> None:
    """Each channel on its own scale, over what it was `before` in grey."""
    names = signal.channels[:_MOST_CHANNELS] if signal.seconds else ()
    for row, name in enumerate(names):
        low, high = _usual_range(signal, row)
        shown = [(signal, "tab:blue")]
        if before.samples is not signal.samples and name in before.channels:
            shown.insert(0, (before, "0.75"))
        for each, colour in shown:
            values = each.samples[each.channels.index(name)]
            # Each is centred, since a converter's offset would push it out of sight.
            values = values - np.median(values) + np.median(signal.samples[row])
            level = np.clip((values - low) / (high - low or 1), 0, 1) - 0.5 - row
            axes.plot(np.arange(len(values)) / each.rate_hz, level, color=colour, linewidth=0.7)
    for event in signal.events.keys() - before.events.keys():
        times = signal.events[event]
        axes.plot(times, np.full(len(times), 0.6), "kv", ms=3, label=f"{event} ({len(times)})")
    axes.set_yticks(-np.arange(len(names)), names, parse_math=False)


def _usual_range(signal: Signal, channel: int) -> tuple[float, float]:
    """A channel's range, but for what is so far outside it that the rest would look flat."""
    whole, usable = signal.samples[channel], signal.usable
    low, high = np.quantile(whole[usable] if usable.any() else whole, [0.02, 0.98])
    reach = _REACH * (high - low or np.ptp(whole))
    return max(whole.min(), low - reach), min(whole.max(), high + reach)


def _spans(axes: Axes, spans: tuple[Span, ...], first: int) -> None:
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
        label = f"dropped: {reason} ({len(chosen)})" if reason else f"kept ({len(chosen)})"
        cuts = chosen[:: len(chosen) // _MOST_EPOCHS + 1].T
        for line in axes.plot(times, cuts, dashes, color=colour, linewidth=0.8, alpha=0.6)[:1]:
            line.set_label(label)
    kept = epochs.samples[epochs.kept, channel]
    if kept.size and np.ptp(kept):  # One huge artifact must not squash the rest.
        axes.set_ylim(kept.min() - np.ptp(kept) / 2, kept.max() + np.ptp(kept) / 2)
    axes.set_title(f"{noun}s of {epochs.channels[channel]}, overlaid", **_TITLE)
    axes.set_xlabel(f"seconds within the {noun}")
    axes.tick_params(labelsize=8)
    axes.legend(**_LEGEND)
