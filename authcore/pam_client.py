"""What pam_exec runs, as `python -I -m authcore.pam_client`. Only an accept exits with 0.

It holds no key, needs no privilege and imports only the standard library. Without `-I`, a user's
own site-packages would run as root under `su` and `sudo`.
"""

import argparse
import contextlib
import os
import pwd
import re
import signal
import socket
import struct
import sys
from pathlib import Path

_ANSWER_S = 3
_REMOTE_SHELLS = re.compile(r"sshd|dropbear|mosh-server|(in\.)?telnetd")
_CREDENTIALS = struct.Struct("iII")
_LONGEST_LINE = 500


def is_remote(root: Path = Path("/")) -> bool:
    """Whether this process comes from a remote session. `sudo` does not tell PAM that."""
    return _remote_by_logind(root) or _remote_by_ancestry(root / "proc")


def _remote_by_logind(root: Path) -> bool:
    group, sessions = _text(root / "proc/self/cgroup"), root / "run/systemd/sessions"
    own = re.search(r"/session-(\w+)\.scope", group)
    if own:
        return "REMOTE=0" not in _text(sessions / own[1]).splitlines()
    # A desktop's terminals belong to no session, and nor does `systemd-run --user` over SSH.
    user = re.search(r"/user-(\d+)\.slice", group)
    if not user:
        return False
    states = (set(_text(file).splitlines()) for file in sessions.glob("*") if file.is_file())
    # After a log-out, a leftover process such as tmux keeps its session in the state "closing".
    open_now = (state for state in states if "STATE=closing" not in state)
    return any({f"UID={user[1]}", "REMOTE=1"} <= state for state in open_now)


def _remote_by_ancestry(processes: Path) -> bool:
    pid = "self"
    while status := _text(processes / pid / "status"):
        fields = dict(re.findall(r"^(\w+):\t(.*)", status, re.MULTILINE))
        variables = f"\0{_text(processes / pid / 'environ')}"
        if _REMOTE_SHELLS.match(fields["Name"]) or "\0SSH_CONNECTION=" in variables:
            return True
        pid = fields["PPid"]
    return False


def _text(path: Path) -> str:
    try:
        return path.read_bytes().decode("latin-1")
    except OSError:
        return ""


def ask(path: str, service_user: str, account: str) -> bool:
    """Whether the service accepts whoever touches its sensor, as the owner of `account`."""
    trusted = {0}
    with contextlib.suppress(KeyError):
        trusted.add(pwd.getpwnam(service_user).pw_uid)
    with socket.socket(socket.AF_UNIX) as service:
        service.settimeout(_ANSWER_S)
        service.connect(path)
        peer = service.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        if _CREDENTIALS.unpack(peer)[1] not in trusted:
            return False
        quoted = "".join(f"%{byte:02X}" for byte in os.fsencode(account))
        service.sendall(f"POST /login?account={quoted} HTTP/1.0\r\n\r\n".encode())
        with service.makefile("rb") as answer:
            if not answer.readline(_LONGEST_LINE).startswith(b"HTTP/1.1 200 "):
                return False
            service.settimeout(None)
            while line := answer.readline(_LONGEST_LINE):
                if line == b"accept\n":
                    return True
                if re.fullmatch(rb"say [ -~]+\n", line):
                    print(line[4:].decode(), end="", flush=True)
    return False


def main() -> int:
    """pam_exec gives the request in the environment, and has no time-out of its own."""
    parser = argparse.ArgumentParser("authcore.pam_client", add_help=False)  # Help exits with 0.
    parser.add_argument("--socket", default="/run/authcore/authcore.sock")
    parser.add_argument("--service-user", default="authcore")
    parser.add_argument("--timeout", type=float, default=30.0)
    options, account = parser.parse_args(), os.environ.get("PAM_USER")
    try:
        # The caller's mask is inherited, and `su` and `sudo` block signals while they ask.
        signal.signal(signal.SIGALRM, lambda *_: os._exit(1))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
        signal.setitimer(signal.ITIMER_REAL, max(options.timeout, 0.001))
        if os.environ.get("PAM_TYPE") != "auth" or not account:
            return 1
        # Linux-PAM defines localhost as local, and some screen lockers set it.
        if os.environ.get("PAM_RHOST", "") not in ("", "localhost") or is_remote():
            return 1
        return 0 if ask(options.socket, options.service_user, account) else 1
    except (Exception, KeyboardInterrupt):
        return 1


if __name__ == "__main__":
    sys.exit(main())
