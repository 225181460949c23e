"""MATLAB's .mat of versions 4 to 7.3.

SciPy's loadmat is not used: it unpacks without a limit, gives nothing of a file that is cut short,
and can crash the process on a damaged one.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from authcore import ReadRequest, Signal
from authcore_formats.arrays import Budget, inflate, whole_part
from authcore_formats.assembly import cut_short, warned
from authcore_formats.matlab_hdf5 import as_lines, load_hdf5
from authcore_formats.variables import signal_among

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _STRUCT, _CHAR, _NUMERIC, _OPAQUE = 1, 2, 4, range(6, 16), 17
_COMPLEX = 0x800
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_TYPES_V4 = ("f8", "f4", "i4", "i2", "u2", "u1")
_NAME_V4 = re.compile(rb"[A-Za-z]\w*\0")


def is_matlab(head: bytes) -> bool:
    """Whether a file starts as one of any version does."""
    return _is_hdf5(head) or _is_v5(head) or _header_v4(head, 0) is not None


def read_matlab(request: ReadRequest) -> Signal:
    """The recording among the file's variables."""
    budget = Budget(request.path)
    with request.path.open("rb") as file:
        head = file.read(_HEADER_BYTES)
    cut, unread = False, ""
    if _is_hdf5(head):
        variables = load_hdf5(budget)
    elif _is_v5(head):
        parser = _ElementParser(budget, "<" if head.endswith(b"IM") else ">")
        variables = parser.variables(memoryview(request.path.read_bytes())[_HEADER_BYTES:])
        cut = parser.cut
        if parser.has_objects:
            unread = "a table, timetable or other object cannot be opened outside MATLAB"
    else:
        variables, cut = _load_v4(budget, request.path.read_bytes())
    variables, doubt = _labchart_channels(variables)
    signal = warned(request, signal_among(request, variables, unread), doubt)
    return cut_short(request, signal) if cut else signal


def _is_hdf5(head: bytes) -> bool:
    return head.startswith(b"MATLAB 7.3") or head[124:128] == b"\0\x02IM"


def _is_v5(head: bytes) -> bool:
    return head[124:128] in (b"\0\x01IM", b"\x01\0MI")


