"""Built-in sensors: real devices, a recording played back, and a synthetic person."""

from collections.abc import Callable, Mapping

import authcore


@authcore.hookimpl
def authcore_sensors() -> Mapping[str, Callable[..., object]]:
    from authcore_sensors.lab_streams import BrainFlow, Lsl
    from authcore_sensors.polar import Polar
    from authcore_sensors.serial_boards import Bitalino, SerialLines
    from authcore_sensors.simulated import Replay, Simulated

    return {
        "bitalino": Bitalino,
        "brainflow": BrainFlow,
        "lsl": Lsl,
        "polar": Polar,
        "replay": Replay,
        "serial": SerialLines,
        "simulated": Simulated,
    }
