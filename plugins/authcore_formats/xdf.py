"""XDF, in which LabRecorder keeps the streams of Lab Streaming Layer."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, ClassVar
from xml.etree import ElementTree

import authcore
from authcore import ReadRequest, Signal
from authcore_formats.assembly import assemble
from authcore_formats.channels import choose, kind_of
from authcore_formats.limits import check_size, damaged, parsing
from authcore_formats.timing import fit_times, rounded_rate

_STREAM_HEADER, _SAMPLES = 2, 3
_MAX_HEADER_BYTES = 2**20
_RATES_AGREE_WITHIN = 0.01
_SAMPLE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8}

# Without a handler, Python would print the library's log on the user's screen.
logging.getLogger("pyxdf").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class _Channel:
    stream: int
    index: int
    name: str
    kind: str
    unit: str


@dataclass(frozen=True)
class XdfReader:
    """XDF recordings of Lab Streaming Layer."""

    suffixes: ClassVar[tuple[str, ...]] = (".xdf",)

    def __call__(self, request: ReadRequest) -> Signal:
        with parsing(request.path, "XDF"):
            channels = _list_channels(request.path)
            picked = choose(request, [c.name for c in channels], [c.kind for c in channels])
            chosen = [
                channels[i] for i in picked if channels[i].stream == channels[picked[0]].stream
            ]
            stream = _load(request.path, chosen[0].stream)
            rate_hz = float(stream["info"]["nominal_srate"][0]) or None
            positions = None
            if fit := fit_times(stream["time_stamps"]):
                period_s, positions = fit
                if rate_hz is None or abs(rate_hz * period_s - 1) > _RATES_AGREE_WITHIN:
                    rate_hz = rounded_rate(period_s)
            return assemble(
                request,
                [stream["time_series"][:, channel.index] for channel in chosen],
                rate_hz=rate_hz,
                names=[channel.name for channel in chosen],
                unit=chosen[0].unit,
                positions=positions,
            )


def _load(path: Path, stream: int) -> Any:
    try:
        import pyxdf
    except ImportError:
        raise authcore.missing_extra("xdf") from None
    # One stream needs no common clock, and the library's smoothing would hide short gaps.
    with path.open("rb") as file:
        streams, _ = pyxdf.load_xdf(
            file, select_streams=stream, synchronize_clocks=False, dejitter_timestamps=False
        )
    return streams[0]


def _list_channels(path: Path) -> list[_Channel]:
    """The channels that have samples, from a walk over the chunks that checks what each claims.

    pyxdf believes those claims: it allocates by them, and repeats a value where bytes are missing.
    """
    size = path.stat().st_size
    channels: dict[int, list[_Channel]] = {}
    row_bytes: dict[int, int] = {}
    rows: Counter[int] = Counter()
    samples = 0
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise damaged(path, "XDF", "it does not start with an XDF header")
        while file.tell() < size:
            length = _read_count(file)
            end = file.tell() + length
            if length < 2 or end > size:
                raise damaged(path, "XDF", "it is cut short")
            head = file.read(6)
            tag, stream = int.from_bytes(head[:2], "little"), int.from_bytes(head[2:], "little")
            if tag == _STREAM_HEADER:
                if stream in channels or not 6 < length < _MAX_HEADER_BYTES:
                    raise damaged(path, "XDF", "a stream's header is wrong")
                info = ElementTree.fromstring(file.read(length - 6).decode(errors="replace"))
                width = _SAMPLE_BYTES.get(info.findtext("channel_format", ""))
                channels[stream] = _describe(path, stream, info) if width else []
                row_bytes[stream] = 1 + (width or 0) * len(channels[stream])
            elif tag == _SAMPLES:
                count = _read_count(file)
                rows[stream] += count
                samples += count * len(channels[stream])
                check_size(path, samples=samples)
                if count * row_bytes[stream] > end - file.tell():
                    raise damaged(path, "XDF", "a chunk holds fewer samples than it claims")
            file.seek(end)
    return [channel for stream, own in channels.items() if rows[stream] for channel in own]


def _read_count(file: BinaryIO) -> int:
    width = int.from_bytes(file.read(1))
    return int.from_bytes(file.read(width), "little") if width in (1, 4, 8) else 0


def _describe(path: Path, stream: int, info: ElementTree.Element) -> list[_Channel]:
    count = int(info.findtext("channel_count", ""))
    check_size(path, channels=count)
    title = info.findtext("name", "").strip() or f"stream {stream}"
    stream_kind = kind_of(info.findtext("type", "")) or kind_of(title)
    described = info.findall("desc/channels/channel")
    channels = []
    for index in range(count):
        entry = described[index] if index < len(described) else ElementTree.Element("channel")
        label = entry.findtext("label", "").strip()
        kind = kind_of(label) or kind_of(entry.findtext("type", "")) or stream_kind
        name = label or (title if count == 1 else f"{title} {index}")
        channels.append(_Channel(stream, index, name, kind, entry.findtext("unit", "").strip()))
    return channels
