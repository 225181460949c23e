"""Fit the quality gate's weights to CinC's label "noisy": python training/ecg_gate.py

It prints the two constants of authcore_ecg/quality.py. Held-out recordings have no part in them.
"""

import numpy as np
from ecg_corpus import recordings
from scipy.optimize import minimize

import authcore
from authcore.recognition import pipeline
from authcore_ecg import quality
from authcore_ecg.normalization import BeatNormalization
from authcore_ecg.waves import Floats

REFUSED_SHARE = 0.027
"""Of the recordings that are not noisy, by all the gate's tests together."""


def measure() -> tuple[Floats, Floats, Floats]:
    """For each recording: whether it is noisy, fails another test, and its disturbances."""
    steps = authcore.load_profile("ecg").steps
    last = next(i for i, step in enumerate(steps) if isinstance(step.plugin, BeatNormalization))
    rows = []
    for label, signal in recordings(held_out=False):
        found = steps[last].plugin.analyse(pipeline.run(signal, steps[:last]))
        failed = quality.fault(*found) is not None
        rows.append(
            [label == "noisy", failed, *([0] * 4 if failed else quality.disturbances(*found))]
        )
    table = np.array(rows)
    return table[:, 0] > 0, table[:, 1] > 0, table[:, 2:]


def logistic(rows: Floats, labels: Floats) -> Floats:
    """The weights of a logistic regression, without its intercept."""

    def loss(weights: Floats) -> float:
        odds = rows @ weights[1:] + weights[0]
        return float(
            (np.logaddexp(0, odds) - labels * odds).sum() + 0.05 * weights[1:] @ weights[1:]
        )

    return np.asarray(minimize(loss, np.zeros(rows.shape[1] + 1)).x[1:])


def main() -> None:
    noisy, failed, rows = measure()
    weights = logistic(rows[~failed], noisy[~failed]).round(2)
    disturbance = np.where(failed, 1e9, rows @ weights)
    most = np.quantile(disturbance[~noisy], 1 - REFUSED_SHARE)
    print(f"_DISTURBANCE_WEIGHTS = np.array({weights.tolist()})\n_MOST_DISTURBANCE = {most:.2f}")
    print(f"It refuses {np.mean(disturbance[noisy] > most):.0%} of the noisy recordings.")


if __name__ == "__main__":
    main()
