"""The DET curve and the score distributions."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from authcore.evaluation.rates import Curve
from authcore.evaluation.trials import Trials
from authcore.signal import FloatArray

_TICKS = np.array([0.0001, 0.001, 0.01, 0.05, 0.2, 0.5])
_EDGES = (0.00005, 0.7)


def draw(trials: Trials, threshold: float, title: str) -> Figure:
    """Both plots, side by side."""
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    figure.suptitle(title, parse_math=False)
    det, spread = figure.subplots(1, 2)
    best, genuine, cross = trials.best, trials.genuine, trials.cross_session
    impostor = best[~genuine]
    bins = np.histogram_bin_edges(np.append(best[np.isfinite(best)], threshold), 50).tolist()
    _histogram(spread, impostor, bins, "impostor", color="0.55", alpha=0.6)
    for label, own, colour, style in (
        ("same session", best[genuine][~cross], "tab:blue", "-"),
        ("other sessions", best[genuine][cross], "tab:orange", "--"),
    ):
        if len(own):
            curve = Curve(own, impostor)
            fmr, fnmr = (ndtri(np.clip(rate, *_EDGES)) for rate in curve.rates())
            det.plot(
                fmr,
                fnmr,
                style,
                color=colour,
                label=f"{label}, EER {curve.eer():.1%}",
                clip_on=False,
            )
            at = np.searchsorted(curve.thresholds, threshold)
            det.plot(fmr[at], fnmr[at], "o", color=colour, clip_on=False)
            _histogram(
                spread, own, bins, label, color=colour, histtype="step", linestyle=style, lw=1.8
            )
    _label_det(det)
    spread.axvline(
        threshold, color="black", linewidth=1, label="threshold: a match is to its right"
    )
    spread.set(xlabel="best score over all looks", ylabel="share of trials", title="Scores")
    spread.set_ylim(0, 1.3 * spread.get_ylim()[1])  # Room for the legend.
    spread.legend(frameon=False, loc="upper right")
    return figure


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
    axes.legend(frameon=False, loc="upper right")
