"""Reading a file by its format: EDF, WFDB, XDF and Kardia here, and the rest by their modules."""

import contextlib
import io
import logging
import re
import shutil
import struct
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import authcore
from authcore import AuthcoreError, InputError, ReadRequest, Signal, channel_kind
from authcore_formats import table, variables
from authcore_formats.channels import CUT_SHORT, Channel, assemble, check_size, choose, damaged
from authcore_formats.timing import TimeAxis, agree, fit_times, rate_conflict, typical_period

_KARDIA_NAMES = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
_KARDIA_LEADS = {b"ecg%c" % n: name for n, name in zip(b" 23456789abc", _KARDIA_NAMES, strict=True)}


def read_any(request: ReadRequest) -> Signal:
    """The recording in a file of any built-in format. Raises `InputError` if there is none."""
    name, read = _format_of(request.path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read(request)
    except (AuthcoreError, PermissionError):
        raise
    except Exception as error:  # The libraries meet bad bytes with any exception at all.
        raise damaged(request.path, name) from error


def _format_of(path: Path) -> tuple[str, Callable[[ReadRequest], Signal]]:
    ending = path.suffix.lower()
    if ending == ".hea" or (ending in (".dat", ".mat") and path.with_suffix(".hea").is_file()):
        return "WFDB", read_wfdb
    with path.open("rb") as file:
        head = file.read(512)
    for signature, name, read in (
        (rb"(0 {7}|\xffBIOSEMI)[^\n]{160}(\d\d\D\d\d\D\d\d){2}", "EDF", read_edf),
        (rb"XDF:", "XDF", read_xdf),
        (rb"ALIVE\0", "Kardia", read_atc),
        (rb"\x93NUMPY", "NumPy", variables.read_npy),
        (rb"PK\x03\x04.{26}[^\0]{0,200}\.npy", "NumPy", variables.read_npz),
        # Version 4 has no signature, but starts with its first variable's type, shape and name.
        (rb"MATLAB \d|.{4}.{8}\0{4}(.\0{3}|\0{3}.)[A-Za-z]\w*\0", "MATLAB", variables.read_matlab),
    ):
        if re.match(signature, head, re.DOTALL):
            return name, read
    if not authcore.file_kind(path):
        if ending in (".edf", ".bdf"):
            return "EDF", read_edf
        if ending == ".dat" and re.search(rb"[\1-\x08]", head):
            raise InputError(f"{path} has no WFDB header {path.stem}.hea; put that beside it.")
    return "text", _read_table_or_export


def _read_table_or_export(request: ReadRequest) -> Signal:
    path = request.path
    sheets = authcore.read_sheets(path, error_cells="empty")
    if sheets is not None:
        text, warning = table.recording_sheet(request, sheets)
    else:
        kind = authcore.file_kind(path)
        if kind:
            raise InputError(f"{path} cannot be read as a recording: it is {kind}.")
        check_size(path, text=path.stat().st_size)
        text, warning = authcore.read_text(path), ""
    return variables.read_export(request, text) or table.read_table(request, text, warning)


def read_edf(request: ReadRequest) -> Signal:
    import edfio

    path = request.path
    with path.open("rb") as file:
        header = file.read(256)
    is_bdf = header.startswith(b"\xff")
    count, claimed = int(header[252:]), int(header[236:244])
    check_size(path, channels=count - 1, samples=path.stat().st_size // (2 + is_bdf))
    edf: Any = (edfio.read_bdf if is_bdf else edfio.read_edf)(path, header_encoding="latin-1")
    records = edf.num_data_records
    if not records or edf.bytes_in_header_record < 256 * (count + 1):
        raise damaged(path, "EDF")
    remarks = []
    if records < claimed:
        remarks.append(CUT_SHORT)
    elif records > claimed > 0:
        remarks.append(f"claims {claimed} data records, but holds {records}; all were read.")
    names = [signal.label.strip() or f"ch{index}" for index, signal in enumerate(edf.signals)]
    chosen = [(names[index], edf.signals[index]) for index in choose(request, names)]
    check_size(path, held=records * sum(signal.samples_per_data_record for _, signal in chosen))

    pauses_s = np.zeros(records)
    if edf.reserved.endswith("+D"):  # edfio has no public way to the records' own times.
        notes = edf._timekeeping_signal.digital.reshape(records, -1)
        onsets = np.array([float(note.tobytes().partition(b"\x14")[0]) for note in notes])
        pauses_s[1:] = np.diff(onsets) - edf.data_record_duration
    if pauses_s.min() < -edf.data_record_duration / 2:
        raise damaged(path, "EDF", "the times of its records overlap")
    # A record that is stamped early or late, and made up for by a later one, leaves no gap.
    delays_s = np.minimum.accumulate(np.cumsum(pauses_s)[::-1])[::-1].clip(0)
    bad = []  # So MNE and `authcore record` mark a stretch that holds no signal.
    try:
        bad = [note for note in edf.annotations if re.match("(?i)bad(?!ge)", note.text)]
    except ValueError:
        remarks.append("has annotations that cannot be read, so none of them marks a gap.")

    channels, axes = [], dict[float, TimeAxis]()
    for name, signal in chosen:
        rate_hz, values = round(signal.sampling_frequency, 9), signal.data.copy()
        lost = np.rint(delays_s * rate_hz)
        positions = np.repeat(lost, signal.samples_per_data_record) + np.arange(len(values))
        if lost[-1] > 1:
            axes.setdefault(rate_hz, TimeAxis(positions))
        for onset, duration, _ in bad:
            edges = np.rint(np.array([onset, onset + (duration or 0)]) * rate_hz)
            values[slice(*np.searchsorted(positions, edges))] = np.nan
        unit = ""  # Without a valid range, edfio gives the converter's counts.
        with contextlib.suppress(ValueError):
            if np.ptp(signal.physical_range) and np.ptp(signal.digital_range):
                unit = signal.physical_dimension.replace("Â", "")  # A µ in UTF-8.
        channels.append(Channel(name, values, unit, rate_hz, axes.get(rate_hz)))
    return assemble(request, channels, *remarks)


def read_wfdb(request: ReadRequest) -> Signal:
    """PhysioNet's WFDB records, by their .hea file or the signal file beside it."""
    try:
        import wfdb
    except ImportError:
        raise authcore.missing_extra("wfdb") from None
    path = request.path if request.path.suffix == ".HEA" else request.path.with_suffix(".hea")
    with tempfile.TemporaryDirectory() as folder:
        rate_hz, claimed = _link_record(path, Path(folder))
        header = wfdb.rdheader(f"{folder}/record")
        frames = claimed + max(skew or 0 for skew in header.skew)
        check_size(path, samples=frames * sum(header.samps_per_frame))
        names = [name or f"ch{index}" for index, name in enumerate(header.sig_name)]
        chosen = choose(request, names)
        record = wfdb.rdrecord(f"{folder}/record", channels=chosen, smooth_frames=False)
    channels = []
    for index, values in zip(chosen, record.e_p_signal, strict=True):
        per_frame = header.samps_per_frame[index]
        values = values[: claimed * per_frame or None]
        own_hz = rate_hz and rate_hz * per_frame
        channels.append(Channel(names[index], values, header.units[index], own_hz))
    return assemble(request, channels, CUT_SHORT if record.sig_len < claimed else "")


def _link_record(path: Path, folder: Path) -> tuple[float | None, int]:
    """Put the record in `folder` under plain names. Returns its rate, and the frames it claims.

    wfdb refuses names with a folder or an ending, and dates in other spellings. The copy also
    claims no length, so that wfdb reads as much as a file that was cut short still holds.
    """
    lines = [line.strip() for line in authcore.read_text(path)[: 2**20].splitlines()]
    first, *lines = [line for line in lines if line and not line.startswith("#")]
    name, fields = re.split(r"\s+(?=\d+(?:\s|$))", first, maxsplit=1)
    count, rate, claimed = [*fields.split(), "", ""][:3]
    if re.search(r"/\d+$", name) and "." not in lines[0]:
        raise InputError(f"{path} is a record of several segments; name one segment's header.")
    check_size(path, channels=int(count))
    header, links = [f"record {count}"], dict[Path, str]()
    for line in lines[: int(count)]:
        written, description = re.split(r"\s+(?=\d+(?:[x:+\s]|$))", line, maxsplit=1)
        file = path.parent / re.split(r"[/\\:]", written)[-1]
        if not file.is_file():
            raise InputError(f"{path} needs the signal file {file.name}; put it beside the header.")
        if re.match(r"5(08|16|24)\b", description):
            raise InputError(f"{path} is compressed with FLAC; save it in WFDB's format 16.")
        link = links.setdefault(file, f"signal{len(links)}.dat")
        header.append(f"{link} {re.sub(r'[.]0+[)]', ')', description).replace('µ', 'u')}")
    check_size(path, samples=sum(file.stat().st_size for file in links) // 2)
    for file, link in links.items():
        try:
            (folder / link).symlink_to(file.absolute())
        except OSError:
            shutil.copyfile(file, folder / link)  # Windows lets few users link.
    (folder / "record.hea").write_text("\n".join(header), encoding="utf-8")
    return float(rate.partition("/")[0]) if rate else None, int(float(claimed or 0))


def read_xdf(request: ReadRequest) -> Signal:
    channels, warning = authcore.parse_isolated(_load_xdf, request.path, request.rate_hz)
    chosen = choose(request, [each.name for each in channels], [each.kind for each in channels])
    return assemble(request, [channels[index] for index in chosen], warning)


def _load_xdf(path: Path, given_hz: float | None) -> tuple[list[Channel], str]:
    """The channels that hold numbers, and a warning if damaged parts were skipped."""
    try:
        import pyxdf
    except ImportError:
        raise authcore.missing_extra("xdf") from None
    errors = io.StringIO()
    logging.basicConfig(stream=errors, level=logging.ERROR)
    channels = []
    # The library's smoothing of the stamps would hide every gap of under 500 samples.
    for stream in pyxdf.load_xdf(path, dejitter_timestamps=False)[0]:
        info, times, samples = stream["info"], stream["time_stamps"], stream["time_series"]
        check_size(path, rows=len(times))
        if not isinstance(samples, np.ndarray) or not typical_period(np.diff(times)):
            continue
        stated_hz = float(_element(info, "nominal_srate"))
        axis = fit_times(times, stated_hz, resample_hz=given_hz)
        if not axis.resampled and agree(stated_hz, axis.rate_hz):
            axis = replace(axis, rate_hz=stated_hz)
        elif stated_hz and not (axis.resampled or given_hz):
            conflict = f"{rate_conflict(stated_hz, axis.rate_hz)}, at which it is read."
            axis = replace(axis, warnings=(*axis.warnings, conflict))
        title, described = _element(info, "name") or "stream", _element(info, "desc", "channels")
        entries = dict(enumerate(described["channel"] if isinstance(described, dict) else ()))
        for index, values in enumerate(samples.T):
            label, kind, unit = (_element(entries.get(index), t) for t in ("label", "type", "unit"))
            clues = (label, kind, _element(info, "type"), title)
            kind = next(filter(None, map(channel_kind, clues)), "")
            name = label or (title if samples.shape[1] == 1 else f"{title} {index}")
            channels.append(Channel(name, values, unit, axis.rate_hz, axis, kind))
    return channels, CUT_SHORT if errors.getvalue() else ""


def _element(element: Any, *tags: str) -> Any:
    """The first element at that path in pyxdf's form of XML, or ""."""
    for tag in tags:
        element = element[tag][0] if isinstance(element, dict) and element[tag] else None
    return element or ""


def read_atc(request: ReadRequest) -> Signal:
    """AliveCor's Kardia and Kardia 6L: blocks of a tag, a length, the content and a checksum."""
    path, data = request.path, request.path.read_bytes()
    check_size(path, held=len(data) // 2)
    blocks, start = dict[bytes, bytes](), 12
    while start + 8 <= len(data) and data[start : start + 3].isalpha():
        tag, length = struct.unpack_from("<4sI", data, start)
        end = start + 8 + length
        blocks.setdefault(tag, data[start + 8 : end])
        is_whole = end + 4 <= len(data) and tag.startswith((b"ecg", b"fmt"))
        if is_whole and sum(data[start:end]) % 2**32 != struct.unpack_from("<I", data, end)[0]:
            raise damaged(path, "Kardia", "its samples fail their checksum")
        start = end + 4
    encoding, rate_hz, nanovolts = struct.unpack_from("<BHH", blocks[b"fmt "])
    if encoding != 1 or not nanovolts:  # 1 is for 16 bits.
        raise damaged(path, "Kardia", "its samples are of an unknown kind")
    leads = {name: blocks[tag] for tag, name in _KARDIA_LEADS.items() if tag in blocks}
    channels = []
    for name in (list(leads)[index] for index in choose(request, list(leads))):
        counts = np.frombuffer(leads[name], "<i2", len(leads[name]) // 2)
        channels.append(Channel(name, counts * (nanovolts / 1e6), "mV", rate_hz or None))
    return assemble(request, channels, "" if start == len(data) else CUT_SHORT)
