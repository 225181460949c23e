"""Reading an uploaded recording, of which nothing is trusted."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

from authcore.engine import Engine
from authcore.errors import InputError, StoreError
from authcore.service.forms import Upload
from authcore.signal import Signal

_NAME = "recording"
_MEMORY = "/dev/shm"


def read_upload(engine: Engine, upload: Upload, rate: float | None, channel: str | None) -> Signal:
    """It is read alone in a private folder, under a name of ours, and then deleted."""
    given = upload.name.lower()
    if given.endswith(".hea"):  # The one format that names other files for its reader to open.
        raise InputError("A WFDB record is several files; export it as EDF or CSV, and send that.")
    readers = engine.registry.provided("reader").values()
    known = (ending for reader in readers for ending in reader.factory.suffixes if ending != "*")
    ending = max(filter(given.endswith, known), key=len, default="")
    try:
        with tempfile.TemporaryDirectory(prefix="authcore-", dir=_scratch()) as folder:
            path = Path(folder, _NAME + ending)
            path.write_bytes(upload.content)
            try:
                signal = engine.read(path, rate=rate, channel=channel)
            except InputError as error:
                raise InputError(_without(folder, str(error))) from None
    except OSError as error:
        raise StoreError(f"An upload cannot be kept ({error.strerror}); check TMPDIR.") from None
    if signal.warnings:
        return signal.replace(warnings=tuple(_without(folder, each) for each in signal.warnings))
    return signal


def _scratch() -> str | None:
    """In memory where there is such a folder, so that no recording reaches a disk."""
    return os.environ.get("TMPDIR") or (_MEMORY if os.access(_MEMORY, os.W_OK) else None)


def _without(folder: str, text: str) -> str:
    return text.replace(folder + os.sep, "")
