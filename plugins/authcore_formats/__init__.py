"""The reader of tables, EDF, WFDB, XDF, NumPy, MATLAB, Excel and the exports of health apps."""

from __future__ import annotations  # Or `--help` would load NumPy, for `Signal`.

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import authcore


@dataclass(frozen=True)
class FileReader:
    """Tables, workbooks, EDF, WFDB, XDF, NumPy, MATLAB, Kardia and the exports of health apps."""

    # ".hea" lets a WFDB record go by its name alone. Any other ending is free for a site's reader.
    suffixes: ClassVar[tuple[str, ...]] = (".hea", "*")
    multichannel: ClassVar[bool] = True

    def __call__(self, request: authcore.ReadRequest) -> authcore.Signal:
        from authcore_formats.files import read_any

        return read_any(request)


@authcore.hookimpl
def authcore_readers() -> Mapping[str, Callable[..., object]]:
    return {"files": FileReader}
