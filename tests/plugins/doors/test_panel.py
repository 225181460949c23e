"""The OSDP output against libosdp's own control panel, over a pseudo-terminal."""

import binascii
import os
import select
import termios
import time
import tomllib
import tty
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import osdp
import pytest
from click.testing import CliRunner

from authcore import PluginError, Refused
from authcore_doors.panel import Osdp, osdp_pair
from authcore_doors.peripheral import latest_command

KEY = bytes.fromhex("9f1c55e0b3a2476d8e01c47a3d5b62f8")
ADDRESS = 5


class Wire(osdp.Channel):
    """The panel's end, where the test can cut either direction and see what the reader sent."""

    def __init__(self, descriptor):
        self.descriptor = descriptor
        self.sends = self.hears = True
        self.lose_long_reply = False
        self.before_each_command = b""

    def read(self, max_bytes):
        if not select.select([self.descriptor], [], [], 0)[0]:
            return b""
        data = os.read(self.descriptor, max_bytes)
        if self.lose_long_reply and len(data) > 20:  # An acknowledgement is shorter.
            self.lose_long_reply = self.sends = self.hears = False
        return data if self.hears else b""

    def write(self, buf):
        if self.sends:
            os.write(self.descriptor, self.before_each_command + buf)
        return len(buf)

    def flush(self):
        pass


@pytest.fixture
def wire():
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    wire = Wire(ours)
    wire.port = os.ttyname(theirs)
    yield wire
    os.close(ours)
    os.close(theirs)


@pytest.fixture
def output(wire, tmp_path):
    key_file = tmp_path / "osdp.key"
    key_file.write_text(KEY.hex() + "\n")
    key_file.chmod(0o600)
    return Osdp(wire.port, str(key_file), ADDRESS, within_s=20)


@pytest.fixture
def start_panel(wire):
    with ExitStack() as stack:

        def start(key=KEY, address=ADDRESS, pairing=False):
            termios.tcflush(wire.descriptor, termios.TCIFLUSH)  # Replies to the panel before it.
            flag = osdp.LibFlag.InstallMode if pairing else osdp.LibFlag.EnforceSecure
            flags = [flag] if key else []
            info = osdp.PDInfo(address, wire, key, flags=flags)
            panel = osdp.ControlPanel([info], log_level=osdp.LogLevel.Emergency)
            panel.start()
            stack.callback(lambda: panel.thread and panel.teardown())
            return panel

        yield start


def test_only_an_accept_reaches_the_panel_as_a_card_read(
    output, start_panel, accept, denials, capfd
):
    with output.connect() as act:
        panel = start_panel()
        assert panel.sc_wait(ADDRESS, 20)
        for decision in [*denials, accept]:
            act(decision)
        card = panel.get_event(ADDRESS, 20)
        assert panel.get_event(ADDRESS, 0.3) is None
    assert (card.format, card.bits) == (osdp.CardFormat.Wiegand, 26)
    assert int.from_bytes(card.data) >> 6 == 0b1_00010010_0001001000110100_1
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("key", [None, bytes(range(16))], ids=["no key", "another key"])
def test_a_panel_without_the_key_gets_nothing(output, start_panel, accept, key):
    with replace(output, within_s=1).connect() as act:
        panel = start_panel(key)
        with pytest.raises(PluginError, match="secure channel"):
            act(accept)
        assert panel.get_event(ADDRESS, 0.2) is None


@pytest.mark.parametrize("cut", ["before the poll", "during the reply"])
def test_a_card_read_is_not_delivered_when_the_panel_comes_back(
    output, start_panel, wire, accept, cut
):
    with replace(output, within_s=0.5).connect() as act:
        panel = start_panel()
        assert panel.sc_wait(ADDRESS, 20)
        if cut == "before the poll":
            wire.sends = False
            time.sleep(0.3)
        else:
            time.sleep(0.3)
            wire.lose_long_reply = True
        with pytest.raises(PluginError, match="panel"):
            act(accept)
        wire.sends = wire.hears = True
        assert panel.get_event(ADDRESS, 1.5) is None
    panel.stop()  # It would wait five minutes before it tried a restarted reader again.
    with output.connect() as act:
        panel = start_panel()
        act(replace(accept, badge="1:1"))
        assert panel.get_event(ADDRESS, 20).data == bytes.fromhex("80800080")


@pytest.mark.parametrize("badge", [None, "256:1", "VISITOR"])
def test_a_badge_that_cannot_be_sent_is_refused_and_the_reader_stays_up(
    output, start_panel, accept, badge
):
    with output.connect() as act:
        panel = start_panel()
        with pytest.raises(Refused, match="people set"):
            act(replace(accept, badge=badge))
        act(accept)
        assert panel.get_event(ADDRESS, 20).bits == 26


def test_the_panel_may_drive_the_light_but_not_replace_the_key(output, start_panel, eventually):
    with output.connect():
        panel = start_panel()
        settled = []
        panel.set_command_completion_handler(
            lambda _address, _command, status: settled.append(status)
        )
        assert panel.sc_wait(ADDRESS, 20)
        panel.submit_command(ADDRESS, osdp.commands.Buzzer(on_count=1, rep_count=1))
        panel.submit_command(ADDRESS, osdp.commands.Status(type=osdp.StatusReportType.Local))
        panel.submit_command(ADDRESS, osdp.commands.Keyset(data=bytes(range(16))))
        eventually(lambda: len(settled) == 3)
    assert [status.name for status in settled] == ["Ok", "Ok", "Failed"]


@pytest.mark.parametrize(
    "text", ["", "not hex", "00" * 16, "ab" * 5, bytes(range(0x30, 0x40)).hex()]
)
def test_a_key_that_is_no_secret_is_refused(output, tmp_path, text):
    (tmp_path / "osdp.key").write_text(text)
    with pytest.raises(PluginError, match="32 random"), output.connect():
        pass


