import os
import re
import shutil
import subprocess
import sys
import time
from importlib import resources
from types import SimpleNamespace

import numpy as np
import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from authcore import InputError, SensorError
from authcore.sensing.capture import Capture
from authcore.testing import assert_conforms
from authcore_sensors.serial_boards import ByteClock, LineDecoder, SerialLines, is_full
from support.devices import Arduino, StockSketch, sensor


def decode(*pieces, column=None):
    decoder = LineDecoder("PORT", column)
    return [sample for piece in pieces for sample in decoder.feed(piece)[0][0]]


def test_the_first_line_is_dropped_since_it_may_be_cut_in_half():
    assert decode(b"1", b"2\r\n513\r\n51", b"4\r", b"\n515") == [513, 514]


def test_a_bang_is_lead_off_and_a_damaged_line_is_a_missing_sample():
    samples, lead_off = LineDecoder("PORT", None).feed(b"\n1\n!\r\n5\xff2\ninf\n-2.5\n")
    np.testing.assert_array_equal(samples, [[1, np.nan, np.nan, np.nan, -2.5]])
    assert lead_off == [False, True, False, False, False]


def test_a_column_is_chosen_with_channel_and_never_guessed():
    assert decode(b"\n10,512\nms:14\tecg:513\n", column="1") == [512, 513]
    assert decode(b"\n>ecg:511\nECG Value = 512\n") == [511, 512]
    with pytest.raises(InputError, match=r"2 numbers each.*--channel"):
        decode(b"10,512\n" * 500)


def test_a_labelled_column_is_chosen_by_its_name():
    assert LineDecoder("PORT", None, "ecg").feed(b"\nppg:7,ecg:512\n")[0].tolist() == [[512]]


@pytest.mark.parametrize(
    ("line", "channel"), [(b"1,2", "I,II"), (b"II:2 t:9 I:1", "I,II"), (b"9\t1\t2", "1,2")]
)
def test_two_leads_come_from_one_line_and_a_cut_line_gives_neither(line, channel):
    samples, _ = LineDecoder("PORT", channel).feed(b"\n" + line + b"\n7\n!\n")
    np.testing.assert_array_equal(samples, [[1, np.nan, np.nan], [2, np.nan, np.nan]])


def test_a_board_with_one_lead_is_told_that_it_lacks_the_second():
    with pytest.raises(InputError, match="no channel II"):
        LineDecoder("PORT", "I,II").feed(b"I:512\n" * 500)


@pytest.mark.parametrize("idle", ["!", 0, 1023])
def test_the_stock_sketch_is_found_at_its_own_baud_and_timed_by_its_bytes(idle):
    def line(seconds):  # Lines of one to four digits.
        return idle if seconds < 1.6 else round(520 - 500 * np.cos(4 * np.pi * seconds) ** 3)

    with StockSketch(line) as board, Capture(sensor("serial", port=board.port)) as capture:
        signal = capture.until(2.6)
    assert signal.rate_hz == pytest.approx(250, rel=0.02)
    samples = signal.samples[0, -375:]
    errors = [
        np.abs(samples - [line(2 + start + n / 250) for n in range(375)]).max()
        for start in np.arange(0, 0.5, 0.001)
    ]
    assert min(errors) < 10


@pytest.mark.parametrize(
    ("bytes_hz", "full"), [(960, True), (955, True), (1000, False), (750, False), (1250, False)]
)
def test_only_a_line_with_no_room_left_is_full_however_late_some_reads_are(bytes_hz, full):
    times = np.arange(0, 2.5, 0.03)
    late = np.random.default_rng(0).exponential(0.01, len(times))
    reads = list(zip(times + late, times * bytes_hz, strict=True))
    verdicts = (is_full(reads[:n], 960, n == len(reads)) for n in range(len(reads) + 1))
    assert next(verdict for verdict in verdicts if verdict is not None) == full


def test_timing_by_bytes_never_joins_over_a_gap():
    samples, lead_off = ByteClock(2).feed(
        [0, 4, 8, 12], np.array([[0, 4, np.nan, 12]]), [0, 0, 1, 0]
    )
    np.testing.assert_array_equal(samples, [[0, 2, 4, np.nan, np.nan, np.nan]])
    assert lead_off == [False, False, False, True, True, True]


def test_a_bluetooth_port_is_given_time_for_its_link(tmp_path):
    (tmp_path / "ecg").symlink_to("/dev/rfcomm0")
    assert SerialLines(str(tmp_path / "ecg")).connect_s == SerialLines("/dev/ttyACM0").connect_s + 8


@pytest.mark.parametrize("clock_hz", [8e6, 16e6])
def test_the_sketch_s_baud_is_one_that_the_board_can_make(clock_hz):
    sketch = resources.files("authcore_sensors") / "arduino" / "ad8232" / "ad8232.ino"
    baud = int(re.search(r"BAUD = (\d+)", sketch.read_text())[1])
    assert clock_hz / 8 / round(clock_hz / 8 / baud) == pytest.approx(baud, rel=0.005)
    assert len("1023,1023\r\n") * 10 * 250 < 0.75 * baud


def test_the_wrong_baud_rate_is_named():
    with pytest.raises(SensorError, match="baud"):
        decode(*[b"\x00\x80\xf8" * 100] * 10)


