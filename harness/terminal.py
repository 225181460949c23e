"""The installed `authcore` on a pseudo-terminal of its own, as a console would run it."""

from __future__ import annotations

import contextlib
import os
import re
import select
import subprocess
import sys
import tempfile
import termios
import threading
import time
from pathlib import Path
from typing import Any, Self

_PATIENCE_S = 90
_POLL_S = 0.05
# With a controlling terminal, Ctrl+C and Ctrl+Z would be signals if the program let them.
_WITH_TERMINAL = (
    "import os, sys; errors = os.dup(2); os.login_tty(0); os.dup2(errors, 2); "
    "os.execv(sys.argv[1], sys.argv[1:])"
)


class Terminal:
    """`drawn` is what the program has written since the last `send`.

    The kiosk's errors go to `log`, as under systemd. Any other command draws on standard error.
    """

    def __init__(
        self,
        home: Path | str,
        command: str,
        *arguments: str,
        size: tuple[int, int] = (80, 24),
        term: str = "xterm-256color",
    ) -> None:
        self.drawn = bytearray()
        self._changed, self._closing = threading.Condition(), threading.Event()
        self._master, self._slave = os.openpty()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self.resize(*size)
        self.modes_before = self.modes
        unset = ("COLUMNS", "LINES", "COLORTERM", "NO_COLOR")
        environment = {name: value for name, value in os.environ.items() if name not in unset}
        environment |= {"TERM": term, "OPENBLAS_NUM_THREADS": "1"}
        if term != "linux":
            environment["COLORTERM"] = "truecolor"
        program = [Path(sys.executable).with_name("authcore"), "--home", home, command, *arguments]
        self.process = subprocess.Popen(
            [sys.executable, "-c", _WITH_TERMINAL, *map(str, program)],
            stdin=self._slave,
            stderr=self._log.fileno() if command == "kiosk" else self._slave,
            env=environment,
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        self._closing.set()
        self._reader.join()
        self._log.close()
        os.close(self._master)
        os.close(self._slave)

    @property
    def modes(self) -> list[Any]:
        """The terminal's settings."""
        return termios.tcgetattr(self._master)

    @property
    def log(self) -> str:
        """The kiosk's errors so far."""
        return os.pread(self._log.fileno(), 1 << 20, 0).decode(errors="replace")

    @property
    def cpu_s(self) -> float:
        """The processor's time that the program has used. It needs Linux."""
        return time.clock_gettime(~self.process.pid << 3 | 2)  # As clock_getcpuclockid makes it.

    def resize(self, columns: int, rows: int) -> None:
        """Change the window's size."""
        termios.tcsetwinsize(self._master, (rows, columns))

    def send(self, keys: str | bytes, then: str = "") -> float:
        """Type, and give the seconds until the pattern `then` is drawn."""
        data, began = keys.encode() if isinstance(keys, str) else keys, time.monotonic()
        with self._changed:
            self.drawn.clear()
        while data:
            data = data[os.write(self._master, data) :]
        self.wait_for(then)
        return time.monotonic() - began

    def wait_for(self, pattern: str) -> str:
        """The first text drawn that matches."""
        search = re.compile(pattern.encode()).search
        with self._changed:
            found = self._changed.wait_for(lambda: search(self.drawn), _PATIENCE_S)
            assert found, f"never drew {pattern!r}: {self.log} {self.drawn[-2000:]!r}"
            return found.group().decode()

    def _read(self) -> None:
        with contextlib.suppress(OSError):
            while not self._closing.is_set():
                if select.select([self._master], [], [], _POLL_S)[0]:
                    data = os.read(self._master, 1 << 20)
                    with self._changed:
                        self.drawn += data
                        self._changed.notify_all()
