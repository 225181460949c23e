"""Reading a matcher's trained weights, from a file that nobody has vouched for."""

import hashlib
import io
import zipfile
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
        with zipfile.ZipFile(io.BytesIO(data)) as archive, np.errstate(over="ignore"):
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(
                    archive.open(name), allow_pickle=False
                ).astype(np.float32, casting="same_kind")
                for name in archive.namelist()
            }
    except Exception:  # A damaged archive raises almost anything, from zlib.error to MemoryError.
        raise InputError(
            f"{path} is damaged, or is not an .npz file of plain numbers; "
            "name the weights that training wrote."
        ) from None
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"{path} holds weights that are NaN or infinite; train them again.")
    return arrays, hashlib.sha256(data).hexdigest()
