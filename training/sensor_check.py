"""Fitting the network that names an unfit sensor, to recordings through random sensors."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

import authcore
from authcore import Signal
from authcore_ecg import quality, sensor_check
from authcore_ecg.waves import Floats
from training.beats import analyse
from training.corpus import Entry
from training.faults import random_sensor, through
from training.folder import save_arrays

REFUSED_SHARES = (0.004, 0.008, 0.001)
"""Of short looks through a fit sensor, for each fault."""

_SETTLING_S = 1.0
_MOST_READ, _LOOKS_EACH = 6000, 4
_HIDDEN = 96


def examples(paths: Sequence[Path]) -> Iterator[tuple[Floats, list[float], int]]:
    """The description of a short look through a random sensor, its faults, and its recording."""
    profile, random = authcore.load_profile("ecg"), np.random.default_rng(0)

    def look(signal: Signal) -> Signal:
        seconds = min(random.choice([3, 4, 6, 10]) + _SETTLING_S, signal.seconds)
        start = random.uniform(0, signal.seconds - seconds)
        return signal.crop(start, start + seconds)

    numbers = {path: number for number, path in enumerate(paths)}
    for path in (paths[at] for at in random.permutation(len(paths))[:_MOST_READ]):
        signal = authcore.read(path, channel=0)
        for stages, faults in (random_sensor(random) for _ in range(_LOOKS_EACH)):
            sensed = through(look(signal), stages).crop(_SETTLING_S, np.inf)
            try:
                result, (lead,) = analyse(sensed, profile)
            except authcore.Retry:
                continue
            if lead.kept.sum() >= quality.MIN_BEATS:
                row = sensor_check.describe(lead.beats[lead.kept], result.rate_hz)
                yield row, faults, numbers[path]


def fit(rows: Floats, faults: Floats, recordings: Floats) -> dict[str, Floats]:
    """The weights. A fifth of the recordings are kept back, to set each fault's limit."""
    torch.manual_seed(0)
    steps = len(rows) // 6
    back = recordings % 5 == 0
    mean, spread = rows.mean(axis=0), rows.std(axis=0) + 0.2
    inputs = torch.tensor((rows[~back] - mean) / spread, dtype=torch.float32)
    targets = torch.tensor(faults[~back], dtype=torch.float32)
    sizes = (rows.shape[1], _HIDDEN, _HIDDEN // 2, len(sensor_check.FAULTS))
    layers = [torch.nn.Linear(a, b) for a, b in itertools.pairwise(sizes)]
    network = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2])
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.2)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, total_steps=steps)
    for _ in range(steps):
        batch = torch.randint(len(inputs), (256,))
        odds = network(inputs[batch] + 0.15 * torch.randn(256, sizes[0]))
        known = ~targets[batch].isnan()
        loss = torch.nn.functional.binary_cross_entropy_with_logits
        optimizer.zero_grad()
        torch.autograd.backward(loss(odds[known], targets[batch][known]))
        optimizer.step()
        schedule.step()
    weights: dict[str, Floats] = {}
    for name, layer in zip(("first", "second", "last"), layers, strict=True):
        weights[name] = layer.weight.detach().numpy().T.astype(np.float64)
        weights[f"{name}_bias"] = layer.bias.detach().numpy().astype(np.float64)
    weights["first"] /= spread[:, None]
    weights["first_bias"] -= mean @ weights["first"]
    sound = sensor_check.odds(rows[back & (faults == 0).all(axis=1)], weights)
    weights["last_bias"] -= np.quantile(sound, 1 - np.array(REFUSED_SHARES), axis=0).diagonal()
    return {name: array.astype(np.float32) for name, array in weights.items()}


def train(entries: Sequence[Entry], path: Path) -> None:
    """Write the weights. CinC is the smaller set but the more like a door, so it counts twice."""
    readable = [entry for entry in entries if entry.label != "noisy"]
    paths = [entry.path for entry in readable]
    paths += [entry.path for entry in readable if entry.source == "cinc2017"]
    rows, faults, recordings = map(np.array, zip(*examples(paths), strict=True))
    save_arrays(path, fit(rows, faults, recordings))
