"""Writing files that only their owner can read, and that a crash never leaves half written."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from authcore.errors import InputError


def make_folder(folder: Path) -> None:
    """Make `folder`, for its owner only, unless it exists."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)


def sync_folder(folder: Path) -> None:
    """Make a rename in `folder` survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def writing(path: Path, *, overwrite: bool) -> Iterator[IO[bytes]]:
    """A file that appears at `path` whole and synced, or not at all."""
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(17, "it exists already", str(path))
    descriptor, name = tempfile.mkstemp(".part", f".{path.name[:50]}-", path.parent)
    partial = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            partial.replace(path)
        else:
            try:
                os.link(partial, path)  # Unlike a rename, it fails if another process was first.
            except FileExistsError:
                raise
            except OSError:  # A USB stick's FAT has no links.
                partial.rename(path)
        sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def inherit_access(file: IO[bytes], earlier: Path) -> None:
    """Copy the ownership of the file being replaced, or of its folder, in case this is `sudo`."""
    if os.name == "posix":
        with contextlib.suppress(FileNotFoundError, PermissionError):
            status = earlier.stat()
            os.fchown(file.fileno(), status.st_uid, status.st_gid)
            if earlier.is_file():
                os.fchmod(file.fileno(), status.st_mode & 0o640)


def write_file(path: Path, content: bytes) -> None:
    """Replace `path` whole and synced, for its owner only. Raises `OSError` if that fails."""
    with writing(path, overwrite=True) as file:
        file.write(content)


@contextlib.contextmanager
def writing_for_user(path: Path, *, overwrite: bool = True) -> Iterator[IO[bytes]]:
    """`writing`, for a path that the user named: a failure is theirs to mend."""
    try:
        if overwrite and (path.is_char_device() or path.is_fifo()):
            with path.open("wb") as stream:
                yield stream
        else:
            with writing(path.resolve(), overwrite=overwrite) as file:
                yield file
    except OSError as error:
        problem = error.strerror or error
        raise InputError(f"{path} cannot be written ({problem}); choose another path.") from None
