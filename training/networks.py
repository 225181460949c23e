"""Fitting the matchers' weights to batches shaped (batches, 2 days, people, columns).

A model is a dictionary of the arrays in its file. `authcore_ecg.matchers.forward` runs it in NumPy.
"""

from collections.abc import Mapping

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor
from torch.nn.functional import normalize, silu

from authcore_ecg import matchers
from authcore_ecg.waves import Floats
from training.settings import NetworkSettings

Arrays = dict[str, Floats]

_DISCRIMINANTS = 48
# These are not learned. They cancel large numbers, which half precision would not survive.
_FIXED = ("mean", "projection")


def linear(batches: Floats) -> Arrays:
    """Linear discriminants, each weighted by the share of its variance that is the person's."""
    first, second = batches.swapaxes(0, 1)
    within = _covariance(first - second) / 2
    among_people = _covariance(first - first.mean(axis=1, keepdims=True))
    ridge = 2e-4 * np.trace(within) / len(within) * np.eye(len(within))
    ratios, directions = eigh(among_people, within + ridge)
    weighted = directions * np.sqrt(np.maximum(ratios - 1, 0) / (ratios + 1))
    return {"mean": _mean(first), "projection": weighted[:, -_DISCRIMINANTS:]}


def untrained(batches: Floats, settings: NetworkSettings, seed: int) -> Arrays:
    """A residual perceptron with random weights, behind a fixed whitening.

    The principal components are brought only most of the way to one size: the smallest are noise.
    """
    variances, directions = np.linalg.eigh(_covariance(batches[:, 0]))
    scales = np.maximum(variances, 1e-5 * variances[-1]) ** -0.4
    scales /= (scales * np.sqrt(np.maximum(variances, 0))).mean()
    random, width, blocks = np.random.default_rng(seed), settings.width, settings.blocks

    def matrix(*shape: int) -> Floats:
        return np.asarray(random.uniform(-1, 1, shape) / np.sqrt(shape[-2]))

    return {
        "mean": _mean(batches[:, 0]),
        "projection": directions * scales,
        "first": matrix(len(scales), width),
        "first_bias": np.zeros(width),
        "inner": matrix(blocks, width, width),
        "inner_bias": np.zeros((blocks, width)),
        "outer": matrix(blocks, width, width),
        "last": matrix(width, settings.outputs),
    }


def fit(network: Arrays, batches: Floats, settings: NetworkSettings, seed: int) -> Arrays:
    """Teach the network to find each person's other day in a batch."""
    torch.set_num_threads(1)  # The order of a parallel sum would change the result.
    weights = {
        name: torch.tensor(array, dtype=torch.float32, requires_grad=name not in _FIXED)
        for name, array in network.items()
    }
    learned = [each for each in weights.values() if each.requires_grad]
    optimizer = torch.optim.AdamW(learned, weight_decay=settings.weight_decay, fused=True)
    order = np.resize(np.random.default_rng(seed).permutation(len(batches)), settings.steps)
    for step, index in enumerate(order):
        done = (step + 0.5) / settings.steps
        optimizer.param_groups[0]["lr"] = min(10 * done, 1 - done) * settings.learning_rate
        first, second = forward(weights, torch.from_numpy(batches[index]))
        optimizer.zero_grad()
        torch.autograd.backward(_loss(first @ second.T, settings))
        optimizer.step()
    return {name: each.detach().numpy() for name, each in weights.items()}


def forward(weights: Mapping[str, Tensor], rows: Tensor) -> Tensor:
    """A unit vector for each row."""
    first = weights["projection"] @ weights["first"]
    hidden = (rows - weights["mean"]) @ first + weights["first_bias"]
    blocks = zip(weights["inner"], weights["inner_bias"], weights["outer"], strict=True)
    for inner, bias, outer in blocks:
        hidden = hidden + silu(hidden @ inner + bias) @ outer
    return normalize(hidden @ weights["last"], dim=-1)


def _loss(cosines: Tensor, settings: NetworkSettings) -> Tensor:
    """InfoNCE with a margin, bounded so that a pair which nothing could match stops pulling.

    The bound is the generalized cross-entropy of Zhang and Sabuncu (2018).
    """
    logits = cosines / settings.temperature - settings.margin * torch.eye(len(cosines))
    surprise = (logits.logsumexp(0) + logits.logsumexp(1)) / 2 - logits.diagonal()
    return -torch.expm1(-settings.forgiveness * surprise).mean() / settings.forgiveness


def with_cohort(model: Arrays, strangers: Floats) -> Arrays:
    """The arrays as they ship: the learned ones at half precision, and the cohort."""
    rounded: Arrays = {
        name: array.astype(np.float32 if name in _FIXED else np.float16)
        for name, array in model.items()
    }
    return {**rounded, "cohort": matchers.forward(rounded, strangers).astype(np.float16)}


def _mean(rows: Floats) -> Floats:
    return np.asarray(rows.mean(axis=(0, 1), dtype=np.float64))


def _covariance(rows: Floats) -> Floats:
    return np.cov(rows.reshape(-1, rows.shape[-1]).T)
