"""The header of an EDF or BDF, of which only what places and scales the samples must be sound."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path

from authcore_formats.limits import check_size, damaged, misnamed

_BLOCK = 256
_ANNOTATIONS = (b"EDF Annotations", b"BDF Annotations")
_HEADER = re.compile(rb"(0 {7}|\xffBIOSEMI)[^\n]{160}(\d\d\D\d\d\D\d\d){2}[^\n]{72}")


@dataclass(frozen=True)
class EdfChannel:
    name: str
    unit: str
    per_record: int
    place: slice
    scale: tuple[float, float] | None
    """The gain and the offset from counts to `unit`."""


@dataclass(frozen=True)
class EdfLayout:
    """What a header says of the samples. edfio refuses a file for fields that do not matter."""

    sample_bytes: int
    start: int
    records: int
    record_bytes: int
    duration_s: float
    discontinuous: bool
    channels: list[EdfChannel]
    annotations: list[slice]
    cut: bool
    doubt: str


def starts_like_edf(head: bytes) -> bool:
    """Whether a file of another name, such as the older .rec, has the header of an EDF or BDF."""
    return _HEADER.match(head) is not None


def field_number(field: bytes) -> float:
    """A field's number, despite the decimal commas that some recorders write, or NaN."""
    try:
        return float(field.replace(b",", b"."))
    except ValueError:
        return math.nan


def _text(field: bytes) -> str:
    return field.decode("latin-1").replace("Â", "").strip()  # µ in UTF-8


def read_layout(path: Path) -> EdfLayout:
    with path.open("rb") as file:
        head = file.read(_BLOCK).replace(b"\0", b" ")
        if not head[252:256].strip().isdigit() or not (count := int(head[252:256])):
            raise misnamed(path, "EDF")
        fields = file.read(count * _BLOCK).replace(b"\0", b" ")

    def field(offset: int, width: int = 8) -> list[bytes]:
        starts = range(offset * count, (offset + width) * count, width)
        return [fields[start : start + width].strip() for start in starts]

    labels = field(0, 16)
    check_size(path, channels=sum(label not in _ANNOTATIONS for label in labels))
    if len(fields) < count * _BLOCK:
        raise damaged(path, "EDF", "it is cut short")
    numbers = [field_number(text) for text in field(216)]
    if not (all(n >= 0 and n.is_integer() for n in numbers) and any(numbers)):
        raise damaged(path, "EDF", "its header does not say how long a data record is")
    lengths, width = list(map(int, numbers)), 3 if head[0] == 0xFF or b"BIOSEMI" in head[:8] else 2
    size, record_bytes = path.stat().st_size, sum(lengths) * width
    start, claimed = _BLOCK * (count + 1), field_number(head[236:244])
    if (stated := field_number(head[184:192])) > start and stated + claimed * record_bytes == size:
        start = int(stated)  # The header is padded.
    records, left = divmod(size - start, record_bytes)
    claimed = int(claimed) if 0 < claimed < math.inf else 0  # Else the file was never closed.
    check_size(path, samples=max(records, claimed, 1) * sum(lengths))
    if not records:
        raise damaged(path, "EDF", "it is cut short")
    doubt = f"claims {claimed} data records, but holds {records}; all were read."

    edges = [width * total for total in itertools.accumulate(lengths, initial=0)]
    places = [slice(*pair) for pair in itertools.pairwise(edges)]
    ranges = zip(
        *(map(field_number, field(offset)) for offset in (104, 112, 120, 128)), strict=True
    )
    described = enumerate(zip(labels, field(96), lengths, places, ranges, strict=True))
    return EdfLayout(
        width,
        start,
        records,
        record_bytes,
        duration_s=field_number(head[244:252]),
        discontinuous=head[192:197] in (b"EDF+D", b"BDF+D"),
        channels=[
            EdfChannel(_text(label) or f"ch{index}", _text(unit), length, place, _scale(*limits))
            for index, (label, unit, length, place, limits) in described
            if length and label not in _ANNOTATIONS
        ],
        annotations=[p for p, label in zip(places, labels, strict=True) if label in _ANNOTATIONS],
        cut=records < claimed or bool(left and records != claimed),
        doubt=doubt if 0 < claimed < records else "",
    )


def _scale(low: float, high: float, least: float, most: float) -> tuple[float, float] | None:
    gain = (high - low) / (most - least) if most != least else 0
    return (gain, high - gain * most) if gain and math.isfinite(gain) else None
