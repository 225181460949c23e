"""The key file, and its successor while a rotation is under way."""

from __future__ import annotations

import contextlib
import glob
from pathlib import Path
from typing import Annotated

import msgspec

from authcore.errors import StoreError
from authcore.files import inherit_access, make_folder, sync_folder, writing
from authcore.store.sealing import KEY_BYTES, new_id, new_key
from authcore.store.slots import Secret

_Key = Annotated[bytes, msgspec.Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
_LARGEST = 1 << 20
_FORMAT = 1


class KeyFile(msgspec.Struct, frozen=True):
    """`key` opens the store. `retired` keys open only backups made before a rotation."""

    authcore_key_format: int
    key: _Key
    retired: tuple[_Key, ...] = ()

    def __repr__(self) -> str:
        return "KeyFile(...)"

    @classmethod
    def new(cls, *earlier: KeyFile) -> KeyFile:
        """A fresh key, which retires the `earlier` ones."""
        return cls(_FORMAT, new_key()).retiring(*earlier)

    @classmethod
    def read(cls, path: Path) -> KeyFile:
        """The key file at `path`."""
        try:
            with path.open("rb") as file:
                found = msgspec.json.decode(file.read(_LARGEST), type=cls)
        except OSError as error:
            raise StoreError(
                f"The key file {path} cannot be read ({error.strerror}); put it back, or make a "
                "new one from a passphrase or recovery key with `authcore key recover`."
            ) from None
        except (msgspec.DecodeError, ValueError, RecursionError):
            raise StoreError(
                f"{path} is not an authcore key file; put the right one back, or make a new one "
                "from a passphrase or recovery key with `authcore key recover`."
            ) from None
        if found.authcore_key_format != _FORMAT:
            raise StoreError(f"The key file {path} is from a newer authcore; upgrade this one.")
        return found

    def retiring(self, *earlier: KeyFile) -> KeyFile:
        """This key, also opening the backups that the `earlier` ones open."""
        keys = [*self.retired, *(key for file in earlier for key in (file.key, *file.retired))]
        retired = tuple(key for key in dict.fromkeys(keys) if key != self.key)
        return msgspec.structs.replace(self, retired=retired)

    @property
    def secret(self) -> Secret:
        """What opens the store."""
        return Secret("file", self.key)

    @property
    def backup_secrets(self) -> list[Secret]:
        """What may open a backup."""
        return [Secret("file", key) for key in (self.key, *self.retired)]

    def write(self, path: Path, *, overwrite: bool = False, like: Path | None = None) -> None:
        """Save it, durably: for its owner only, or for whoever may read the file `like`."""
        try:
            make_folder(path.parent)
            with writing(path, overwrite=overwrite) as file:
                inherit_access(file, like or path)
                file.write(msgspec.json.encode(self) + b"\n")
        except OSError as error:
            raise StoreError(
                f"The key file {path} cannot be written ({error.strerror}); "
                "check its path, its folder's permissions and the free space."
            ) from None


def successor_of(path: Path) -> Path:
    """A new name under which the next key waits until the store has committed to it."""
    return path.with_name(f"{path.name}.next-{new_id().hex()[:12]}")


def successors(path: Path) -> list[Path]:
    """The next keys that rotations have left beside `path`."""
    return sorted(path.parent.glob(f"{glob.escape(path.name)}.next-*"))


def sweep(path: Path) -> None:
    """Delete what a rotation that was killed while writing left of its key. It holds `path`'s."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.next-*.part"):
        partial.unlink(missing_ok=True)


def promote(successor: Path, path: Path) -> None:
    """Replace the old key. If this fails, or another process got there first, both still work."""
    with contextlib.suppress(OSError):
        successor.replace(path)
        sync_folder(path.parent)


def set_aside(path: Path) -> None:
    """Rename a key file that does not fit this store. It may be another store's only key."""
    with contextlib.suppress(FileNotFoundError):
        path.rename(path.with_name(f"{path.name}.replaced-{new_id().hex()[:6]}"))
