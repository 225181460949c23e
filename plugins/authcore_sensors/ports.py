"""Serial ports: finding them, holding one exclusively, and saying what went wrong with it."""

from __future__ import annotations

import contextlib
import errno
import os
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import authcore
from authcore import SensorError

if TYPE_CHECKING:
    from serial import Serial

_POLL_S = 0.03
_READ_BYTES = 65536
_BLUETOOTH_S = 8.0


def plugged_in() -> list[tuple[str, str]]:
    """Each USB or Bluetooth serial port, with its description. No port is opened."""
    try:
        from serial.tools import list_ports
    except ImportError:
        raise authcore.missing_extra("serial") from None
    # A PC lists ttyS0 to ttyS31 whether or not anything is there.
    ports = [port for port in list_ports.comports() if not port.device.startswith("/dev/ttyS")]
    return sorted((port.device, port.description) for port in ports)


@contextlib.contextmanager
def open_port(name: str, baud: int) -> Iterator[Serial]:
    """The port, locked against other programs, with whatever it had buffered thrown away."""
    try:
        import serial
    except ImportError:
        raise authcore.missing_extra("serial") from None
    try:
        port = serial.Serial(name, baud, timeout=0, write_timeout=1, exclusive=True)
    except (OSError, ValueError) as error:
        raise SensorError(_why_not(name, error)) from None
    try:
        with port:
            yield port
    except OSError:
        raise SensorError(
            f"The sensor on {name} was unplugged, or another program is reading it; "
            "plug it in again, or close that program."
        ) from None


def link_s(name: str) -> float:
    """How long the port may stay silent once open. pyserial does not wait for a Bluetooth link."""
    return _BLUETOOTH_S if "rfcomm" in os.path.realpath(name) else 0.0


def receive(port: Serial) -> bytes:
    """What comes in the next few hundredths of a second, which may be nothing."""
    time.sleep(_POLL_S)
    return port.read(_READ_BYTES)


def _why_not(name: str, error: Exception) -> str:
    code = error.errno if isinstance(error, OSError) else None
    if code in (errno.EBUSY, errno.EAGAIN):
        return f"{name} is held by another program; close it (a serial monitor, or a kiosk)."
    if code == errno.EACCES:
        return f"{name} may not be opened by this user; add them to its group, usually dialout."
    if code == errno.ENOENT:
        others = " or ".join(port for port, _ in plugged_in())
        remedy = f"plug the sensor in, or use {others}" if others else "plug the sensor in"
        return f"There is no serial port {name}; {remedy}."
    return f"{name} cannot be opened as a serial port ({error}); check its name and the sensor."