@given(st.lists(st.sampled_from([b"512", b"!", b"x", b"\r", b"\n", b" "])), st.integers(0, 99))
def test_where_reads_are_cut_makes_no_difference(parts, cut):
    data = b"".join(parts)
    np.testing.assert_array_equal(decode(data[:cut], data[cut:]), decode(data))


def test_a_board_at_500_hz_just_works_and_what_it_buffered_never_counts():
    with Arduino(range(10_000), rate_hz=500) as board:
        board.send(b"-1\r\n" * 500)
        with Capture(sensor("serial", port=board.port)) as capture:
            board.send(b"-1\r\n" * 500)  # What an adapter held back comes after the flush.
            signal = capture.until(2)
    assert capture.live
    assert signal.rate_hz == pytest.approx(500, rel=0.03)
    assert "declared 250 Hz" in capture.warnings[0]
    assert signal.samples.min() >= 0
    assert set(np.diff(signal.samples[0])) == {1}


def test_unplugging_is_a_failure_and_the_next_attempt_reconnects_to_lead_off():
    files = len(os.listdir("/dev/fd"))  # noqa: PTH208
    with Arduino(range(1000)) as board:
        step = sensor("serial", port=board.port)
        with Capture(step) as capture:
            time.sleep(0.2)
            board.unplug()
            with pytest.raises(SensorError, match="plug"):
                capture.until(30)
        with Capture(step) as capture, pytest.raises(SensorError, match="no serial port"):
            capture.until(30)
        board.play(["!"])
        board.plug_in()
        with Capture(step) as capture:
            signal = capture.until(0.5)
    assert [span.reason for span in signal.rejected] == ["no contact"]
    assert not signal.usable.any()
    assert len(os.listdir("/dev/fd")) <= files  # noqa: PTH208


@pytest.mark.parametrize(("lines", "message"), [([], "sent nothing"), ([512], "stuck")])
def test_a_silent_or_stuck_board_is_a_failure(lines, message, monkeypatch):
    monkeypatch.setattr(SerialLines, "connect_s", 6 if lines else 0.2)
    with (
        Arduino(lines) as board,
        Capture(sensor("serial", port=board.port)) as capture,
        pytest.raises(SensorError, match=message),
    ):
        capture.until(30)


def test_a_port_held_by_another_program_is_a_failure():
    with (
        Arduino(range(1000)) as board,
        serial.Serial(board.port, exclusive=True),
        Capture(sensor("serial", port=board.port)) as capture,
        pytest.raises(SensorError, match="held by another program"),
    ):
        capture.until(30)


def test_a_file_that_is_no_port_is_a_failure(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SensorError, match="cannot be opened as a serial port"):
        next(SerialLines(str(tmp_path / "file")).stream())


def test_it_conforms():
    with Arduino(range(1000)) as board:
        assert_conforms(SerialLines(board.port), "sensor")


def test_discovery_passes_over_a_pc_s_empty_ports(monkeypatch):
    ports = [SimpleNamespace(device=f"/dev/tty{name}", description="") for name in ("S0", "ACM0")]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: ports)
    assert SerialLines.discover() == ["/dev/ttyACM0"]


def test_without_pyserial_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "serial", None)
    with pytest.raises(InputError, match=r"serial extra.*pip install .pyserial"):
        next(SerialLines("PORT").stream())


ARDUINO_STUB = """
#include <cstdio>
enum { INPUT, HIGH, A0, A1 };
unsigned long now = -500000UL;  // micros() wraps after half a second.
unsigned long micros() { return now; }
void pinMode(int, int) {}
int digitalRead(int pin) { return pin == 11 && now < 1000000 ? HIGH : 0; }
int analogRead(int pin) { return pin == A0 ? 512 : 300; }
struct {
  void begin(unsigned long) {}
  void print(char text) { std::printf("%c", text); }
  void print(int number) { std::printf("%d", number); }
  void println(char text) { std::printf("%c\\r\\n", text); }
  void println(int number) { std::printf("%d\\r\\n", number); }
} Serial;
#include "ad8232.ino"
int main() { setup(); for (int tick = 0; tick < 30000; tick++) { now += 70; loop(); } }
"""


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++ to compile the sketch")
@pytest.mark.parametrize(("channel", "values"), [(None, [512]), ("I,II", [512, 300])])
def test_the_sketch_prints_what_the_sensor_reads_at_its_rate(tmp_path, channel, values):
    sketch = resources.files("authcore_sensors") / "arduino" / "ad8232" / "ad8232.ino"
    source = sketch.read_text().replace("LEADS = 1", f"LEADS = {len(values)}")
    (tmp_path / "ad8232.ino").write_text(source)
    program = tmp_path / "sketch"
    compile_it = ["g++", "-x", "c++", "-", "-I", tmp_path, "-o", program]
    subprocess.run(compile_it, input=ARDUINO_STUB.encode(), check=True)
    output = subprocess.run([program], capture_output=True, check=True).stdout
    samples, lead_off = LineDecoder("PORT", channel).feed(b"\n" + output)
    assert len(lead_off) == 2.1 * SerialLines("PORT").rate_hz
    assert sum(lead_off) == 250
    assert samples[:, 0].tolist() == samples[:, -1].tolist() == values
