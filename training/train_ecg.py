"""Train `ecg_linear` and `ecg_embedding` on CinC 2017: python training/train_ecg.py"""

import ecg_network
import numpy as np
from ecg_corpus import views
from ecg_days import Change, Days, described
from scipy.linalg import eigh

import authcore
from authcore_ecg import models
from authcore_ecg.waves import Floats, unit

DISCRIMINANTS = 48
NETWORKS = 3
ROUNDS = 40
"""How often each recording takes part in the pairs of one network."""
NETWORK_SHARE = 0.4
DIMENSIONS = 127
RECORDED_COHORT = 1000
INVENTED_COHORT = 3000
QUIET = Change(
    size=0,
    tilt=0.1,
    phase=0.1,
    highpass_hz=0.1,
    narrow=0,
    analogue=0,
    drift=0,
    muscle=0,
    invented=1,
)

Arrays = dict[str, Floats]


def fit_linear(pairs: Floats) -> Arrays:
    """Linear discriminants, each weighted by the share of its variance that is the person's."""
    first, second = pairs
    within, total = np.cov((first - second).T) / 2, np.cov(first.T)
    ridge = 2e-4 * np.trace(within) / len(within) * np.eye(len(within))
    ratios, directions = (part[..., -DISCRIMINANTS:] for part in eigh(total, within + ridge))
    weights = np.sqrt(np.maximum(ratios - 1, 0) / (ratios + 1))
    return {"mean": first.mean(axis=0), "discriminants": directions * weights}


def fit_whitening(rows: Floats) -> Floats:
    """Principal components, most of the way to equal size: the smallest are mostly noise."""
    variances, directions = np.linalg.eigh(np.cov(rows.T))
    whitening = directions / np.maximum(variances, 1e-6 * variances[-1]) ** 0.4
    return np.asarray(whitening / (rows @ whitening).std(axis=0).mean())


def fit_fusion(arrays: Arrays, rows: Floats) -> Floats:
    """Weights for the discriminants and the networks, then their principal directions."""
    model, centred = models.Model(arrays), rows - arrays["mean"]
    linear, networks = unit(centred @ arrays["discriminants"]), model.networks(centred)
    shares = (1 - NETWORK_SHARE, NETWORK_SHARE / NETWORKS)
    weights = np.sqrt(np.repeat(shares, (linear.shape[1], networks.shape[1])))
    joined = np.hstack([linear, networks]) * weights
    return np.asarray(weights[:, None] * np.linalg.eigh(joined.T @ joined)[1][:, -DIMENSIONS:])


def fit_embedding(linear: Arrays, days: Days, rows: Floats, seed: int) -> Arrays:
    """The linear model, with networks beside it."""
    whitening = fit_whitening(rows)
    networks = []
    for index in range(NETWORKS):
        pairs = (days.rounds(ROUNDS) - linear["mean"]) @ whitening
        networks.append(ecg_network.fit(pairs, seed * NETWORKS + index))
        print(f"Trained network {index + 1} of {NETWORKS}.", flush=True)
    arrays = {**linear, "whitening": whitening, **ecg_network.exported(networks)}
    return {**arrays, "fusion": fit_fusion(arrays, rows)}


def with_cohort(arrays: Arrays, strangers: Floats) -> Arrays:
    """The arrays as they ship: the large ones at half precision, and the strangers' directions."""
    rounded = {n: a.astype(np.float16 if a.ndim > 2 else np.float32) for n, a in arrays.items()}
    return {**rounded, "cohort": models.Model(rounded).directions(strangers).astype(np.float16)}


def cohort(normal: Floats, seed: int) -> Floats:
    """Strangers to measure against: healthy hearts, which crowd most, without noise."""
    days = Days(normal[:, :, -2:], QUIET, seed)
    invented = days.rounds(1 + INVENTED_COHORT // len(normal))[0, :INVENTED_COHORT]
    return np.vstack([described(normal[:RECORDED_COHORT, 0, -1]), invented])


def train(everyone: Floats, normal: Floats, seed: int = 0) -> dict[str, Arrays]:
    """Both models, by the name of their file.

    The discriminants see normal rhythms alone, or they would spend themselves on rare diseases.
    """
    pairs = Days(normal, Change(), seed).rounds(16)
    linear = fit_linear(pairs)
    embedding = fit_embedding(linear, Days(everyone, Change(), seed), pairs[0], seed)
    strangers = cohort(normal, seed)
    return {
        "linear": with_cohort(linear, strangers),
        "embedding": with_cohort(embedding, strangers),
    }


def main() -> None:
    for name, arrays in train(*views(authcore.load_profile("ecg"))).items():
        np.savez(models.FOLDER / f"{name}.npz", allow_pickle=False, **arrays)


if __name__ == "__main__":
    main()
