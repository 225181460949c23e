import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from authcore.recognition.profile import CONFIG_FOLDER

PROGRAM = Path(sys.executable).with_name("authcore")
SIMULATED = ("kiosk", "--sensor", "simulated:ada")


def test_missing_store_stops_the_kiosk_before_its_screen(cli):
    assert cli(*SIMULATED).failed_with(5, "authcore init")


def test_missing_key_stops_it(local, cli):
    local.context.site.key_file.unlink()
    assert cli(*SIMULATED).failed_with(5, "authcore.key")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("kiosk",), "doors setup --sensor"),
        (("kiosk", "--sensor", "replay:nowhere.csv"), "nowhere.csv"),
        (SIMULATED, "terminal"),
    ],
)
def test_wrong_usage_is_one_line(local, cli, arguments, words):
    assert cli(*arguments).failed_with(2, words)


def test_systemd_accepts_the_unit(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("install systemd to run this")
    shipped, unit = CONFIG_FOLDER / "authcore-kiosk.service", tmp_path / "authcore-kiosk.service"
    unit.write_text(shipped.read_text().replace("/opt/authcore/bin/authcore", str(PROGRAM)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert unit.name not in done.stderr  # An unknown setting is only a warning.
