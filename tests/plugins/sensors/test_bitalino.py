import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from authcore import InputError, SensorError
from authcore.sensing.capture import Capture
from authcore.testing import assert_conforms
from authcore_sensors import serial_boards
from support.devices import Arduino, Bitalino, bitalino_frame, sensor

FRAMES = [bitalino_frame(number, number) for number in range(200)]


def decode(data, size=7):
    """The samples, with None for each lost one."""
    decoder, samples = serial_boards.FrameDecoder(), []
    for at in range(0, len(data), size):
        for lost, run in decoder.feed(data[at : at + size]):
            samples += [None] * lost + run
    return samples


def test_every_value_is_decoded():
    assert decode(b"".join(bitalino_frame(n, n) for n in range(1024))) == list(range(1024))


def test_any_one_flipped_bit_fails_the_crc():
    frame = int.from_bytes(FRAMES[77])
    assert not any(serial_boards.crc_holds((frame ^ 1 << bit).to_bytes(3)) for bit in range(24))


def test_a_stream_joined_in_mid_frame_starts_at_the_next():
    assert decode(b"".join(FRAMES)[1:]) == list(range(1, 200))


@given(st.integers(30, 500), st.integers(1, 40), st.integers(1, 99))
def test_after_lost_bytes_each_sample_is_back_in_its_place(at, count, size):
    data = b"".join(FRAMES)
    samples = decode(data[:at] + data[at + count :], size)
    assert len(samples) == 200
    # A torn frame can pass a 4-bit CRC and a 4-bit sequence number by chance.
    assert sum(sample not in (None, place) for place, sample in enumerate(samples)) <= 1


def test_a_long_run_of_noise_is_counted_beyond_the_wrap_of_the_sequence_number():
    noise = np.random.default_rng(0).bytes(3 * 50)
    samples = decode(b"".join([*FRAMES[:20], noise, *FRAMES[70:]]))
    assert samples == [*range(20), *[None] * 50, *range(70, 200)]


def test_a_device_left_streaming_is_restarted_and_its_losses_and_real_rate_are_found():
    def damage(number, frame):
        return {100: b"", 101: b"", 300: frame[:2], 400: b"\xff" + frame[1:]}.get(
            number % 500, frame
        )

    with Bitalino(range(1000), damage=damage, streaming=True, pace=0.9) as device:
        with Capture(sensor("bitalino", port=device.port, modality="ecg")) as capture:
            signal = capture.until(1.5)
        assert (device.inputs, device.rate_hz, signal.channels) == (["A2"], 1000, ("A2",))
        deadline = time.monotonic() + 10
        while device.streaming and time.monotonic() < deadline:
            time.sleep(0.01)
        assert not device.streaming
    samples = signal.samples[0]
    known = np.flatnonzero(~np.isnan(samples))
    assert len(set((samples[known] - known) % 1000)) == 1
    assert 8 <= np.isnan(samples).sum() <= 12
    assert capture.measured_rate_hz == pytest.approx(900, rel=0.03)
    assert "lost" in capture.warnings[-1]


def test_it_conforms_on_another_input_and_rate():
    with Bitalino(range(1000)) as device:
        assert_conforms(serial_boards.Bitalino(device.port, rate_hz=100, channel="a6"), "sensor")
    assert (device.inputs, device.rate_hz) == (["A6"], 100)


def test_another_kind_of_device_is_a_failure(monkeypatch):
    monkeypatch.setattr(serial_boards, "_ANSWER_S", 0.1)
    with Arduino(range(1000)) as board, pytest.raises(SensorError, match="No BITalino answers"):
        list(serial_boards.Bitalino(board.port).stream())


@pytest.mark.parametrize("option", [{"rate_hz": 250}, {"channel": "A7"}, {"channel": 6}])
def test_what_the_device_cannot_do_is_refused(option):
    with pytest.raises(InputError, match="must be"):
        sensor("bitalino", port="PORT", **option)


def test_a_bluetooth_link_may_take_seconds_to_come_up():
    with (
        Bitalino(range(1000), link_s=4) as device,
        Capture(sensor("bitalino", port=device.port)) as capture,
    ):
        assert set(np.diff(capture.until(0.5).samples[0]) % 1000) == {1}
    assert capture.worn
