"""The European Data Format, with EDF+ and BioSemi's 24-bit BDF."""

from __future__ import annotations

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
            if layout.sample_bytes == 3:
                signals = edfio.read_bdf(path, header_encoding="latin-1").signals
            else:
                signals = edfio.read_edf(path, header_encoding="latin-1").signals
            names = [signals[index].label.strip() or f"ch{index}" for index in range(len(signals))]
            chosen = choose(request, names)
            first = max((signals[i] for i in chosen), key=lambda signal: signal.sampling_frequency)
            chosen = [
                i for i in chosen if signals[i].sampling_frequency == first.sampling_frequency
            ]
            positions = None
            if layout.discontinuous:
                starts = _record_starts(path, layout) * first.sampling_frequency
                positions = _positions(path, starts, first.samples_per_data_record)
            return assemble(
                request,
                [
                    signals[index].data[: layout.records * first.samples_per_data_record]
                    for index in chosen
                ],
                rate_hz=first.sampling_frequency,
                names=[names[index] for index in chosen],
                unit=first.physical_dimension.strip(),
                positions=positions,
            )


@dataclass(frozen=True)
class _Layout:
    """Where the data records lie. edfio repairs a wrong count of them and hides their times."""

    sample_bytes: int
    header_bytes: int
    records: int
    record_bytes: int
    discontinuous: bool
    annotations: slice | None


def _read_layout(path: Path) -> _Layout:
    with path.open("rb") as file:
        head = file.read(_BLOCK)
        if head[:8].strip() not in (b"0", b"\xffBIOSEMI"):
            raise damaged(path, "EDF", "it does not start with an EDF or BDF header")
        count = int(head[252:256])
        fields = file.read(max(count, 0) * _BLOCK)
    labels = [fields[16 * index :][:16].strip() for index in range(count)]
    check_size(path, channels=sum(label not in _ANNOTATIONS for label in labels))
    if len(fields) < count * _BLOCK:
        raise damaged(path, "EDF", "it is cut short")
    lengths = [int(fields[216 * count + 8 * index :][:8]) for index in range(count)]
    header_bytes = _BLOCK * (count + 1)
    if min(lengths) < 1 or int(head[184:192]) != header_bytes:
        raise damaged(path, "EDF", "its header contradicts itself")

    width = 3 if head[0] == 0xFF else 2
    present, rest = divmod(path.stat().st_size - header_bytes, sum(lengths) * width)
    claimed = int(head[236:244])
    records = present if claimed == -1 else claimed  # -1 is a recorder that never closed the file.
    check_size(path, samples=max(records, present, 1) * sum(lengths))
    if not 0 < records <= present or (claimed == -1 and rest):
        raise damaged(path, "EDF", "it is cut short")

    annotations = None
    if found := [index for index, label in enumerate(labels) if label in _ANNOTATIONS]:
        start = sum(lengths[: found[0]]) * width
        annotations = slice(start, start + lengths[found[0]] * width)
    discontinuous = head[192:197] in (b"EDF+D", b"BDF+D")
    return _Layout(width, header_bytes, records, sum(lengths) * width, discontinuous, annotations)


def _record_starts(path: Path, layout: _Layout) -> NDArray[np.float64]:
    """Each data record's time in seconds, which is the onset of its first annotation."""
    if layout.annotations is None:
        raise damaged(path, "EDF", "it is discontinuous but has no times")
    shape = (layout.records, layout.record_bytes)
    records = np.memmap(path, np.uint8, "r", layout.header_bytes, shape)
    notes = np.asarray(records)[:, layout.annotations]
    return np.array([float(note.tobytes().partition(b"\x14")[0]) for note in notes])


def _positions(path: Path, starts: NDArray[np.float64], per_record: int) -> NDArray[np.float64]:
    lost = np.rint(np.diff(starts) - per_record)
    if not (lost >= 0).all():
        raise damaged(path, "EDF", "its data records overlap in time")
    advance = np.ones(len(starts) * per_record)
    advance[0] = 0
    advance[per_record::per_record] += lost
    return np.cumsum(advance)
