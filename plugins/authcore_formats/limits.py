"""What keeps a damaged or hostile file from costing more than an error message."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import authcore
from authcore import AuthcoreError, InputError

MAX_BYTES = 256 * 2**20
MAX_CHANNELS = 256
MAX_SAMPLES = 50_000_000
# Samples take 8 bytes each once read, and finding gaps among time stamps takes 100 for each row.
MAX_HELD = 25_000_000
MAX_ROWS = 5_000_000


def check_size(
    path: Path, *, channels: int = 1, samples: int = 0, held: int = 0, rows: int = 0
) -> None:
    """Refuse a file that holds or claims too much.

    `samples` counts all channels together, `held` those that must be in memory at once, and `rows`
    the length of a channel that may have time stamps.
    """
    if channels > MAX_CHANNELS:
        raise InputError(
            f"{path} has more channels than the limit of {MAX_CHANNELS}; "
            "export only those that you need."
        )
    for count, limit, what in (
        (max(samples, held, rows), MAX_SAMPLES, "samples"),
        (held, MAX_HELD, "samples to read at once"),
        (rows, MAX_ROWS, "rows"),
    ):
        if count > limit:
            raise InputError(
                f"{path} holds or claims more than the limit of {limit // 10**6} million {what}; "
                "cut it into shorter files."
            )


def check_bytes(path: Path, size: int, limit: int, what: str) -> None:
    """Refuse `size` bytes if they are more than `limit`, which holds for `what`."""
    if size > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit >> 20} MB for {what}; "
            "cut it into shorter files."
        )


def damaged(path: Path, kind: str, problem: str) -> InputError:
    """The error for a file that breaks the rules of its format."""
    return InputError(f"{path} is not a readable {kind} file ({problem}); copy or export it again.")


def misnamed(path: Path, kind: str) -> InputError:
    """The error for a file that does not start as its ending says, naming what it is instead."""
    found = authcore.file_kind(path)
    if found is None:
        return damaged(path, kind, f"it does not start with the header of {kind} files")
    return InputError(f"{path} is no {kind} file, but {found}.")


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