class _ElementParser:
    """Versions 5 to 7, in which everything is an element: a type, a length and its bytes."""

    def __init__(self, budget: Budget, order: str) -> None:
        self._budget, self._order = budget, order
        self.cut = self.has_objects = False

    def variables(self, data: memoryview) -> dict[str, Any]:
        found = {}
        for kind, body in self._elements(data):
            if kind == _COMPRESSED and len(tag := inflate(body, 8)[0]) == 8:
                size = struct.unpack(f"{self._order}4xI", tag)[0]
                self._budget.spend(size=size)
                # The byte to spare makes zlib go on to its checksum.
                kind, body = next(self._elements(inflate(body, size + 9)[0]))
            if kind == _MATRIX:
                name, value = self._matrix(body)
                found[name] = value
        found.pop("", None)  # The insides of objects.
        return found

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at + 8 <= len(data):
            self._budget.spend(parts=1)
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # Up to four bytes are kept in the tag itself.
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(4, kind >> 16)]
                size = 0
            else:
                self.cut |= at + 8 + size > len(data)
                yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        self.cut |= at < len(data)

    def _numbers(self, kind: int, body: memoryview) -> NDArray[Any]:
        dtype = np.dtype(self._order + _TYPES[kind])
        return np.frombuffer(body, dtype, len(body) // dtype.itemsize)

    def _matrix(self, data: memoryview) -> tuple[str, Any]:
        """A variable's name and value. The value is None if it is of no use for a recording."""
        parts = list(self._elements(data))
        if len(parts) < 4:
            return "", None
        flags = int(self._numbers(*parts[0])[0])
        kind, name = flags & 0xFF, bytes(parts[2][1]).decode("latin-1")
        self.has_objects |= kind == _OPAQUE
        if kind == _CELL:
            return name, [self._matrix(body)[1] for _, body in parts[3:]]
        if kind == _STRUCT and len(parts) > 5:
            width, packed = int(self._numbers(*parts[3])[0]), bytes(parts[4][1])
            starts = range(0, len(packed), width)[: len(parts)]
            fields = [packed[i : i + width].partition(b"\0")[0].decode("latin-1") for i in starts]
            values = [self._matrix(body)[1] for _, body in parts[5:]]
            records = [
                dict(zip(fields, values[i : i + len(fields)], strict=False))
                for i in range(0, len(values), len(fields))
            ]
            return name, records[0] if len(records) == 1 else records
        if flags & _COMPLEX or not (kind == _CHAR or kind in _NUMERIC):
            return name, None
        shape = tuple(self._numbers(*parts[1])[:32].astype(np.uint32).tolist())
        self._budget.spend(values=math.prod(shape))
        flat = self._numbers(*parts[3])
        if parts[3][0] == _UTF8:
            flat = np.frombuffer(flat.tobytes().decode(errors="replace").encode("utf-32-le"), "<u4")
        if not len(flat) or (len(flat) < math.prod(shape) and not self.cut):
            return name, None
        array = whole_part(flat[: math.prod(shape)], shape, fortran=True)
        return name, as_lines(array) if kind == _CHAR else array


def _header_v4(data: bytes, at: int) -> tuple[str, str, int, int, int, int, int] | None:
    """Of the matrix at `at`: name, type, whether it is text, rows, columns, parts and offset."""
    for order, machine in (("<", 0), (">", 1)):
        if len(data) >= at + 20:
            code, rows, columns, imaginary, length = struct.unpack_from(f"{order}5I", data, at)
            name = data[at + 20 : at + 20 + min(length, 256)]
            precision = code // 10 - 100 * machine
            if 0 <= precision < len(_TYPES_V4) and imaginary < 2 and _NAME_V4.fullmatch(name):
                dtype, start = order + _TYPES_V4[precision], at + 20 + length
                return name[:-1].decode(), dtype, code % 10, rows, columns, 1 + imaginary, start
    return None


def _load_v4(budget: Budget, data: bytes) -> tuple[dict[str, Any], bool]:
    variables: dict[str, Any] = {}
    at = 0
    while header := _header_v4(data, at):
        name, dtype, text, rows, columns, parts, start = header
        budget.spend(values=rows * columns, parts=4)
        width = np.dtype(dtype).itemsize
        flat = np.frombuffer(data, dtype, min(rows * columns, (len(data) - start) // width), start)
        if len(flat) and parts == 1 and text < 2:
            array = whole_part(flat, (rows, columns), fortran=True)
            variables[name] = as_lines(array) if text else array
        at = start + rows * columns * width * parts
    return variables, at != len(data)


def _labchart_channels(variables: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """LabChart joins all channels and blocks in one vector, and lists where each starts."""
    if not {"data", "datastart", "dataend", "samplerate", "titles"} <= variables.keys():
        return variables, ""
    titles, units = (np.atleast_1d(variables.get(key, "")) for key in ("titles", "unittext"))
    starts, ends, rates, unit_numbers = (
        np.reshape(variables.get(key, np.zeros(len(titles))), (len(titles), -1))
        for key in ("datastart", "dataend", "samplerate", "unittextmap")
    )
    block = int(np.argmax((ends - starts).sum(axis=0)))
    channels = [
        {
            "name": str(title),
            "samples": variables["data"].ravel()[int(starts[i, block]) - 1 : int(ends[i, block])],
            "fs": float(rates[i, block]),
            "unit": str(units[int(unit_numbers[i, block]) - 1])
            if "unittextmap" in variables
            else "",
        }
        for i, title in enumerate(titles[: len(starts)])
        if starts[i, block] > 0
    ]
    doubt = f"has {starts.shape[1]} blocks; only the longest, block {block + 1}, was read."
    return {"channels": channels}, doubt if starts.shape[1] > 1 else ""
