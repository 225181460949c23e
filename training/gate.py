"""Fitting the quality gate's test for movement to CinC's label "noisy"."""

import json

import numpy as np
from scipy.optimize import minimize

from authcore_ecg.waves import Floats
from training.beats import Beats


def fit(beats: Beats, refused_share: float) -> str:
    """The text of gate.json: a weight for each of `quality.disturbances`, and their limit."""
    beats = beats.where(beats.source == "cinc2017")
    noisy, judged = beats.label == "noisy", np.isfinite(beats.disturbances).all(axis=1)
    weights = _logistic(beats.disturbances[judged], noisy[judged].astype(float)).round(2)
    sums = beats.disturbances[judged & ~noisy] @ weights
    # The gate's other tests have refused some of that share already.
    passing = min(1.0, (1 - refused_share) * (~noisy).sum() / len(sums))
    most = round(float(np.quantile(sums, passing)), 2)
    return json.dumps({"disturbance_weights": weights.tolist(), "most_disturbance": most}) + "\n"


def _logistic(rows: Floats, labels: Floats) -> Floats:
    """The weights of a logistic regression, without its intercept."""

    def loss(weights: Floats) -> float:
        odds = rows @ weights[1:] + weights[0]
        return float(
            (np.logaddexp(0, odds) - labels * odds).sum() + 0.05 * weights[1:] @ weights[1:]
        )

    return np.asarray(minimize(loss, np.zeros(rows.shape[1] + 1)).x[1:])
