"""Running a support module as a program of its own, since forking a test runner is unsafe."""

import json
import os
import subprocess
import sys
from pathlib import Path


def run_module(name, *arguments, prefix=()):
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[1:3])),
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [*prefix, sys.executable, "-m", f"support.{name}", *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
