"""Fitting the whitening of the EEG and EMG matchers."""

from __future__ import annotations

import dataclasses
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from authcore import Features
from authcore_spectral.matchers import FloatArray, SpectralModel

AXIS_RIDGE = 0.15
RIDGE = 1.0
RADIUS_MARGIN = 2.5
_MIN_VARIANCE = 0.1
_NOTHING = np.zeros(0)


@dataclass(frozen=True)
class Example:
    """The features of one recording, and of its consecutive `parts`."""

    person: str
    whole: Features
    parts: Sequence[Features]


def deviations(examples: Sequence[Example], table: str) -> FloatArray:
    """How a table varies within a person: between their recordings, and within each."""
    rows = []
    for example in examples:
        own = [other.whole[table] for other in examples if other.person == example.person]
        if len(own) > 1:
            unbiased = np.sqrt(len(own) / (len(own) - 1))
            rows.append((example.whole[table] - np.mean(own, axis=0)) * unbiased)
        rows += [
            (p[table] - example.whole[table]) / np.sqrt(len(example.parts)) for p in example.parts
        ]
    return np.array(rows)


def fit_montage(examples: Sequence[Example], turns: int) -> SpectralModel:
    """A model of the examples' montage. With `turns`, each turn and flip of the ring counts too."""
    rows, columns, centres, whitened = {}, {}, [], []
    for table in sorted(examples[0].whole.keys() - {"montage"}):
        varying = _with_turns(deviations(examples, table), turns)
        rows[table] = _row_whitener(varying)
        columns[table] = _inverse_root((rows[table] @ varying).reshape(-1, varying.shape[2]))
        varying = rows[table] @ varying @ columns[table]
        size = np.sqrt((varying**2).sum(axis=0).mean())
        rows[table] /= size
        whitened.append(varying.reshape(len(varying), -1) / size)
        mean = _with_turns(np.array([e.whole[table] for e in examples]), turns).mean(axis=0)
        centres.append((rows[table] @ mean @ columns[table]).ravel())
    _, singular, directions = np.linalg.svd(np.hstack(whitened), full_matrices=False)
    kept = singular**2 > _MIN_VARIANCE
    shrink = 1 - np.sqrt(RIDGE / (RIDGE + singular[kept] ** 2))
    model = SpectralModel(
        rows, columns, np.concatenate(centres), directions[kept], shrink, _NOTHING, turns=turns
    )
    lengths = [np.linalg.norm(model.whiten(example.whole)) for example in examples]
    model = dataclasses.replace(model, radius=RADIUS_MARGIN * float(np.median(lengths)))
    if turns == 1:
        return model
    return dataclasses.replace(model, cohort=np.array([model.project(e.whole) for e in examples]))


def fit_fallback(sets: Sequence[Sequence[Example]]) -> SpectralModel:
    """A model for any montage, from the single channels of all of them."""
    varying = [deviations(examples, "channel").swapaxes(1, 2) for examples in sets]
    channels = np.concatenate([each.reshape(-1, each.shape[2], 1) for each in varying])
    rows = _row_whitener(channels)
    rows /= np.sqrt(np.mean((rows @ channels) ** 2))
    return SpectralModel({"channel": rows}, {}, _NOTHING, _NOTHING, _NOTHING, _NOTHING)


def _with_turns(tables: FloatArray, turns: int) -> FloatArray:
    turned = np.concatenate([np.roll(tables, turn, axis=2) for turn in range(turns)])
    return np.concatenate([turned, turned[:, :, ::-1]]) if turns > 1 else turned


def _row_whitener(varying: FloatArray) -> FloatArray:
    rows = varying.swapaxes(1, 2).reshape(-1, varying.shape[1])
    spread = rows.std(axis=0)
    return np.asarray(_inverse_root(rows / spread) / spread)


def _inverse_root(rows: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return np.asarray(vectors / np.sqrt(values / values.mean() + AXIS_RIDGE) @ vectors.T)


def dump_models(models: Mapping[str, SpectralModel]) -> bytes:
    """The contents of a weights file: plain arrays, named model/field or model/field/table."""
    arrays: dict[str, Any] = {}
    for name, model in models.items():
        for field in dataclasses.fields(model):
            value = getattr(model, field.name)
            parts = {"": value}
            if isinstance(value, Mapping):
                parts = {f"/{table}": part for table, part in value.items()}
            for suffix, part in parts.items():
                arrays[f"{name}/{field.name}{suffix}"] = np.asarray(part, dtype=np.float32)
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()
