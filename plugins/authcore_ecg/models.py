"""Trained weights, and scores that are normalized against a cohort.

A model turns a beat into a direction. The distance between two directions is measured against how
far each lies from its nearest strangers, so that someone with a common heartbeat is no easier to
pass for than someone with a rare one. The score is minus the logarithm of that ratio: at 0, two
beats are as alike as each is to its nearest strangers.
"""

import functools
import hashlib
import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from authcore_ecg.waves import Floats, unit

FOLDER = Path(__file__).parent
_NEAREST = 30
_CLOSEST = 1e-3


@dataclass(frozen=True, eq=False)
class Model:
    """The arrays of one weights file, and a digest that names them."""

    arrays: Mapping[str, Floats]
    digest: str = ""

    def directions(self, rows: Floats) -> Floats:
        """A unit vector for each row of `anatomy.describe`."""
        centred = (rows - self.arrays["mean"]).astype(np.float32)
        linear = unit(centred @ self.arrays["discriminants"])
        if "fusion" not in self.arrays:
            return linear
        return unit(np.hstack([linear, self.networks(centred)]) @ self.arrays["fusion"])

    def networks(self, centred: Floats) -> Floats:
        """The unit vectors of all the residual networks, side by side."""
        arrays = self.arrays
        hidden = centred @ arrays["whitening"] @ arrays["first"] + arrays["first_bias"]
        for inner, bias, outer in zip(
            arrays["inner"], arrays["inner_bias"], arrays["outer"], strict=True
        ):
            hidden = hidden + _silu(hidden @ inner + bias) @ outer
        return np.hstack(list(unit(hidden @ arrays["last"])))

    def embedding(self, direction: Floats) -> Floats:
        """The direction and a one, over the root of its distance to the cohort.

        That makes the ratio of distances a single dot product, for a search among many.
        """
        cosines = self.arrays["cohort"] @ direction.astype(np.float32)
        radius = 1 - np.partition(cosines, -_NEAREST)[-_NEAREST:].mean()
        return np.asarray(np.append(direction, 1) / np.sqrt(max(radius, _CLOSEST)))

    def combine(self, embeddings: Floats) -> Floats:
        """The embedding of the mean direction."""
        return self.embedding(unit(unit(embeddings[:, :-1]).mean(axis=0)))


def _silu(values: Floats) -> Floats:
    return np.asarray(values * (1 + np.tanh(values / 2)) / 2)


@functools.cache
def load(name: str) -> Model:
    """The weights that ship as `name`.npz."""
    data = (FOLDER / f"{name}.npz").read_bytes()
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        arrays = {key: file[key].astype(np.float32) for key in file.files}
    return Model(arrays, hashlib.sha256(data).hexdigest()[:16])


def compare(probe: Floats, references: Floats) -> Floats:
    """The score of one embedding against each of many."""
    ratios = references @ np.concatenate([-probe[:-1], probe[-1:]])
    return np.asarray(-np.log(np.maximum(ratios, _CLOSEST)))
