"""Which devices the sensor plugins can see."""

from __future__ import annotations

from dataclasses import dataclass

from authcore.errors import AuthcoreError
from authcore.hookspecs import Discovers
from authcore.registry import Registry, blamed_on


@dataclass(frozen=True)
class Discovery:
    """One sensor's devices, as `--sensor` names them, or the `error` that kept it from looking."""

    sensor: str
    devices: tuple[str, ...] = ()
    error: str | None = None

    def __str__(self) -> str:
        if self.error:
            return f"{self.sensor}: {self.error}"
        return ", ".join(self.devices) or f"no {self.sensor} device"


def discover_sensors(registry: Registry) -> list[Discovery]:
    """Ask each sensor that has a `discover`. One that fails does not hide the others' devices."""
    found = []
    for sensor in registry.provided("sensor").values():
        if isinstance(sensor.factory, Discovers):
            try:
                with blamed_on(sensor.name):
                    devices = tuple(f"{sensor.name}:{arg}" for arg in sensor.factory.discover())
            except AuthcoreError as error:
                found.append(Discovery(sensor.name, error=str(error)))
            else:
                found.append(Discovery(sensor.name, devices))
    return found
