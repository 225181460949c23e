"""PhysioNet's WFDB records: a text header beside one or more signal files."""

from __future__ import annotations

import math
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import authcore
from authcore import InputError, ReadRequest, Signal
from authcore_formats.assembly import assemble, cut_short
from authcore_formats.channels import choose
from authcore_formats.contents import read_by_content
from authcore_formats.limits import MAX_BYTES, check_bytes, check_size, damaged, parsing

_MAX_HEADER_BYTES = 2**20
_MAX_LINE = 500
_BITS = {"8": 8, "80": 8, "310": 32 / 3, "311": 32 / 3, "212": 12, "16": 16, "61": 16, "160": 16}
_BITS |= {"24": 24, "32": 32}
_SIGNAL_LINE = re.compile(
    r"(?P<file>\S+|.+?\.\w{3})\s+(?P<format>\d+)(x(?P<per_frame>\d+))?(:(?P<skew>\d+))?"
    r"(\+(?P<offset>\d+))?(\s+(?P<gain>[^\s(/]*)(\((?P<baseline>[^)]*)\))?(/(?P<unit>\S*))?\S*)?"
    r"(?P<rest>\s.*)?"
)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d{1,2})?")
_DEFAULT_GAIN = 200


@dataclass(frozen=True)
class _SignalLine:
    """What a header says of one signal, without the fields that its samples do not depend on."""

    file: str
    format: str
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: float
    initial: int
    unit: str
    name: str


def read_wfdb(request: ReadRequest) -> Signal:
    """PhysioNet WFDB records, by their .hea file or the signal file beside it."""
    path = request.path if request.path.suffix == ".HEA" else request.path.with_suffix(".hea")
    if not path.is_file():
        if request.path.suffix.lower() != ".dat" or not _may_be_samples(request.path):
            return read_by_content(request)
        raise InputError(
            f"{request.path} has no WFDB header {path.name} beside it; "
            "put the header there, or export the recording as EDF or CSV."
        )
    with parsing(path, "WFDB"):
        frame_hz, claimed, lines = _read_header(path)
        picked = choose(request, [line.name for line in lines])
        first = lines[picked[0]]
        picked = [index for index in picked if lines[index].per_frame == first.per_frame]
        files = {lines[index].file: _signal_file(path, lines[index].file) for index in picked}
        present = min(
            _frames_in(path, file, [line for line in lines if line.file == name], claimed)
            for name, file in files.items()
        )
        frames = min(present, claimed or present)
        check_size(path, held=frames * first.per_frame * len(picked))
        rows = _decode(lines, picked, files, frames)
        for row, index in zip(rows, picked, strict=True):
            row -= lines[index].baseline
            row /= lines[index].gain
    surplus = frame_hz and present - frames >= frame_hz
    signal = assemble(
        request,
        rows,
        rate_hz=frame_hz and frame_hz * first.per_frame,
        names=[lines[index].name for index in picked],
        unit=first.unit,
        doubts=[f"has samples past the {claimed} that it claims, which were left."] * bool(surplus),
    )
    return cut_short(request, signal) if present < claimed else signal


def _may_be_samples(path: Path) -> bool:
    """Many programs end the name of a table, or of a format of their own, in .dat too."""
    with path.open("rb") as file:
        return bool(re.search(rb"[\0-\x08]", file.read(4096))) and not authcore.file_kind(path)


def _number(text: str | None, default: float = 0) -> float:
    return float(text.replace(",", ".")) if text and _NUMBER.fullmatch(text) else default


