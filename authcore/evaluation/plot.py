"""The DET curve and the score distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from authcore.evaluation.evaluating import Curve
from authcore.evaluation.trials import Trials
from authcore.signal import FloatArray

_TICKS = np.array([0.0001, 0.001, 0.01, 0.05, 0.2, 0.5])
_EDGES = (0.00005, 0.7)


def draw(profiles: Sequence[tuple[str, Trials]], title: str) -> Figure:
    """The DET curves of all the profiles, and beside them the scores of each."""
    figure = Figure(figsize=(11, max(4.8, 2.6 * len(profiles))), layout="constrained")
    figure.suptitle(f"{title}, profile {', '.join(name for name, _ in profiles)}", parse_math=False)
    grid = figure.add_gridspec(len(profiles), 2)
    det = figure.add_subplot(grid[:, 0])
    for row, (name, trials) in enumerate(profiles):
        prefix = name.replace("$", r"\$") + ": " if len(profiles) > 1 else ""
        _draw_profile(det, figure.add_subplot(grid[row, 1]), trials, prefix, row)
    _label_det(det)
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


def _label_det(axes: Axes) -> None:
    limits, labels = tuple(ndtri(_EDGES)), [f"{tick * 100:g}%" for tick in _TICKS]
    axes.plot(limits, limits, ":", color="0.7")
    axes.set_xticks(ndtri(_TICKS), labels)
    axes.set_yticks(ndtri(_TICKS), labels)
    axes.set(xlim=limits, ylim=limits, xlabel="false-match rate", ylabel="false non-match rate")
    axes.set_title("DET curve (dots: at the threshold; zero lies on the edge)")
    axes.grid(color="0.9")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, loc="upper right")
