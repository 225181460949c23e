"""Trained weights, and scores that are normalized against a cohort.

An embedding is a unit vector with two more numbers: how well it scores against its nearest
strangers, and a one. So a score less both sides' crowding is still a single dot product, and
someone with a common heartbeat is no easier to pass for than someone with a rare one.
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


@dataclass(frozen=True, eq=False)
class Model:
    """The arrays of one weights file, as float32, and a digest that names them."""

    arrays: Mapping[str, Floats]
    digest: str


@functools.cache
def load(name: str) -> Model:
    """The weights that ship as `name`.npz."""
    data = (FOLDER / f"{name}.npz").read_bytes()
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        arrays = {key: file[key].astype(np.float32) for key in file.files}
    return Model(arrays, hashlib.sha256(data).hexdigest()[:16])


def linear(shapes: Floats, arrays: Mapping[str, Floats]) -> Floats:
    """Unit vectors along the directions in which people differ most and days least."""
    return unit((shapes - arrays["mean"]) @ arrays["projection"])


def with_crowding(vector: Floats, cohort: Floats) -> Floats:
    """The embedding of a unit vector."""
    scores = cohort @ vector.astype(np.float32)
    crowding = np.partition(scores, -_NEAREST)[-_NEAREST:].mean()
    return np.concatenate([vector, [crowding, 1]])


def combine(embeddings: Floats, cohort: Floats) -> Floats:
    """The embedding of the mean direction."""
    return with_crowding(unit(embeddings[:, :-2].mean(axis=0)), cohort)


def compare(probe: Floats, references: Floats) -> Floats:
    """The cosine, less the mean of the two sides' crowding."""
    return references @ np.concatenate([probe[:-2], -0.5 * probe[:-3:-1]])
