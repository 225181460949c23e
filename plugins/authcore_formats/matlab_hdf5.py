"""MATLAB's version 7.3, which is HDF5 with each array's axes reversed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import authcore
from authcore_formats.arrays import Budget

_LONGEST_TEXT = 2**16
_PARTS_FOR_AN_OBJECT = 20  # Opening one takes as long as parsing so many parts of an older file.


def as_lines(codes: NDArray[Any]) -> str | list[str] | None:
    """A matrix of character codes as text, or as a list if it has several rows."""
    if codes.size > _LONGEST_TEXT or codes.ndim > 2:
        return None
    rows = np.atleast_2d(np.nan_to_num(codes).astype(np.int64).clip(32, 0xD7FF)).tolist()
    lines = ["".join(map(chr, row)).strip() for row in rows]
    return lines[0] if len(lines) == 1 else lines


def load_hdf5(budget: Budget) -> dict[str, Any]:
    """The variables of the budget's file. Nothing that points into another file is followed."""
    try:
        import h5py
    except ImportError:
        raise authcore.missing_extra("matlab") from None

    def load(node: Any) -> Any:
        budget.spend(parts=_PARTS_FOR_AN_OBJECT)
        if isinstance(node, h5py.Group):
            own = (key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink))
            return {key: load(node[key]) for key in own if not key.startswith("#")}
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return None
        refers = h5py.check_ref_dtype(node.dtype) is h5py.Reference
        if "MATLAB_empty" in node.attrs or not (refers or node.dtype.kind in "iuf"):
            return None
        count = max(node.size, math.prod(node.chunks or ()))
        chunks = node.size // math.prod(node.chunks or node.shape or (1,)) if node.size else 0
        budget.spend(values=count, size=count * node.dtype.itemsize, parts=chunks)
        array = np.asarray(node[()]).T
        if refers:
            return [load(node.file[reference]) for reference in array.ravel("F")]
        return as_lines(array) if node.attrs.get("MATLAB_class") in (b"char", "char") else array

    with h5py.File(budget.path, "r", locking=False) as file:
        variables: dict[str, Any] = load(file)
    return variables
