"""The European Data Format, with EDF+ and BioSemi's 24-bit BDF."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from authcore import ReadRequest, Signal
from authcore_formats.assembly import assemble, cut_short, disagreement
from authcore_formats.channels import choose
from authcore_formats.edf_header import EdfChannel, EdfLayout, field_number, read_layout
from authcore_formats.limits import check_size, damaged, parsing
from authcore_formats.timing import fit_times

_LASTING_NOTE = re.compile(rb"([+-][\d.]{1,30})\x15([\d.]{1,30})(\x14[^\0]*)")
# How MNE, and `authcore record`, mark a stretch that holds no signal.
_BAD = re.compile(rb"\x14bad(?!ge)", re.IGNORECASE)


def read_edf(request: ReadRequest) -> Signal:
    """EDF, EDF+ and BDF, continuous or not."""
    with parsing(request.path, "EDF"):
        layout = read_layout(request.path)
        channels = layout.channels
        chosen = [channels[i] for i in choose(request, [c.name for c in channels])]
        per_record = max(channel.per_record for channel in chosen)
        chosen = [channel for channel in chosen if channel.per_record == per_record]
        check_size(request.path, held=layout.records * per_record * len(chosen))
        stated_hz = round(per_record / layout.duration_s, 9) if layout.duration_s > 0 else None
        shape = (layout.records, layout.record_bytes)
        records = np.asarray(np.memmap(request.path, np.uint8, "r", layout.start, shape))
        notes = np.hstack([records[:, part] for part in layout.annotations or [slice(0)]])
        rate_hz = stated_hz or request.rate_hz or 1.0
        positions, doubt = _positions(request.path, layout, notes, rate_hz, per_record)
        rows = [_physical(records, channel, layout.sample_bytes) for channel in chosen]
        if spans := _bad_spans(notes.tobytes()):
            bad = _inside(np.array(spans) * rate_hz, positions, len(rows[0]))
            for row in rows:
                row[bad] = np.nan
        del records, notes
        unscaled = [channel.name for channel in chosen if channel.scale is None]
        signal = assemble(
            request,
            rows,
            rate_hz=stated_hz,
            names=[channel.name for channel in chosen],
            unit="" if unscaled else chosen[0].unit,
            positions=positions,
            doubts=[
                doubt,
                layout.doubt,
                *(f"has no valid range for {name}, which is read unscaled." for name in unscaled),
            ],
        )
        return cut_short(request, signal) if layout.cut else signal


def _physical(records: NDArray[np.uint8], channel: EdfChannel, width: int) -> NDArray[np.float64]:
    octets = np.ascontiguousarray(records[:, channel.place]).reshape(-1, width)
    values = octets[:, -1].view(np.int8).astype(np.float64)
    for place in range(width - 2, -1, -1):
        values *= 256
        values += octets[:, place]
    if channel.scale:
        values *= channel.scale[0]
        values += channel.scale[1]
    return values


def _onset(notes: bytes) -> float:
    """A data record's time in seconds, which is the onset of its first annotation, or NaN."""
    return field_number(notes[:40].partition(b"\x14")[0])


def _bad_spans(notes: bytes) -> list[tuple[float, float]]:
    """The start and end of each "BAD" annotation, in seconds from the first sample."""
    found = [match for match in _LASTING_NOTE.finditer(notes) if _BAD.search(match[3])]
    origin = np.nan_to_num(_onset(notes))
    spans = ((field_number(match[1]) - origin, field_number(match[2])) for match in found)
    return [(start, start + length) for start, length in spans if math.isfinite(start + length)]


def _inside(
    spans: NDArray[np.float64], positions: NDArray[np.float64] | None, count: int
) -> NDArray[np.bool_]:
    """Which of `count` rows lie in one of `spans`, given in sample numbers."""
    edges = np.searchsorted(np.arange(count) if positions is None else positions, np.rint(spans))
    starts, ends = (np.bincount(side, minlength=count + 1) for side in edges.T)
    return np.cumsum(starts - ends)[:count] > 0


def _positions(
    path: Path, layout: EdfLayout, notes: NDArray[np.uint8], rate_hz: float, per_record: int
) -> tuple[NDArray[np.float64] | None, str]:
    """Each sample's number if there are gaps, and any doubt that the records' times raise."""
    if not layout.discontinuous:
        passed_s = _onset(notes[-1].tobytes()) - _onset(notes[0].tobytes())
        measured_hz = (len(notes) - 1) * per_record / passed_s if passed_s > 0 else rate_hz
        return None, disagreement(rate_hz, measured_hz, used_hz=rate_hz)
    check_size(path, rows=len(notes) * per_record)
    starts = np.array([_onset(note.tobytes()) for note in notes])
    lost = np.rint(np.diff(starts) * rate_hz - per_record)
    if (lost >= 0).all():
        advance = np.ones(len(starts) * per_record)
        advance[0] = 0
        advance[per_record::per_record] += lost
        return np.cumsum(advance), ""
    fit = fit_times((starts[:, None] + np.arange(per_record) / rate_hz).ravel())
    if fit is None:
        raise damaged(path, "EDF", "it is discontinuous but has no times")
    return fit.positions, disagreement(rate_hz, 1 / fit.period, used_hz=rate_hz) or fit.doubt
