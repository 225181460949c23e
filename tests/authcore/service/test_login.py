"""The shipped PAM profiles, under pam_wrapper, which reads no configuration but the test's."""

import contextlib
import os
import pwd
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from authcore import Chunk, pam_client
from authcore.recognition.profile import CONFIG_FOLDER, Step
from authcore.sensing.capture import Capture
from harness.boards import Arduino
from support.devices import sensor
from support.services import serving
from support.sites import NEAR, score_at

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or pam_client.is_remote(), reason="log-in needs a local Linux session"
)
ME = pwd.getpwuid(os.geteuid()).pw_name
RATE = 250
NOBODY = np.zeros(2 * RATE)


class Fingers:
    """A sensor that passes for live, but gives at once what the test has laid out."""

    silence_s = 600

    def __init__(self, *parts, live=True, worn=False):
        self.parts, self._claims = parts, {"live": live, "worn": worn}

    def stream(self):
        yield Chunk(np.concatenate(self.parts), RATE, "mV")
        while True:
            time.sleep(0.01)
            yield Chunk(np.zeros(0), RATE, "mV")

    def capture(self):
        capture = Capture(Step("test", "sensor", self))
        vars(capture).update(self._claims)
        return capture


@pytest.fixture
def desk(local):
    """A computer whose user logs in as `a`."""
    local.enroll("a")
    local.engine.logins.add(ME, "a")
    with serving(local.engine, touch_s=6) as served:

        def put(*parts, **claims):
            served.service.sensor = Fingers(*parts, **claims)

        def touch(name, **claims):
            put(NOBODY, local.fresh(name).samples[0], NOBODY, NOBODY, **claims)

        def ask(account=ME):
            return pam_client.ask(served.path, ME, account)

        yield SimpleNamespace(served=served, put=put, touch=touch, ask=ask)


@pytest.fixture
def pam(tmp_path):
    """Starts pamtester on a profile, stacked as pam-auth-update would with a password."""
    passwords = next(Path("/usr/lib").glob("*/pam_wrapper/pam_matrix.so"), None)
    if not (passwords and shutil.which("pamtester")):
        pytest.skip("install pamtester and libpam-wrapper to run this")
    (folder := tmp_path / "pam.d").mkdir()
    (tmp_path / "passwords").write_text(f"{ME}:right:test\n")

    def start(profile, path, password, *items, timeout=60):
        text = (CONFIG_FOLDER / f"{profile}.pam").read_text()
        line = re.search(r"^Auth:\n\t(.*)", text, re.MULTILINE)[1].replace("=end", "=2")
        line = line.replace("/opt/authcore/bin/python", sys.executable)
        stack = [
            f"[success=1 default=ignore] {passwords} passdb={tmp_path / 'passwords'}",
            "requisite pam_deny.so",
            "required pam_permit.so",
        ]
        line += f" --socket {path} --service-user {ME} --timeout {timeout}"
        stack.insert(0 if "Auth-Type: Primary" in text else len(stack), line)
        (folder / "test").write_text("".join(f"auth {each}\n" for each in stack))
        (tmp_path / "typed").write_text(f"{password}\n")
        wrapper = {"LD_PRELOAD": "libpam_wrapper.so", "PAM_WRAPPER": "1"}
        with (tmp_path / "typed").open() as typed:
            return subprocess.Popen(
                ["stdbuf", "-oL", "pamtester", *items, "test", ME, "authenticate"],
                env={**os.environ, **wrapper, "PAM_WRAPPER_SERVICE_DIR": str(folder)},
                stdin=typed,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )

    return start


def outcome(tester):
    """Whether PAM let them in, and whether it asked for the password."""
    said = tester.communicate(timeout=90)[0]
    return tester.returncode == 0, "Password" in said


