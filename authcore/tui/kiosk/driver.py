"""The terminal at a door, where anyone can send any bytes.

Textual's own input ends the app on a byte that is not UTF-8, takes a resize from an escape
sequence, and after the start of a paste hears nothing until its end. The kiosk needs only plain
keys, so it reads them itself.
"""

import codecs
import contextlib
import fcntl
import io
import os
import re
import select
import signal
import sys
import termios

from textual import events
from textual.drivers.linux_driver import LinuxDriver

_NAMED = {"\r": "enter", "\n": "enter", "\x7f": "backspace", "\b": "backspace", "\x1b": "escape"}
# The Linux console's function keys, any other control sequence, and the keypad's.
_SEQUENCE = re.compile(r"\x1b(\[\[[A-E]|\[(?!\[)[0-?]*[ -/]*[@-~]|O[ -~])")
_UNFINISHED = re.compile(r"\x1b(\[\[|\[[0-?]{0,32}[ -/]{0,4}|O)?\Z")
_QUIET_S = 0.05
# No enhanced keyboard protocol, and digits from the keypad.
_PLAIN_KEYS = "\x1b[<u\x1b>"
# More than anyone types or swipes without a pause. Its end alone is longer than any name.
_FLOOD_BYTES, _FLOOD_END_BYTES = 1024, 640
_KDGKBLED, _KDSKBLED = 0x4B64, 0x4B65  # From linux/kd.h.
_NUM_LOCK = 0x22  # Now, and after the console is reset.


class KeyReader:
    """From a terminal's bytes to keys. Escape sequences and control keys are dropped."""

    def __init__(self) -> None:
        self._decode = codecs.getincrementaldecoder("utf-8")("ignore").decode
        self._held = ""
        self._unpaused = 0
        self._flood_end = b""

    def feed(self, data: bytes) -> list[events.Key]:
        """The keys that `data` completes. No data means a pause, which ends a lone Escape.

        Of a flood, such as a pasted file, only the start and the end are passed on. The screen
        takes a few thousand keys a second, so it would otherwise be deaf for minutes.
        """
        self._unpaused = self._unpaused + len(data) if data else 0
        if self._unpaused > _FLOOD_BYTES:
            self._flood_end = (self._flood_end + data)[-_FLOOD_END_BYTES:]
            return []
        end, self._flood_end = self._flood_end, b""
        return (self._keys(end) if end else []) + self._keys(data)

    def _keys(self, data: bytes) -> list[events.Key]:
        text, self._held = self._held + self._decode(data), ""
        if data and (unfinished := _UNFINISHED.search(text)):
            text, self._held = text[: unfinished.start()], unfinished.group()
        elif unfinished := _UNFINISHED.search(text):
            text = text[: unfinished.start() + 1]
        return [
            events.Key(_NAMED[character], None)
            if character in _NAMED
            else events.Key("character", character)
            for character in _SEQUENCE.sub("", text)
            if character in _NAMED or character >= " "
        ]


def hold_num_lock(terminal: int) -> None:
    """Switch NumLock on. A Linux console starts with it off, and a keypad then types no digits."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # Any other kind of terminal has no such setting.
            locks = fcntl.ioctl(terminal, _KDGKBLED, b"\0")[0]
            if locks & _NUM_LOCK != _NUM_LOCK:
                fcntl.ioctl(terminal, _KDSKBLED, locks | _NUM_LOCK)


class _Screen(io.TextIOBase):
    """Standard output, so that errors can go to the journal. Writing after a hang-up is no error,
    since Textual would wait for ever on a writer that had died."""

    def fileno(self) -> int:
        return sys.__stdout__.fileno() if sys.__stdout__ else 1

    def write(self, text: str) -> int:
        data = text.encode(errors="replace")
        with contextlib.suppress(OSError):
            while data:
                data = data[os.write(self.fileno(), data) :]
        return len(text)


class KioskDriver(LinuxDriver):
    """SIGTERM, SIGHUP and SIGINT end the app in good order, and so does losing the terminal."""

    def start_application_mode(self) -> None:
        self._file = _Screen()  # type: ignore[assignment]
        for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
            # Not the loop's handlers, which end with it: the outputs are closed after that.
            signal.signal(number, lambda *_: self._stop())
        super().start_application_mode()  # type: ignore[no-untyped-call]
        self.write(_PLAIN_KEYS)

    def run_input_thread(self) -> None:
        reader = KeyReader()
        while not self.exit_event.is_set():
            hold_num_lock(self.fileno)  # Again and again, since anyone can press the key.
            data = b""
            if select.select([self.fileno], [], [], _QUIET_S)[0]:
                with contextlib.suppress(OSError, termios.error):
                    data = os.read(self.fileno, 4096)
                    # Scroll Lock stops a console's output, and this starts it again.
                    termios.tcflow(self.fileno, termios.TCOOFF)
                    termios.tcflow(self.fileno, termios.TCOON)
                if not data:
                    self._stop()
                    return
            for key in reader.feed(data):
                self.process_message(key)

    def _stop(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed already.
            self._loop.call_soon_threadsafe(self._app.exit)
