"""The networks of `ecg_embedding`, in torch. `authcore_ecg.models` runs them in NumPy.

A network is a dictionary of the arrays that a weights file has for it.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, silu

from authcore_ecg.waves import Floats
from training.settings import NetworkSettings

Arrays = dict[str, Floats]

# Where each array has its axis of networks in a weights file.
_AXES = {
    "whitening": 0, "first": 0, "first_bias": 0, "inner": 1, "inner_bias": 1, "outer": 1, "last": 0,
}  # fmt: skip


def untrained(whitening: Floats, settings: NetworkSettings, seed: Sequence[int]) -> Arrays:
    """A residual perceptron with random weights, behind a fixed `whitening`."""
    random, width, blocks = np.random.default_rng(seed), settings.width, settings.blocks

    def matrix(*shape: int) -> Floats:
        return np.asarray(random.uniform(-1, 1, shape) / np.sqrt(shape[-2]))

    return {
        "whitening": whitening,
        "first": matrix(len(whitening), width),
        "first_bias": np.zeros((1, width)),
        "inner": matrix(blocks, width, width),
        "inner_bias": np.zeros((blocks, 1, width)),
        "outer": matrix(blocks, width, width),
        "last": matrix(width, settings.outputs),
    }


def fit(
    network: Arrays, batches: Floats, settings: NetworkSettings, steps: int, seed: Sequence[int]
) -> Arrays:
    """Teach it to find each person's other day in a batch of centred rows."""
    torch.set_num_threads(1)  # The order of a parallel sum would change the result.
    weights = {
        name: torch.tensor(array, dtype=torch.float32, requires_grad=name != "whitening")
        for name, array in network.items()
    }
    learned = [each for each in weights.values() if each.requires_grad]
    optimizer = torch.optim.AdamW(learned, weight_decay=settings.weight_decay, fused=True)
    for step, index in enumerate(np.random.default_rng(seed).integers(len(batches), size=steps)):
        done = (step + 0.5) / steps
        rate = min(10 * done, 1 - done) * settings.learning_rate
        optimizer.param_groups[0]["lr"] = rate
        first, second = forward(weights, torch.from_numpy(batches[index]))
        optimizer.zero_grad()
        torch.autograd.backward(_loss(first @ second.T, settings))
        optimizer.step()
    return {name: each.detach().numpy() for name, each in weights.items()}


def forward(weights: Mapping[str, Tensor], centred: Tensor) -> Tensor:
    """A unit vector for each row."""
    hidden = centred @ (weights["whitening"] @ weights["first"]) + weights["first_bias"]
    for inner, bias, outer in zip(
        weights["inner"], weights["inner_bias"], weights["outer"], strict=True
    ):
        hidden = hidden + silu(hidden @ inner + bias) @ outer
    return normalize(hidden @ weights["last"], dim=-1)


def _loss(cosines: Tensor, settings: NetworkSettings) -> Tensor:
    """InfoNCE with a margin, bounded so that a pair which nothing could match stops pulling.

    The bound is the generalized cross-entropy of Zhang and Sabuncu (2018).
    """
    logits = cosines / settings.temperature - settings.margin * torch.eye(len(cosines))
    surprise = (logits.logsumexp(0) + logits.logsumexp(1)) / 2 - logits.diagonal()
    return -torch.expm1(-settings.forgiveness * surprise).mean() / settings.forgiveness


def stacked(networks: Sequence[Arrays]) -> Arrays:
    """Several networks, as a weights file holds them."""
    return {name: np.stack([n[name] for n in networks], axis) for name, axis in _AXES.items()}


def unstacked(arrays: Mapping[str, Floats]) -> list[Arrays]:
    """The reverse of `stacked`."""
    return [
        {name: np.asarray(arrays[name].take(index, axis)) for name, axis in _AXES.items()}
        for index in range(len(arrays["first"]))
    ]
