"""A folder of results, each of which is made again only when what it was made from has changed."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import msgspec
import numpy as np

from authcore_ecg.waves import Floats


class ResultFolder:
    """Where a run keeps its files. A run that is cut short loses only the file it was making."""

    def __init__(self, path: Path, say: Callable[[str], None] = print) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self.path, self.say = path, say
        self._index = path / "made-from.json"

    def make(self, name: str, inputs: object, write: Callable[[Path], object]) -> Path:
        """The file `name`, written unless it was last made from the same `inputs`.

        Those are plain data and settings. A `Path` among them stands for that file's contents.
        """
        path = self.path / name
        stamp = _sha256(msgspec.json.encode(inputs, enc_hook=_contents, order="sorted"))
        if path.is_file() and self._stamps().get(name) == [stamp, _contents(path)]:
            self.say(f"  {name} is up to date")
            return path
        path.parent.mkdir(exist_ok=True)
        partial = path.with_name(f"partial-{path.name}")
        write(partial)
        partial.replace(path)
        stamps = {**self._stamps(), name: [stamp, _contents(path)]}
        self._index.write_text(json.dumps(stamps, indent=1), encoding="utf-8")
        self.say(f"  made {name}")
        return path

    def _stamps(self) -> dict[str, list[str]]:
        try:
            return msgspec.json.decode(self._index.read_bytes(), type=dict[str, list[str]])
        except (FileNotFoundError, msgspec.DecodeError):
            return {}


def save_arrays(path: Path, arrays: dict[str, Floats]) -> None:
    """Write an .npz file."""
    np.savez(path, allow_pickle=False, **arrays)


def _contents(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
