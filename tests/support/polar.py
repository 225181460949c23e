"""Polar H10s on bumble's virtual radio, and bleak backends that reach them.

with Air(monkeypatch) as air:
    strap = air.add_strap(microvolts)
    run("verify", "ada", "--sensor", "polar")
"""

import asyncio
import functools
import threading
import time

import bleak
from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.client import BaseBleakClient
from bleak.backends.scanner import AdvertisementData, BaseBleakScanner
from bleak.backends.service import BleakGATTService, BleakGATTServiceCollection
from bleak.exc import BleakError, BleakGATTProtocolError
from bumble.att import ATT_INSUFFICIENT_AUTHENTICATION_ERROR, ATT_Error
from bumble.controller import Controller
from bumble.core import AdvertisingData, ProtocolError
from bumble.device import Device, Peer
from bumble.gatt import Characteristic, CharacteristicValue, Service
from bumble.hci import Address
from bumble.host import Host
from bumble.link import LocalLink
from bumble.transport.common import AsyncPipeSink

SERVICE, CONTROL, DATA = (f"FB005C8{n}-02E7-F387-1CAD-8ACD2D8DF0C8" for n in range(3))
START, STOP = bytes.fromhex("02 00 00 01 82 00 01 01 0E 00"), bytes.fromhex("03 00")
FRAME = 73
_NAME = AdvertisingData.COMPLETE_LOCAL_NAME


def ecg_frame(end_s, samples):
    values = b"".join(int(value).to_bytes(3, "little", signed=True) for value in samples)
    return b"\0" + (599_616_000 * 10**9 + round(end_s * 1e9)).to_bytes(8, "little") + b"\0" + values


class Strap:
    """It measures `microvolts` over and over, and never sends the frames numbered in `lose`."""

    needs_pairing = False

    def __init__(self, air, device, microvolts, rate_hz, lose):
        self._air, self._device = air, device
        self.microvolts, self._rate_hz, self._lose = microvolts, rate_hz, lose
        self.streaming, self.connection, self.commands = False, None, []
        kinds = Characteristic.Properties
        value = CharacteristicValue(read=lambda _: b"\x0f\x05", write=self._obey)
        self._control = Characteristic(
            CONTROL, kinds.READ | kinds.WRITE | kinds.INDICATE, "READABLE,WRITEABLE", value
        )
        self._data = Characteristic(DATA, kinds.NOTIFY, "READABLE", b"")
        device.add_service(Service(SERVICE, [self._control, self._data]))
        device.on("connection", self._connected)

    def drop_link(self):
        self._air.run(self.connection.disconnect())

    def stop_unasked(self):
        self.streaming = False
        self._air.run(self._device.indicate_subscribers(self._control, b"\x01\x00"))

    def _connected(self, connection):
        self.connection = connection
        connection.on("disconnection", lambda _: setattr(self, "connection", None))

    def _obey(self, connection, command):
        if self.needs_pairing and not connection.is_encrypted:
            raise ATT_Error(ATT_INSUFFICIENT_AUTHENTICATION_ERROR)
        self.commands.append(command)
        status = 0 if command in (START, STOP) else 5
        if command == START:
            status = 10 if connection.att_mtu < 232 else 6 if self.streaming else 0
        if not status:
            self.streaming = command == START
        reply = bytes([0xF0, *command[:2], status, 0])
        self._air.spawn(self._device.indicate_subscribers(self._control, reply))

    async def measure(self):
        began, number = time.monotonic(), 0
        while True:
            number += 1
            end_s = number * FRAME / self._rate_hz
            await asyncio.sleep(began + end_s - time.monotonic())
            if self.streaming and number not in self._lose:
                places = range((number - 1) * FRAME, number * FRAME)
                samples = [self.microvolts[place % len(self.microvolts)] for place in places]
                await self._device.notify_subscribers(self._data, ecg_frame(end_s, samples))


