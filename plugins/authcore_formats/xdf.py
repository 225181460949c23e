"""XDF, in which LabRecorder keeps the streams of Lab Streaming Layer."""

from __future__ import annotations

import html
import io
import logging
import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import authcore
from authcore import InputError, ReadRequest, Signal
from authcore_formats.assembly import assemble, cut_short, disagreement
from authcore_formats.backsteps import RESORTED, arrival_order
from authcore_formats.channels import choose, kind_of
from authcore_formats.limits import check_size, misnamed, parsing
from authcore_formats.timing import fit_times, rounded_rate

_STREAM_HEADER, _SAMPLES = 2, 3
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_MAX_HEADER_BYTES = 2**20
_MAX_CHUNKS = 400_000
_MAX_STREAMS = 256
_SAMPLE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8}

# Without a handler, Python would print the library's log on the user's screen.
logging.getLogger("pyxdf").addHandler(logging.NullHandler())


@dataclass
class _Stream:
    """A stream of numbers, and its chunks as (samples claimed, start, end) in the file."""

    info: str
    width: int
    row_bytes: int
    chunks: list[tuple[int, int, int]] = field(default_factory=list)


@dataclass(frozen=True)
class _XdfChannel:
    stream: _Stream
    index: int
    name: str
    kind: str
    unit: str


def read_xdf(request: ReadRequest) -> Signal:
    """XDF recordings of Lab Streaming Layer."""
    with parsing(request.path, "XDF"):
        walk = _ChunkWalk(request.path)
        channels = [channel for stream in walk.streams() for channel in _describe(stream)]
        picked = choose(request, [c.name for c in channels], [c.kind for c in channels])
        stream = channels[picked[0]].stream
        chosen = [channels[index] for index in picked if channels[index].stream is stream]
        times, values = _load(walk.sound_copy(stream))
        doubts = ["is damaged in places; the samples there were left out."] * walk.damaged
        if (order := arrival_order(times, values[:, chosen[0].index] * 1.0)) is not None:
            times, values, doubts = times[order], values[order], [*doubts, RESORTED]
        rate_hz, positions = _nominal_rate(stream) or None, None
        if fit := fit_times(times):
            measured_hz, positions = rounded_rate(fit.period), fit.positions
            doubt = disagreement(rate_hz, measured_hz, used_hz=request.rate_hz or measured_hz)
            rate_hz = measured_hz if doubt or not rate_hz else rate_hz
            doubts += [fit.doubt, doubt]
        signal = assemble(
            request,
            [values[:, channel.index] for channel in chosen],
            rate_hz=rate_hz,
            names=[channel.name for channel in chosen],
            unit=chosen[0].unit,
            positions=positions,
            doubts=doubts,
        )
        return cut_short(request, signal) if walk.cut else signal


def _load(file: io.BytesIO) -> tuple[Any, Any]:
    try:
        import pyxdf
    except ImportError:
        raise authcore.missing_extra("xdf") from None
    # One stream needs no common clock, and the library's smoothing would hide short gaps.
    (stream,), _ = pyxdf.load_xdf(file, synchronize_clocks=False, dejitter_timestamps=False)
    return stream["time_stamps"], stream["time_series"]


