"""Taking hold of a relay's pin without ever driving it to "open".

Most of gpiozero's drivers make a pin an output first, at whatever level it has, and only then write
the level that was asked for. That moment is enough to trip a relay.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any


def claim(pin: int, locked: bool) -> Callable[[bool], object]:
    """Make the pin an output at the level `locked`, and give a function that sets its level."""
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
