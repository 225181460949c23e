"""The OSDP output against libosdp's own control panel, over a pseudo-terminal."""

import os
import select
import time
import tty
from contextlib import ExitStack
from dataclasses import replace

import osdp
import pytest

from authcore import PluginError, Refused
from authcore_doors.panel import Osdp

KEY = bytes.fromhex("9f1c55e0b3a2476d8e01c47a3d5b62f8")
ADDRESS = 5


class Wire(osdp.Channel):
    """The panel's end, where the test can cut either direction and see what the reader sent."""

    def __init__(self, descriptor):
        self.descriptor = descriptor
        self.sends = self.hears = True
        self.lose_long_reply = False

    def read(self, max_bytes):
        if not select.select([self.descriptor], [], [], 0)[0]:
            return b""
        data = os.read(self.descriptor, max_bytes)
        if self.lose_long_reply and len(data) > 20:  # An acknowledgement is shorter.
            self.lose_long_reply = self.sends = self.hears = False
        return data if self.hears else b""

    def write(self, buf):
        return os.write(self.descriptor, buf) if self.sends else len(buf)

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

        def start(key=KEY):
            flags = [osdp.LibFlag.EnforceSecure] if key else []
            info = osdp.PDInfo(ADDRESS, wire, key, flags=flags)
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
