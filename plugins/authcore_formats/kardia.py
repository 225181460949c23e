"""AliveCor's .atc, in which the Kardia app keeps a recording: a run of checksummed blocks."""

from __future__ import annotations

import struct

import numpy as np

from authcore import ReadRequest, Signal
from authcore_formats.assembly import assemble, cut_short
from authcore_formats.channels import choose
from authcore_formats.limits import check_size, damaged

_FIRST_BLOCK = 12
_MOST_BLOCKS = 1000
_SIXTEEN_BITS = 1
_NAMES = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
_LEADS = {b"ecg%c" % mark: name for mark, name in zip(b" 23456789abc", _NAMES, strict=True)}


def read_atc(request: ReadRequest) -> Signal:
    """The requested leads in mV. Only the blocks that are used need the right checksum."""
    path, data = request.path, memoryview(request.path.read_bytes())
    blocks: dict[bytes, tuple[int, int]] = {}
    at = _FIRST_BLOCK
    for _ in range(_MOST_BLOCKS):
        if at + 8 > len(data):
            break
        tag, length = struct.unpack_from("<4sI", data, at)
        blocks.setdefault(tag, (at, at + 8 + length))
        at += 8 + length + 4

    def content(tag: bytes) -> memoryview:
        start, end = blocks[tag]
        total = int(np.frombuffer(data[start:end], np.uint8).sum(dtype=np.uint32))
        if end + 4 <= len(data) and total != int.from_bytes(data[end : end + 4], "little"):
            raise damaged(path, "Kardia", f"its {tag.decode().strip()} block fails its checksum")
        return data[start + 8 : end]

    leads = [tag for tag in _LEADS if tag in blocks]
    if b"fmt " not in blocks or not leads:
        raise damaged(path, "Kardia", "it ends before its samples")
    encoding, rate_hz, nanovolts = struct.unpack_from("<BHH", content(b"fmt "))
    if encoding != _SIXTEEN_BITS:
        raise damaged(path, "Kardia", f"its samples are of the unknown kind {encoding}")
    chosen = [leads[index] for index in choose(request, [_LEADS[tag] for tag in leads])]
    parts = [content(tag) for tag in chosen]
    count = min(map(len, parts)) // 2
    check_size(path, held=count * len(parts))
    signal = assemble(
        request,
        [np.frombuffer(part, "<i2", count) * (nanovolts / 1e6 or 1) for part in parts],
        rate_hz=rate_hz or None,
        names=[_LEADS[tag] for tag in chosen],
        unit="mV" if nanovolts else "",
    )
    return signal if at == len(data) else cut_short(request, signal)
