import subprocess
import sys

import pytest

from authcore import Engine
from authcore.policy.settings import Site
from authcore.tui.console.session import ConsoleSession
from harness.terminal import Terminal
from support.console import console_at, operating

STEPS = ("1 of 4", "2 of 4", "3 of 4", "4 of 4")


@pytest.fixture(autouse=True)
def _nothing_plugged_in(monkeypatch):
    monkeypatch.setattr(ConsoleSession, "plugged_in", lambda _: [])


async def test_first_run_saves_and_tests_the_sensor_and_the_output(tmp_path, recordings):
    opened = tmp_path / "opened"
    async with operating(console_at(tmp_path / "home"), "Welcome to authcore") as operator:
        await operator.press("enter", then="1 of 4")
        await operator.submit("lab", then="None is plugged in")
        await operator.press(operator.key_of("Another sensor"), then="Installed:")
        await operator.submit("simulatd", then="no sensor named simulatd")
        await operator.submit(f"replay:{recordings['first']}", then="Test the sensor?")
        await operator.press("enter", then="The sensor works")
        await operator.press("enter", then="3 of 4")
        await operator.press(operator.key_of("command"), then="argv")
        await operator.submit(f"touch {opened}", then="This opens the door once")
        assert not opened.exists()
        await operator.press("enter", then="The output works")
        assert opened.exists()
    site = Site.load(tmp_path / "home")
    assert site.door.door == "lab"
    assert site.sensor == {"use": f"replay:{recordings['first']}"}
    assert site.outputs == ({"use": "command", "argv": ["touch", str(opened)]},)


async def test_newcomer_makes_a_store_and_enrolls_from_a_file_by_enter_alone(tmp_path, recordings):
    async with operating(console_at(tmp_path / "home"), "Welcome to authcore") as operator:
        assert not (tmp_path / "home").exists()
        for question in (*STEPS, "Write it down", "Who are you enrolling?"):
            await operator.press("enter", then=question)
        await operator.submit("Ada", then="Does Ada agree?")
        await operator.press("enter", then=["Recording files", "The simulator"])
        await operator.press(operator.key_of("Recording files"), then="Open a recording")
        await operator.submit(f"{recordings['first'].parent}/", then="rec_2.hea")
        await operator.until(lambda: not operator.app.focused.value)
        await operator.submit("rec_1.hea", then="Badge and PIN for Ada")
    with Engine.open(tmp_path / "home") as engine:
        assert engine.verify("Ada", engine.read(recordings["second"])).accepted


async def test_passphrase_is_typed_twice_and_then_asked_for(tmp_path):
    home = tmp_path / "home"
    async with operating(console_at(home), "Welcome") as operator:
        await operator.press("right", "enter", then="There is no key file")
        await operator.submit("lab")
        await operator.submit("correct horse")
        await operator.submit("correct house", then="differ")
        await operator.submit("correct horse", then="2 of 4")
        await operator.press("escape", then="3 of 4")
        await operator.press("escape", then="recovery key?")
        await operator.press("enter", then="Write it down")
        recovery_key = str(operator.app.screen.query_one("#secret").content)
        await operator.press("enter", then="Who are you enrolling?")
    with Engine.open(home, passphrase=recovery_key) as engine:
        assert [each.door for each in engine.doors.all()] == ["lab"]
    assert not (home / "authcore.key").exists()
    async with operating(console_at(home), "The store is locked") as operator:
        await operator.submit("battery staple", then="does not open the store")
        await operator.type("correct horse")
        assert "horse" not in operator.screen
        await operator.press("enter", then="Who are you enrolling?")


async def test_missing_key_is_explained_and_can_be_put_back(local):
    key = local.context.site.key_file
    aside = key.rename(key.with_name("elsewhere"))
    async with operating(console_at(local.home), "The store cannot be opened") as operator:
        aside.rename(key)
        await operator.press("enter", then="Who are you enrolling?")


def test_without_a_terminal_it_says_so_and_makes_nothing(cli, tmp_path):
    assert cli("tui").failed_with(2, "needs a terminal")
    assert cli("tui", "--sensor", "simulatd").failed_with(2, "simulated")
    assert not (tmp_path / "home").exists()


def test_installed_program_enrolls_on_a_real_terminal_and_leaves_it_as_it_was(tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    (home / "authcore.toml").write_text('[sensor]\nuse = "simulated"\nspeed = 20\nseed = 1\n')
    with Terminal(home, "tui") as terminal:
        terminal.wait_for("Make the store")
        for question in ("1 of 4", "2 of 4"):
            terminal.send("\r", then=question)
        terminal.send("3", then="3 of 4")
        for question in ("4 of 4", "Write it down"):
            terminal.send("\r", then=question)
        terminal.send("\r", then="(?s)Who are you enrolling.*Help")
        terminal.send("김민수\r", then="They agree")
        terminal.send("\r", then="Badge and PIN for 김민수")
        terminal.send("\x11", then=r"\x1b\[\?1049l")
        assert terminal.process.wait(60) == 0
        assert terminal.modes == terminal.modes_before
    with Engine.open(home) as engine:
        assert engine.people() == ["김민수"]


CRASH = """
import sys
from authcore.admin.people import PeopleAdmin
sys.path.append(sys.argv[2])
from support.console import Operator, console_at

def everyone(self):
    key = "s3cr3t".upper()
    raise ValueError(key)

async def open_people(pilot):
    await Operator(pilot).sees("Who are you enrolling?")
    await pilot.press("f4")

PeopleAdmin.everyone = everyone
app = console_at(sys.argv[1])
app.run(headless=True, auto_pilot=open_people)
sys.exit(app.return_code)
"""


def test_crash_prints_where_but_no_value(local, request):
    command = [sys.executable, "-c", CRASH, local.home, request.config.rootpath / "tests"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert done.returncode == 5
    assert "ValueError" in done.stderr
    assert "S3CR3T" not in done.stdout + done.stderr
