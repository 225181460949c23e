"""Outputs that act on a decision: an OSDP reader, an MQTT event, a relay and a command."""

from collections.abc import Callable, Mapping

import authcore


@authcore.hookimpl
def authcore_outputs() -> Mapping[str, Callable[..., object]]:
    from authcore_doors.command import Command
    from authcore_doors.gpio import Gpio
    from authcore_doors.mqtt import Mqtt
    from authcore_doors.panel import Osdp

    return {"command": Command, "gpio": Gpio, "mqtt": Mqtt, "osdp": Osdp}


@authcore.hookimpl
def authcore_commands() -> Mapping[str, object]:
    from authcore_doors.panel import osdp_pair

    return {"osdp-pair": osdp_pair}
