"""The networks of `ecg_embedding`, in torch. `authcore_ecg.models` runs them in NumPy."""

import numpy as np
import torch
from torch import Tensor, nn

from authcore_ecg.waves import Floats

WIDTH = 224
BLOCKS = 2
OUTPUTS = 64
BATCH = 512
STEPS = 2000
TEMPERATURE = 0.055


class Network(nn.Module):
    """A residual perceptron."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, WIDTH)
        self.inner = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(BLOCKS))
        self.outer = nn.ModuleList(nn.Linear(WIDTH, WIDTH, bias=False) for _ in range(BLOCKS))
        self.last = nn.Linear(WIDTH, OUTPUTS, bias=False)

    def forward(self, rows: Tensor) -> Tensor:
        hidden = self.first(rows)
        for inner, outer in zip(self.inner, self.outer, strict=True):
            hidden = hidden + outer(nn.functional.silu(inner(hidden)))
        return nn.functional.normalize(self.last(hidden), dim=-1)


def fit(pairs: Floats, seed: int, steps: int = STEPS) -> Network:
    """A network that finds each person's second day among a batch of others (InfoNCE)."""
    torch.set_num_threads(1)  # The order of a parallel sum would change the result.
    torch.manual_seed(seed)
    network, rows = Network(pairs.shape[-1]), torch.from_numpy(pairs.astype(np.float32))
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, steps, pct_start=0.1)
    own = torch.arange(BATCH)
    for _ in range(steps):
        start = int(torch.randint(rows.shape[1] - BATCH + 1, ()))
        first, second = network(rows[:, start : start + BATCH])
        logits = first @ second.T / TEMPERATURE
        loss = sum(nn.functional.cross_entropy(each, own) for each in (logits, logits.T))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return network


def exported(networks: list[Network]) -> dict[str, Floats]:
    """The weights, stacked by network, to multiply from the right."""
    states = [network.state_dict() for network in networks]

    def stacked(name: str) -> Floats:
        return np.stack([np.atleast_2d(state[name].numpy().T) for state in states])

    def blocks(name: str) -> Floats:
        return np.stack([stacked(name.format(block)) for block in range(BLOCKS)])

    return {
        "first": stacked("first.weight"),
        "first_bias": stacked("first.bias"),
        "inner": blocks("inner.{}.weight"),
        "inner_bias": blocks("inner.{}.bias"),
        "outer": blocks("outer.{}.weight"),
        "last": stacked("last.weight"),
    }
