"""NumPy's .npy, which holds one array, and .npz, which holds several by name."""

from __future__ import annotations

import io
import math
import struct
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from authcore import InputError, ReadRequest, Signal
from authcore_formats.arrays import Budget, inflate, whole_part
from authcore_formats.assembly import cut_short
from authcore_formats.columns import Series, signal_from
from authcore_formats.limits import check_size, damaged, misnamed, parsing
from authcore_formats.variable_index import as_floats
from authcore_formats.variables import signal_among

_MEMBER = b"PK\x03\x04"
_LOCAL_HEADER = struct.Struct("<6xHH4xI8xHH")
_SIZES_FOLLOW = 8
_HEADER_BYTES = 2**14


def read_npy(request: ReadRequest) -> Signal:
    """NumPy arrays of numbers: one channel, a matrix either way round, or named fields."""
    path = request.path
    with parsing(path, "NumPy"):
        with path.open("rb") as file:
            if is_npz(head := file.read(_HEADER_BYTES)):
                return read_npz(request)
            if not head.startswith(npy_format.MAGIC_PREFIX):
                raise misnamed(path, "NumPy")
            file.seek(0)
            shape, fortran, dtype = _header(file)
            _check_recording(path, shape, dtype)
            flat = np.fromfile(file, dtype, math.prod(shape))
        if not len(flat):
            raise damaged(path, "NumPy", "it is cut short")
        array = whole_part(flat, shape, fortran=fortran).squeeze()
        if array.dtype.names:
            columns = [Series(as_floats(array[name]), name) for name in array.dtype.names]
        else:
            matrix = np.atleast_2d(array)
            matrix = matrix.T if len(matrix) > matrix.shape[1] else matrix
            columns = [Series(as_floats(row)) for row in matrix]
        signal = signal_from(request, columns)
        return cut_short(request, signal) if len(flat) < math.prod(shape) else signal


def is_npz(head: bytes) -> bool:
    """Whether a file that starts so is a ZIP archive whose first member is an array."""
    return (
        head[:4] == _MEMBER and head[30:][: int.from_bytes(head[26:28], "little")][-4:] == b".npy"
    )


def read_npz(request: ReadRequest) -> Signal:
    """The recording among an archive's arrays.

    The members are walked from the front, since an archive that is cut short has lost its index.
    """
    path, data = request.path, request.path.read_bytes()
    budget, at = Budget(path), 0
    arrays: dict[str, Any] = {}
    pickled = []
    while 0 <= at < len(data) - _LOCAL_HEADER.size:
        flags, packed, checksum, name_bytes, extra_bytes = _LOCAL_HEADER.unpack_from(data, at)
        at += _LOCAL_HEADER.size
        name = data[at : at + name_bytes].decode(errors="replace").removesuffix(".npy")
        at += name_bytes + extra_bytes
        rest = memoryview(data)[at:]
        head = io.BytesIO(_start(rest, packed))
        budget.spend(parts=100)  # Parsing a header is slow.
        try:
            shape, fortran, dtype = _header(head)
        except (ValueError, EOFError):
            dtype = None
        if dtype is None or dtype.hasobject or not dtype.itemsize:
            pickled += [name] if dtype is not None else []
        else:
            count = math.prod(shape)
            budget.spend(values=count * len(dtype.names or "1"), size=count * dtype.itemsize)
            size = head.tell() + count * dtype.itemsize
            member, used = inflate(rest, size, raw=True) if packed else (rest[:size], size)
            if len(member) == size and not flags & _SIZES_FOLLOW and zlib.crc32(member) != checksum:
                raise damaged(path, "NumPy", f"its array {name} fails its checksum")
            present = (len(member) - head.tell()) // dtype.itemsize
            flat = np.frombuffer(member, dtype, present, head.tell())
            if present or not count:
                arrays[name] = whole_part(flat, shape, fortran=fortran)
            at += max(0, used - 8)
        at = data.find(_MEMBER, at)
    cut = b"PK\x05\x06" not in data[-(2**16) :]
    del data
    unread = f"its pickled {', '.join(pickled)} is never loaded" if pickled else ""
    signal = signal_among(request, arrays, unread)
    return cut_short(request, signal) if cut else signal


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    short = npy_format.read_magic(file) == (1, 0)
    read = npy_format.read_array_header_1_0 if short else npy_format.read_array_header_2_0
    shape, fortran, dtype = read(file)
    if min(shape, default=0) < 0:
        raise ValueError("a negative length")
    return shape, fortran, dtype


def _check_recording(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    fields = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if any(field.kind not in "iuf" for field in fields):
        raise InputError(f"{path} holds something other than real numbers; save them as floats.")
    axes = [length for length in shape if length != 1]
    check_size(path, held=math.prod(axes) * len(fields), rows=max(axes, default=0))
    if len(axes) not in ((1,) if dtype.names else (1, 2)) or min(axes) < 1:
        raise InputError(f"{path} is shaped {shape}; save it as (samples,) or (channels, samples).")
    check_size(path, channels=min(axes) if len(axes) == 2 else len(fields))


def _start(member: memoryview, packed: int) -> bytes:
    return bytes(inflate(member, _HEADER_BYTES, raw=True)[0] if packed else member[:_HEADER_BYTES])
