"""NumPy's .npy files, which hold an array and nothing about it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from authcore import InputError, ReadRequest, Signal
from authcore_formats.columns import Series, signal_from
from authcore_formats.limits import check_size, damaged, parsing


@dataclass(frozen=True)
class NpyReader:
    """NumPy arrays of numbers: one channel, a matrix either way round, or named fields."""

    suffixes: ClassVar[tuple[str, ...]] = (".npy",)

    def __call__(self, request: ReadRequest) -> Signal:
        with parsing(request.path, "NumPy"):
            _check_header(request.path)
            array = np.load(request.path, mmap_mode="r", allow_pickle=False).squeeze()
            if array.dtype.names:
                columns = [Series(_floats(array[name]), name) for name in array.dtype.names]
            else:
                matrix = np.atleast_2d(array)
                matrix = matrix.T if len(matrix) > matrix.shape[1] else matrix
                columns = [Series(_floats(row)) for row in matrix]
            return signal_from(request, columns)


def _floats(values: NDArray[Any]) -> NDArray[np.float64]:
    return np.where(np.isfinite(values), values, np.float64(np.nan)).astype(np.float64, copy=False)


def _check_header(path: Path) -> None:
    with path.open("rb") as file:
        short = npy_format.read_magic(file) == (1, 0)
        read = npy_format.read_array_header_1_0 if short else npy_format.read_array_header_2_0
        shape, _, dtype = read(file)
        present = path.stat().st_size - file.tell()
    fields = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if any(field.kind not in "iuf" for field in fields):
        raise InputError(f"{path} holds something other than real numbers; save them as floats.")
    axes = [length for length in shape if length != 1]
    check_size(path, samples=math.prod(axes) * len(fields))
    if len(axes) not in ((1,) if dtype.names else (1, 2)) or min(axes) < 1:
        raise InputError(f"{path} is shaped {shape}; save it as (samples,) or (channels, samples).")
    check_size(path, channels=min(axes) if len(axes) == 2 else len(fields))
    if present < math.prod(axes) * dtype.itemsize:
        raise damaged(path, "NumPy", "it is cut short")