def _read_header(path: Path) -> tuple[float | None, int, list[_SignalLine]]:
    """The frames in a second, the frames claimed or 0, and the signals."""
    if path.stat().st_size > _MAX_HEADER_BYTES:
        raise damaged(path, "WFDB", "it is too long for a header")
    lines = [line.strip()[:_MAX_LINE] for line in authcore.read_text(path).splitlines()]
    first, *lines = [line for line in lines if line and not line.startswith("#")]
    name, fields = re.split(r"\s+(?=\d+(?:\s|$))", first, maxsplit=1)
    count, rate, claimed = f"{fields} - -".split()[:3]
    signals = [match for match in map(_SIGNAL_LINE.fullmatch, lines) if match]
    if re.search(r"/\d+$", name) and not any("." in match["file"] for match in signals):
        raise InputError(f"{path} is a record of several segments; name one segment's header.")
    frames = max(0, int(_number(claimed)))
    check_size(path, channels=int(count), samples=int(count) * frames)
    if not 0 < int(count) <= len(signals):
        raise damaged(path, "WFDB", "it does not describe each of its signals")
    described = [_signal_line(match, n) for n, match in enumerate(signals[: int(count)])]
    return _number(rate.partition("/")[0]) if rate != "-" else None, frames, described


def _signal_line(match: re.Match[str], index: int) -> _SignalLine:
    # Resolution, zero, first value, checksum and block size come before the description.
    fields = (match["rest"] or "").split(maxsplit=5)
    if not all(map(_NUMBER.fullmatch, fields[:2])) or len(fields) < 6:
        count = next((n for n, f in enumerate(fields) if not _NUMBER.fullmatch(f)), len(fields))
        fields = [*fields[:count], *[""] * (5 - count), " ".join(fields[count:])]
    return _SignalLine(
        match["file"],
        match["format"],
        max(1, int(match["per_frame"] or 1)),
        int(match["skew"] or 0),
        int(match["offset"] or 0),
        gain=_number(match["gain"]) or _DEFAULT_GAIN,
        baseline=_number(match["baseline"], _number(fields[1])),
        initial=int(_number(fields[2], _number(fields[1]))),
        unit=match["unit"] or "mV",
        name=fields[5] or f"ch{index}",
    )


def _signal_file(header: Path, name: str) -> Path:
    """The file beside the header, whichever folder it was in when the header was written."""
    *folders, own = re.split(r"[/\\:]", name)
    file = header.parent / own
    if ".." in folders or (folders and not file.is_file()):
        raise InputError(
            f"{header} names a signal file outside its folder; "
            "put the file beside the header, and give only its name there."
        )
    if not file.is_file():
        raise InputError(f"{header} needs the signal file {name}; put it in the same folder.")
    return file


def _frames_in(header: Path, file: Path, held: Sequence[_SignalLine], claimed: int) -> int:
    size = file.stat().st_size
    check_bytes(file, size, MAX_BYTES, "a signal file")
    if (bits := _BITS.get(held[0].format)) is None:
        raise InputError(
            f"{header} uses WFDB format {held[0].format}, which is not read; "
            "convert it to format 16."
        )
    per_frame = sum(line.per_frame for line in held)
    present = math.floor((size - held[0].offset) * 8 / bits / per_frame + 1e-6)
    check_size(header, samples=((claimed or present) + max(line.skew for line in held)) * per_frame)
    if present < 1:
        raise damaged(file, "WFDB", "it is cut short")
    return present


def _decode(
    lines: Sequence[_SignalLine], picked: Sequence[int], files: dict[str, Path], frames: int
) -> Any:
    """The picked signals in counts, by wfdb from a header of our own that it cannot object to."""
    try:
        import wfdb
    except ImportError:
        raise authcore.missing_extra("wfdb") from None
    links = {name: f"s{number}.dat" for number, name in enumerate(files)}
    kept = [index for index, line in enumerate(lines) if line.file in files]
    header = [f"record {len(kept)} 1 {frames}"] + [
        f"{links[s.file]} {s.format}x{s.per_frame}:{s.skew}+{s.offset} "
        f"1(0) 0 0 {s.initial} 0 0 s{i}"
        for i, s in enumerate(lines)
        if i in kept
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "record.hea").write_text("\n".join(header))
        for own, link in links.items():
            try:
                (folder / link).symlink_to(files[own].absolute())
            except OSError:
                shutil.copyfile(files[own], folder / link)  # Windows lets few users link.
        channels = [kept.index(index) for index in picked]
        return wfdb.rdrecord(f"{folder}/record", channels=channels, smooth_frames=False).e_p_signal
