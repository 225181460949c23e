import json
import sys
from pathlib import Path

import pytest

from authcore import PluginError
from authcore_doors.command import Command


def run(decision, *argv, within_s=30):
    with Command(tuple(map(str, argv)), within_s).connect() as act:
        act(decision)


def test_the_program_gets_the_decision_and_its_arguments_untouched(accept, tmp_path, monkeypatch):
    monkeypatch.setenv("AUTHCORE_PASSPHRASE", "open sesame")
    script = (
        "import json, os, sys\n"
        "json.dump([json.load(sys.stdin), sys.argv[2:], dict(os.environ)], open(sys.argv[1], 'w'))"
    )
    run(accept, sys.executable, "-c", script, tmp_path / "seen", "$HOME; *")
    decision, arguments, environment = json.loads((tmp_path / "seen").read_text())
    assert (decision["outcome"], decision["person"]) == ("accept", "Zoë; $(id)")
    assert "badge" not in decision
    assert arguments == ["$HOME; *"]
    assert "PATH" in environment
    assert "open sesame" not in environment.values()


def test_a_failure_is_reported_without_what_the_program_printed(accept, capfd):
    with pytest.raises(PluginError, match="status 3") as failure:
        run(accept, "sh", "-c", "echo chatter; echo chatter >&2; exit 3")
    assert "chatter" not in str(failure.value)
    assert capfd.readouterr() == ("", "")


def test_a_program_that_is_not_there_says_so(accept):
    with pytest.raises(PluginError, match="cannot be started"):
        run(accept, "echo one two")


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs /proc")
def test_a_program_that_hangs_is_killed_with_its_children(accept, tmp_path, eventually):
    with pytest.raises(PluginError, match="killed after 1 s"):
        run(accept, "sh", "-c", 'sleep 100 & echo $! > "$0"; wait', tmp_path / "pid", within_s=1)
    status = Path("/proc", (tmp_path / "pid").read_text().strip(), "status")

    def has_ended():
        try:
            return "zombie" in status.read_text()
        except OSError:
            return True

    eventually(has_ended)
