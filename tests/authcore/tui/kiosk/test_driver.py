import json
import signal
import sys

import pytest
import tomlkit
from hypothesis import given
from hypothesis import strategies as st

import authcore
from authcore.tui.kiosk.driver import KeyReader, hold_num_lock
from harness.boards import Arduino, as_counts
from harness.terminal import Terminal
from support.kiosks import ENROLLMENT, GENUINE, appending_to, eventually


def keys(*reads):
    reader = KeyReader()
    found = [key for data in (*reads, b"") for key in reader.feed(data)]
    return "".join(key.character if key.key == "character" else f"<{key.key}>" for key in found)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"0041\r\n", "0041<enter><enter>"),
        ("é김\x7f".encode(), "é김<backspace>"),
        (b"\x1b", "<escape>"),
        (b"a\xff\xfeb", "ab"),
        (b"\x03\x04\x10\x11\x13\x1a\x1c", ""),
        (b"\x1b[A\x1bOP\x1b[[A\x1b[15~a", "a"),
        (b"\x1b[200~ada\r", "ada<enter>"),
        (b"\x1b[48;9999;9999;0;0t\x1b[<0;1;1M", ""),
    ],
)
def test_only_plain_keys_come_through_however_the_bytes_are_split(data, expected):
    assert keys(data) == keys(*(bytes([byte]) for byte in data)) == expected


@given(st.lists(st.binary() | st.sampled_from([b"\x1b", b"\x1b[", b"\x1bO", b"\x1b[["])))
def test_no_bytes_leave_the_reader_deaf(reads):
    assert keys(*reads, b"", b"ada\r").endswith("ada<enter>")


@pytest.mark.parametrize("pasted", ["x", "ada\r", "😀"])
@pytest.mark.parametrize("size", [100, 4096])
def test_of_a_flood_only_a_little_reaches_the_screen_and_the_next_line_does(pasted, size):
    flood = pasted.encode() * 2**18 + b"\rgrace\r"
    found = keys(*(flood[at : at + size] for at in range(0, len(flood), size)))
    assert len(found.replace("<enter>", "\r")) < 2000
    assert found.endswith("<enter>grace<enter>")
    if len(pasted) == 1:  # Cut short, it could be someone's name.
        assert found.count(pasted) > 128


@pytest.mark.skipif(sys.platform != "linux", reason="only the Linux console has this")
def test_num_lock_is_switched_on_and_caps_lock_is_left(monkeypatch):
    console = {"locks": 0x04}

    def ioctl(_, request, argument):
        if request == 0x4B65:
            console["locks"] = argument
        return bytes([console["locks"]]) if request == 0x4B64 else 0

    monkeypatch.setattr("fcntl.ioctl", ioctl)
    hold_num_lock(0)
    assert console["locks"] == 0x26


def test_installed_kiosk_outlasts_any_key_and_opens_the_door_for_a_live_sensor(tmp_path, data):
    home, opened = tmp_path / "home", tmp_path / "opened"
    with authcore.Engine.create(home) as engine:
        engine.enroll("ada", engine.read(data / "ecgid" / ENROLLMENT), pin="8642")
        heartbeat = as_counts(engine.read(data / "ecgid" / GENUINE))
    with Arduino(["!"]) as board:
        site = {"sensor": {"use": "serial", "port": board.port}, "outputs": [appending_to(opened)]}
        (home / "authcore.toml").write_text(tomlkit.dumps(site))
        with Terminal(home, "kiosk", term="linux") as kiosk:
            kiosk.wait_for("Present your badge")
            kiosk.send(b"x" * 2**20 + b"\x1b\x1bgrace")
            kiosk.wait_for("[ m]grace_")
            kiosk.send(bytes(set(range(256)) - set(b"\r\n")) + b"\x1b[200~\x1b\x1bada")
            kiosk.wait_for("[ m]ada_")
            kiosk.resize(100, 30)
            kiosk.wait_for(r"\x1b\[30;1H|(\n.*){29}")
            kiosk.send(b"\r")
            kiosk.wait_for("Type your PIN")
            kiosk.send("8642\r", then="Touch the sensor")
            board.play(heartbeat)
            kiosk.wait_for("Access granted, ada")
            # The console's default font is code page 437.
            assert kiosk.drawn.decode(errors="ignore").replace("•", "").encode("cp437")
            eventually(lambda: opened.exists() and opened.read_text())
            kiosk.process.send_signal(signal.SIGTERM)
            assert kiosk.process.wait(60) == 0
            assert kiosk.log == ""
    assert json.loads(opened.read_text()).items() >= {"outcome": "accept", "person": "ada"}.items()
