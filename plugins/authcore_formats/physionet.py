"""PhysioNet's WFDB records: a text header beside one or more signal files."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import authcore
from authcore import InputError, ReadRequest, Signal
from authcore_formats.assembly import assemble
from authcore_formats.channels import choose
from authcore_formats.limits import MAX_BYTES, check_size, damaged, parsing
from authcore_formats.table import TableReader

_MAX_HEADER_BYTES = 2**20
_MAX_LINE = 500
_BITS = {"8": 8, "80": 8, "310": 32 / 3, "311": 32 / 3, "212": 12, "16": 16, "61": 16, "160": 16}
_BITS |= {"24": 24, "32": 32}


@dataclass(frozen=True)
class WfdbReader:
    """PhysioNet WFDB records, by their .hea file or the signal file beside it."""

    suffixes: ClassVar[tuple[str, ...]] = (".hea", ".dat", ".mat")

    def __call__(self, request: ReadRequest) -> Signal:
        path = request.path.with_suffix(".hea")
        if not path.is_file():
            if _is_plain_text(request.path):
                return TableReader()(request)
            raise InputError(
                f"{request.path} has no WFDB header {path.name} beside it; "
                "put the header there, or export the recording as EDF or CSV."
            )
        with parsing(path, "WFDB"):
            states_rate = len(_record_line(path)) > 2
            try:
                import wfdb
            except ImportError:
                raise authcore.missing_extra("wfdb") from None
            # wfdb takes "s3://…" for an address, and chains file systems at "::".
            name = str(path.absolute().with_suffix(""))
            if "::" in name:
                raise InputError(f'{path} has "::" in its path; rename it or its folder.')
            header = wfdb.rdheader(name)
            _check_signal_files(path, header)
            names = [label or f"ch{index}" for index, label in enumerate(header.sig_name)]
            chosen = choose(request, names)
            per_frame = header.samps_per_frame[chosen[0]]
            chosen = [index for index in chosen if header.samps_per_frame[index] == per_frame]
            record = wfdb.rdrecord(name, channels=chosen, smooth_frames=False)
        return assemble(
            request,
            record.e_p_signal,
            rate_hz=header.fs * per_frame if states_rate else None,
            names=[names[index] for index in chosen],
            unit=record.units[0] or "",
        )


def _is_plain_text(path: Path) -> bool:
    """Many programs end a table's name in .dat too."""
    with path.open("rb") as file:
        return path.suffix.lower() == ".dat" and re.search(rb"[\0-\x08]", file.read(4096)) is None


def _record_line(path: Path) -> list[str]:
    """The fields of the header's first line, checked before the library allocates by them."""
    if path.stat().st_size > _MAX_HEADER_BYTES:
        raise damaged(path, "WFDB", "it is too long for a header")
    lines = [line.strip() for line in authcore.read_text(path).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    fields = lines[0].split()
    if "/" in fields[0]:
        raise InputError(f"{path} is a record of several segments; name one segment's header.")
    channels = int(fields[1])
    check_size(path, channels=channels, samples=channels * int(fields[3]) if fields[3:] else 0)
    if not channels or len(lines) != channels + 1 or max(map(len, lines)) > _MAX_LINE:
        raise damaged(path, "WFDB", "it does not describe each of its signals")
    if fields[2:] and not fields[2].partition("/")[0].replace(".", "", 1).isdecimal():
        raise damaged(path, "WFDB", "its sampling rate is not a positive number")
    for line in lines[1:]:
        if set(line.split()[0]) & set("/\\:"):
            raise InputError(
                f"{path} names a signal file outside its folder; "
                "put the file beside the header, and give only its name there."
            )
    return fields


def _check_signal_files(path: Path, header: Any) -> None:
    samples = 0
    for name in dict.fromkeys(header.file_name):
        file = path.with_name(name)
        if not file.is_file():
            raise InputError(f"{path} needs the signal file {name}; put it in the same folder.")
        size = file.stat().st_size
        if size > MAX_BYTES:
            raise InputError(f"{file} is larger than {MAX_BYTES >> 20} MB; cut it into records.")
        held = [index for index, other in enumerate(header.file_name) if other == name]
        if (bits := _BITS.get(header.fmt[held[0]])) is None:
            raise InputError(
                f"{path} uses WFDB format {header.fmt[held[0]]}, which is not read; "
                "convert it to format 16."
            )
        per_frame = sum(header.samps_per_frame[index] for index in held)
        size -= header.byte_offset[held[0]] or 0
        present = math.floor(size * 8 / bits / per_frame + 1e-6)
        frames = present if header.sig_len is None else header.sig_len
        samples += (frames + max(skew or 0 for skew in header.skew)) * per_frame
        check_size(path, samples=samples)
        if present < max(frames, 1):
            raise damaged(file, "WFDB", "it is cut short")
