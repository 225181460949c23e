"""Emulated sensors on pseudo-terminals, and Lab Streaming Layer in a network of its own.

with Arduino(counts, rate_hz=500) as board:
    run("verify", "ada", "--sensor", f"serial:{board.port}")
"""

import shutil
import subprocess
import sys
import termios
import time

import pytest

from authcore.recognition.profile import configure
from authcore.registry import builtin_registry
from harness.boards import Arduino as Arduino
from harness.boards import SerialDevice


def sensor(name, /, **options):
    """A built-in sensor, as Capture takes it."""
    return configure({"use": name, **options}, builtin_registry(), "test", "sensor")


class StockSketch(SerialDevice):
    """SparkFun's sketch: `line(seconds)` is printed as soon as the 9600-baud line has room.

    A port that is set to another speed gets noise, as from a UART.
    """

    def __init__(self, line):
        self._line = line

    def power_on(self):
        self._began, self._printed, self._waiting = time.monotonic(), 0, b""

    def tick(self):
        due = int((time.monotonic() - self._began) * 960)
        while self._printed < due:
            text = f"{self._line(self._printed / 960)}\r\n".encode()
            self._waiting, self._printed = self._waiting + text, self._printed + len(text)
        sent = len(self._waiting) - (self._printed - due)
        data, self._waiting = self._waiting[:sent], self._waiting[sent:]
        in_step = termios.tcgetattr(self._slave)[4] == termios.B9600
        self.send(data if in_step else b"\x00\x80" * len(data))


def bitalino_frame(sequence, value, digital=0b1100):
    """A frame of one input. Its CRC comes from a shift register, as in the firmware."""
    bits = f"{value & 63:06b}00{digital:04b}{value >> 6:04b}{sequence % 16:04b}"
    r3 = r2 = r1 = r0 = 0
    for bit in bits + "0000":
        r3, r2, r1, r0 = r2, r1, r0 ^ r3, int(bit) ^ r3
    return int(f"{bits}{r3}{r2}{r1}{r0}", 2).to_bytes(3)


class Bitalino(SerialDevice):
    """A BITalino with `values` on every input. `damage(number, frame)` gives what is sent.

    What it is told in the first `link_s` is lost, as before a Bluetooth link is up.
    """

    def __init__(
        self, values, *, damage=lambda number, frame: frame, streaming=False, pace=1.0, link_s=0
    ):
        self._linked = time.monotonic() + link_s
        self._values, self._damage, self._pace = values, damage, pace
        self.streaming, self.rate_hz, self.inputs = streaming, 1000, []

    def power_on(self):
        self._began, self._sent = time.monotonic(), 0

    def obey(self, byte):
        if time.monotonic() < self._linked:
            return
        if self.streaming:
            self.streaming = byte != 0
        elif byte == 0b111:
            self.send(b"BITalino_v5.1\n")
        elif byte & 0b111111 == 0b11:
            self.rate_hz = 10 ** (byte >> 6)
        elif byte & 0b11 == 0b01:
            self.inputs = [f"A{index + 1}" for index in range(6) if byte >> (2 + index) & 1]
            self.streaming = True
            self.power_on()

    def tick(self):
        due = int((time.monotonic() - self._began) * self.rate_hz * self._pace)
        if self.streaming:
            self.send(b"".join(self._frame(number) for number in range(self._sent, due)))
        self._sent = due

    def _frame(self, number):
        value = int(self._values[number % len(self._values)])
        return self._damage(number, bitalino_frame(number, value))


# The route keeps broadcasts on loopback, which is the only interface there.
_LOOPBACK_ONLY = 'ip link set lo up && ip route add default dev lo && exec "$@"'
_ISOLATE = ["unshare", "--map-root-user", "--net", "sh", "-c", _LOOPBACK_ONLY, "sh"]


def run_without_network(script):
    """Run a Python file where there is only loopback, since LSL finds streams by broadcast."""
    if not shutil.which("unshare") or subprocess.run([*_ISOLATE, "true"]).returncode:
        pytest.skip("LSL broadcasts, so it runs only where `unshare --net` and `ip` can isolate it")
    command = [*_ISOLATE, sys.executable, script]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)
