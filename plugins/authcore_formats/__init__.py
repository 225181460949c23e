"""Readers for WFDB, EDF, BDF, XDF, NumPy arrays and tables of text."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import authcore


@authcore.hookimpl
def authcore_readers() -> Mapping[str, Callable[..., object]]:
    from authcore_formats.edf import EdfReader
    from authcore_formats.npy import NpyReader
    from authcore_formats.physionet import WfdbReader
    from authcore_formats.table import TableReader
    from authcore_formats.xdf import XdfReader

    return {
        "edf": EdfReader,
        "npy": NpyReader,
        "table": TableReader,
        "wfdb": WfdbReader,
        "xdf": XdfReader,
    }