def test_a_key_that_every_user_can_read_is_refused(output, tmp_path):
    (tmp_path / "osdp.key").chmod(0o644)
    with pytest.raises(PluginError, match="chmod"), output.connect():
        pass


def test_a_port_that_is_absent_or_held_says_so(output, tmp_path):
    with (
        pytest.raises(PluginError, match="plugged in"),
        replace(output, port=str(tmp_path / "x")).connect(),
    ):
        pass
    with output.connect(), pytest.raises(PluginError, match="is free"), output.connect():
        pass


def packet(address, code=0x60, data=b""):
    """A poll, unless told otherwise."""
    body = bytes([0x53, address, 8 + len(data), 0, 0x05, code, *data])
    return b"\xff" + body + binascii.crc_hqx(body, 0x1D0F).to_bytes(2, "little")


def settle(panel, eventually, *commands, address=ADDRESS):
    settled = []
    panel.set_command_completion_handler(lambda *arguments: settled.append(arguments[2].name))
    assert panel.sc_wait(address, 20)
    for command in commands:
        panel.submit_command(address, command)
    eventually(lambda: len(settled) == len(commands))
    return settled


def pair(wire, key_file, seconds=30):
    options = ["--address", str(ADDRESS), "--seconds", str(seconds)]
    return CliRunner().invoke(osdp_pair, [wire.port, str(key_file), *options])


@pytest.mark.parametrize("size", [1, 7, 4096])
def test_only_a_whole_command_to_this_reader_is_taken_from_the_bus(size):
    ours, taken, rest = packet(ADDRESS), [], b""
    heard = (
        packet(1) + packet(0x80 | ADDRESS, 0x40) + ours[:-1] + b"\x53\x05\xf0\0" + ours + packet(2)
    )
    for at in range(0, len(heard), size):
        command, rest = latest_command(rest + heard[at : at + size], ADDRESS)
        taken += [command] if command else []
    assert taken == [ours]


def test_a_busy_and_noisy_bus_keeps_no_reply_past_the_panels_time_limit(
    output, start_panel, wire, accept
):
    others = b"".join(packet(other) + packet(0x80 | other, 0x40) for other in range(10, 41))
    wire.before_each_command = others + packet(9)[:-1] + b"?"
    with output.connect() as act:
        panel = start_panel()
        act(accept)
        assert panel.get_event(ADDRESS, 20).bits == 26


def test_every_status_request_is_answered_and_the_serial_number_lasts(
    output, start_panel, eventually
):
    numbers = []
    for _ in range(2):
        with output.connect():
            panel = start_panel()
            requests = [osdp.commands.Status(type=kind) for kind in osdp.StatusReportType]
            assert settle(panel, eventually, *requests) == ["Ok"] * 4
            numbers.append(panel.get_pd_id(ADDRESS).serial_number)
            panel.stop()
    assert numbers[0] == numbers[1] != 0


def test_the_panel_may_move_the_reader_which_remembers_until_the_site_file_changes(
    output, start_panel, wire, accept, eventually
):
    with output.connect():
        panel = start_panel()
        assert settle(panel, eventually, osdp.commands.Comset(address=9, baud_rate=38400)) == ["Ok"]
        eventually(lambda: termios.tcgetattr(wire.descriptor)[4] == termios.B38400)
        panel.stop()
    for reader, address in (output, 9), (replace(output, address=7), 7):
        with reader.connect() as act:
            panel = start_panel(address=address)
            act(accept)
            assert panel.get_event(address, 20).bits == 26
            panel.stop()


def test_a_panel_that_is_not_there_shows_before_any_accept(output, start_panel, eventually):
    def problem():
        with pytest.raises(Refused) as refusal:
            act.check()
        return str(refusal.value)

    with output.connect() as act:
        assert "the line is silent" in problem()
        for options, clue in ({"address": 6}, "none polls address 5"), ({"key": None}, "same key"):
            panel = start_panel(**options)
            eventually(lambda clue=clue: clue in problem())
            panel.stop()
        assert start_panel().sc_wait(ADDRESS, 20)
        act.check()


def test_a_panel_pairs_once_and_only_when_asked(wire, start_panel, tmp_path, accept, eventually):
    key_file = tmp_path / "new.key"
    with pytest.raises(PluginError, match="osdp-pair"), Osdp(wire.port, str(key_file)).connect():
        pass
    with ThreadPoolExecutor() as pool:
        pairing = pool.submit(pair, wire, key_file)
        time.sleep(0.3)
        panel = start_panel(pairing=True)
        result = pairing.result()
    panel.stop()
    assert result.exit_code == 0, result.exception
    assert (key_file.read_text(), key_file.stat().st_mode & 0o777) == (f"{KEY.hex()}\n", 0o600)
    (table,) = tomllib.loads(result.stdout)["outputs"]
    assert table.pop("use") == "osdp"
    with Osdp(**table, within_s=20).connect() as act:
        stranger = start_panel(bytes(range(16)), pairing=True)
        assert not stranger.sc_wait(ADDRESS, 1)
        stranger.stop()
        panel = start_panel()
        act(accept)
        assert panel.get_event(ADDRESS, 20).bits == 26
    assert "to pair again, delete it" in str(pair(wire, key_file).exception)
    assert key_file.read_text() == f"{KEY.hex()}\n"


def test_pairing_ends_by_itself(wire, tmp_path):
    assert "No panel sent a key in 1 s" in str(pair(wire, tmp_path / "key", 1).exception)
    assert not list(tmp_path.iterdir())
