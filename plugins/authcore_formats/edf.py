"""The European Data Format, with EDF+ and BioSemi's 24-bit BDF."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from authcore import ReadRequest, Signal
from authcore_formats.assembly import assemble
from authcore_formats.channels import choose
from authcore_formats.limits import check_size, damaged, parsing

_BLOCK = 256
_ANNOTATIONS = (b"EDF Annotations", b"BDF Annotations")
_HEADER = re.compile(rb"(0 {7}|\xffBIOSEMI)[^\n]{160}(\d\d\D\d\d\D\d\d){2}[^\n]{72}")
_LASTING_NOTE = re.compile(rb"([+-][\d.]{1,30})\x15([\d.]{1,30})(\x14[^\0]*)")
# How MNE, and `authcore record`, mark a stretch that holds no signal.
_BAD = re.compile(rb"\x14bad(?!ge)", re.IGNORECASE)


@dataclass(frozen=True)
class EdfReader:
    """EDF, EDF+ and BDF, continuous or not."""

    suffixes: ClassVar[tuple[str, ...]] = (".edf", ".bdf")

    def __call__(self, request: ReadRequest) -> Signal:
        import edfio

        path = request.path
        with parsing(path, "EDF"):
            layout = _read_layout(path)
            signals: Sequence[edfio.EdfSignal | edfio.BdfSignal]
            source = _repaired(path, layout.header)
            if layout.sample_bytes == 3:
                signals = edfio.read_bdf(source, header_encoding="latin-1").signals
            else:
                signals = edfio.read_edf(source, header_encoding="latin-1").signals
            names = [signals[index].label.strip() or f"ch{index}" for index in range(len(signals))]
            chosen = choose(request, names)
            first = max((signals[i] for i in chosen), key=lambda signal: signal.sampling_frequency)
            chosen = [
                i for i in chosen if signals[i].sampling_frequency == first.sampling_frequency
            ]
            per_record = first.samples_per_data_record
            rows = [signals[index].data[: layout.records * per_record] for index in chosen]
            notes = _annotations(path, layout)
            positions = None
            if layout.discontinuous:
                starts = np.array([_onset(note.tobytes()) for note in notes])
                positions = _positions(path, starts * first.sampling_frequency, per_record)
            if spans := _bad_spans(notes.tobytes()):
                bad = _inside(np.array(spans) * first.sampling_frequency, positions, len(rows[0]))
                rows = [np.where(bad, np.nan, row) for row in rows]
            return assemble(
                request,
                rows,
                rate_hz=first.sampling_frequency,
                names=[names[index] for index in chosen],
                unit=first.physical_dimension.strip().replace("Â", ""),  # µ in UTF-8
                positions=positions,
            )


@dataclass(frozen=True)
class _Layout:
    """Where the data records lie. edfio repairs a wrong count of them and hides their times."""

    sample_bytes: int
    header: bytes
    records: int
    record_bytes: int
    discontinuous: bool
    annotations: list[slice]


def starts_like_edf(path: Path) -> bool:
    """Whether a file of another name, such as the older .rec, has the header of an EDF or BDF."""
    with path.open("rb") as file:
        return _HEADER.match(file.read(_BLOCK)) is not None


def _as_specified(fields: bytes) -> bytes:
    """Numbers without the zero bytes and decimal commas that some recorders write."""
    return fields.replace(b"\0", b" ").replace(b",", b".")


def _repaired(path: Path, header: bytes) -> Path | bytes:
    with path.open("rb") as file:
        return path if file.read(len(header)) == header else header + file.read()


def _read_layout(path: Path) -> _Layout:
    with path.open("rb") as file:
        head = _as_specified(file.read(_BLOCK))
        if head[:8].strip() not in (b"0", b"\xffBIOSEMI"):
            raise damaged(path, "EDF", "it does not start with an EDF or BDF header")
        count = int(head[252:256])
        fields = file.read(max(count, 0) * _BLOCK).replace(b"\0", b" ")
    ranges = slice(104 * count, 136 * count)
    fields = fields[: ranges.start] + _as_specified(fields[ranges]) + fields[ranges.stop :]
    labels = [fields[16 * index :][:16].strip() for index in range(count)]
    check_size(path, channels=sum(label not in _ANNOTATIONS for label in labels))
    if len(fields) < count * _BLOCK:
        raise damaged(path, "EDF", "it is cut short")
    lengths = [int(fields[216 * count + 8 * index :][:8]) for index in range(count)]
    header_bytes = _BLOCK * (count + 1)
    if min(lengths) < 1 or int(head[184:192]) != header_bytes:
        raise damaged(path, "EDF", "its header contradicts itself")

    width = 3 if head[0] == 0xFF else 2
    present = (path.stat().st_size - header_bytes) // (sum(lengths) * width)
    claimed = int(head[236:244])
    records = present if claimed in (-1, 0) else claimed  # Its recorder never closed the file.
    check_size(path, samples=max(records, present, 1) * sum(lengths))
    if not 0 < records <= present:
        raise damaged(path, "EDF", "it is cut short")

    edges = [width * total for total in itertools.accumulate(lengths, initial=0)]
    annotations = [slice(*edges[i : i + 2]) for i in range(count) if labels[i] in _ANNOTATIONS]
    discontinuous = head[192:197] in (b"EDF+D", b"BDF+D")
    if discontinuous and not annotations:
        raise damaged(path, "EDF", "it is discontinuous but has no times")
    return _Layout(width, head + fields, records, edges[-1], discontinuous, annotations)


def _annotations(path: Path, layout: _Layout) -> NDArray[np.uint8]:
    """The annotation bytes of each record. edfio would give up on one that is not UTF-8."""
    shape = (layout.records, layout.record_bytes)
    records = np.asarray(np.memmap(path, np.uint8, "r", len(layout.header), shape))
    return np.hstack([records[:, part] for part in layout.annotations or [slice(0)]])


def _onset(notes: bytes) -> float:
    """A data record's time in seconds, which is the onset of its first annotation."""
    return float(notes.partition(b"\x14")[0])


def _bad_spans(notes: bytes) -> list[tuple[float, float]]:
    """The start and end of each "BAD" annotation, in seconds from the first sample."""
    found = [match for match in _LASTING_NOTE.finditer(notes) if _BAD.search(match[3])]
    origin = _onset(notes) if found else 0.0
    return [(float(m[1]) - origin, float(m[1]) - origin + float(m[2])) for m in found]


def _inside(
    spans: NDArray[np.float64], positions: NDArray[np.float64] | None, count: int
) -> NDArray[np.bool_]:
    """Which of `count` rows lie in one of `spans`, given in sample numbers."""
    edges = np.searchsorted(np.arange(count) if positions is None else positions, np.rint(spans))
    starts, ends = (np.bincount(side, minlength=count + 1) for side in edges.T)
    return np.cumsum(starts - ends)[:count] > 0


def _positions(path: Path, starts: NDArray[np.float64], per_record: int) -> NDArray[np.float64]:
    lost = np.rint(np.diff(starts) - per_record)
    if not (lost >= 0).all():
        raise damaged(path, "EDF", "its data records overlap in time")
    advance = np.ones(len(starts) * per_record)
    advance[0] = 0
    advance[per_record::per_record] += lost
    return np.cumsum(advance)
