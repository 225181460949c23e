"""One function over many items, on every core."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, TypeVar

from authcore.errors import PluginError

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_A_WORKER = 8
_inherited: list[Callable[[Any], Any]] = []


def on_every_core(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`, in order. The first item is done here, so that libraries are loaded only once."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if (workers := min(cores, len(items) // _WORTH_A_WORKER)) < 2:
        yield from map(work, items)
        return
    yield work(items[0])
    pool: Executor
    # Only a fork needs neither plugins that can be pickled, nor a guard in the caller's script.
    if sys.platform == "linux" and not multiprocessing.current_process().daemon:
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _start, (work,))
        work = _work
    else:
        pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(work, items[1:], chunksize=4)
    except BrokenExecutor:
        raise PluginError(
            "A process died while it scored; check that memory is free, and the profile's plugins."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(work: Callable[[Any], Any]) -> None:
    _inherited[:] = [work]
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops the pool.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(item: Any) -> Any:
    return _inherited[0](item)