class Air:
    """A radio on a thread of its own, which bleak uses in place of the machine's."""

    def __init__(self, monkeypatch, mtu=232):
        self.mtu, self.has_agent = mtu, True
        self._loop, self._tasks = asyncio.new_event_loop(), []
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        for name, backend in ("BleakScanner", _Scanner), ("BleakClient", _Client):
            ours = type(backend.__name__, (backend,), {"air": self})
            monkeypatch.setattr(bleak, name, functools.partial(getattr(bleak, name), backend=ours))

    def __enter__(self):
        self._thread.start()
        self._link = LocalLink()
        self.computer = self.run(self._device("computer"))
        return self

    def __exit__(self, *_):
        async def end():
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        self.run(end())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def spawn(self, work):
        self._tasks.append(asyncio.run_coroutine_threadsafe(work, self._loop))
        return self._tasks[-1]

    def run(self, work):
        return self.spawn(work).result(30)

    async def call(self, work):
        """From bleak's own loop."""
        return await asyncio.wrap_future(self.spawn(work))

    def add_strap(self, microvolts, name="Polar H10 A1B2C3D4", rate_hz=130, lose=()):
        device = self.run(self._device(name))
        strap = Strap(self, device, microvolts, rate_hz, lose)
        self.run(
            device.start_advertising(
                auto_restart=True,
                advertising_data=bytes(AdvertisingData([(_NAME, name.encode())])),
                advertising_interval_min=30,
                advertising_interval_max=30,
            )
        )
        self.spawn(strap.measure())
        return strap

    async def _device(self, name):
        address = f"F0:F1:F2:F3:F4:{len(self._link.controllers):02X}"
        controller = Controller(name, link=self._link, public_address=address)
        device = Device(name, Address(address), host=Host(controller, AsyncPipeSink(controller)))
        await device.power_on()
        return device


class _Scanner(BaseBleakScanner):
    def __init__(self, callback, service_uuids, *_, **__):
        super().__init__(callback, service_uuids)

    async def start(self):
        self.air.computer.on("advertisement", self._heard)
        await self.air.call(self.air.computer.start_scanning(active=False))

    async def stop(self):
        self.air.computer.remove_listener("advertisement", self._heard)
        await self.air.call(self.air.computer.stop_scanning())

    def _heard(self, advertisement):
        address, name = str(advertisement.address), advertisement.data.get(_NAME)
        data = AdvertisementData(name, {}, {}, [], None, advertisement.rssi, ())
        self.create_or_update_device(address, address, name, None, data)


class _Client(BaseBleakClient):
    is_connected = False
    mtu_size = property(lambda self: self.air.mtu)
    unpair = stop_notify = None
    read_gatt_char = read_gatt_descriptor = write_gatt_descriptor = None

    async def connect(self, pair, **_):
        self._loop = asyncio.get_running_loop()
        await self.air.call(self._connect())

    async def _connect(self):
        self._connection = await self.air.computer.connect(Address(self.address))
        self._connection.on("disconnection", self._gone)
        self.is_connected, self.services = True, BleakGATTServiceCollection()
        peer = Peer(self._connection)
        await peer.request_mtu(self.air.mtu)
        for found in await peer.discover_services():
            service = BleakGATTService(found, found.handle, str(found.uuid).lower())
            self.services.add_service(service)
            for each in await found.discover_characteristics():
                uuid = str(each.uuid).lower()
                self.services.add_characteristic(
                    BleakGATTCharacteristic(each, each.handle, uuid, [], lambda: 20, service)
                )

    async def pair(self):
        if not self.air.has_agent:
            raise BleakError("[org.bluez.Error.AuthenticationFailed] Authentication Failed")
        await self.air.call(self._connection.pair())

    def _gone(self, _reason):
        self.is_connected = False
        self._loop.call_soon_threadsafe(self._disconnected_callback)

    async def disconnect(self):
        if self.is_connected:
            await self.air.call(self._connection.disconnect())

    async def start_notify(self, characteristic, callback, **_):
        tell = functools.partial(self._loop.call_soon_threadsafe, callback)
        await self.air.call(characteristic.obj.subscribe(lambda value: tell(bytearray(value))))

    async def write_gatt_char(self, characteristic, data, response):
        try:
            await self.air.call(characteristic.obj.write_value(bytes(data), response))
        except ProtocolError as error:
            raise BleakGATTProtocolError(error.error_code) from None
