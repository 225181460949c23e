"""A serial device on a pseudo-terminal, and an Arduino that prints one sample a line."""

from __future__ import annotations

import contextlib
import itertools
import os
import select
import tempfile
import threading
import time
import tty
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import numpy as np

from authcore import Signal


def as_counts(signal: Signal) -> list[int]:
    """What a 10-bit converter at 250 Hz would print for a 500 Hz recording in mV."""
    return [int(count) for count in np.rint(512 + 200 * signal.samples[0, ::2])]


class SerialDevice:
    """A device at `port`, a path that disappears when it is unplugged, as a USB port's does."""

    def __enter__(self) -> Self:
        self._folder = tempfile.TemporaryDirectory()
        self.port = str(Path(self._folder.name, "ttyUSB0"))
        self._thread: threading.Thread | None = None
        self.plug_in()
        return self

    def __exit__(self, *exception: object) -> None:
        self.unplug()
        self._folder.cleanup()

    def plug_in(self) -> None:
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        Path(self.port).symlink_to(os.ttyname(self._slave))
        self._unplugged = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def unplug(self) -> None:
        if self._thread:
            self._unplugged.set()
            self._thread.join()
            self._thread = None
            Path(self.port).unlink()
            os.close(self._master)
            os.close(self._slave)

    def send(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # A full buffer loses bytes, as a UART's does.
            os.write(self._master, data)

    def power_on(self) -> None:
        """Start, as when plugged in."""

    def obey(self, byte: int) -> None:
        """Take a byte from the computer."""

    def tick(self) -> None:
        """Send what is due."""

    def _run(self) -> None:
        self.power_on()
        while not self._unplugged.wait(0.01):
            if select.select([self._master], [], [], 0)[0]:
                for byte in os.read(self._master, 64):
                    self.obey(byte)
            self.tick()


class Arduino(SerialDevice):
    """Prints `lines` (numbers, "!" or any text) at `rate_hz`, over and over, like the sketch."""

    def __init__(self, lines: Iterable[object], rate_hz: float = 250) -> None:
        self._rate_hz = rate_hz
        self.play(lines)

    def play(self, lines: Iterable[object]) -> None:
        """Print these from now on. With none, fall silent."""
        self._lines = itertools.cycle(lines)

    def power_on(self) -> None:
        self._began, self._sent = time.monotonic(), 0

    def tick(self) -> None:
        due = int((time.monotonic() - self._began) * self._rate_hz)
        lines = itertools.islice(self._lines, due - self._sent)
        self.send("".join(f"{line}\r\n" for line in lines).encode())
        self._sent = due
