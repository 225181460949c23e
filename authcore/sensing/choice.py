"""Finding sensors, and choosing one from `--sensor NAME:ARG` and the site file."""

import dataclasses
import re
from typing import Any

from authcore.channel_names import ChannelChoice, wanted_channels
from authcore.errors import AuthcoreError, InputError
from authcore.hookspecs import Discovers, Multichannel, has_part
from authcore.options import build, option_names, required_options
from authcore.policy.settings import Site
from authcore.recognition.profile import Step
from authcore.registry import Registry, blamed_on
from authcore.sensing.assembler import ChannelRequest
from authcore.sensing.capture import Capture


@dataclasses.dataclass(frozen=True)
class ChosenSensor:
    """A configured sensor. Nothing is connected until a `capture` is entered."""

    step: Step
    request: ChannelRequest | None = None

    @property
    def live(self) -> bool:
        """Whether it says that it measures a person now."""
        return self.capture().live

    def capture(self) -> Capture:
        """A new connection, for one attempt."""
        return Capture(self.step, self.request)


def choose_sensor(
    site: Site,
    registry: Registry,
    spec: str | None = None,
    *,
    rate: float | None = None,
    channel: ChannelChoice = None,
    modality: str | None = None,
    channels: tuple[str, ...] = (),
) -> ChosenSensor:
    """The sensor that `spec` names, or the site's. The site's options apply to its own sensor.

    `rate` and `channel` are the user's, and `modality` and `channels` are the profile's.
    Raises `InputError` if there is no such sensor, or an option is wrong.
    """
    options: dict[str, Any] = dict(site.sensor)
    default = options.pop("use", None)
    where = "--sensor" if spec else f"{site.path}, [sensor]"
    spec = spec or default
    if not isinstance(spec, str) or not spec:
        raise InputError(
            "There is no recording and no sensor; "
            f"name a file, pass --sensor, or set [sensor] in {site.path}."
        )
    name, _, argument = spec.partition(":")
    if "/" in name or "." in name or re.fullmatch(r"COM\d+", name):
        raise InputError(f"{where}: name the sensor first, as in serial:{spec} or replay:{spec}.")
    if name != str(default).partition(":")[0]:
        options = {}
    factory = registry.find(name, "sensor", where=where).factory
    fields = option_names(factory)
    if argument and not fields:
        raise InputError(f"{where}: the sensor {name} takes no argument; write just {name}.")
    if not argument and fields and fields[0] in required_options(factory) - options.keys():
        raise InputError(f"{where}: say which {fields[0]}, as in {name}:{fields[0].upper()}.")
    if argument:
        options[fields[0]] = argument
    if rate is not None:
        options["rate_hz"] = rate
    if modality and "modality" in fields:
        options.setdefault("modality", modality)
    from_site = options.pop("channel", None)
    if channel is None:
        channel = from_site
    wanted = wanted_channels(channel, channels)
    picked = "channel" in fields and channel is not None and len(wanted) == 1
    if has_part(factory, Multichannel):
        picked = bool(wanted)
    if picked and isinstance(channel, int) and channel is from_site:
        options["channel"] = channel
    elif picked:
        options["channel"] = ",".join(map(str, wanted))
    with blamed_on(name):
        plugin = build(factory, options, f"{where} ({name})", from_text=True)
    request = ChannelRequest(channel, channels, modality, picked)
    return ChosenSensor(Step(name, "sensor", plugin), request)


def discover_sensors(registry: Registry) -> tuple[list[str], dict[str, str]]:
    """The devices in reach, as `--sensor` names them, and the error of each sensor that failed."""
    devices, errors = [], {}
    for sensor in registry.provided("sensor").values():
        if has_part(sensor.factory, Discovers):
            try:
                with blamed_on(sensor.name):
                    devices += [f"{sensor.name}:{arg}" for arg in sensor.factory.discover()]
            except AuthcoreError as error:
                errors[sensor.name] = str(error)
    return devices, errors
