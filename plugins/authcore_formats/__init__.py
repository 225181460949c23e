"""Readers for tables, EDF, WFDB, XDF, NumPy, MATLAB, Excel and the exports of health apps."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import authcore


@authcore.hookimpl
def authcore_readers() -> Mapping[str, Callable[..., object]]:
    from authcore_formats.readers import ContentReader, EdfReader, NpyReader, WfdbReader, XdfReader

    return {
        "edf": EdfReader,
        "npy": NpyReader,
        "table": ContentReader,
        "wfdb": WfdbReader,
        "xdf": XdfReader,
    }
