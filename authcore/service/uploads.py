"""Handing an uploaded recording to a reader, which needs a file. None of it is trusted."""

from __future__ import annotations

import os
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

from starlette.datastructures import UploadFile

from authcore.engine import Engine
from authcore.errors import InputError, StoreError
from authcore.signal import Signal

_IN_MEMORY = "/dev/shm"
# Its standard input closes when the service ends, however that happens.
_CLEANER = """
import glob, shutil, signal, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
sys.stdin.read()
for folder in glob.glob(glob.escape(sys.argv[1]) + "*"):
    shutil.rmtree(folder, ignore_errors=True)
"""


class UploadReader:
    """Each upload is read alone in a private folder, in memory where possible, and then deleted.

    If the service is killed meanwhile, a small process of its own deletes the folder.
    """

    def __init__(self) -> None:
        usual = _IN_MEMORY if os.access(_IN_MEMORY, os.W_OK) else tempfile.gettempdir()
        self._parent = Path(os.environ.get("TMPDIR") or usual).resolve()
        self._prefix = f"authcore-{secrets.token_hex(8)}-"
        self._cleaner = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _CLEANER, self._parent / self._prefix],
            stdin=subprocess.PIPE,
            start_new_session=True,
        )

    def read(
        self, engine: Engine, upload: UploadFile, rate: float | None, channel: str | None
    ) -> Signal:
        """`Engine.read`. Of the client's name for the file, only a known ending is used."""
        name = (upload.filename or "").lower()
        if name.endswith(".hea"):  # The one format that names other files for its reader to open.
            raise InputError("A WFDB record is several files; send it as EDF or CSV instead.")
        readers = engine.registry.provided("reader").values()
        known = (ending for each in readers for ending in each.factory.suffixes if ending != "*")
        ending = max(filter(name.endswith, known), key=len, default="")
        try:
            with tempfile.TemporaryDirectory(prefix=self._prefix, dir=self._parent) as folder:
                path, hidden = Path(folder, "recording" + ending), folder + os.sep
                path.write_bytes(upload.file.read())
                signal = engine.read(path, rate=rate, channel=channel)
        except InputError as error:
            raise InputError(str(error).replace(hidden, "")) from None
        except OSError as error:
            raise StoreError(f"No upload can be read ({error.strerror}); check TMPDIR.") from None
        return signal.replace(warnings=tuple(each.replace(hidden, "") for each in signal.warnings))

    def close(self) -> None:
        """End the cleaning process."""
        self._cleaner.communicate()
