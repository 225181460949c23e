"""What an output's `connect` needs and gives: a secret from a file, and an action to check."""

import os
import stat
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import authcore
from authcore import Decision, InputError, PluginError


@dataclass(frozen=True)
class CheckedAction:
    """Acts on a decision. Between decisions, `check` raises if one would not get through."""

    act: Callable[[Decision], None]
    check: Callable[[], None]

    def __call__(self, decision: Decision) -> None:
        self.act(decision)


def require_absolute(**files: str | None) -> None:
    """Refuse an option whose meaning would depend on the folder that the kiosk starts in."""
    for option, file in files.items():
        if file is not None and not Path(file).is_absolute():
            raise ValueError(f"{option} must be an absolute path")


def read_secret(file: str | Path) -> str:
    """The first line of a file that other users cannot read."""
    path = Path(file)
    try:
        text = authcore.read_text(path)
    except InputError as error:
        raise PluginError(str(error)) from None
    if os.name == "posix" and path.stat().st_mode & stat.S_IRWXO:
        raise PluginError(f"{path} is open to every user of this machine; run: chmod o= {path}")
    return text.partition("\n")[0]
