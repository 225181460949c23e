from pathlib import Path

from support.devices import run_without_network


def test_real_outlets():
    result = run_without_network(Path(__file__).with_name("lsl_scenarios.py"))
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == ["fresh", "gone", "absent", "twins", "unfit", "conforms"]
    assert result.stderr == ""  # liblsl's log would write over the kiosk.
