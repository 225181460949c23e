"""The relay output on gpiozero's mock pins, whose levels its process writes to a file."""

import os
import signal
import subprocess
import sys

import pytest

from authcore import PluginError
from authcore_doors.gpio import Gpio

PROBE = """
import os, time
from gpiozero.pins.mock import MockPin

def change(pin, value, original=MockPin._change_state):
    with open(os.environ["PIN_LOG"], "a") as log:
        print(int(value), time.monotonic(), os.getpid(), pin.info.name, file=log)
    return original(pin, value)

MockPin._change_state = change
"""
# lgpio as its source has it: claiming an output drives it, low by default, and importing it makes
# a file in the working folder.
LGPIO = """
import os, time
from gpiozero.pins import local

local.get_pi_revision = lambda: 0xC04170  # A Pi 5.
open(".lgd-nfy0", "w").close()
SET_PULL_NONE, BOTH_EDGES, RISING_EDGE, FALLING_EDGE = range(4)
gpiochip_open = gpiochip_close = lambda chip: chip
gpio_claim_input = lambda *_: None
gpio_get_mode = lambda *_: 2

def gpio_write(handle, gpio, level):
    with open(os.environ["PIN_LOG"], "a") as log:
        print(int(level), time.monotonic(), os.getpid(), f"GPIO{gpio}", file=log)

def gpio_claim_output(handle, gpio, level=0, lFlags=0):
    gpio_write(handle, gpio, level)
"""
# The registers of a Pi 4, for gpiozero's own driver. A pin drives its latch once it is an output.
NATIVE = """
import os, time
from unittest.mock import MagicMock
from gpiozero.pins import local, native

class Registers(native.GPIOMemory):
    def __init__(self, soc):
        self.words, self.latch = {}, 0

    def __getitem__(self, index):
        return self.words.get(index, 0)

    def __setitem__(self, index, value):
        self.words[index] = value
        if index in (self.GPSET_OFFSET, self.GPCLR_OFFSET) and value >> 17 & 1:
            self.latch = int(index == self.GPSET_OFFSET)
        if self[self.GPFSEL_OFFSET + 1] >> 21 & 7 == 1:
            with open(os.environ["PIN_LOG"], "a") as log:
                print(self.latch, time.monotonic(), os.getpid(), "GPIO17", file=log)

local.get_pi_revision = lambda: 0xC03111
native.GPIOMemory = Registers
native.GPIOFS = lambda *_: MagicMock(path_edge=lambda pin: os.devnull)
native.NativeDispatchThread = MagicMock()
"""
KIOSK = """
import sys
from authcore import Decision
from authcore_doors.gpio import Gpio

connection = Gpio(17, "low", pulse_s=60).connect()
connection.__enter__()(Decision("accept", "ada", "match"))
sys.stdin.readline()
"""


class Pin:
    def __init__(self, log):
        self.log = log

    def entries(self):
        return [line.split() for line in self.log.read_text().splitlines() if "GPIO17" in line]

    def levels(self):
        levels = [int(entry[0]) for entry in self.entries()]
        return [level for i, level in enumerate(levels) if not i or level != levels[i - 1]]


@pytest.fixture
def pin(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(PROBE)
    (tmp_path / "log").touch()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("PIN_LOG", str(tmp_path / "log"))
    monkeypatch.setenv("GPIOZERO_PIN_FACTORY", "mock")
    return Pin(tmp_path / "log")


@pytest.mark.parametrize(("active", "levels"), [("high", [0, 1, 0]), ("low", [1, 0, 1])])
def test_an_accept_gives_one_pulse(pin, accept, eventually, active, levels):
    with Gpio(17, active, pulse_s=0.2).connect() as act:
        act(accept)
        eventually(lambda: pin.levels() == levels)
        opened, locked = (float(entry[1]) for entry in pin.entries()[-2:])
    assert locked - opened >= 0.2
    assert pin.levels() == levels


@pytest.mark.parametrize(("active", "levels"), [("high", [0, 1, 0]), ("low", [1, 0, 1])])
@pytest.mark.parametrize("driver", ["lgpio", "native"])
def test_the_pin_is_locked_from_the_moment_it_is_claimed(
    pin, accept, tmp_path, monkeypatch, driver, active, levels
):
    (tmp_path / "lgpio.py").write_text(LGPIO)
    (tmp_path / "sitecustomize.py").write_text(NATIVE if driver == "native" else "")
    monkeypatch.setenv("GPIOZERO_PIN_FACTORY", driver)
    monkeypatch.chdir(tmp_path)
    with Gpio(17, active).connect() as act:
        assert pin.levels() == levels[:1]
        act(accept)
    assert pin.levels() == levels
    assert not (tmp_path / ".lgd-nfy0").exists()


def test_without_a_driver_the_error_says_how_to_get_one(pin, monkeypatch):
    monkeypatch.setenv("GPIOZERO_PIN_FACTORY", "absent")
    with pytest.raises(PluginError, match="python3-lgpio"), Gpio(17, "low").connect():
        pass


def test_no_other_outcome_moves_the_pin(pin, denials):
    with Gpio(17, "high").connect() as act:
        for decision in denials:
            act(decision)
    assert pin.levels() == [0]


def test_an_exception_during_the_pulse_locks_at_once(pin, accept):
    def crash():
        with Gpio(17, "low", pulse_s=60).connect() as act:
            act(accept)
            raise KeyError

    with pytest.raises(KeyError):
        crash()
    assert pin.levels() == [1, 0, 1]


@pytest.mark.parametrize("ending", ["exit", "SIGTERM", "SIGHUP", "SIGKILL"])
def test_the_door_locks_however_the_kiosk_ends(pin, eventually, ending):
    with subprocess.Popen([sys.executable, "-c", KIOSK], stdin=subprocess.PIPE) as kiosk:
        eventually(lambda: pin.levels() == [1, 0])
        if ending != "exit":
            kiosk.send_signal(signal.Signals[ending])
    eventually(lambda: pin.levels() == [1, 0, 1])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_the_door_locks_when_the_pins_own_process_is_told_to_stop(pin, accept, eventually, number):
    with Gpio(17, "high", pulse_s=60).connect() as act:
        act(accept)
        os.kill(int(pin.entries()[-1][2]), number)
        eventually(lambda: pin.levels() == [0, 1, 0])
        with pytest.raises(PluginError, match="did not open"):
            act(accept)
        with pytest.raises(PluginError, match="has ended"):
            eventually(act.check)


def test_a_pin_that_does_not_exist_says_so(pin):
    with pytest.raises(PluginError, match="GPIO 99 cannot be driven"), Gpio(99, "high").connect():
        pass
