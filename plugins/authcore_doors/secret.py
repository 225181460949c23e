"""Keys and passwords, which live in files of their own rather than in the site file."""

import os
import stat
from pathlib import Path

import authcore
from authcore import InputError, PluginError


def require_absolute(**files: str | None) -> None:
    """Refuse an option whose meaning would depend on the folder that the kiosk starts in."""
    for option, file in files.items():
        if file is not None and not Path(file).is_absolute():
            raise ValueError(f"{option} must be an absolute path")


def read_secret(file: str) -> str:
    """The first line of a file that other users cannot read."""
    path = Path(file)
    try:
        text = authcore.read_text(path)
    except InputError as error:
        raise PluginError(str(error)) from None
    if os.name == "posix" and path.stat().st_mode & stat.S_IRWXO:
        raise PluginError(f"{path} is open to every user of this machine; run: chmod o= {path}")
    return text.partition("\n")[0]
