"""Letting a device go before a signal ends the program, so that it is not left running."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def unwinding_first() -> Iterator[None]:
    """A signal that would kill the program at once leaves this block, and only then kills it.

    It does nothing where the program has its own handler, or on any thread but the main one.
    """
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise SystemExit(128 + number)

    on_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in _ENDINGS if on_main and signal.getsignal(n) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in taken:
            with contextlib.suppress(ValueError):  # The block was left on another thread.
                signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
