"""The installed `authcore kiosk` on a pseudo-terminal of its own, as a console would run it."""

import contextlib
import os
import re
import subprocess
import sys
import termios
import threading
from pathlib import Path

PROGRAM = Path(sys.executable).with_name("authcore")
# With a controlling terminal, Ctrl+C and Ctrl+Z would be signals if the kiosk let them.
_WITH_TERMINAL = (
    "import os, sys; log = os.dup(2); os.login_tty(0); os.dup2(log, 2); "
    "os.execv(sys.argv[1], sys.argv[1:])"
)


class KioskProgram:
    """`output` is what it has drawn since the last `send`. Its errors go to `log`."""

    def __init__(self, home, *arguments, size=(80, 24), term="xterm-256color"):
        self.log = Path(home, "kiosk.log")
        self.output = b""
        self._drawn = threading.Condition()
        self._master, slave = os.openpty()
        self.resize(*size)
        unset = ("COLUMNS", "LINES", "COLORTERM", "NO_COLOR")
        environment = {name: value for name, value in os.environ.items() if name not in unset}
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [
                    sys.executable,
                    "-c",
                    _WITH_TERMINAL,
                    PROGRAM,
                    "--home",
                    home,
                    "kiosk",
                    *arguments,
                ],
                stdin=slave,
                stderr=log,
                env={**environment, "TERM": term, "OPENBLAS_NUM_THREADS": "1"},
            )
        os.close(slave)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._reader.join()
        os.close(self._master)

    def resize(self, columns, rows):
        termios.tcsetwinsize(self._master, (rows, columns))

    def send(self, keys):
        with self._drawn:
            self.output = b""
        while keys:
            keys = keys[os.write(self._master, keys) :]

    def wait_for(self, pattern, within_s=60):
        """The first text drawn that matches."""
        search = re.compile(pattern.encode()).search
        with self._drawn:
            found = self._drawn.wait_for(lambda: search(self.output), within_s)
        assert found, f"never drew {pattern!r}: {self.log.read_text()} {self.output[-600:]!r}"
        return found.group().decode()

    def _read(self):
        with contextlib.suppress(OSError):
            while data := os.read(self._master, 65536):
                with self._drawn:
                    self.output += data
                    self._drawn.notify_all()
