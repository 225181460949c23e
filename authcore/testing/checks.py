"""What the checks of every kind share: how one fails, and how to notice a change or a leak."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from authcore.errors import InputError, Refused, Retry

T = TypeVar("T")

Checks: TypeAlias = Iterator[tuple[str, Callable[[], object]]]
"""Named checks. Each passes unless it raises, and is run before the next one is asked for."""

_WIND_DOWN_S = 2.0


class Breach(Exception):
    """A plugin broke the contract."""


def require(condition: object, problem: str) -> None:
    """Fail the check unless `condition` holds."""
    if not condition:
        raise Breach(problem)


def describe(error: BaseException) -> str:
    """A failure in one line, without the advice that is meant for a plugin's users."""
    if isinstance(error, Breach):
        return str(error)
    error = error.__cause__ or error
    return f"{type(error).__name__}: {error}".removesuffix("; report this to its author.")


def declines(action: Callable[[], object], given: str) -> bool:
    """Whether `action` turns its input down in a proper way. A crash is a breach."""
    try:
        action()
    except (Retry, Refused, InputError):
        return True
    except Exception as error:
        raise Breach(f"on {given}: {describe(error)}") from error
    return False


def snapshot(value: Any) -> Any:
    """A deep copy that compares by value, arrays bit for bit."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    if dataclasses.is_dataclass(value):
        return [snapshot(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [snapshot(item) for item in value]
    return value


def within(seconds: float, action: Callable[[], T]) -> T:
    """The result of `action`, run on a thread as the engine would, unless it takes too long."""
    results: list[T] = []
    errors: list[BaseException] = []

    def run() -> None:
        try:
            results.append(action())
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(seconds)
    if errors:
        raise errors[0]
    require(results, f"it blocked for more than {seconds:g} s")
    return results[0]


@contextlib.contextmanager
def leaving_nothing_open() -> Iterator[None]:
    """Fail if the block leaves a thread or a file behind. Use the plugin once before it."""
    threads, files = set(threading.enumerate()), _open_files()
    yield
    deadline = time.monotonic() + _WIND_DOWN_S
    while set(threading.enumerate()) - threads or _open_files() > files:
        left = "a file or socket open" if _open_files() > files else "a thread running"
        require(time.monotonic() < deadline, f"it left {left}; release it in a `finally` block")
        time.sleep(0.05)


def _open_files() -> int:
    return sum(1 for _ in Path("/dev/fd").iterdir()) if Path("/dev/fd").is_dir() else 0
