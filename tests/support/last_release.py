"""The last release's own code, taken from git, in a process beside today's."""

import contextlib
import importlib.util
import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

COMMIT = "1b38dd6"
_INTERPRETER = """
import json, sys
import authcore
from authcore import Engine
from authcore.admin.audit_log import AuditLog
from authcore.cli import run
from support.simulated import heartbeat
assert authcore.__file__.startswith(sys.argv[1]), authcore.__file__
answers, sys.stdout = sys.stdout, sys.stderr
for line in sys.stdin:
    try:
        answer = eval(line)
    except authcore.AuthcoreError as error:
        answer = str(error)
    print(json.dumps(answer, default=repr), file=answers, flush=True)
"""


def unpack(folder):
    """Put the release in `folder`, laid out as an installation is. Skips where git lacks it."""
    if not importlib.util.find_spec("sqlalchemy"):
        pytest.skip("the last release needs SQLAlchemy")
    parts = ("authcore", "plugins", "config", "tests/support")
    archive = subprocess.run(
        ["git", "archive", COMMIT, *parts], cwd=Path(__file__).parents[2], capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"this checkout lacks commit {COMMIT}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
    (folder / "config").rename(folder / "authcore/config")
    return folder


@contextlib.contextmanager
def running(folder):
    """A function that has the release evaluate an expression. An error gives its message."""
    path = os.pathsep.join(str(folder / part) for part in ("", "plugins", "tests"))
    with subprocess.Popen(
        [sys.executable, "-c", _INTERPRETER, str(folder)],
        env={**os.environ, "PYTHONPATH": path},
        cwd=folder,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def evaluate(expression):
            print(expression, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield evaluate
