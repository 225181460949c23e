"""Reading a matcher's trained weights, from a file that nobody has vouched for."""

import hashlib
import io
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from authcore.errors import InputError
from authcore.text import MAX_BYTES, check_file


def read_weights(path: Path) -> tuple[dict[str, NDArray[np.float32]], str]:
    """The arrays of an .npz file, and its SHA-256. Nothing in the file is ever run."""
    check_file(path)
    data = path.read_bytes()
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as file, np.errstate(over="ignore"):
            if sum(member.file_size for member in file.zip.infolist()) > MAX_BYTES:
                raise ValueError
            arrays = {name: file[name].astype(np.float32, casting="same_kind") for name in file}
    except Exception:  # A damaged archive raises almost anything, from zlib.error to MemoryError.
        remedy = "name an .npz file of plain numbers, as training writes"
        raise InputError(f"{path} is damaged or holds no weights; {remedy}.") from None
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"{path} holds weights that are NaN or infinite; train them again.")
    return arrays, hashlib.sha256(data).hexdigest()
