"""The reader of every file that no other claims, which goes by the file's first bytes.

These formats claim no endings, so a site's own reader for .json or .xlsx still gets its files.
"""

from __future__ import annotations

import authcore
from authcore import InputError, ReadRequest, Signal
from authcore_formats.assembly import warned
from authcore_formats.edf import read_edf
from authcore_formats.edf_header import starts_like_edf
from authcore_formats.exports import read_json, read_listed
from authcore_formats.kardia import read_atc
from authcore_formats.limits import parsing
from authcore_formats.matlab import is_matlab, read_matlab
from authcore_formats.npy import is_npz, read_npy, read_npz
from authcore_formats.table import check_table, read_table, sheet_to_read
from authcore_formats.xdf import read_xdf

_HEAD_BYTES = 512


def read_by_content(request: ReadRequest) -> Signal:
    """Tables of text, Excel, MATLAB, .npz, Kardia and the exports of health apps."""
    path = request.path
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for found, kind, read in (
        (starts_like_edf(head), "EDF", read_edf),
        (head.startswith(b"XDF:"), "XDF", read_xdf),
        (head.startswith(b"\x93NUMPY"), "NumPy", read_npy),
        (head.startswith(b"ALIVE\0"), "Kardia", read_atc),
        (is_npz(head), "NumPy", read_npz),
        (is_matlab(head), "MATLAB", read_matlab),
    ):
        if found:
            with parsing(path, kind):
                return read(request)
    with parsing(path, "text"):
        if (sheets := authcore.read_sheets(path)) is not None:
            text, notes, doubt = sheet_to_read(request, sheets)
            del sheets
            signal = read_listed(request, text) or read_table(request, text, notes)
            return warned(request, signal, doubt)
        if other := authcore.file_kind(path):
            raise InputError(f"{path} cannot be read as a recording: it is {other}.")
        check_table(path)
        text = authcore.read_text(path)
        return read_json(request, text) or read_listed(request, text) or read_table(request, text)
