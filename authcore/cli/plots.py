"""The pictures of `--plot`: what each step did to a recording, and an evaluation's error rates."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from authcore.evaluation.evaluating import Curve
from authcore.evaluation.trials import Trials
from authcore.recognition.inspection import Inspection
from authcore.signal import Epochs, FloatArray, Signal, Span

_MOST_EPOCHS = 300
_MOST_CHANNELS = 16
_MOST_LEADS = 3
_REACH = 3
_TITLE: dict[str, Any] = {"loc": "left", "fontsize": 10, "pad": 2, "parse_math": False}
_MARKS = (("tab:red", "//"), ("tab:orange", "\\\\"), ("tab:purple", "xx"), ("tab:brown", ".."))
_DASHES = ("--", ":", "-.")
_LEGEND = {"loc": "upper left", "bbox_to_anchor": (1.005, 1), "frameon": False, "fontsize": 8}
_TICKS = np.array([0.0001, 0.001, 0.01, 0.05, 0.2, 0.5])
_EDGES = (0.00005, 0.7)


def draw_inspection(inspection: Inspection, title: str) -> Figure:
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
        bars = [(span.start, span.end - span.start) for span in spans if span.reason == reason]
        style = {"color": colour, "hatch": hatch, "alpha": 0.25, "label": f"left out: {reason}"}
        axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform()).set(**style)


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


def draw_evaluation(profiles: Sequence[tuple[str, Trials]], title: str) -> Figure:
    """The DET curves of all the profiles, and beside them the scores of each."""
    figure = Figure(figsize=(11, max(4.8, 2.6 * len(profiles))), layout="constrained")
    figure.suptitle(f"{title}, profile {', '.join(name for name, _ in profiles)}", parse_math=False)
    grid = figure.add_gridspec(len(profiles), 2)
    det = figure.add_subplot(grid[:, 0])
    for row, (name, trials) in enumerate(profiles):
        prefix = name.replace("$", r"\$") + ": " if len(profiles) > 1 else ""
        _draw_profile(det, figure.add_subplot(grid[row, 1]), trials, prefix, row)
    limits, labels = tuple(ndtri(_EDGES)), [f"{tick * 100:g}%" for tick in _TICKS]
    det.plot(limits, limits, ":", color="0.7")
    det.set_xticks(ndtri(_TICKS), labels)
    det.set_yticks(ndtri(_TICKS), labels)
    det.set(xlim=limits, ylim=limits, xlabel="false-match rate", ylabel="false non-match rate")
    det.set_title("DET curve (dots: at the threshold; zero lies on the edge)")
    det.grid(color="0.9")
    if det.get_legend_handles_labels()[0]:
        det.legend(frameon=False, loc="upper right")
    return figure


def _draw_profile(det: Axes, spread: Axes, trials: Trials, prefix: str, row: int) -> None:
    best, threshold, cross = trials.best, trials.threshold, trials.cross_session
    impostor = best[trials.impostor]
    shown = best[(trials.impostor | trials.genuine) & np.isfinite(best)]
    bins = np.histogram_bin_edges(np.append(shown, threshold), 50).tolist()
    _histogram(spread, impostor, bins, "impostor", color="0.55", alpha=0.6)
    for label, own, colour, style in (
        ("same session", best[trials.genuine & ~cross], f"C{2 * row}", "-"),
        ("other sessions", best[cross], f"C{2 * row + 1}", "--"),
    ):
        if len(own):
            curve = Curve(own, impostor)
            fmr, fnmr = (ndtri(np.clip(rate, *_EDGES)) for rate in curve.rates())
            legend = f"{prefix}{label}, EER {curve.eer():.1%}"
            det.plot(fmr, fnmr, style, color=colour, label=legend, clip_on=False)
            at = np.searchsorted(curve.thresholds, threshold)
            det.plot(fmr[at], fnmr[at], "o", color=colour, clip_on=False)
            _histogram(spread, own, bins, label, color=colour, histtype="step", linestyle=style)
    spread.axvline(threshold, color="black", linewidth=1, label="threshold")
    spread.set(xlabel="best score of an attempt", ylabel="share of trials", title=f"{prefix}scores")
    spread.set_ylim(0, 1.3 * spread.get_ylim()[1])  # Room for the legend.
    spread.legend(frameon=False, loc="upper right", fontsize="small")


def _histogram(axes: Axes, scores: FloatArray, bins: list[float], label: str, **style: Any) -> None:
    compared = scores[np.isfinite(scores)]
    weights = np.full(len(compared), 1 / len(scores))
    axes.hist(compared, bins, weights=weights, label=f"{label} ({len(scores)})", **style)
