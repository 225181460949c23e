"""Generated packages, and the tutorial in docs/plugins.md, installed apart from authcore."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from authcore import InputError, load_profile
from authcore.registry import KINDS, Registry
from authcore.scaffold import write_package
from authcore.testing import check_provided
from authcore_sensors.simulated import SimulatedSession

PAGE = Path(__file__).parents[2] / "docs" / "plugins.md"


def run(*command, cwd, **environment):
    result = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def install(*packages, target):
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--quiet"]
    pip = [sys.executable, "-m", "pip", "install", *offline, "--target", target]
    run(*pip, *packages, cwd=target.parent)


def test_every_kind_installs_passes_its_own_tests_and_registers(tmp_path, monkeypatch):
    names = {kind: f"my-{kind}" for kind in KINDS}
    folders = [write_package(name, kind, tmp_path) for kind, name in names.items()]
    assert folders == [tmp_path / name for name in names.values()]
    site = tmp_path / "site"
    install(*folders, target=site)
    report = run(sys.executable, "-m", "pytest", *folders, cwd=tmp_path, PYTHONPATH=str(site))
    assert " 15 passed" in report

    monkeypatch.syspath_prepend(site)
    registry = Registry(allowed=names.values())
    for kind, name in names.items():
        provided = registry.provided(kind)[name]
        assert provided.plugin == name
        assert not any(problem for _, problem in check_provided(provided, {}))


def test_the_tutorial_ends_in_a_verified_person(tmp_path):
    tutorial = PAGE.read_text(encoding="utf-8").partition("## Reference")[0]
    site = tmp_path / "site"
    environment = {"PYTHONPATH": str(site), "AUTHCORE_HOME": str(tmp_path / "home")}

    def program(name, *arguments):
        return run(Path(sys.executable).with_name(name), *arguments, cwd=tmp_path, **environment)

    for language, block in re.findall(r"```(\w+)\n(.*?)```", tutorial, re.DOTALL):
        if language == "python":
            assert len(block.splitlines()) <= 30
            (tmp_path / re.search(r"`(\S+\.py)`", tutorial)[1]).write_text(block)
            continue
        for command in map(shlex.split, block.splitlines()):
            if command[0] == "pip":
                install(command[2], target=site)
            elif command[1] == "verify":
                decision = json.loads(program(*command, "--json"))
            else:
                program(*command)
    assert (decision["outcome"], decision["person"]) == ("accept", "ada")
    assert "simulated" in " ".join(decision["warnings"]).lower()


def test_the_liveness_example_refuses_an_ecg_with_no_pulse(cli, tmp_path, monkeypatch):
    section = PAGE.read_text(encoding="utf-8").partition("## Check liveness")[2]
    code, top, end = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)
    package = write_package("liveness", "rejector", tmp_path)
    (package / "authcore_liveness" / "rejector.py").write_text(code)
    install(package, target=tmp_path / "site")
    monkeypatch.syspath_prepend(tmp_path / "site")
    (tmp_path / "live.toml").write_text(top + load_profile("ecg").path.read_text() + end)
    times = np.arange(5000) / 250
    for seed, name in enumerate(["first", "alive", "played"]):
        ecg, _, pulse = SimulatedSession("ada", seed).at_rest(times)
        if name == "played":
            pulse = np.random.default_rng(0).normal(size=len(times))
        columns = np.column_stack([times, ecg, pulse])
        np.savetxt(tmp_path / f"{name}.csv", columns, "%.4f", ",", header="t,ECG,PPG", comments="")
    cli("init"), cli("plugins", "enable", "liveness"), cli("enroll", "ada", "first.csv")

    alive, played = (
        cli("verify", "ada", name, "--profile", "live.toml", "--json")
        for name in ("alive.csv", "played.csv")
    )
    assert (alive.code, alive.json["outcome"]) == (0, "accept")
    assert (played.code, played.json["code"]) == (4, "signal_refused")
    assert "signal_refused" in cli("audit", "list", "--json").out


@pytest.mark.parametrize(
    "name", ["", "../up", "My", "two words", "9lives", "a--b", "end_", "ok\n", "é", "x" * 33]
)
def test_a_bad_name_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot name a plugin"):
        write_package(name, "sensor", tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("ecg", "output"),
        ("serial", "sensor"),
        ("notch", "rejector"),
        ("hea", "reader"),
        ("biometrics", "sensor"),
    ],
)
def test_a_name_that_would_clash_is_refused(tmp_path, name, kind):
    with pytest.raises(InputError, match="is taken"):
        write_package(name, kind, tmp_path)


def test_nothing_is_overwritten(tmp_path):
    readme = write_package("mine", "sensor", tmp_path) / "README.md"
    readme.write_text("edited")
    with pytest.raises(InputError, match="already exists"):
        write_package("mine", "reader", tmp_path)
    assert readme.read_text() == "edited"
