"""The last commit as a user installs it: with no extras, and away from the checkout.

These need git and a package index, so only `make check-wheel` runs them.
"""

import json
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from support.simulated import heartbeat, write_csv

pytestmark = pytest.mark.installed

ROOT = Path(__file__).parents[2]
PAGES = (
    "getting-started.md",
    "people.md",
    "doors.md",
    "backups.md",
    "commands.md",
    "policy.md",
    "python.md",
)
SHIPPED = ("authcore/", "plugins/", "config/")


def output_of(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout


class Installation:
    def __init__(self, folder, requirement):
        self.programs = folder / "bin"
        output_of(sys.executable, "-m", "venv", folder)
        # Wheels alone: the base install must need no compiler.
        pip = [self.programs / "pip", "install", "--only-binary", ":all:"]
        output_of(*pip, "--no-binary", "authcore-biometrics", requirement, cwd=folder)

    def shell(self, script, folder):
        """Run `script` in `folder`, stopping at the first command that fails."""
        environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("PYTHON")},
            "PATH": f"{self.programs}{os.pathsep}{os.environ['PATH']}",
            "AUTHCORE_HOME": str(folder / "home"),
        }
        command = ["bash", "-e", "-o", "pipefail", "-c", script]
        return output_of(*command, cwd=folder, env=environment, stdin=subprocess.DEVNULL)


@pytest.fixture(scope="session")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    output_of("git", "clone", "--quiet", ROOT, folder)
    return folder


@pytest.fixture(scope="session")
def wheel(checkout):
    output_of(sys.executable, "-m", "build", checkout)  # An sdist, and then a wheel from that.
    (built,) = (checkout / "dist").glob("*.whl")
    return built


@pytest.fixture(scope="session")
def from_wheel(wheel, tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("venv"), wheel)


@pytest.fixture(scope="session")
def from_git(checkout, tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("venv"), f"git+{checkout.as_uri()}")


@pytest.fixture(
    params=[pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in ("from_wheel", "from_git")]
)
def shell(request, tmp_path):
    installation = request.getfixturevalue(request.param)
    return lambda script: installation.shell(script, tmp_path)


def test_demo_runs(shell):
    assert "Accepted: sim-1" in shell("authcore demo")


def test_person_enrolled_from_an_edf_is_verified_from_a_csv(shell, tmp_path):
    write_csv(tmp_path / "probe.csv", heartbeat("ada", 1))
    shell("authcore init")
    site = '[sensor]\nuse = "simulated"\nname = "ada"\nseed = 0\nspeed = 100'
    (tmp_path / "home/authcore.toml").write_text(site)
    shell("authcore record ada.edf; authcore enroll ada ada.edf")
    assert json.loads(shell("authcore verify ada probe.csv --json"))["outcome"] == "accept"


def test_no_heavy_library_is_installed(shell):
    names = {package["name"].lower() for package in json.loads(shell("pip list --format json"))}
    assert "authcore-biometrics" in names
    assert not names & {"torch", "pandas", "wfdb"}


def test_version_is_the_project_s(shell, checkout):
    version = tomllib.loads((checkout / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert shell("authcore --version") == f"authcore {version}\n"


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("ver", "verify"), ("people unlo", "unlock"), ("verify --se", "--sensor --seconds"),
     ("inspect --profile em", "emg")],
)  # fmt: skip
def test_bash_completes(shell, typed, offered):
    script = f"""
        eval "$(_AUTHCORE_COMPLETE=bash_source authcore)"
        COMP_WORDS=(authcore {typed}) COMP_CWORD={len(typed.split())}
        _authcore_completion authcore
        echo "${{COMPREPLY[@]}}"
    """
    assert shell(script).strip() == offered


@pytest.mark.xdist_group("from_wheel")
def test_wheel_holds_every_source_and_marks_each_package_typed(wheel, checkout):
    shipped = set(zipfile.ZipFile(wheel).namelist())
    sources = output_of("git", "ls-files", *SHIPPED, cwd=checkout).splitlines()
    expected = {re.sub("^config/", "authcore/config/", s).removeprefix("plugins/") for s in sources}
    expected |= {f"{path.partition('/')[0]}/py.typed" for path in expected}
    assert expected - shipped == set()


@pytest.mark.xdist_group("from_git")
def test_examples_in_the_docs_run_in_order(from_git, checkout, tmp_path):
    """`sh` and `python` blocks are run. `console` blocks need hardware or a person, and are not."""
    for page in PAGES:
        text = (checkout / "docs" / page).read_text(encoding="utf-8")
        blocks = re.findall(r"^```(sh|python)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
        assert blocks, page
        for language, block in blocks:
            script = block if language == "sh" else f"python - <<'END'\n{block}END"
            from_git.shell(script, tmp_path)
