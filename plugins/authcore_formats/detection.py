"""Which format a file has, by its first bytes and its ending."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import authcore
from authcore import AuthcoreError, InputError, ReadRequest, Signal
from authcore_formats import biosignal_files, table, variables
from authcore_formats.channels import check_size, damaged

Read = Callable[[ReadRequest], Signal]

_SIGNATURES: tuple[tuple[bytes, str, Read], ...] = (
    (rb"(0 {7}|\xffBIOSEMI)[^\n]{160}(\d\d\D\d\d\D\d\d){2}", "EDF", biosignal_files.read_edf),
    (rb"XDF:", "XDF", biosignal_files.read_xdf),
    (rb"ALIVE\0", "Kardia", biosignal_files.read_atc),
    (rb"\x93NUMPY", "NumPy", variables.read_npy),
    (rb"PK\x03\x04.{26}[^\0]{0,200}\.npy", "NumPy", variables.read_npz),
    # Version 4 has no signature, but starts with its first variable's type, shape and name.
    (rb"MATLAB \d|.{4}.{8}\0{4}(.\0{3}|\0{3}.)[A-Za-z]\w*\0", "MATLAB", variables.read_matlab),
)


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


def _format_of(path: Path) -> tuple[str, Read]:
    ending = path.suffix.lower()
    if ending == ".hea" or (ending in (".dat", ".mat") and path.with_suffix(".hea").is_file()):
        return "WFDB", biosignal_files.read_wfdb
    with path.open("rb") as file:
        head = file.read(512)
    for signature, name, read in _SIGNATURES:
        if re.match(signature, head, re.DOTALL):
            return name, read
    if not authcore.file_kind(path):
        if ending in (".edf", ".bdf"):
            return "EDF", biosignal_files.read_edf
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
