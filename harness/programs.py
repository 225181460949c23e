"""Running one of these modules as a program of its own, since forking a test runner is unsafe."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any


def run_module(name: str, *arguments: object, prefix: Sequence[str] = ()) -> Any:
    environment = {
        **os.environ,
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [*prefix, sys.executable, "-m", f"harness.{name}", *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
