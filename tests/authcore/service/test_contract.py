"""What the service has promised: its OpenAPI description, its manual and its unit."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from authcore.recognition.profile import CONFIG_FOLDER
from support.services import serving

PROGRAMS = Path(sys.executable).parent
MANUAL = Path(__file__).parents[3] / "docs/service.md"


def test_schemathesis_finds_no_fault(local, tmp_path):
    """Set AUTHCORE_FUZZ_EXAMPLES for a longer run, which also tries each field's boundaries."""
    examples = os.environ.get("AUTHCORE_FUZZ_EXAMPLES")
    local.enroll("a")
    with serving(local.engine, requests_per_s=1e6) as served:
        command = [
            *(sys.executable, "-m", "schemathesis.cli", "run", f"{served.url}/openapi.json"),
            *("--header", f"Authorization: Bearer {served.token('admin')}"),
            *("--seed", "1", "--generation-database", "none", "--no-shrink"),
            *("--max-examples", examples or "8"),
            *(
                "--phases",
                "coverage,fuzzing" if examples else "fuzzing",
                "--suppress-health-check",
                "all",
                "--max-redirects",
                "0",
            ),
            *("--exclude-operation-id", "stream_events"),  # It never ends.
            # No schema can say which bytes are a recording, or which text is a date.
            *("--checks", "all", "--exclude-checks", "positive_data_acceptance"),
        ]
        direct = {**os.environ, "NO_PROXY": "*", "no_proxy": "*"}
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=direct)
        assert done.returncode == 0, done.stdout + done.stderr
        assert 'route="verify"' in served.client().get("/metrics").text
    assert not local.audit.verify().problems


@pytest.mark.skipif(not shutil.which("curl"), reason="install curl to run this")
def test_examples_in_the_manual_run(tmp_path):
    first, *rest = re.findall(r"^```sh\n(.*?)^```", MANUAL.read_text(), re.DOTALL | re.MULTILINE)
    # A seeded simulator that does not keep the test waiting, and so a wait for the service.
    prepare = """
        printf '[sensor]\\nuse = "simulated"\\nspeed = 100\\nseed = 1' > home/authcore.toml
        authcore() { command authcore "$@"; sed -i 's/seed = /&1/' home/authcore.toml; }
        until test -S authcore.sock; do kill -0 %1; sleep 0.1; done
    """
    environment = {"PATH": f"{PROGRAMS}:{os.defpath}", "AUTHCORE_HOME": str(tmp_path / "home")}
    with subprocess.Popen(
        ["bash", "-e", "-c", "\n".join([first, prepare, *rest, "wait $!"])],
        cwd=tmp_path,
        env={**environment, "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        stdout=(output := tmp_path / "output").open("w"),
        start_new_session=True,
    ) as shell:
        try:
            assert shell.wait(180) == 0, output.read_text()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    answers = [json.loads(line) for line in output.read_text().splitlines() if line[:1] == "{"]
    shown = json.loads(re.search(r"^```json\n(.*?)^```", MANUAL.read_text(), re.S | re.M)[1])
    assert shown.items() <= answers[2].items()
    assert [entry["operator"] for entry in answers[-1]["entries"]][:2] == ["office", "till"]
    assert not (tmp_path / "authcore.sock").exists()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="install systemd to run this")
def test_systemd_accepts_the_unit(tmp_path):
    text, unit = (CONFIG_FOLDER / "authcore.service").read_text(), tmp_path / "authcore.service"
    unit.write_text(text.replace("/opt/authcore/bin", str(PROGRAMS)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, unit.name in done.stderr) == (0, False), done.stderr


def test_service_does_not_start_without_a_store_or_its_extra(cli, monkeypatch):
    assert cli("serve", "--listen", "unix:socket").failed_with(5, "authcore init")
    monkeypatch.setitem(sys.modules, "fastapi", None)
    assert cli("serve", "--listen", "unix:socket").failed_with(2, "install")
