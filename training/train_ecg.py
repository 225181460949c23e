"""Train the ECG matchers on CinC 2017: python training/train_ecg.py"""

import numpy as np
from ecg_corpus import views
from ecg_days import Change, Days
from scipy.linalg import eigh

import authcore
from authcore_ecg import features, models
from authcore_ecg.waves import Floats

DISCRIMINANTS = 32
COHORT = 2000


def fit_linear(days: Days, people: int) -> dict[str, Floats]:
    """Linear discriminants, each weighted by the share of its variance that is the person's."""
    first, second = np.concatenate([days.pairs(np.arange(people)) for _ in range(6)], axis=1)
    within, total = np.cov((first - second).T) / 2, np.cov(first.T)
    ridge = 1e-3 * np.trace(within) / len(within) * np.eye(len(within))
    ratios, directions = (part[..., -DISCRIMINANTS:] for part in eigh(total, within + ridge))
    weights = np.sqrt(np.maximum(ratios - 1, 0) / (ratios + 1))
    return {"mean": first.mean(axis=0), "projection": directions * weights}


def main() -> None:
    waves, _ = views(authcore.load_profile("ecg"))
    arrays = fit_linear(Days(waves, Change(), 0), len(waves))
    whole = features.shapes(waves[:COHORT, 0, -1], np.full(COHORT, features.RESTING_INTERVAL_S))
    arrays["cohort"] = models.linear(whole, arrays).astype(np.float16)
    np.savez(models.FOLDER / "linear.npz", **arrays)


if __name__ == "__main__":
    main()
