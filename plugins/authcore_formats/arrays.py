"""What the readers of packed arrays share: a budget, bounded unpacking, and arrays cut short."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from authcore import InputError
from authcore_formats.limits import check_bytes, check_size

_MAX_UNPACKED_BYTES = 200 * 2**20
_MAX_PARTS = 100_000
_PIECE_BYTES = 2**16


@dataclass
class Budget:
    """What a file has claimed so far, counted before anything is unpacked."""

    path: Path
    values: int = 0
    size: int = 0
    parts: int = 0

    def spend(self, *, values: int = 0, size: int = 0, parts: int = 0) -> None:
        """Count that much more, and refuse the file if it is past a limit."""
        self.values += values
        self.size += size
        self.parts += parts
        check_size(self.path, held=self.values)
        check_bytes(self.path, self.size, _MAX_UNPACKED_BYTES, "unpacked arrays")
        if self.parts > _MAX_PARTS:
            raise InputError(
                f"{self.path} has more variables than the limit; save the recording on its own."
            )


def inflate(data: memoryview, limit: int, *, raw: bool = False) -> tuple[memoryview, int]:
    """Up to `limit` unpacked bytes, fewer if `data` is cut short, and how many bytes gave them."""
    stream = zlib.decompressobj(-zlib.MAX_WBITS if raw else zlib.MAX_WBITS)
    unpacked, at = bytearray(), 0
    while at < len(data) and len(unpacked) < limit and not stream.eof:
        piece = data[at : at + _PIECE_BYTES]
        unpacked += stream.decompress(piece, limit - len(unpacked))
        at += len(piece)
    return memoryview(unpacked), at - max(len(stream.unconsumed_tail), len(stream.unused_data))


def whole_part(flat: NDArray[Any], shape: tuple[int, ...], *, fortran: bool) -> NDArray[Any]:
    """The array of that shape as far as `flat` reaches. A channel that ends early ends in NaN."""
    if fortran:
        return whole_part(flat, shape[::-1], fortran=False).T
    if len(flat) == math.prod(shape):
        return flat.reshape(shape)
    first, *others = [length for length in shape if length != 1] or [1]
    width = math.prod(others)
    if first >= width or flat.dtype.kind not in "iuf":
        return flat[: len(flat) // width * width].reshape(-1, *others)
    padded = np.full(first * width, np.nan)
    padded[: len(flat)] = flat
    return padded.reshape(first, *others)
