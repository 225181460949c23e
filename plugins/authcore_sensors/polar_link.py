"""Finding a Polar H10 and keeping its ECG running, through bleak."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Callable
from typing import NoReturn

import bleak
from bleak.backends.device import BLEDevice
from bleak.exc import BleakBluetoothNotAvailableError, BleakError

from authcore import SensorError

_NAME = "Polar H10"
_CONTROL = "fb005c81-02e7-f387-1cad-8acd2d8df0c8"
_DATA = "fb005c82-02e7-f387-1cad-8acd2d8df0c8"
_START = bytes.fromhex("02 00 00 01 82 00 01 01 0e 00")  # ECG, at 130 Hz and 14 bits.
_STOP = bytes.fromhex("03 00")
_REPLY, _STOPPED = 0xF0, 0x01
_ALREADY_STARTED = 6

_RADIO_S = 2.0
_LISTEN_S = 2.0
_SEARCH_S = 8.0
_CONNECT_S = 10.0
_ANSWER_S = 3.0
_PAIR_S = 10.0
_STOP_S = 1.0
_POLL_S = 0.05
_ATTEMPTS = 3
# D-Bus ends a connection with EOFError, and TimeoutError is an OSError.
_LINK_ERRORS = (BleakError, OSError, EOFError)
# How Windows, macOS and BlueZ each word a strap's refusal to talk unpaired. bleak has no one type.
_NEEDS_PAIRING = re.compile(
    r"insufficient (auth|encr)|(authentication|encryption) is insufficient"
    r"|not paired|NotAuthorized|Error\.Authentication|ATT error: 0x0[5cf]",
    re.IGNORECASE,
)


class NoBluetooth(SensorError):
    """This machine has no Bluetooth at all, as against one that is switched off or forbidden."""


def device_id(device: BLEDevice) -> str:
    """The ID that is printed on the sensor, and that ends its name."""
    return (device.name or "").removeprefix(_NAME).strip() or device.address


async def in_reach() -> list[str]:
    """The IDs of the straps that are worn nearby and not connected to anything."""
    with contextlib.suppress(NoBluetooth):
        async with _scanning() as seen:
            await asyncio.sleep(_LISTEN_S)
            return sorted(map(device_id, seen()))
    return []


async def follow(wanted: str, on_frame: Callable[[bytes], None]) -> NoReturn:
    """Pass on a strap's frames until cancelled. It reconnects, and never to another strap."""
    device = await _find(wanted)
    failures, pair = 0, False
    while True:
        try:
            await _session(device, on_frame, pair)
            failures, pair = 0, False
        except (*_LINK_ERRORS, NotImplementedError) as error:  # macOS pairs in its own dialog.
            failures += 1
            if pair or failures == _ATTEMPTS:
                problem = "could not be paired" if pair else "does not stay connected"
                raise SensorError(
                    f"{device.name} {problem} ({str(error) or 'no answer'}). Wear it, close any "
                    "app that uses it, and pair it afresh in the Bluetooth settings, or run "
                    f"`bluetoothctl`, then `scan on` and `pair {device.address}`."
                ) from None
            pair = bool(_NEEDS_PAIRING.search(str(error)))
        device = await _find(device.address)  # BlueZ forgets a device that was out of range.


@contextlib.asynccontextmanager
async def _scanning() -> AsyncIterator[Callable[[], list[BLEDevice]]]:
    try:
        scanner = bleak.BleakScanner()
        await asyncio.wait_for(scanner.start(), _RADIO_S)
    except _LINK_ERRORS as error:
        absent = True
        if isinstance(error, BleakBluetoothNotAvailableError):
            absent = error.reason.name == "NO_BLUETOOTH"
        cause = error.args[0] if isinstance(error, BleakError) else "its service does not answer"
        raise (NoBluetooth if absent else SensorError)(
            f"Bluetooth is not available ({str(cause).rstrip('.')}); check that this machine has "
            "an adapter, that it is switched on, and that this user may use it."
        ) from None
    try:
        yield lambda: [d for d in scanner.discovered_devices if (d.name or "").startswith(_NAME)]
    finally:
        with contextlib.suppress(*_LINK_ERRORS):
            await asyncio.wait_for(scanner.stop(), _STOP_S)


async def _find(wanted: str) -> BLEDevice:
    def suits(device: BLEDevice) -> bool:
        names = ("", device_id(device), device.address, device.name or "")
        return wanted.strip().casefold() in map(str.casefold, names)

    async with _scanning() as seen:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_SEARCH_S):
                while not any(map(suits, seen())):
                    await asyncio.sleep(_POLL_S)
        if not wanted.strip() and seen():
            await asyncio.sleep(_LISTEN_S)  # The first to be heard may be somebody else's.
        straps = seen()
    matches = list(filter(suits, straps))
    if len(matches) == 1:
        return matches[0]
    choices = " or ".join(sorted(f"polar:{device_id(strap)}" for strap in straps))
    if matches:
        raise SensorError(f"{len(matches)} Polar straps are in reach; name one: {choices}.")
    name = f"{_NAME} {wanted}".strip()
    remedy = "wet its electrodes, put it on, and close any app that is using it"
    if choices:
        remedy += f", or use {choices}"
    raise SensorError(f"No {name} is in reach; {remedy}.")


async def _session(device: BLEDevice, on_frame: Callable[[bytes], None], pair: bool) -> None:
    """One connection. It returns when the strap has gone, or has stopped of its own accord."""
    over, replies = asyncio.Event(), asyncio.Queue[bytes]()

    def on_control(_: object, message: bytearray) -> None:
        if len(message) > 3 and message[0] == _REPLY:
            replies.put_nowait(bytes(message))
        elif message and message[0] == _STOPPED:
            over.set()

    async def status_of(command: bytes) -> int:
        async with asyncio.timeout(_ANSWER_S):
            await client.write_gatt_char(_CONTROL, command, response=True)
            while (reply := await replies.get())[1:3] != command[:2]:
                pass
            return reply[3]

    client = bleak.BleakClient(device, lambda _: over.set(), timeout=_CONNECT_S)
    try:
        await client.connect()
        if pair:
            await asyncio.wait_for(client.pair(), _PAIR_S)
        await client.start_notify(_CONTROL, on_control)
        await client.start_notify(_DATA, lambda _, frame: on_frame(bytes(frame)))
        status = await status_of(_START)
        if status == _ALREADY_STARTED:  # By a program that crashed.
            await status_of(_STOP)
            over.clear()
            status = await status_of(_START)
        if status:
            raise SensorError(
                f"{device.name} refused to start its ECG (status {status}); check its battery, "
                "and that the adapter has Bluetooth 4.2, with packets of 232 bytes."
            )
        await over.wait()
    finally:
        if client.is_connected:  # A stream that is left running drains the battery.
            with contextlib.suppress(*_LINK_ERRORS):
                await asyncio.wait_for(status_of(_STOP), _STOP_S)
        with contextlib.suppress(*_LINK_ERRORS):
            await asyncio.wait_for(client.disconnect(), _ANSWER_S)
