"""The parts of a model that have a closed form: discriminants, whitening, fusion and the cohort."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from authcore_ecg.anatomy import COLUMNS, TREBLE_COLUMNS
from authcore_ecg.models import Model
from authcore_ecg.waves import Floats
from training.networks import Arrays

# These cancel large numbers against each other, which half precision would not survive.
_SINGLE_PRECISION = {"mean", "discriminants", "whitening", "fusion"}
_ENOUGH_BATCHES = 200


def discriminants(batches: Floats, count: int, *, treble: bool) -> Floats:
    """Linear discriminants, each weighted by the share of its variance that is the person's."""
    first, second = _seen(batches, treble).swapaxes(0, 1)
    within = _covariance(first - second) / 2
    among_people = _covariance(first - first.mean(axis=1, keepdims=True))
    ridge = 2e-4 * np.trace(within) / len(within) * np.eye(len(within))
    ratios, directions = (part[..., -count:] for part in eigh(among_people, within + ridge))
    return _padded(directions * np.sqrt(np.maximum(ratios - 1, 0) / (ratios + 1)))


def whitening(batches: Floats, *, treble: bool) -> Floats:
    """Principal components, most of the way to equal size: the smallest are mostly noise."""
    variances, directions = np.linalg.eigh(_covariance(_seen(batches, treble)[:, 0]))
    scales = np.maximum(variances, 1e-5 * variances[-1]) ** -0.4
    scales /= (scales * np.sqrt(np.maximum(variances, 0))).mean()
    return _padded(_padded(directions * scales).T).T


def fusion(arrays: Arrays, shares: Sequence[float], rows: Floats, dimensions: int) -> Floats:
    """A weight for each of the model's members, and then their principal directions."""
    members = Model(arrays).members(rows)
    weights = np.sqrt(np.repeat(shares, [each.shape[1] for each in members]))
    joined = np.hstack(members) * weights
    return np.asarray(weights[:, None] * np.linalg.eigh(joined.T @ joined)[1][:, -dimensions:])


def with_cohort(arrays: Arrays, strangers: Floats) -> Arrays:
    """The arrays as they ship: the large ones at half precision, and the strangers' directions."""
    rounded: Arrays = {
        name: array.astype(np.float32 if name in _SINGLE_PRECISION else np.float16)
        for name, array in arrays.items()
    }
    return {**rounded, "cohort": Model(rounded).directions(strangers).astype(np.float16)}


def _seen(batches: Floats, treble: bool) -> Floats:
    return batches[:_ENOUGH_BATCHES, ..., : COLUMNS - (0 if treble else TREBLE_COLUMNS)]


def _covariance(rows: Floats) -> Floats:
    return np.cov(rows.reshape(-1, rows.shape[-1]).T)


def _padded(matrix: Floats) -> Floats:
    """With rows of zeros for the columns of a beat that it is not to see."""
    return np.pad(matrix, ((0, COLUMNS - len(matrix)), (0, 0)))
