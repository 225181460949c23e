"""A door strike on a relay, pulsed through a GPIO pin.

A process of its own holds the pin, so that a pulse ends even when the kiosk hangs or is killed.
Each line on its input asks for a pulse, and gives the monotonic time after which that is too late.
The end of its input, or a signal, locks the door and ends the process.
"""

import importlib.util
import os
import select
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Literal

from msgspec import Meta

import authcore
from authcore import Decision, PluginError
from authcore_doors.connection import CheckedAction

_START_S = 20.0
_ANSWER_S = 2.0


@dataclass(frozen=True)
class Gpio:
    """Pulse a relay on a GPIO pin for an accept."""

    pin: Annotated[int, Meta(ge=0)]
    # No default: the wrong one would hold the door open.
    active: Literal["high", "low"]
    pulse_s: Annotated[float, Meta(gt=0, le=60)] = 3.0

    @contextmanager
    def connect(self) -> Iterator[Callable[[Decision], None]]:
        if importlib.util.find_spec("gpiozero") is None:
            raise authcore.missing_extra("gpio")
        options = (str(self.pin), self.active, str(self.pulse_s))
        # Leaving this block closes the process's input, and waits until it has locked the door.
        with (
            TemporaryDirectory() as folder,
            subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *options],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd=folder,  # lgpio does not load unless it can make a file there.
                bufsize=0,
                start_new_session=True,
            ) as process,
        ):
            answer = _answer(process, _START_S)
            if answer != "ready":
                process.kill()
                raise PluginError(
                    f"GPIO {self.pin} cannot be driven ({answer}); check the pin's number, that "
                    "this user is in the gpio group, and that this Python has lgpio (on Raspberry "
                    "Pi OS: apt install python3-lgpio, and a venv with --system-site-packages)."
                )
            yield CheckedAction(partial(self._pulse, process), partial(self._check, process))

    def _check(self, process: subprocess.Popen[bytes]) -> None:
        if process.poll() is not None:
            raise PluginError(f"The process that held GPIO {self.pin} has ended; it is restarted.")

    def _pulse(self, process: subprocess.Popen[bytes], decision: Decision) -> None:
        if not decision.accepted:
            return
        assert process.stdin is not None
        with suppress(BrokenPipeError):
            process.stdin.write(f"{time.monotonic() + _ANSWER_S}\n".encode())
        answer = _answer(process, _ANSWER_S)
        if answer != "opened":
            raise PluginError(f"The relay on GPIO {self.pin} did not open ({answer}); try again.")


def _answer(process: subprocess.Popen[bytes], within_s: float) -> str:
    assert process.stdout is not None
    if not select.select([process.stdout], [], [], within_s)[0]:
        return "no answer"
    return process.stdout.readline().decode(errors="replace").strip() or "its process has ended"


def main(pin: str, active: str, pulse_s: str) -> None:
    """Hold the pin, and pulse it on request. Print "ready" first, or else what went wrong."""
    # A signal only wakes the loop: an exception from a handler could interrupt the locking itself.
    stop, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT, signal.SIGQUIT):
        signal.signal(number, lambda *_: None)
    locked = active == "low"
    try:
        set_level = claim(int(pin), locked)
    except Exception as error:  # Each of gpiozero's drivers has exceptions of its own.
        print(" ".join(str(error).split()) or type(error).__name__)
        return
    try:
        print("ready", flush=True)
        lock_at = None
        while True:
            wait_s = None if lock_at is None else max(0.0, lock_at - time.monotonic())
            readable = select.select([sys.stdin, stop], [], [], wait_s)[0]
            if not readable:
                set_level(locked)
                lock_at = None
            elif stop in readable or not (request := sys.stdin.readline()):
                return
            elif time.monotonic() > float(request):
                print("late", flush=True)
            else:
                set_level(not locked)
                lock_at = time.monotonic() + float(pulse_s)
                print("opened", flush=True)
    finally:
        set_level(locked)
        # gpiozero's clean-up would make the pin a floating input, which can trip a relay.
        os._exit(0)


def claim(pin: int, locked: bool) -> Callable[[bool], object]:
    """Make the pin an output at the level `locked`, and give a function that sets its level.

    Most of gpiozero's drivers make a pin an output first, at whatever level it has, and only then
    write the level that was asked for. That moment is enough to trip a relay.
    """
    import gpiozero

    with warnings.catch_warnings(record=True) as passed_over:
        warnings.simplefilter("always")
        try:
            gpiozero.Device.ensure_pin_factory()
        except gpiozero.BadPinFactory as error:
            cause = passed_over[0].message if passed_over else error
            raise RuntimeError(f"no driver works: {cause}") from None
    factory: Any = gpiozero.Device.pin_factory
    factory.board_info.to_gpio(pin)  # The chip has further lines, which run the board itself.
    drivers = {kind.__name__ for kind in type(factory).__mro__}
    if "LGPIOFactory" in drivers:
        import lgpio

        chip = lgpio.gpiochip_open(factory.chip)
        lgpio.gpio_claim_output(chip, pin, int(locked))
        return lambda level: lgpio.gpio_write(chip, pin, int(level))
    held = factory.pin(pin)
    if "NativeFactory" in drivers:  # An input keeps the level for when it becomes an output.
        register = factory.mem.GPSET_OFFSET if locked else factory.mem.GPCLR_OFFSET
        factory.mem[register] = 1 << pin
    elif "PiGPIOFactory" in drivers:  # Its daemon sets the level first.
        factory.connection.write(pin, int(locked))
    held.output_with_state(locked)
    return lambda level: setattr(held, "state", level)


if __name__ == "__main__":
    main(*sys.argv[1:])