class _ChunkWalk:
    """A walk over the chunks that checks what each claims.

    pyxdf believes those claims: it allocates by them, and repeats a value where bytes are missing.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._data = path, path.read_bytes()
        self.cut = self.damaged = False
        if not self._data.startswith(b"XDF:"):
            raise misnamed(path, "XDF")

    def streams(self) -> list[_Stream]:
        """The streams of numbers that have samples."""
        streams: dict[bytes, _Stream] = {}
        samples = 0
        for tag, number, start, end in self._chunks():
            if tag == _STREAM_HEADER and number not in streams and len(streams) < _MAX_STREAMS:
                info = self._data[start:end][:_MAX_HEADER_BYTES].decode(errors="replace")
                size = _SAMPLE_BYTES.get(_field(info, "channel_format"), 0)
                count = _field(info, "channel_count")
                if size and count.isdecimal() and int(count):
                    check_size(self._path, channels=int(count))
                    streams[number] = _Stream(info, int(count), size * int(count))
            elif tag == _SAMPLES and (stream := streams.get(number)):
                claimed, start = self._count(start)
                samples += claimed * stream.width
                check_size(self._path, samples=samples)
                stream.chunks += [(claimed, start, end)] * (claimed > 0)
        return [stream for stream in streams.values() if stream.chunks]

    def sound_copy(self, stream: _Stream) -> io.BytesIO:
        """A file with only that stream's whole samples, under the least that a header can be."""
        rows = sum(claimed for claimed, _, _ in stream.chunks)
        check_size(self._path, rows=rows, held=rows * stream.width)
        info = (
            f"<info><name>s</name><type>s</type><channel_count>{stream.width}</channel_count>"
            f"<channel_format>{_field(stream.info, 'channel_format')}</channel_format>"
            f"<nominal_srate>{_nominal_rate(stream)}</nominal_srate></info>"
        ).encode()
        file = io.BytesIO()
        file.write(b"XDF:" + struct.pack("<BIHI", 4, len(info) + 6, _STREAM_HEADER, 1) + info)
        for claimed, start, end in stream.chunks:
            count, stop = self._whole_samples(claimed, start, end, stream.row_bytes)
            if (count, stop) != (claimed, end) and not (self.cut and end == len(self._data)):
                self.damaged = True
            file.write(struct.pack("<BIHIBI", 4, stop - start + 11, _SAMPLES, 1, 4, count))
            file.write(memoryview(self._data)[start:stop])
        self._data = b""
        file.seek(0)
        return file

    def _chunks(self) -> Iterator[tuple[int, bytes, int, int]]:
        """Each chunk's tag and stream, and where its content lies."""
        data, at = self._data, 4
        for _ in range(_MAX_CHUNKS):
            if at >= len(data):
                return
            length, start = self._count(at)
            tag, at = int.from_bytes(data[start : start + 2], "little"), start + length
            if length < 2 or at > len(data):
                # Recorders write a boundary every few seconds, for finding the way again.
                if (boundary := data.find(_BOUNDARY, start)) >= 0:
                    self.damaged, at = True, boundary + len(_BOUNDARY)
                    continue
                self.cut, at = True, len(data)
            if length >= 6:
                yield tag, data[start + 2 : start + 6], start + 6, at
        raise InputError(
            f"{self._path} has more chunks than the limit of {_MAX_CHUNKS:,}; cut it into parts."
        )

    def _count(self, at: int) -> tuple[int, int]:
        """The number of variable length at `at`, and where it ends."""
        width = self._data[at] if at < len(self._data) else 0
        if width not in (1, 4, 8):
            return 0, at + 1
        return int.from_bytes(self._data[at + 1 : at + 1 + width], "little"), at + 1 + width

    def _whole_samples(self, claimed: int, at: int, end: int, row_bytes: int) -> tuple[int, int]:
        """How many samples are whole, each with a stamp of 8 bytes or none, and where they end."""
        data = self._data
        for count in range(claimed):
            if at >= end or data[at] not in (0, 8) or at + 1 + data[at] + row_bytes > end:
                return count, at
            at += 1 + data[at] + row_bytes
        return claimed, at


def _field(xml: str, name: str) -> str:
    """An element's text. An XML parser would refuse the whole header for one stray "&"."""
    match = re.search(f"<{name}>([^<]*)<", xml)
    return html.unescape(match[1]).strip() if match else ""


def _nominal_rate(stream: _Stream) -> float:
    try:
        rate_hz = float(_field(stream.info, "nominal_srate").replace(",", "."))
    except ValueError:
        return 0.0
    return rate_hz if 0 < rate_hz < math.inf else 0.0


def _describe(stream: _Stream) -> list[_XdfChannel]:
    own, _, description = stream.info.partition("<desc>")
    title = _field(own, "name") or "stream"
    stream_kind = kind_of(_field(own, "type")) or kind_of(title)
    entries = re.split(r"<channel(?: ?/)?>", description.partition("</channels>")[0])[1:]
    channels = []
    for index, entry in enumerate((entries + [""] * stream.width)[: stream.width]):
        label = _field(entry, "label")
        kind = kind_of(label) or kind_of(_field(entry, "type")) or stream_kind
        name = label or (title if stream.width == 1 else f"{title} {index}")
        channels.append(_XdfChannel(stream, index, name, kind, _field(entry, "unit")))
    return channels
