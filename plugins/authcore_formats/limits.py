"""What keeps a damaged or hostile file from costing more than an error message."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from authcore import AuthcoreError, InputError

MAX_BYTES = 256 * 2**20
MAX_CHANNELS = 256
MAX_SAMPLES = 50_000_000


def check_size(path: Path, *, channels: int = 1, samples: int = 0) -> None:
    """Refuse a file that holds or claims too much. `samples` counts all channels together."""
    if channels > MAX_CHANNELS:
        raise InputError(
            f"{path} has more channels than the limit of {MAX_CHANNELS}; "
            "export only those that you need."
        )
    if samples > MAX_SAMPLES:
        raise InputError(
            f"{path} holds or claims more than {MAX_SAMPLES // 10**6} million samples; "
            "cut it into shorter files."
        )


def damaged(path: Path, kind: str, problem: str) -> InputError:
    """The error for a file that breaks the rules of its format."""
    return InputError(f"{path} is not a readable {kind} file ({problem}); copy or export it again.")


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Blame the file for whatever a format's library raises, and keep its warnings quiet.

    These libraries meet bad bytes with any exception at all, from KeyError to a bare Exception.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (AuthcoreError, PermissionError):
        raise
    except Exception as error:
        raise damaged(path, kind, "it is damaged or of another format") from error