def test_touch_at_a_serial_sensor_logs_in_with_no_password_and_no_door(local, pam):
    local.enroll("a")
    local.engine.logins.add(ME, "a")
    local.engine.policy.set(doors_open_for="any", factors=[])
    counts = np.rint(512 + 200 * local.fresh("a").samples[0]).astype(int).tolist()
    with Arduino(["!"]) as board:
        port = sensor("serial", port=board.port, rate_hz=RATE).plugin
        with serving(local.engine, port) as served:
            tester = pam("authcore", served.path, "wrong")
            assert any("Touch the sensor" in line for line in tester.stdout)
            board.play(counts)
            assert outcome(tester) == (True, False)
    entry = [entry for entry in local.entries() if entry["action"] == "verify"][-1]
    found = [entry[field] for field in ("outcome", "via", "source", "opened", "operator")]
    assert found == ["accept", "pam", "live", False, f"uid {os.geteuid()}"]


@pytest.mark.parametrize("fault", ["stranger", "remote", "no sensor", "no service", "time-out"])
def test_any_fault_falls_through_to_the_password_or_as_a_second_factor_denies(desk, pam, fault):
    desk.touch("b" if fault == "stranger" else "a")
    if fault == "no sensor":
        desk.served.service.sensor = None
    if fault == "time-out":
        desk.put(NOBODY)
    path = desk.served.path + "-gone" * (fault == "no service")
    items = ["-I", "rhost=127.0.0.1"] if fault == "remote" else []
    more = {"timeout": 0.5} if fault == "time-out" else {}
    assert outcome(pam("authcore", path, "right", *items, **more)) == (True, True)
    assert outcome(pam("authcore-second-factor", path, "right", *items, **more)) == (False, True)
    with desk.served.service.capture() if fault == "time-out" else contextlib.nullcontext():
        pass  # The sensor is free again, or this would raise.


def test_second_factor_needs_both(desk, pam):
    for password, passes in (("wrong", False), ("right", True)):
        desk.touch("a")
        assert outcome(pam("authcore-second-factor", desk.served.path, password)) == (passes, True)


def test_screen_locker_that_names_localhost_is_local(desk, pam):
    desk.touch("a")
    locker = pam("authcore-second-factor", desk.served.path, "right", "-I", "rhost=localhost")
    assert outcome(locker) == (True, True)


@pytest.mark.parametrize("claims", [{"worn": True}, {"live": False}])
def test_worn_strap_or_a_replay_approves_nothing(local, desk, claims):
    desk.touch("a", **claims)
    assert not desk.ask()
    assert (local.entries()[-1]["via"], local.entries()[-1]["outcome"]) == ("pam", "error")


