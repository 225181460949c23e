"""Trained weights, and scores that are normalized against a cohort.

A model turns a beat into a direction. The distance between two directions is measured against how
far each lies from its nearest strangers, so that someone with a common heartbeat is no easier to
pass for than someone with a rare one. The score is minus the logarithm of that ratio: near 0, two
beats are as alike as each is to its nearest strangers.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from authcore import InputError, read_weights
from authcore_ecg.anatomy import COLUMNS
from authcore_ecg.waves import Floats, unit

FOLDER = Path(__file__).parent
NEAREST = 30
_CLOSEST = 1e-3
_MAIN_AXES, _SHORTLIST = 36, 500
# The cohort mixes many sensors, so it understates how much a crowd on one of them matters.
_CROWDING_POWER = 1.2
_USUAL_RADIUS = 0.4

# The axes of each array. A letter stands for one size throughout a file.
_LINEAR = {"mean": "c", "discriminants": "lck", "fusion": "jd", "cohort": "sd"}
_NETWORKS = {
    "whitening": "ncc", "first": "ncw", "first_bias": "n1w",
    "inner": "bnww", "inner_bias": "bn1w", "outer": "bnww", "last": "nwo",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Model:
    """The arrays of one weights file, and a digest that names them."""

    arrays: Mapping[str, Floats]
    digest: str = ""

    def directions(self, rows: Floats) -> Floats:
        """A unit vector for each row of `anatomy.describe`."""
        return unit(np.hstack(self.members(rows)) @ self.arrays["fusion"])

    def members(self, rows: Floats) -> list[Floats]:
        """The unit vectors of each set of discriminants, and then of each residual network."""
        arrays = self.arrays
        centred = (rows - arrays["mean"]).astype(np.float32)
        linear = list(unit(centred @ arrays["discriminants"]))
        if "first" not in arrays:
            return linear
        hidden = centred @ arrays["whitening"] @ arrays["first"] + arrays["first_bias"]
        for inner, bias, outer in zip(
            arrays["inner"], arrays["inner_bias"], arrays["outer"], strict=True
        ):
            hidden = hidden + _silu(hidden @ inner + bias) @ outer
        return [*linear, *unit(hidden @ arrays["last"])]

    def embedding(self, direction: Floats) -> Floats:
        """The direction and a one, over the root of its distance to the cohort.

        That makes the ratio of distances a single dot product, for a search among many.
        """
        if not direction.any():
            raise InputError("The matcher's weights give every beat zero; train them again.")
        cosines = self._cosines_to_nearest(direction.astype(np.float32))
        radius = max(1 - np.partition(cosines, -NEAREST)[-NEAREST:].mean(), _CLOSEST)
        radius = _USUAL_RADIUS * (radius / _USUAL_RADIUS) ** _CROWDING_POWER
        return np.asarray(np.append(direction, 1) / np.sqrt(radius))

    def _cosines_to_nearest(self, direction: Floats) -> Floats:
        """Reading the whole cohort from memory is slow, so its main axes make a shortlist first."""
        cohort = self.arrays["cohort"]
        if len(cohort) > 4 * _SHORTLIST and len(direction) > 2 * _MAIN_AXES:
            axes, outline = self._outline
            cohort = cohort[np.argpartition(direction[axes] @ outline, -_SHORTLIST)[-_SHORTLIST:]]
        return np.asarray(cohort @ direction)

    @functools.cached_property
    def _outline(self) -> tuple[NDArray[np.intp], Floats]:
        cohort = self.arrays["cohort"]
        axes = np.square(cohort[::10]).sum(axis=0).argsort()[-_MAIN_AXES:]
        return axes, np.ascontiguousarray(cohort[:, axes].T)


def _silu(values: Floats) -> Floats:
    return np.asarray(values * (1 + np.tanh(values / 2)) / 2)


def load(path: Path, *, networks: bool) -> Model:
    """The weights in a file, which must be of the kind with `networks` or of that without."""
    arrays, digest = read_weights(path)
    axes = {**_LINEAR, **_NETWORKS} if networks else _LINEAR
    if arrays.keys() != axes.keys():
        raise InputError(
            f"{path} holds another matcher's weights; "
            f"name the {'embedding' if networks else 'linear'}.npz that training wrote."
        )
    if not _fit_together(arrays, axes):
        raise InputError(f"{path} holds weights of the wrong sizes; train them with this version.")
    return Model(arrays, digest[:16])


@functools.cache
def shipped(name: str, *, networks: bool) -> Model:
    """The weights that ship under that file name."""
    return load(FOLDER / name, networks=networks)


def _fit_together(arrays: Mapping[str, Floats], axes: Mapping[str, str]) -> bool:
    sizes = {"c": COLUMNS, "1": 1}
    for name, letters in axes.items():
        shape = arrays[name].shape
        if shape != tuple(map(sizes.setdefault, letters, shape)) or len(shape) != len(letters):
            return False
    joined = sizes["l"] * sizes["k"] + sizes.get("n", 0) * sizes.get("o", 0)
    return all(sizes.values()) and sizes["j"] == joined and sizes["s"] >= NEAREST


def compare(probe: Floats, references: Floats) -> Floats:
    """The score of one embedding against each of many."""
    ratios = references @ np.concatenate([-probe[:-1], probe[-1:]])
    return np.asarray(-np.log(np.maximum(ratios, _CLOSEST)))
