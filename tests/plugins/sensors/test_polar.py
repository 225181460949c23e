import bleak
import numpy as np
import pytest
from bleak.exc import BleakBluetoothNotAvailableError, BleakBluetoothNotAvailableReason

from authcore import InputError, SensorError
from authcore.registry import builtin_registry
from authcore.sensing.capture import Capture
from authcore.sensing.choice import discover_sensors
from authcore.testing import assert_conforms
from authcore_sensors import polar_link
from authcore_sensors.polar import EcgFrames, Polar
from support.devices import sensor
from support.kiosks import eventually
from support.polar import FRAME, START, STOP, Air, ecg_frame

RAMP = range(-5000, 5000)


@pytest.fixture
def air(monkeypatch):
    monkeypatch.setattr(polar_link, "_LISTEN_S", 0.3)
    with Air(monkeypatch) as air:
        yield air


def chunks_of(*numbers, rate_hz=130):
    frames = EcgFrames()
    sent = [
        ecg_frame(number * FRAME / rate_hz, [-(2**23), 2**23 - 1, *[0] * 71]) for number in numbers
    ]
    return [chunk for frame in sent for chunk in frames.feed(frame)]


def first_samples(polar):
    stream = polar.stream()
    try:
        return next(chunk for chunk in stream if len(chunk.samples))
    finally:
        stream.close()


@pytest.mark.parametrize("rate_hz", [127.4, 130, 132.6])
def test_the_frames_times_give_the_rate_and_each_loss(rate_hz):
    chunks = chunks_of(1, 3, 4, 6, 7, 17, 2, 3, rate_hz=rate_hz)
    assert {chunk.rate_hz for chunk in chunks} == {rate_hz}
    assert [chunk.lost for chunk in chunks] == [0, FRAME, 0, 9 * FRAME, 1, 0]
    assert chunks[0].samples[:3] == [-(2**23), 2**23 - 1, 0]


def test_a_cut_frame_and_another_measurement_are_no_ecg_and_compression_is_named():
    frames, frame = EcgFrames(), ecg_frame(2 * FRAME / 130, range(FRAME))
    frames.feed(ecg_frame(FRAME / 130, range(FRAME)))
    assert [frames.feed(bad) for bad in (b"", frame[:10], frame[:-1], b"\2" + frame[1:])] == [
        []
    ] * 4
    with pytest.raises(SensorError, match="type 128"):
        frames.feed(frame[:9] + b"\x80" + frame[10:])


def test_it_reconnects_keeps_every_sample_in_its_place_and_stops_the_strap(air):
    strap = air.add_strap(RAMP, rate_hz=132, lose={7})
    with Capture(sensor("polar", device="a1b2c3d4")) as capture:
        capture.until(1)
        strap.drop_link()
        eventually(lambda: len(strap.commands) == 4 and strap.streaming)
        strap.stop_unasked()
        eventually(lambda: len(strap.commands) == 6)
        signal = capture.until(5)
    assert (capture.live, capture.worn, signal.unit, signal.rate_hz) == (True, True, "uV", 132)
    samples = signal.samples[0]
    known = np.flatnonzero(~np.isnan(samples))
    assert len(set(samples[known] - known)) == 1
    assert RAMP[6 * FRAME] not in samples
    assert samples[known[0]] < RAMP[6 * FRAME] < samples[known[-1]]
    # It was still running when the link came back, and so was stopped first.
    assert strap.commands == [START, START, STOP, START, STOP, START, STOP]
    assert (strap.streaming, strap.connection) == (False, None)


def test_the_strap_is_stopped_after_an_interruption_before_its_first_sample(air):
    strap = air.add_strap(RAMP, lose=range(1000))
    stream = Polar().stream()
    eventually(lambda: next(stream) and strap.streaming)
    with pytest.raises(KeyboardInterrupt):
        stream.throw(KeyboardInterrupt)
    assert (strap.streaming, strap.connection) == (False, None)


def test_straps_are_discovered_and_one_of_several_is_never_guessed(air):
    straps = [air.add_strap([n], name) for n, name in enumerate(["Polar H10 AA", "Polar H10 BB"])]
    air.add_strap([2], "Polar Sense CC")
    devices, _ = discover_sensors(builtin_registry())
    assert [device for device in devices if "polar" in device] == ["polar:AA", "polar:BB"]
    with pytest.raises(SensorError, match="name one: polar:AA or polar:BB"):
        first_samples(Polar())
    assert first_samples(Polar("BB")).samples[0] == 1
    assert straps[0].commands == []


def test_an_absent_strap_and_a_small_mtu_are_explained(air, monkeypatch):
    monkeypatch.setattr(polar_link, "_SEARCH_S", 0.3)
    with pytest.raises(SensorError, match="No Polar H10 is in reach; wet"):
        first_samples(Polar())
    monkeypatch.setattr(polar_link, "_SEARCH_S", 30)
    strap, air.mtu = air.add_strap(RAMP), 23
    with pytest.raises(SensorError, match="232 bytes"):
        first_samples(Polar())
    assert strap.connection is None


def test_a_strap_that_wants_pairing_is_paired(air):
    strap = air.add_strap([7])
    strap.needs_pairing = True
    assert first_samples(Polar("A1B2C3D4")).samples[0] == 7


def test_where_pairing_fails_the_error_says_how_to_pair(air):
    air.add_strap([7]).needs_pairing, air.has_agent = True, False
    with pytest.raises(SensorError, match=r"could not be paired.*bluetoothctl.*pair F0:F1"):
        first_samples(Polar("A1B2C3D4"))


def test_without_bluetooth_nothing_is_found_and_nothing_is_printed(capfd):
    assert Polar.discover() == []
    assert capfd.readouterr() == ("", "")
    with pytest.raises(SensorError, match="Bluetooth is not available"):
        first_samples(Polar())


def test_bluetooth_that_is_switched_off_is_reported(monkeypatch):
    def scanner():
        raise BleakBluetoothNotAvailableError("Off.", BleakBluetoothNotAvailableReason.POWERED_OFF)

    monkeypatch.setattr(bleak, "BleakScanner", scanner)
    with pytest.raises(SensorError, match=r"not available \(Off\)"):
        Polar.discover()


def test_it_gives_only_ecg():
    with pytest.raises(InputError, match="only ECG"):
        first_samples(Polar(modality="eeg"))


def test_it_conforms(air):
    air.add_strap(RAMP)
    assert_conforms(Polar("A1B2C3D4"), "sensor")