def test_hands_that_were_on_the_sensor_already_must_let_go_first(local, desk, capsys):
    held = local.fresh("a").samples[0].copy()
    held[RATE : RATE + RATE // 2] = np.nan  # A blip is no release.
    desk.put(held)
    assert not desk.ask()
    assert capsys.readouterr().out == "Let go of the sensor first.\nNo fresh touch was felt.\n"
    assert local.engine.logins.everyone()[0]["failures"] == 0
    desk.put(held[: 2 * RATE], NOBODY, local.fresh("a").samples[0], NOBODY, NOBODY)
    assert desk.ask()


def test_log_in_and_doors_lock_apart_and_an_operator_unlocks(local, desk):
    desk.touch("b")
    assert not any(desk.ask() for _ in range(5))
    assert local.engine.logins.everyone()[0]["locked"]
    assert local.roster.get("a").lockout.failures == 0
    assert local.visit("a")
    desk.touch("a")
    assert not desk.ask()
    local.roster.unlock("a")
    for _ in range(5):
        local.visit("b", "a")
    assert desk.ask()
    assert local.visit("a").code == "locked"


def test_near_miss_has_no_second_chance(local, desk, monkeypatch):
    local.engine.policy.set(step_up_fmr=0.05)
    local.roster.set("a", pin="2468")
    score_at(monkeypatch, NEAR)
    desk.touch("a")
    answer = desk.served.client().post("/login", params={"account": ME, "pin": "2468"})
    assert answer.text.endswith("deny\n")
    assert local.visit("a", pin="2468").code == "step_up"


def test_caller_must_be_root_or_the_account_s_user_on_a_unix_socket(local, desk, monkeypatch):
    desk.touch("a")
    assert not desk.ask("unmapped")
    over_tcp = httpx.post(f"{desk.served.url}/login?account={ME}", trust_env=False)
    assert over_tcp.status_code == 403
    nobody = pwd.getpwnam("nobody").pw_uid
    monkeypatch.setattr("authcore.service.server._peer_uid", lambda _: nobody)
    assert not desk.ask()
    local.engine.logins.add("nobody", "a")
    assert desk.ask("nobody")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can start another user's server")
def test_client_believes_only_the_service_s_user(tmp_path):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path := str(tmp_path / "socket"))
        # The kernel takes a server's user from whoever calls listen.
        mock = (
            "import os, socket\n"
            f"server = socket.socket(fileno={listener.fileno()})\n"
            f"os.setuid({pwd.getpwnam('nobody').pw_uid}); server.listen(); print(flush=True)\n"
            "for _ in range(2):\n"
            "    client = server.accept()[0]\n"
            "    if client.recv(999): client.sendall(b'HTTP/1.1 200 OK\\r\\n\\r\\naccept\\n')\n"
        )
        options = {"pass_fds": [listener.fileno()], "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", mock], **options) as server:
            server.stdout.readline()
            found = [pam_client.ask(path, user, ME) for user in ("daemon", "nobody")]
    assert found == [False, True]


def test_client_imports_nothing_else_and_fails_with_no_request():
    command = [sys.executable, "-I", "-X", "importtime", "-m", "authcore.pam_client"]
    done = subprocess.run(command, capture_output=True, text=True, env={})
    assert done.returncode == 1
    assert not re.search(r"\| +(numpy|click|cryptography|authcore\.)", done.stderr)


SESSION = "0::/user.slice/user-1000.slice/session-7.scope"
DESKTOP = "0::/user.slice/user-1000.slice/user@1000.service/app.slice/terminal.scope"


@pytest.mark.parametrize(
    ("files", "remote"),
    [
        ({}, False),
        ({"proc/5/status": "Name:\tsshd-session\nPPid:\t0\n"}, True),
        ({"proc/5/environ": "A=1\0SSH_CONNECTION=far\0"}, True),
        (
            {"proc/self/cgroup": SESSION, "7": "UID=1000\nREMOTE=0", "8": "UID=1000\nREMOTE=1"},
            False,
        ),
        ({"proc/self/cgroup": SESSION, "7": "UID=1000\nREMOTE=1"}, True),
        ({"proc/self/cgroup": SESSION}, True),
        ({"proc/self/cgroup": SESSION, "7": "UID=1000\nREMOTE=1\nSTATE=closing"}, True),
        ({"proc/self/cgroup": DESKTOP, "8": "UID=1000\nREMOTE=1\nSTATE=closing"}, False),
        ({"proc/self/cgroup": DESKTOP, "7": "UID=1000\nREMOTE=0", "8": "UID=1\nREMOTE=1"}, False),
        ({"proc/self/cgroup": DESKTOP, "7": "UID=1000\nREMOTE=0", "8": "UID=1000\nREMOTE=1"}, True),
    ],
)
def test_sudo_in_a_remote_session_is_noticed(tmp_path, files, remote):
    shell = {
        "proc/self/status": "Name:\tpython\nPPid:\t5\n",
        "proc/5/status": "Name:\tsh\nPPid:\t0",
    }
    for name, text in {**shell, **files}.items():
        path = tmp_path / (f"run/systemd/sessions/{name}" if name.isdigit() else name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert pam_client.is_remote(tmp_path) == remote
