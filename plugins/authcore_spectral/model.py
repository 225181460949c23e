"""The trained model of one montage, which discounts how a person varies between sessions."""

from __future__ import annotations

import dataclasses
import functools
import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from authcore import Features
from authcore_spectral.features import FloatArray

# Turning or flipping the band must make a match this much better before it is believed.
_TURN_PENALTY = 0.15
_IDENTICAL = 1e-4


@dataclass(frozen=True, eq=False)
class SpectralModel:
    """Whitening by the within-person covariance, and a common scale for the scores.

    Each table is whitened along its rows and its columns (`rows`, `columns`), which few people
    suffice to learn. Then the whole vector is shrunk along the directions that still vary
    (`directions`, by `shrink`). A model without `columns` serves any montage.

    Vectors are brought to unit length, but none is divided by more than `radius`. Otherwise all
    the recordings of a device unlike the training data would point one way, and match.

    With `turns`, the channels form a ring of that many, and its best placement counts. `cohort`
    holds training vectors: resembling everybody counts against a match. `shift` and `scale` bring
    the impostor scores of every model into line, so that one calibration serves all.
    """

    rows: Mapping[str, FloatArray]
    columns: Mapping[str, FloatArray]
    centre: FloatArray
    directions: FloatArray
    shrink: FloatArray
    cohort: FloatArray
    radius: float = 1.0
    turns: int = 1
    shift: float = 0.0
    scale: float = 1.0

    def whiten(self, features: Features) -> FloatArray:
        """The tables as one vector, in which a person varies alike in every direction."""
        if not self.columns:
            table = self.rows["channel"] @ features["channel"]
            return np.asarray(table.ravel() / np.sqrt(table.size))
        tables = [
            self.rows[name] @ features[name] @ self.columns[name] for name in sorted(self.rows)
        ]
        vector = np.concatenate([table.ravel() for table in tables]) - self.centre
        return np.asarray(vector - (self.directions @ vector * self.shrink) @ self.directions)

    def project(self, features: Features) -> FloatArray:
        """The vector that is compared."""
        vector = self.whiten(features)
        length = float(np.linalg.norm(vector)) if self.columns else self.radius
        return vector / min(length or self.radius, self.radius)

    def commonness(self, vector: FloatArray) -> float:
        """The median similarity to the cohort."""
        if not self.cohort.size:
            return 0.0
        return float(np.median(similarity(vector, self.cohort, self.turns)))


@functools.cache
def _placements(turns: int) -> tuple[FloatArray, FloatArray]:
    """A matrix for each way that a ring of channels can sit, and the penalty for each.

    The ring may be turned by whole or half electrodes, and may be put on either end first.
    """
    if turns == 1:
        return np.ones((1, 1, 1)), np.zeros(1)
    shifts = np.arange(2 * turns) / 2
    phases = np.exp(-2j * np.pi * shifts[:, None, None] * np.fft.rfftfreq(turns))
    matrices = np.fft.irfft(np.fft.rfft(np.eye(turns)) * phases, turns)
    penalties = _TURN_PENALTY * np.minimum(np.minimum(shifts, turns - shifts), 1)
    flipped = np.full(len(shifts), _TURN_PENALTY)
    return np.concatenate([matrices, matrices[:, ::-1]]), np.concatenate([penalties, flipped])


def turned(vector: NDArray[Any], turns: int) -> NDArray[Any]:
    """One row for each way that a ring of `turns` channels can sit, starting with no turn."""
    matrices = _placements(turns)[0]
    rows = (vector.reshape(-1, turns) @ matrices).reshape(len(matrices), -1)
    # Half a turn loses the finest detail, and a shorter vector would be nearer to everybody.
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows * (np.linalg.norm(vector) / np.where(lengths, lengths, 1)))


def similarities(probe: NDArray[Any], references: NDArray[Any], turns: int) -> FloatArray:
    """−ln(distance² / 2), shaped (references, placements). It is near 0 for unrelated vectors."""
    lengths = np.einsum("ij,ij->i", references, references)[:, None] + probe @ probe
    half_squares = lengths / 2 - references @ turned(probe, turns).T
    return np.asarray(-np.log(np.maximum(half_squares, _IDENTICAL)) - _placements(turns)[1])


def similarity(probe: NDArray[Any], references: NDArray[Any], turns: int) -> FloatArray:
    """The same, at each reference's best placement."""
    return np.asarray(similarities(probe, references, turns).max(axis=1))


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


def load_models(arrays: Mapping[str, NDArray[Any]]) -> dict[str, SpectralModel]:
    """The models in the arrays of a file that `dump_models` wrote."""
    fields: dict[str, dict[str, Any]] = {}
    for key, array in arrays.items():
        name, field, *table = key.split("/")
        model = fields.setdefault(name, {"rows": {}, "columns": {}})
        value = array.astype(np.float64)
        if table:
            model[field][table[0]] = value
        else:
            model[field] = value if value.ndim else value.item()
    return {name: SpectralModel(**{**f, "turns": int(f["turns"])}) for name, f in fields.items()}
