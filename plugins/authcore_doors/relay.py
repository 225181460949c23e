"""The small process that holds a relay's pin for the `gpio` output.

It is apart from the kiosk so that a pulse ends even when the kiosk hangs or is killed outright.
Each line on standard input asks for a pulse, and gives the monotonic time after which that is too
late. The end of standard input, or a signal, locks the door and ends the process.
"""

from __future__ import annotations

import os
import select
import signal
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

READY, OPENED, LATE = "ready", "opened", "late"


def serve(set_open: Callable[[bool], object], pulse_s: float, stop: int) -> None:
    """Pulse on request, until standard input ends or the descriptor `stop` can be read."""
    _say(READY)
    lock_at = None
    while True:
        wait_s = None if lock_at is None else max(0.0, lock_at - time.monotonic())
        readable = select.select([sys.stdin, stop], [], [], wait_s)[0]
        if not readable:
            set_open(False)
            lock_at = None
        elif stop in readable or not (request := sys.stdin.readline()):
            return
        elif time.monotonic() > float(request):
            _say(LATE)
        else:
            set_open(True)
            lock_at = time.monotonic() + pulse_s
            _say(OPENED)


def main(pin: str, active: str, pulse_s: str) -> None:
    """Hold the pin. Anything said other than READY, OPENED or LATE is why that failed."""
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
        _say(" ".join(str(error).split()) or type(error).__name__)
        return
    try:
        serve(lambda opened: set_level(opened != locked), float(pulse_s), stop)
    finally:
        set_level(locked)
        # gpiozero's clean-up would make the pin a floating input, which can trip a relay.
        os._exit(0)


def _say(line: str) -> None:
    print(line, flush=True)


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
