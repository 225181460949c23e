"""A child process with a memory limit, for libraries that a damaged file can crash."""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import TypeVar

from authcore.errors import InputError

T = TypeVar("T")

_MAX_MEMORY = 900 * 2**20
_TIME_LIMIT_S = 120
_CHILD = f"from {__name__} import _serve; _serve()"


def parse_isolated(parse: Callable[..., T], path: os.PathLike[str], *arguments: object) -> T:
    """Return `parse(path, *arguments)`, computed in a child process.

    `parse` must be a function at the top level of a module, and its result must pickle.

    Raises:
        InputError: `parse` raised it, failed in any other way, or ran out of memory or time.
    """
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD],
            input=pickle.dumps((parse, path, arguments)),
            capture_output=True,
            timeout=_TIME_LIMIT_S,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},  # Each thread reserves memory.
            check=True,
        )
    except subprocess.SubprocessError:
        raise InputError(
            f"{path} is damaged, or past the limit of {_MAX_MEMORY >> 20} MB of memory and "
            f"{_TIME_LIMIT_S} s to read; save it again, with only what is needed."
        ) from None
    result: T = pickle.loads(child.stdout)
    if isinstance(result, InputError):
        raise result
    return result


def _serve() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has limits.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A dump would hold the recording.
        resource.setrlimit(resource.RLIMIT_AS, (_MAX_MEMORY, _MAX_MEMORY))
    parse, path, arguments = pickle.load(sys.stdin.buffer)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            result = parse(path, *arguments)
    except InputError as error:
        result = error
    except Exception as error:  # The libraries meet bad bytes with any exception at all.
        if isinstance(error, MemoryError) or "limit" in str(error):
            raise
        result = InputError(f"{path} is damaged, cut short or has a password; save it again.")
    pickle.dump(result, sys.stdout.buffer, protocol=5)
